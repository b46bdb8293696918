//! The settings and delegates that a simulated node starts with.

use std::fmt;
use std::sync::Arc;

use crate::config::Config;
use crate::delegate::Delegate;

/// How to start one simulated node.
#[derive(Clone, Default)]
#[must_use]
pub struct Setup {
    pub(super) config: Option<Config>,
    pub(super) delegates: Vec<Arc<dyn Delegate>>,
}

impl Setup {
    /// A node with the cluster's settings and no delegate.
    pub fn new() -> Setup {
        Setup::default()
    }

    /// Uses these settings in place of the cluster's. Without a [name](Config::name) the node gets
    /// one such as `node-00042`, and without an [advertised address](Config::advertise), a new one.
    /// Taking a stopped node's name or address is allowed. The peers file is not simulated.
    pub fn config(mut self, config: Config) -> Setup {
        self.config = Some(config);
        self
    }

    /// Adds a delegate. It runs on the caller's thread, and a panic in it reaches the caller.
    pub fn delegate(mut self, delegate: impl Delegate) -> Setup {
        self.delegates.push(Arc::new(delegate));
        self
    }
}

impl fmt::Debug for Setup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Setup").field("config", &self.config).finish_non_exhaustive()
    }
}

/// A part of the protocol that only a simulated node can go without, to show what it is worth.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Safeguard {
    /// Answering untrue claims about oneself. Without it the protocol is broken.
    Refutation,
    /// Lifeguard's buddy system: telling a suspect directly.
    TellingSuspects,
    /// Noticing one's own pauses, and not counting them against others.
    PauseDetection,
}

impl Safeguard {
    /// Returns `config` without this safeguard. A real node refuses to start with it.
    pub fn remove_from(self, mut config: Config) -> Config {
        *match self {
            Safeguard::Refutation => &mut config.safeguards.refutation,
            Safeguard::TellingSuspects => &mut config.safeguards.tell_suspects,
            Safeguard::PauseDetection => &mut config.safeguards.pause_detection,
        } = false;
        config
    }
}

/// Turns off what Go memberlist does not have.
pub(super) fn like_go(config: Config) -> Config {
    let config = config
        .wire_extensions(false)
        .eager_gossip(false)
        .adaptive_timeout(false)
        .crash_detection(false);
    Safeguard::PauseDetection.remove_from(config)
}
