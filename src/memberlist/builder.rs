//! Sets a node up and starts it.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;

use super::{Memberlist, StopOnDrop};
use crate::config::{Config, Safeguards};
use crate::delegate::Delegate;
use crate::error::Error;
use crate::net::{
    self, Clock, Driver, DynResolver, Launch, NetTransport, Resolver, SystemResolver, Transport,
};
use crate::node::{Node, NodeParts, Panics};

/// A transport of any type: its address, and how to start a driver on it.
type Launcher = (SocketAddr, Box<dyn FnOnce(Launch) -> Arc<Driver> + Send + Sync>);

fn launcher(transport: impl Transport) -> Launcher {
    (transport.local_addr(), Box::new(move |launch| Driver::launch(transport, launch)))
}

/// A node that is being set up. [`Memberlist::builder`] makes one.
#[must_use]
pub struct Builder {
    config: Config,
    delegates: Vec<Arc<dyn Delegate>>,
    transport: Option<Launcher>,
    resolver: Arc<dyn DynResolver>,
}

impl Builder {
    pub(super) fn new(config: Config) -> Builder {
        Builder {
            config,
            delegates: Vec::new(),
            transport: None,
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
        self.transport = Some(launcher(transport));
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
        let Builder { mut config, delegates, transport, resolver } = self;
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
        let (bound, launch) = match transport {
            Some(launcher) => launcher,
            None => launcher(NetTransport::bind(net::effective_bind(&config))?),
        };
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
