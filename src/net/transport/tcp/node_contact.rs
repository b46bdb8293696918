//! The node that a transport serves: its settings, and where the transport's faults are reported.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::OnceLock;
use std::time::Duration;

use crate::config::Config;
use crate::net::transport::refusal::Refusal;
use crate::net::{TransportContext, TransportFault};

pub(super) struct NodeContact {
    pub(super) addr: SocketAddr,
    /// Stays empty under a wrapper that does not pass it on.
    node: OnceLock<TransportContext>,
    default_timeout: Duration,
}

impl NodeContact {
    pub(super) fn new(addr: SocketAddr) -> NodeContact {
        let default_timeout: Duration = Config::lan().tcp_timeout;
        NodeContact { addr, node: OnceLock::new(), default_timeout }
    }

    pub(super) fn attach(&self, node: &TransportContext) {
        self.node.get_or_init(|| node.clone());
    }

    pub(super) fn advertised_addr(&self) -> SocketAddr {
        self.node.get().map_or(self.addr, TransportContext::advertised_addr)
    }

    pub(super) fn admits(&self, source: SocketAddr) -> bool {
        self.node.get().is_none_or(|node| node.admits(source))
    }

    /// The time for one handshake, or for one frame.
    pub(super) fn timeout(&self) -> Duration {
        self.node.get().map_or(self.default_timeout, TransportContext::tcp_timeout)
    }

    pub(super) fn report(&self, fault: TransportFault, text: &str) {
        match self.node.get() {
            Some(node) => node.report(fault, text),
            None => tracing::warn!(target: "swimlist", ?fault, "{text}"),
        }
    }

    #[cfg(feature = "tls-no-provider")]
    pub(super) fn report_credentials(&self, fault: Option<&str>) {
        match (self.node.get(), fault) {
            (Some(node), _) => node.report_credentials(fault),
            (None, Some(text)) => tracing::warn!(target: "swimlist", "{text}"),
            (None, None) => {}
        }
    }

    #[cfg(feature = "tls-no-provider")]
    pub(super) fn report_credentials_left(&self, left: Duration) {
        self.node.get().inspect(|node| node.report_credentials_left(left));
    }

    /// The addresses of the other live members.
    #[cfg(feature = "tls-no-provider")]
    pub(super) fn peer_addrs(&self) -> Vec<SocketAddr> {
        self.node.get().map(TransportContext::peer_addrs).unwrap_or_default()
    }

    /// Reports why a connection with `peer` failed, unless the peer is merely gone. That is for the
    /// failure detector to find, as it is when a datagram is lost.
    pub(super) fn report_failure(&self, peer: SocketAddr, error: &io::Error) {
        use ErrorKind::*;

        let fault: TransportFault = match error.kind() {
            _ if Refusal::cause_of(error).is_some() => TransportFault::Handshake,
            ConnectionRefused | ConnectionReset | ConnectionAborted | BrokenPipe | NotConnected
            | UnexpectedEof | TimedOut | HostUnreachable => return,
            _ => TransportFault::Io,
        };
        self.report(fault, &format!("no connection with {peer}: {error}"));
    }
}
