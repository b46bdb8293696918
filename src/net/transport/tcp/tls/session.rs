//! A TLS connection that lasts only as long as its peer's certificate is good.

use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use rustls::pki_types::{CertificateDer, UnixTime};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::TlsStream;

use super::certificate::Facts;
use super::credentials::Credentials;
use super::trust::Role;
use super::{Tls, explain};

pub(super) struct Session {
    stream: TlsStream<TcpStream>,
    tls: Arc<Tls>,
    peer: Role,
    /// That of the credentials which last accepted the peer.
    generation: u64,
    expires: Option<UnixTime>,
}

impl Session {
    /// Takes over a connection whose handshake is done. A resumed one has shown no certificate, and the
    /// one from its first handshake may have run out since.
    pub(super) fn new(
        stream: TlsStream<TcpStream>,
        tls: Arc<Tls>,
        credentials: &Credentials,
        peer: Role,
    ) -> Result<Session, (io::Error, TcpStream)> {
        let expires = chain(&stream).first().and_then(Facts::of).map(|facts| facts.not_after);
        let mut session =
            Session { stream, tls, peer, generation: credentials.generation, expires };
        match session.check_peer() {
            Ok(()) => Ok(session),
            Err(error) => Err((explain::refusal(&error), session.into_tcp())),
        }
    }

    /// Checks the peer's certificate again if it has expired, or our authorities may have changed.
    fn check_peer(&mut self) -> Result<(), rustls::Error> {
        let has_expired: bool = self.expires.is_some_and(|expires| UnixTime::now() > expires);
        if has_expired || self.generation != self.tls.generation() {
            let credentials: Arc<Credentials> = self.tls.credentials();
            credentials.trust.check(chain(&self.stream), &self.peer)?;
            self.generation = credentials.generation;
        }
        Ok(())
    }

    /// A failure is no refusal yet, since the peer may have a new certificate for the next handshake.
    fn checked(&mut self) -> io::Result<Pin<&mut TlsStream<TcpStream>>> {
        self.check_peer().map_err(|error| io::Error::new(ErrorKind::ConnectionAborted, error))?;
        Ok(Pin::new(&mut self.stream))
    }

    fn into_tcp(self) -> TcpStream {
        match self.stream {
            TlsStream::Client(stream) => stream.into_inner().0,
            TlsStream::Server(stream) => stream.into_inner().0,
        }
    }
}

fn chain(stream: &TlsStream<TcpStream>) -> &[CertificateDer<'static>] {
    stream.get_ref().1.peer_certificates().unwrap_or_default()
}

impl AsyncRead for Session {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Poll::Ready(match ready!(self.checked()?.poll_read(cx, buffer)) {
            // Peers hang up without TLS's goodbye. Every message has a length, so a cut one still shows.
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(()),
            // A listener's verdict on our certificate comes after our end of the handshake.
            result => result.map_err(explain::io_error),
        })
    }
}

impl AsyncWrite for Session {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.checked()?.poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
