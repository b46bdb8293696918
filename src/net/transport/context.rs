//! What a transport may ask of the node that runs on it.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use crate::member::canonical;
use crate::net::tracked::{DropSignal, Tracked};
use crate::node::Node;
use crate::stats::Counter;
use crate::swim::Swim;

/// A transport's handle on its node, from [`Transport::on_start`](crate::Transport::on_start).
///
/// [`shutdown`](crate::Memberlist::shutdown) waits up to a quarter of a second for every clone to
/// be dropped, so a task that holds one has time to send the node's last datagrams.
#[derive(Clone)]
pub struct TransportContext(Arc<Tracked<Arc<Node>>>);

/// Something that went wrong in a transport's own tasks, where no call can return it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum TransportFault {
    /// Either end refused the other as a connection began. It is counted in
    /// [`failed_handshakes`](crate::Stats::failed_handshakes).
    Handshake,
    /// A peer sent bytes that mean nothing. It is counted in [`malformed`](crate::Stats::malformed).
    Malformed,
    /// A connection was closed at a limit. It is counted in
    /// [`shed_streams`](crate::Stats::shed_streams).
    Limit,
    /// Any other error. It is counted in [`io_errors`](crate::Stats::io_errors).
    Io,
}

impl TransportContext {
    pub(in crate::net) fn new(node: Arc<Node>) -> (TransportContext, DropSignal) {
        let (node, release) = Tracked::new(node);
        (TransportContext(node), release)
    }

    /// The address at which other nodes reach this one. It can change.
    pub fn advertised_addr(&self) -> SocketAddr {
        self.0.read(Swim::local_member).addr()
    }

    /// Whether `source` is within [`allowed_networks`](crate::Config::allowed_networks). A refusal
    /// is counted and logged.
    pub fn admits(&self, source: SocketAddr) -> bool {
        self.0.with(|swim| swim.admits_source(canonical(source)))
    }

    /// The node's [`tcp_timeout`](crate::Config::tcp_timeout).
    pub fn tcp_timeout(&self) -> Duration {
        self.0.config.tcp_timeout
    }

    /// Counts a fault, and logs `text` as a warning unless one of its kind was logged just now.
    pub fn report(&self, fault: TransportFault, text: &str) {
        let counter: Counter = match fault {
            TransportFault::Handshake => {
                return self.0.with(|swim| swim.handle_failed_handshake(text));
            }
            TransportFault::Malformed => Counter::Malformed,
            TransportFault::Limit => Counter::ShedStreams,
            TransportFault::Io => Counter::IoErrors,
        };
        self.0.with(|swim| swim.warn(counter, text));
    }

    /// Says why this node's own credentials are unfit or soon will be, or with `None` that they are
    /// sound. A fault is logged and counted in [`credential_faults`](crate::Stats::credential_faults),
    /// and [`diagnose`](crate::Memberlist::diagnose) names it until the next call.
    pub fn report_credentials(&self, fault: Option<&str>) {
        self.0.with(|swim| swim.handle_credentials(fault));
    }
}

#[cfg(feature = "tls-no-provider")]
impl TransportContext {
    pub(super) fn report_credentials_left(&self, left: Duration) {
        self.0.with(|swim| swim.handle_credentials_left(left));
    }

    pub(super) fn peer_addrs(&self) -> Vec<SocketAddr> {
        self.0.read(|swim| swim.peer_addrs(usize::MAX))
    }
}

impl fmt::Debug for TransportContext {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TransportContext").field("node", &self.0.name).finish_non_exhaustive()
    }
}
