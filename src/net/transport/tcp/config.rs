//! The settings of the transport.

#[cfg(feature = "tls-no-provider")]
use std::path::PathBuf;
use std::time::Duration;

use crate::error::Error;

const MOST_CONNECTIONS: usize = 1 << 16;
const LONGEST_IDLE: Duration = Duration::from_secs(24 * 3600);

/// How many connections in recent use may stay open beyond `max_connections`. To close them would
/// cost a handshake for nearly every packet, just when the node is busiest.
pub(super) const SPARE_CONNECTIONS: usize = 64;

/// How a node runs over TCP alone. Give it to [`Builder::tcp`](crate::Builder::tcp).
///
/// ```
/// # async fn start() -> Result<(), swimlist::Error> {
/// use swimlist::{Config, Memberlist, TcpConfig};
///
/// let list = Memberlist::builder(Config::lan()).tcp(TcpConfig::plain()).start().await?;
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct TcpConfig {
    #[cfg(feature = "tls-no-provider")]
    pub(super) files: Option<Files>,
    #[cfg(feature = "tls-no-provider")]
    pub(super) server_name: Option<String>,
    #[cfg(feature = "tls-no-provider")]
    pub(super) overlap: Duration,
    pub(super) max_connections: usize,
    pub(super) idle_timeout: Duration,
}

/// The three PEM files of mutual TLS.
#[cfg(feature = "tls-no-provider")]
#[derive(Clone, Debug)]
pub(super) struct Files {
    pub(super) ca: PathBuf,
    pub(super) cert: PathBuf,
    pub(super) key: PathBuf,
}

impl TcpConfig {
    /// Without TLS, for a service mesh that adds its own, or with [`keys`](crate::Config::keys).
    pub fn plain() -> TcpConfig {
        TcpConfig {
            #[cfg(feature = "tls-no-provider")]
            files: None,
            #[cfg(feature = "tls-no-provider")]
            server_name: None,
            #[cfg(feature = "tls-no-provider")]
            overlap: Duration::from_secs(3600),
            max_connections: 256,
            idle_timeout: Duration::from_secs(300),
        }
    }

    /// With mutual TLS, from three PEM files: the authorities to trust, this node's certificate
    /// followed by its intermediates, and its private key. They are read again when they change.
    ///
    /// It needs one of three features. Choose the one that matches the rest of your program, since
    /// rustls's own `ClientConfig::builder` panics if a build has two providers and none is installed.
    ///
    /// | the rest of your program | feature |
    /// |---|---|
    /// | has no rustls, or has it with aws-lc-rs, its default | `tls` |
    /// | has rustls with ring | `tls-ring` |
    /// | installs a `CryptoProvider` before the node starts | `tls-no-provider` |
    #[cfg(feature = "tls-no-provider")]
    #[cfg_attr(
        docsrs,
        doc(cfg(any(feature = "tls", feature = "tls-ring", feature = "tls-no-provider")))
    )]
    pub fn tls(
        ca: impl Into<PathBuf>,
        cert: impl Into<PathBuf>,
        key: impl Into<PathBuf>,
    ) -> TcpConfig {
        let files = Files { ca: ca.into(), cert: cert.into(), key: key.into() };
        TcpConfig { files: Some(files), ..TcpConfig::plain() }
    }

    /// A name that every peer's certificate must have, whichever end dials. It is a DNS name, an IP
    /// address, or a URI such as a SPIFFE ID.
    ///
    /// Without one, any certificate from the authorities will do, except that one which lists IP
    /// addresses must list the address that was dialled.
    #[cfg(feature = "tls-no-provider")]
    #[cfg_attr(
        docsrs,
        doc(cfg(any(feature = "tls", feature = "tls-ring", feature = "tls-no-provider")))
    )]
    pub fn server_name(mut self, name: impl Into<String>) -> TcpConfig {
        self.server_name = Some(name.into());
        self
    }

    /// How long the old certificate and its authority may stay in use after the files have changed.
    /// They are dropped as soon as every member has shown that it can do without them, or else after
    /// this time. The default is an hour.
    #[cfg(feature = "tls-no-provider")]
    #[cfg_attr(
        docsrs,
        doc(cfg(any(feature = "tls", feature = "tls-ring", feature = "tls-no-provider")))
    )]
    pub fn overlap(mut self, longest: Duration) -> TcpConfig {
        self.overlap = longest;
        self
    }

    /// How many connections to keep for sending packets. Beyond that, the one that was used longest
    /// ago is closed, although up to 64 more stay until they have been unused for 5 seconds. Twice as
    /// many, and at least 128, are kept for receiving. The default is 256.
    pub fn max_connections(mut self, count: usize) -> TcpConfig {
        self.max_connections = count;
        self
    }

    /// How long to keep a connection on which this node has sent no packet. The default is 5 minutes.
    /// One that brings packets is left for its peer to close.
    pub fn idle_timeout(mut self, timeout: Duration) -> TcpConfig {
        self.idle_timeout = timeout;
        self
    }

    pub(super) fn validate(&self) -> Result<(), Error> {
        let invalid =
            |field: &'static str, reason: String| Err(Error::InvalidConfig { field, reason });
        if !(1..=MOST_CONNECTIONS).contains(&self.max_connections) {
            return invalid("max_connections", format!("must be from 1 to {MOST_CONNECTIONS}"));
        }
        if self.idle_timeout.is_zero() || self.idle_timeout > LONGEST_IDLE {
            return invalid("idle_timeout", "must be above zero and at most a day".to_owned());
        }
        #[cfg(feature = "tls-no-provider")]
        if self.server_name.is_some() && self.files.is_none() {
            return invalid("tls_server_name", "only TLS checks a name".to_owned());
        }
        Ok(())
    }
}
