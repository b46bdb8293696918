//! Shared keyed state: any node writes a value under a key, and every node can read it soon after.
//!
//! The store is an ordinary [`Delegate`] on a named [`Channel`], and uses nothing that yours could
//! not. `docs/store.md` has its guarantees and the replication invariant behind them.

mod config;
#[cfg(feature = "serde")]
mod deserialize;
mod engine;
mod entry;
mod ephemeral;
mod error;
#[cfg(feature = "fuzzing")]
pub(crate) mod fuzz;
mod info;
mod message;
mod origin;
mod pull;
mod ranges;
mod replica;
mod serve;
mod stats;
#[cfg(feature = "metrics")]
mod telemetry;
mod watch;

use std::fmt;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use config::StoreConfig;
pub use entry::Stamp;
pub use error::StoreError;
pub use info::Info;
pub use stats::StoreStats;
pub use watch::{Change, Watch};

use self::engine::{Engine, SyncState};
use self::entry::Moment;
use self::replica::Replica;
use crate::{Bytes, Channel, Context, Delegate, Event, Peer};

/// A replicated map from strings to bytes. Of two writes to one key, the later wins everywhere.
///
/// Every node holds all of it in memory. Reads and writes are local, and never wait on the network.
/// Clones are cheap and share one store; give one to
/// [`Builder::delegate`](crate::Builder::delegate), beside any delegate of your own.
///
/// ```
/// use std::time::Duration;
/// use swimlist::{Config, InfoStore, Memberlist};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let store = InfoStore::new();
/// let config = Config::lan().name("db-1").bind(([127, 0, 0, 1], 0));
/// let list = Memberlist::builder(config).delegate(store.clone()).start().await?;
///
/// store.add_info("load/db-1", "0.42", Some(Duration::from_secs(60)))?;
/// assert_eq!(store.get_info("load/db-1").unwrap().value(), b"0.42");
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct InfoStore(Arc<Mutex<State>>);

struct State {
    replica: Replica,
    sync: SyncState,
    /// The node, and the store's time when it started.
    node: Option<(Context, Moment)>,
}

impl InfoStore {
    /// An empty store with the default settings.
    pub fn new() -> InfoStore {
        InfoStore::with_config(StoreConfig::default())
    }

    /// An empty store.
    pub fn with_config(config: StoreConfig) -> InfoStore {
        InfoStore(Arc::new(Mutex::new(State {
            replica: Replica::new(config),
            sync: SyncState::default(),
            node: None,
        })))
    }

    /// Sets `key` on every node, until it is overwritten or removed, or `ttl` has passed.
    ///
    /// # Errors
    ///
    /// [`StoreError::OverLimit`], which names the limit; [`StoreError::Detached`].
    pub fn add_info(
        &self,
        key: impl AsRef<str>,
        value: impl AsRef<[u8]>,
        ttl: Option<Duration>,
    ) -> Result<(), StoreError> {
        let (key, value) = (key.as_ref(), value.as_ref());
        self.drive(|engine| engine.write(key, Some(value), false, ttl))?
    }

    /// Like [`add_info`](Self::add_info), for an entry that vanishes when this node leaves, fails
    /// or restarts. If the node was only thought to have failed, the entry comes back with it.
    ///
    /// # Errors
    ///
    /// As for [`add_info`](Self::add_info).
    pub fn add_ephemeral_info(
        &self,
        key: impl AsRef<str>,
        value: impl AsRef<[u8]>,
        ttl: Option<Duration>,
    ) -> Result<(), StoreError> {
        let (key, value) = (key.as_ref(), value.as_ref());
        self.drive(|engine| engine.write(key, Some(value), true, ttl))?
    }

    /// Like [`add_info`](Self::add_info), for any serde value. It is stored as msgpack with field
    /// names, so a later version of the type can add fields.
    ///
    /// # Errors
    ///
    /// [`StoreError::Value`], or as for [`add_info`](Self::add_info).
    pub fn add_typed<T: Serialize + ?Sized>(
        &self,
        key: impl AsRef<str>,
        value: &T,
        ttl: Option<Duration>,
    ) -> Result<(), StoreError> {
        let bytes = rmp_serde::to_vec_named(value)
            .map_err(|error| StoreError::value(key.as_ref(), error))?;
        self.add_info(key, bytes, ttl)
    }

    /// Removes `key` on every node, and returns the entry that it had here.
    ///
    /// # Errors
    ///
    /// As for [`add_info`](Self::add_info). A full store never refuses a removal.
    pub fn remove_info(&self, key: impl AsRef<str>) -> Result<Option<Info>, StoreError> {
        let key = key.as_ref();
        self.drive(|engine| {
            let old = engine.replica.get(key);
            engine.write(key, None, false, None).map(|()| old)
        })?
    }

    /// The entry under `key`.
    pub fn get_info(&self, key: impl AsRef<str>) -> Option<Info> {
        let key = key.as_ref();
        self.with(|state| state.replica.get(key))
    }

    /// The value under `key`, as [`add_typed`](Self::add_typed) wrote it.
    ///
    /// # Errors
    ///
    /// [`StoreError::Value`] if it is not a `T`.
    pub fn get_typed<T: DeserializeOwned>(
        &self,
        key: impl AsRef<str>,
    ) -> Result<Option<T>, StoreError> {
        self.get_info(key).map(|info| info.decode()).transpose()
    }

    /// The entries whose keys start with `prefix`, sorted by key.
    pub fn list(&self, prefix: impl AsRef<str>) -> Vec<Info> {
        let prefix = prefix.as_ref();
        self.with(|state| state.replica.list(prefix).collect())
    }

    /// A stream of the entries whose keys start with `prefix`, and then of every change to such
    /// keys. An expiry is reported within about a second.
    pub fn watch(&self, prefix: impl AsRef<str>) -> Watch {
        let prefix = prefix.as_ref();
        self.with(|state| state.replica.watch(prefix))
    }

    /// Whether the store has caught up with some peer since its node started. A join returns before
    /// that, and until then a key may be absent only because it has not arrived. That peer may
    /// itself be new, so when many nodes restart together this is a hint and not a proof.
    pub fn has_synced(&self) -> bool {
        self.with(|state| state.sync.has_synced)
    }

    /// Whether a [sentinel](StoreConfig::sentinel) key is set up, and is missing or expired.
    pub fn may_be_partitioned(&self) -> bool {
        self.with(|state| engine::sentinel_is_missing(&state.replica))
    }

    /// The store's counters and gauges.
    pub fn stats(&self) -> StoreStats {
        self.with(|State { replica, sync, .. }| StoreStats {
            entries: replica.value_count(),
            tombstones: replica.tombstone_count(),
            size: replica.size(),
            origins: replica.origins.len(),
            ..sync.stats.clone()
        })
    }

    /// Runs `action` at the present time. Watchers and logs, which are user code, come after the
    /// lock.
    fn with<R>(&self, action: impl FnOnce(&mut State) -> R) -> R {
        let mut state = self.0.lock();
        if let Some(now) = state.node.as_ref().map(|(cx, started)| started.plus(cx.uptime())) {
            state.replica.advance(now);
        }
        let result = action(&mut state);
        let (wakers, warning) = (state.replica.watchers.take_wakers(), state.sync.warning.take());
        drop(state);
        wakers.into_iter().for_each(Waker::wake);
        if let Some(text) = warning {
            tracing::warn!(target: "swimlist::store", "{text}");
        }
        result
    }

    /// Like [`with`](Self::with), for what needs a running node.
    fn drive<R>(&self, action: impl FnOnce(&mut Engine<'_>) -> R) -> Result<R, StoreError> {
        self.with(|State { replica, sync, node }| match node {
            Some((cx, _)) if cx.is_running() => Ok(action(&mut Engine { cx, replica, sync })),
            _ => Err(StoreError::Detached),
        })
    }

    /// Runs a callback, unless it comes from a node that has stopped or that is not this store's.
    fn serve<R>(&self, cx: &Context, action: impl FnOnce(&mut Engine<'_>) -> R) -> Option<R> {
        self.drive(|engine| (engine.cx == cx).then(|| action(engine))).ok().flatten()
    }
}

impl Delegate for InfoStore {
    fn channel(&self) -> Channel {
        Channel::named(&format!("swimlist.store.{}", self.0.lock().replica.config.name))
    }

    /// A store serves one running node. One that outlived its node keeps its entries, and writes
    /// under a new origin.
    fn on_start(&self, cx: &Context) {
        self.with(|state| {
            if state.node.as_ref().is_some_and(|(first, _)| first.is_running()) {
                state.sync.warning = Some(
                    "one store was given to two running nodes; it serves only the first".into(),
                );
                return;
            }
            state.sync = SyncState::default();
            state.node = Some((cx.clone(), state.replica.now));
        });
    }

    fn on_tick(&self, cx: &Context) {
        self.serve(cx, |engine| engine.tick());
        #[cfg(feature = "metrics")]
        self.report_metrics(cx);
    }

    fn on_event(&self, cx: &Context, event: &Event) {
        self.serve(cx, |engine| engine.membership_changed(event));
    }

    fn on_message(&self, cx: &Context, from: &Peer, message: Bytes) {
        if let Some(name) = from.name() {
            self.serve(cx, |engine| engine.handle(name, &message));
        }
    }

    fn local_state(&self, cx: &Context, _: &Peer, join: bool) -> Bytes {
        // In a periodic exchange both sides send one, so neither needs an answer.
        self.serve(cx, |engine| engine.summary(!join).encode().into()).unwrap_or_default()
    }

    fn merge_remote_state(&self, cx: &Context, peer: &Peer, state: Bytes, _: bool) {
        self.on_message(cx, peer, state);
    }
}

impl Default for InfoStore {
    fn default() -> InfoStore {
        InfoStore::new()
    }
}

impl fmt::Debug for InfoStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("InfoStore")
            .field("entries", &self.stats().entries())
            .finish_non_exhaustive()
    }
}
