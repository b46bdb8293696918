//! Mutual TLS, with credentials that follow their files.

mod certificate;
mod credentials;
mod explain;
mod files;
mod provider;
mod reload;
mod session;
mod trust;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::RwLock;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::ServerName;
use rustls::{ClientConnection, HandshakeKind, NamedGroup};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use self::credentials::Credentials;
use self::reload::Reloader;
use self::session::Session;
use self::trust::Role;
use super::config::Files;
use super::duplex::Wire;
use super::node_contact::NodeContact;
use super::refusal::Refusal;
use crate::error::Error;

/// The first byte that a TLS client sends.
const HANDSHAKE_RECORD: u8 = 0x16;

/// The fatal alert `unexpected_message`, by which a node of another transport knows ours.
const ALERT: &[u8] = &[0x15, 3, 3, 0, 2, 2, 10];

pub(super) struct Tls {
    files: Files,
    server_name: Option<ServerName<'static>>,
    provider: Arc<CryptoProvider>,
    credentials: RwLock<Arc<Credentials>>,
}

impl Tls {
    pub(super) fn load(files: &Files, server_name: Option<&str>) -> Result<Tls, Error> {
        let parse = |name: &str| {
            ServerName::try_from(name.to_owned()).map_err(|_| Error::InvalidConfig {
                field: "tls_server_name",
                reason: format!("{name:?} is neither a DNS name nor an IP address"),
            })
        };
        let server_name: Option<ServerName<'static>> = server_name.map(parse).transpose()?;
        let provider: Arc<CryptoProvider> = provider::choose()?;
        let first =
            Credentials::new(files, files.read()?, server_name.clone(), provider.clone(), 0)?;
        Ok(Tls { files: files.clone(), server_name, provider, credentials: Arc::new(first).into() })
    }

    fn credentials(&self) -> Arc<Credentials> {
        self.credentials.read().clone()
    }

    pub(super) fn generation(&self) -> u64 {
        self.credentials.read().generation
    }

    pub(super) async fn maintain(&self, node: &NodeContact) {
        Reloader::new(self, node).run().await;
    }

    pub(super) async fn connect(
        self: &Arc<Tls>,
        tcp: TcpStream,
        to: SocketAddr,
    ) -> io::Result<Wire> {
        let credentials: Arc<Credentials> = self.credentials();
        let name: ServerName<'static> = credentials.trust.name_at(to.ip());
        let connector = TlsConnector::from(credentials.client_for(to));
        let stream = connector.connect(name.clone(), tcp).await.map_err(explain::io_error)?;
        let agreed: &ClientConnection = stream.get_ref().1;
        let is_resumed: bool = agreed.handshake_kind() == Some(HandshakeKind::Resumed);
        let group: Option<NamedGroup> = agreed.negotiated_key_exchange_group().map(|it| it.name());
        tracing::trace!(target: "swimlist", is_resumed, ?group, listener = %to, "TLS handshake");
        let session = Session::new(stream.into(), self.clone(), &credentials, Role::Listener(name));
        Ok(Box::new(session.map_err(|(error, _)| error)?))
    }

    pub(super) async fn accept(
        self: &Arc<Tls>,
        mut tcp: TcpStream,
    ) -> Result<Wire, (io::Error, TcpStream)> {
        if let Err(error) = expect_handshake(&mut tcp).await {
            return Err((error, tcp));
        }
        let credentials: Arc<Credentials> = self.credentials();
        let accept = TlsAcceptor::from(credentials.server.clone()).accept(tcp).into_fallible();
        let stream = accept.await.map_err(|(error, tcp)| (explain::io_error(error), tcp))?;
        Ok(Box::new(Session::new(stream.into(), self.clone(), &credentials, Role::Dialler)?))
    }
}

/// Turns a plain peer away, and costs no TLS state until a peer has sent something.
async fn expect_handshake(tcp: &mut TcpStream) -> io::Result<()> {
    let mut first: [u8; 1] = [0];
    match tcp.peek(&mut first).await? {
        0 => Err(io::ErrorKind::UnexpectedEof.into()),
        _ if first == [HANDSHAKE_RECORD] => Ok(()),
        _ => {
            let _peer_is_gone = tcp.write_all(ALERT).await;
            Err(Refusal::error(explain::NOT_TLS))
        }
    }
}
