//! One stream, and how any connection is dialled and ended.

use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;
use std::{fmt, io};

use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::duplex::{Duplex, Wire};
use super::frame::OPENER;
use super::security::Security;

/// How long a peer has to close its end, after we have closed ours.
pub(super) const LINGER: Duration = Duration::from_secs(1);

/// A stream of a [`TcpTransport`](crate::TcpTransport).
pub struct TcpConnection(State);

enum State {
    Opening(Pin<Box<dyn Future<Output = io::Result<Wire>> + Send>>),
    Open(Wire),
    Failed,
}

impl TcpConnection {
    pub(super) fn accepted(wire: Wire) -> TcpConnection {
        TcpConnection(State::Open(wire))
    }

    /// Returns as soon as the peer's kernel has answered, and leaves the handshake to the first read
    /// or write. That is how the node tells a paused process from a lost host.
    pub(super) async fn dial(security: Security, to: SocketAddr) -> io::Result<TcpConnection> {
        let tcp: TcpStream = connect(to).await?;
        Ok(TcpConnection(State::Opening(Box::pin(async move {
            let mut wire: Wire = security.connect(tcp, to).await?;
            write_frame(&mut wire, OPENER).await?;
            Ok(wire)
        }))))
    }

    fn poll_open(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Pin<&mut Wire>>> {
        if let State::Opening(opening) = &mut self.0 {
            let opened: io::Result<Wire> = ready!(opening.as_mut().poll(cx));
            self.0 = State::Failed;
            self.0 = State::Open(opened?);
        }
        Poll::Ready(match &mut self.0 {
            State::Open(wire) => Ok(Pin::new(wire)),
            _ => Err(io::ErrorKind::NotConnected.into()),
        })
    }
}

pub(super) async fn connect(to: SocketAddr) -> io::Result<TcpStream> {
    let tcp = TcpStream::connect(to).await?;
    tcp.set_nodelay(true)?;
    Ok(tcp)
}

/// Ends a TLS record with the frame, since Alertmanager loses what follows a frame in its record.
pub(super) async fn write_frame(wire: &mut impl Duplex, frame: &[u8]) -> io::Result<()> {
    wire.write_all(frame).await?;
    wire.flush().await
}

/// Closes our end and waits for the peer's. To close on unread bytes would reset the connection,
/// which can destroy what we wrote last.
pub(super) async fn linger(mut wire: impl Duplex) {
    let close = async {
        wire.shutdown().await?;
        tokio::io::copy(&mut wire, &mut tokio::io::sink()).await
    };
    let _peer_is_gone = timeout(LINGER, close).await;
}

impl AsyncRead for TcpConnection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        ready!(self.poll_open(cx))?.poll_read(cx, buffer)
    }
}

impl AsyncWrite for TcpConnection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        ready!(self.poll_open(cx))?.poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_open(cx))?.poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_open(cx))?.poll_shutdown(cx)
    }
}

impl fmt::Debug for TcpConnection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TcpConnection").finish_non_exhaustive()
    }
}
