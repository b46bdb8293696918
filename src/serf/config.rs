//! A [`Serf`](super::Serf)'s settings.

use std::sync::Arc;
use std::{fmt, io};

use crate::Key;

pub(super) type SaveKeys = Arc<dyn Fn(&[Key]) -> io::Result<()> + Send + Sync>;

/// A [`Serf`](super::Serf)'s settings. Start from [`shared`](Self::shared) or
/// [`named`](Self::named); all nodes of a cluster must make the same choice.
#[derive(Clone)]
#[must_use]
pub struct SerfConfig {
    pub(super) is_shared: bool,
    pub(super) coordinates: bool,
    pub(super) replay_events: bool,
    pub(super) save_keys: Option<SaveKeys>,
}

impl SerfConfig {
    /// For a cluster with Serf's own agents. It uses the shared channel, and makes the node
    /// announce Serf's protocol versions. Events and queries travel by gossip, as Serf's do.
    pub fn shared() -> SerfConfig {
        SerfConfig { is_shared: true, coordinates: true, ..SerfConfig::named() }
    }

    /// For a cluster of swimlist nodes. It uses a named channel, so it can be added node by node
    /// beside your own delegate. Events and queries are [broadcasts](crate::Context::broadcast),
    /// and answers are [requests](crate::Context::request), so both survive packet loss.
    pub fn named() -> SerfConfig {
        SerfConfig { is_shared: false, coordinates: false, replay_events: false, save_keys: None }
    }

    /// Whether to keep the coordinates behind [`round_trip`](super::Serf::round_trip). They add
    /// about 135 bytes to every ack, or 35 on a named channel. Default: on if shared, and off if named.
    pub fn coordinates(mut self, on: bool) -> SerfConfig {
        self.coordinates = on;
        self
    }

    /// Whether a joining node also receives the recent events sent before it joined. This works
    /// only on the shared channel. Default: off.
    pub fn replay_events(mut self, on: bool) -> SerfConfig {
        self.replay_events = on;
        self
    }

    /// Calls `save` with the keys, primary first, after each change that a key query makes, so that
    /// they survive a restart. It may block. If it fails, the change stops before its next step.
    pub fn save_keys(
        mut self,
        save: impl Fn(&[Key]) -> io::Result<()> + Send + Sync + 'static,
    ) -> SerfConfig {
        self.save_keys = Some(Arc::new(save));
        self
    }
}

impl fmt::Debug for SerfConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SerfConfig")
            .field("is_shared", &self.is_shared)
            .field("coordinates", &self.coordinates)
            .field("replay_events", &self.replay_events)
            .field("saves_keys", &self.save_keys.is_some())
            .finish()
    }
}
