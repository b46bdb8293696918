//! A TLS connection that lasts only as long as its peer's certificate is good.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use rustls::pki_types::{CertificateDer, UnixTime};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::TlsStream;

use super::trust::{Role, Trust};
use super::{InUse, Tls, explain, refuses_us};

pub(super) struct Session {
    stream: TlsStream<TcpStream>,
    tls: Arc<Tls>,
    peer: Role,
    /// That of the credentials which last accepted the peer.
    revision: u64,
    /// The next end of the peer's certificate, its intermediates or its authority.
    expires: Option<UnixTime>,
    /// If we dialled: the peer's address, and the id of the certificate that we showed it.
    dialled: Option<(SocketAddr, u64)>,
}

impl Session {
    /// Takes over a connection whose handshake is done. A resumed one has shown no certificate, and the
    /// one from its first handshake may have run out since.
    pub(super) fn new(
        stream: TlsStream<TcpStream>,
        tls: Arc<Tls>,
        in_use: &InUse,
        peer: Role,
    ) -> Result<Session, (io::Error, TcpStream)> {
        let (revision, expires) = (in_use.revision, ends(in_use.trust(), &stream).min());
        let mut session = Session { stream, tls, peer, revision, expires, dialled: None };
        match session.check_peer() {
            Ok(()) => Ok(session),
            Err(error) => Err((explain::refusal(&error), session.into_tcp())),
        }
    }

    pub(super) fn dialled(self, listener: SocketAddr, identity: u64) -> Session {
        Session { dialled: Some((listener, identity)), ..self }
    }

    /// Checks the peer's chain again if a part has expired, or our authorities may have changed.
    fn check_peer(&mut self) -> Result<(), rustls::Error> {
        let now: UnixTime = UnixTime::now();
        if self.expires.is_some_and(|end| now > end) || self.revision != self.tls.revision() {
            let in_use: Arc<InUse> = self.tls.in_use();
            in_use.trust().check(chain(&self.stream), &self.peer)?;
            self.revision = in_use.revision;
            self.expires = ends(in_use.trust(), &self.stream).filter(|end| *end >= now).min();
        }
        Ok(())
    }

    /// A listener's verdict on our certificate comes after our end of the handshake.
    fn on_read_error(&self, error: io::Error) -> io::Error {
        let error: io::Error = explain::io_error(error);
        if let Some((listener, identity)) = self.dialled.filter(|_| refuses_us(&error))
            && let Some(changeover) = &self.tls.in_use().changeover
        {
            changeover.on_refused_by_listener(listener, identity);
        }
        error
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

fn ends(trust: &Trust, stream: &TlsStream<TcpStream>) -> impl Iterator<Item = UnixTime> + use<> {
    trust.path_of(chain(stream)).into_iter().map(|part| part.not_after)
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
            result => result.map_err(|error| self.on_read_error(error)),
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
