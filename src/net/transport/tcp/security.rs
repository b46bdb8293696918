//! What goes between TCP and the frames: TLS, or nothing.

use std::io;
use std::net::SocketAddr;
#[cfg(feature = "tls-no-provider")]
use std::sync::Arc;

use tokio::net::TcpStream;

use super::config::TcpConfig;
use super::duplex::Wire;
use super::frame::OPENER;
use super::node_contact::NodeContact;
#[cfg(feature = "tls-no-provider")]
use super::tls::Tls;
use crate::error::Error;
use crate::net::transport::denied::await_request;

#[derive(Clone)]
pub(super) enum Security {
    Plain,
    #[cfg(feature = "tls-no-provider")]
    Tls(Arc<Tls>),
}

#[cfg_attr(not(feature = "tls-no-provider"), expect(unused_variables))]
impl Security {
    pub(super) fn new(config: &TcpConfig) -> Result<Security, Error> {
        #[cfg(feature = "tls-no-provider")]
        if let Some(files) = &config.files {
            return Ok(Security::Tls(Arc::new(Tls::load(files, config)?)));
        }
        Ok(Security::Plain)
    }

    pub(super) async fn connect(&self, tcp: TcpStream, to: SocketAddr) -> io::Result<Wire> {
        match self {
            Security::Plain => Ok(Box::new(tcp)),
            #[cfg(feature = "tls-no-provider")]
            Security::Tls(tls) => tls.connect(tcp, to).await,
        }
    }

    /// A failure gives the connection back, so that the peer can be left time to read the reason.
    pub(super) async fn accept(&self, tcp: TcpStream) -> Result<Wire, (io::Error, TcpStream)> {
        match self {
            Security::Plain => Ok(Box::new(tcp)),
            #[cfg(feature = "tls-no-provider")]
            Security::Tls(tls) => tls.accept(tcp).await,
        }
    }

    /// Lets a peer outside `allowed_networks` see that a node is here, and nothing more.
    pub(super) async fn turn_away(self, tcp: TcpStream) {
        match self {
            Security::Plain => await_request(tcp, OPENER.len()).await,
            #[cfg(feature = "tls-no-provider")]
            Security::Tls(_) => super::tls::deny_access(tcp).await,
        }
    }

    /// A number that changes whenever the certificate that this node shows to `peer` does.
    pub(super) fn identity_for(&self, peer: SocketAddr) -> u64 {
        match self {
            Security::Plain => 0,
            #[cfg(feature = "tls-no-provider")]
            Security::Tls(tls) => tls.identity_for(peer),
        }
    }

    /// Keeps the credentials in step with their files.
    pub(super) async fn maintain(&self, node: &NodeContact) {
        match self {
            Security::Plain => {}
            #[cfg(feature = "tls-no-provider")]
            Security::Tls(tls) => tls.maintain(node).await,
        }
    }
}
