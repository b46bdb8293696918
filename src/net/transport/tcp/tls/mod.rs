//! Mutual TLS, with credentials that follow their files.

mod authority;
mod certificate;
mod changeover;
mod credentials;
mod explain;
mod files;
mod identity;
mod provider;
mod reload;
mod session;
mod trust;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use rustls::pki_types::ServerName;
use rustls::{ClientConnection, HandshakeKind, NamedGroup};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use self::changeover::Changeover;
use self::credentials::{Credentials, Source};
use self::files::Contents;
use self::reload::Reloader;
use self::session::Session;
use self::trust::{Role, SharedName, Trust};
use super::config::{Files, TcpConfig};
use super::connection;
use super::duplex::Wire;
use super::node_contact::NodeContact;
use crate::error::{Cause, Error};
use crate::net::transport::refusal::Refusal;

/// The first byte that a TLS client sends.
const HANDSHAKE_RECORD: u8 = 0x16;

/// The fatal alert `unexpected_message`, by which a node of another transport knows ours.
const ALERT: &[u8] = &[0x15, 3, 3, 0, 2, 2, 10];

/// The fatal alert `access_denied`.
const ACCESS_DENIED: &[u8] = &[0x15, 3, 3, 0, 2, 2, 49];

pub(super) struct Tls {
    source: Source,
    overlap: Duration,
    in_use: RwLock<Arc<InUse>>,
}

/// What the node shows and trusts at one time.
struct InUse {
    /// It rises with each change, so that open sessions can check their peers again.
    revision: u64,
    contents: Contents,
    /// Exactly what those files hold.
    from_files: Arc<Credentials>,
    changeover: Option<Changeover>,
}

impl InUse {
    fn for_listener(&self, listener: SocketAddr) -> &Arc<Credentials> {
        self.changeover.as_ref().map_or(&self.from_files, |it| it.for_listener(listener))
    }

    fn trust(&self) -> &Trust {
        &self.changeover.as_ref().map_or(&self.from_files, |it| &it.new).trust
    }
}

impl Tls {
    pub(super) fn load(files: &Files, config: &TcpConfig) -> Result<Tls, Error> {
        let parse = |name: &str| {
            SharedName::parse(name).ok_or_else(|| Error::InvalidConfig {
                field: "tls_server_name",
                reason: format!("{name:?} is neither a DNS name, an IP address nor a URI"),
            })
        };
        let shared_name = config.server_name.as_deref().map(parse).transpose()?;
        let source = Source { files: files.clone(), shared_name, provider: provider::choose()? };
        let contents: Contents = files.read()?;
        let files = Arc::new(source.credentials(&contents)?);
        let in_use = Arc::new(InUse { revision: 0, contents, from_files: files, changeover: None });
        Ok(Tls { source, overlap: config.overlap, in_use: in_use.into() })
    }

    fn in_use(&self) -> Arc<InUse> {
        self.in_use.read().clone()
    }

    fn revision(&self) -> u64 {
        self.in_use.read().revision
    }

    pub(super) fn identity_for(&self, listener: SocketAddr) -> u64 {
        self.in_use.read().for_listener(listener).identity.id
    }

    pub(super) async fn maintain(&self, node: &NodeContact) {
        Reloader::new(self, node).run().await;
    }

    pub(super) async fn connect(
        self: &Arc<Tls>,
        tcp: TcpStream,
        to: SocketAddr,
    ) -> io::Result<Wire> {
        let in_use: Arc<InUse> = self.in_use();
        let credentials: &Credentials = in_use.for_listener(to);
        let name: ServerName<'static> = credentials.trust.name_at(to.ip());
        let connector = TlsConnector::from(credentials.client_for(to));
        let stream = connector.connect(name.clone(), tcp).await.map_err(explain::io_error)?;
        let agreed: &ClientConnection = stream.get_ref().1;
        let is_resumed: bool = agreed.handshake_kind() == Some(HandshakeKind::Resumed);
        let group: Option<NamedGroup> = agreed.negotiated_key_exchange_group().map(|it| it.name());
        tracing::trace!(target: "swimlist", is_resumed, ?group, listener = %to, "TLS handshake");
        let session = Session::new(stream.into(), self.clone(), &in_use, Role::Listener(name));
        let session: Session = session.map_err(|(error, _)| error)?;
        Ok(Box::new(session.dialled(to, credentials.identity.id)))
    }

    pub(super) async fn accept(
        self: &Arc<Tls>,
        mut tcp: TcpStream,
    ) -> Result<Wire, (io::Error, TcpStream)> {
        if let Err(error) = expect_handshake(&mut tcp).await {
            return Err((error, tcp));
        }
        let (in_use, host) = (self.in_use(), tcp.peer_addr().map(|peer| peer.ip().to_canonical()));
        let changeover = in_use.changeover.as_ref().zip(host.ok());
        let credentials = changeover.map_or(&in_use.from_files, |(it, host)| it.for_dialler(host));
        let accept = TlsAcceptor::from(credentials.server.clone()).accept(tcp).into_fallible();
        let stream = accept.await.map_err(|(error, tcp)| {
            let error: io::Error = explain::io_error(error);
            if let Some((changeover, host)) = changeover.filter(|_| refuses_us(&error)) {
                changeover.on_refused_by_dialler(host, credentials.identity.id);
            }
            (error, tcp)
        })?;
        Ok(Box::new(Session::new(stream.into(), self.clone(), &in_use, Role::Dialler)?))
    }
}

/// Whether `listener` and a node with these credentials accept each other.
async fn trial(credentials: &Credentials, listener: SocketAddr) -> io::Result<()> {
    let (tcp, name) =
        (connection::connect(listener).await?, credentials.trust.name_at(listener.ip()));
    let mut stream = TlsConnector::from(credentials.client.clone()).connect(name, tcp).await?;
    stream.shutdown().await?;
    // Its verdict on our certificate comes after the handshake. Without one, it just hangs up.
    match stream.read(&mut [0]).await {
        Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => Err(error),
        _ => Ok(()),
    }
}

fn refuses_us(error: &io::Error) -> bool {
    matches!(Refusal::cause_of(error), Some(Cause::Certificate(_)))
}

/// Tells a peer that its address is not allowed, without a handshake.
pub(super) async fn deny_access(mut tcp: TcpStream) {
    if tcp.write_all(ACCESS_DENIED).await.is_ok() {
        connection::linger(tcp).await;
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
            Err(Refusal::Other(explain::NOT_TLS.to_owned()).into())
        }
    }
}
