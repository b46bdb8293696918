//! Sets a node up and starts it.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;

use super::{Memberlist, StopOnDrop};
use crate::config::{Config, Safeguards};
use crate::delegate::Delegate;
use crate::error::Error;
use crate::net;
#[cfg(feature = "tcp")]
use crate::net::transport::tcp::{TcpConfig, TcpTransport};
use crate::net::{
    Clock, Driver, DynResolver, Launch, NetTransport, Resolver, SystemResolver, Transport,
};
use crate::node::{Node, NodeParts, Panics};

/// A transport of any type that is listening.
struct Bound {
    addr: SocketAddr,
    datagrams_use_streams: bool,
    launch: Box<dyn FnOnce(Launch) -> Arc<Driver> + Send + Sync>,
}

impl Bound {
    fn new(transport: impl Transport) -> Bound {
        Bound {
            addr: transport.local_addr(),
            datagrams_use_streams: transport.datagrams_use_streams(),
            launch: Box::new(move |launch| Driver::launch(transport, launch)),
        }
    }
}

/// What a node will run on.
enum Network {
    UdpAndTcp,
    #[cfg(feature = "tcp")]
    Tcp(TcpConfig),
    Given(Bound),
}

impl Network {
    fn bind(self, config: &Config) -> Result<Bound, Error> {
        match self {
            Network::UdpAndTcp => NetTransport::bind(net::effective_bind(config)).map(Bound::new),
            #[cfg(feature = "tcp")]
            Network::Tcp(tcp) => {
                TcpTransport::bind(net::effective_bind(config), tcp).map(Bound::new)
            }
            Network::Given(bound) => Ok(bound),
        }
    }
}

/// A node that is being set up. [`Memberlist::builder`] makes one.
#[must_use]
pub struct Builder {
    config: Config,
    delegates: Vec<Arc<dyn Delegate>>,
    network: Network,
    resolver: Arc<dyn DynResolver>,
}

impl Builder {
    pub(super) fn new(config: Config) -> Builder {
        Builder {
            config,
            delegates: Vec::new(),
            network: Network::UdpAndTcp,
            resolver: Arc::new(SystemResolver),
        }
    }

    /// Adds a delegate. A node can have several, each on its own [`Channel`](crate::Channel).
    pub fn delegate(mut self, delegate: impl Delegate) -> Builder {
        self.delegates.push(Arc::new(delegate));
        self
    }

    /// Runs the node on this network, in place of UDP and TCP at [`Config::bind`].
    pub fn transport(mut self, transport: impl Transport) -> Builder {
        self.network = Network::Given(Bound::new(transport));
        self
    }

    /// Runs the node on a [`TcpTransport`] at [`Config::bind`], with no UDP. Every member of the
    /// cluster must do the same.
    #[cfg(feature = "tcp")]
    pub fn tcp(mut self, config: TcpConfig) -> Builder {
        self.network = Network::Tcp(config);
        self
    }

    /// Looks seeds up with this, in place of the [`SystemResolver`].
    pub fn resolver(mut self, resolver: impl Resolver) -> Builder {
        self.resolver = Arc::new(resolver);
        self
    }

    /// Binds the port and starts the node's tasks on the current tokio runtime.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidConfig`], also for a delegate that [refuses](Delegate::try_start) to start;
    /// [`Error::Bind`]; [`Error::TooLarge`] for a delegate's metadata.
    /// The port is free again after any of them.
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime with I/O and time enabled.
    pub async fn start(self) -> Result<Memberlist, Error> {
        let Builder { mut config, delegates, network, resolver } = self;
        let host_name = || gethostname::gethostname().to_string_lossy().into_owned();
        let name = config.name.get_or_insert_with(host_name).as_str().into();
        config.validate()?;
        if config.safeguards != Safeguards::ALL {
            let reason = "only a simulated node can go without one".to_owned();
            return Err(Error::InvalidConfig { field: "safeguards", reason });
        }
        if config.host_timeout != config.active_host_timeout() {
            tracing::warn!(
                target: "swimlist",
                "host_timeout has no effect unless crash_detection, tcp_pings and wire_extensions are on"
            );
        }
        let Bound { addr: bound, datagrams_use_streams, launch } = network.bind(&config)?;
        config.datagrams_use_streams = datagrams_use_streams;
        let clock = Arc::new(Clock::new());
        let addr = net::advertised_addr(&config, bound)?;
        let (node, delegates) = Node::start(NodeParts {
            has_peers_file: config.peers_file.is_some(),
            config: Arc::new(config),
            name,
            addr,
            delegates,
            panics: Panics::Contain,
            runtime: clock.clone(),
            seed: rand::random(),
        })?;
        tracing::info!(target: "swimlist", node = &*node.name, %bound, advertised = %addr, "started");
        Ok(Memberlist(Arc::new(StopOnDrop(launch(Launch { node, delegates, clock, resolver })))))
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder").field("config", &self.config).finish_non_exhaustive()
    }
}
