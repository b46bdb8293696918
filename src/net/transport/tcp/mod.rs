//! A transport over TCP alone, in Alertmanager's framing. `docs/transports.md` describes it.
//!
//! Packets go out through a [`Pool`], which has one task and one connection for each recent peer.
//! They come in on the peers' own connections, which [`Inbound`] reads. Each stream is a connection
//! of its own.

mod config;
mod connection;
mod courier;
mod duplex;
mod endpoint;
pub(crate) mod frame;
mod inbound;
mod node_contact;
mod pool;
mod security;
#[cfg(feature = "tls-no-provider")]
mod tls;

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};
use std::{fmt, io};

use tokio::task::JoinSet;

pub use config::TcpConfig;
pub use connection::TcpConnection;

use self::endpoint::Endpoint;
use self::inbound::Inbound;
use self::node_contact::NodeContact;
use self::pool::Pool;
use self::security::Security;
use super::socket;
use crate::error::Error;
use crate::member::canonical;
use crate::net::{Transport, TransportContext};

/// A transport that needs no UDP, plain or with mutual TLS.
///
/// [`Builder::tcp`](crate::Builder::tcp) makes one. Bind it yourself only to wrap it.
pub struct TcpTransport {
    endpoint: Arc<Endpoint>,
    pool: Arc<Pool>,
    inbound: Inbound,
    /// Started on first use, so that no connection is taken before the node can vet its source.
    tasks: OnceLock<JoinSet<()>>,
}

impl TcpTransport {
    /// Reads the certificates, if there are any, and listens on `addr`. Port 0 picks a free one.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidConfig`] for a setting or a file, and [`Error::Bind`].
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime with I/O enabled.
    pub fn bind(addr: impl Into<SocketAddr>, config: TcpConfig) -> Result<TcpTransport, Error> {
        let addr: SocketAddr = addr.into();
        config.validate()?;
        let security = Security::new(&config)?;
        let cannot_bind = |reason: io::Error| Error::Bind { addr, reason };
        let listener = socket::listen(addr).map_err(cannot_bind)?;
        let addr: SocketAddr = listener.local_addr().map_err(cannot_bind)?;
        let endpoint = Arc::new(Endpoint { config, security, node: NodeContact::new(addr) });
        let pool = Arc::new(Pool::new(endpoint.clone()));
        let inbound = Inbound::new(listener, endpoint.clone(), Arc::downgrade(&pool));
        Ok(TcpTransport { endpoint, pool, inbound, tasks: OnceLock::new() })
    }

    fn started(&self) -> &Inbound {
        self.tasks.get_or_init(|| {
            let (mut tasks, endpoint) = (JoinSet::new(), self.endpoint.clone());
            tasks.spawn(self.inbound.listen());
            tasks.spawn(async move { endpoint.security.maintain(&endpoint.node).await });
            tasks
        });
        &self.inbound
    }
}

impl Transport for TcpTransport {
    type Stream = TcpConnection;

    fn local_addr(&self) -> SocketAddr {
        self.endpoint.node.addr
    }

    async fn send_to(&self, datagram: &[u8], to: SocketAddr) -> io::Result<()> {
        self.pool
            .send(frame::packet(self.endpoint.node.advertised_addr(), datagram)?, canonical(to))
    }

    async fn recv_from(&self, buffer: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
        let (packet, from) = self.started().next_packet().await;
        let len: usize = packet.len().min(buffer.len());
        buffer[..len].copy_from_slice(&packet[..len]);
        Ok((len, from))
    }

    async fn connect(&self, to: SocketAddr) -> io::Result<TcpConnection> {
        TcpConnection::dial(self.endpoint.security.clone(), canonical(to)).await
    }

    async fn accept(&self) -> io::Result<(TcpConnection, SocketAddr)> {
        Ok(self.started().next_stream().await)
    }

    fn on_start(&self, cx: &TransportContext) {
        self.endpoint.node.attach(cx);
    }

    fn datagrams_use_streams(&self) -> bool {
        true
    }
}

impl fmt::Debug for TcpTransport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TcpTransport")
            .field("addr", &self.endpoint.node.addr)
            .field("config", &self.endpoint.config)
            .finish_non_exhaustive()
    }
}
