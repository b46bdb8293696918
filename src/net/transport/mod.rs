//! The networks that a node can run on: UDP and TCP [`socket`]s, TCP alone, or [`memory`].

pub(super) mod context;
pub(super) mod denied;
pub(super) mod inbound_limiter;
pub(super) mod memory;
pub(super) mod refusal;
pub(super) mod socket;
#[cfg(feature = "tcp")]
pub(crate) mod tcp;

use std::io;
use std::net::SocketAddr;

use tokio::io::{AsyncRead, AsyncWrite};

use self::context::TransportContext;

/// A network with datagrams and streams at one address. [`NetTransport`](crate::NetTransport) is
/// UDP and TCP; implement this, with `async fn`s, to bring your own.
///
/// The node applies its own timeouts, by dropping futures. It counts and logs errors and then
/// carries on, so no error needs to be hidden. It drops the transport when it stops.
pub trait Transport: Send + Sync + 'static {
    /// A reliable, ordered connection.
    type Stream: AsyncRead + AsyncWrite + Send + Unpin + 'static;

    /// The address that the transport listens on.
    fn local_addr(&self) -> SocketAddr;

    /// Sends one datagram. If there is no room for it, return [`io::ErrorKind::WouldBlock`] and do
    /// not wait, since acks queue behind it. The node drops a datagram that takes longer than a
    /// quarter of the probe timeout.
    fn send_to(
        &self,
        datagram: &[u8],
        to: SocketAddr,
    ) -> impl Future<Output = io::Result<()>> + Send;

    /// Waits for one datagram, and returns its length and the address that replies should go to.
    fn recv_from(
        &self,
        buffer: &mut [u8],
    ) -> impl Future<Output = io::Result<(usize, SocketAddr)>> + Send;

    /// Opens a stream.
    ///
    /// The node keeps a few streams open for as long as it runs. It takes the end of one as a hint
    /// that the peer's process has died, so report a failure of the network as an error instead.
    fn connect(&self, to: SocketAddr) -> impl Future<Output = io::Result<Self::Stream>> + Send;

    /// Waits for a stream that a peer opens.
    fn accept(&self) -> impl Future<Output = io::Result<(Self::Stream, SocketAddr)>> + Send;

    /// Called once, before the node sends or accepts anything. A transport that wraps another should
    /// pass it on.
    fn on_start(&self, cx: &TransportContext) {
        let _ = cx;
    }

    /// Whether datagrams travel on connections too. A proxy that restarts then looks just like a
    /// process that dies, so the node takes no closed stream for a crash. It also tries requests
    /// and answers of up to 8 KiB as datagrams. A transport that wraps another should give that
    /// one's answer.
    fn datagrams_use_streams(&self) -> bool {
        false
    }
}
