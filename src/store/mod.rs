//! Shared keyed state: any node writes a value under a key, and every node can read it soon after.
//!
//! The store is an ordinary [`Delegate`] on a named [`Channel`], built only on the public delegate
//! API. `docs/store.md` has its guarantees and the replication invariant behind them.

// Terms used throughout this module:
//
// - A *replica* is one node's copy of the data. A *life* of a node is one run of its process.
// - An *origin* is one life of one writing node. It has a unique id, and numbers its writes from 0.
// - A replica has *accounted for* a write if it holds it, has held a later write to the same key,
//   or knows that it was removed or expired. An origin's `seen` set holds those writes' numbers.
// - A write is *live* while it is held as a value and not as a tombstone.
// - A *pull* fetches from a peer the writes that we have not accounted for. An *audit* is a pull in
//   which the peer also lists its live writes, so that we can drop the ones that it knows are dead.
// - A *summary* is a message with a digest of the whole replica. A mismatch starts a pull.
// - A store has *synced* once it has caught up with its cluster (see `lifecycle::readiness`).
//
// `data` holds the replica. `engine` drives the components in `sync` and `lifecycle`.

mod config;
mod data;
#[cfg(feature = "serde")]
mod deserialize;
mod engine;
mod error;
#[cfg(feature = "fuzzing")]
pub(crate) mod fuzz;
mod lifecycle;
mod stats;
mod sync;
#[cfg(test)]
mod testing;
mod wire;
mod write;

use std::fmt;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tokio::sync::Notify;

pub use config::StoreConfig;
pub use data::Stamp;
pub use data::info::Info;
pub use data::watch::{Change, Watch};
pub use error::StoreError;
pub use stats::StoreStats;
pub use write::Write;

use self::data::watch::Expiry;
use self::data::{Kind, Reader, Replica};
use self::engine::Engine;
#[cfg(feature = "metrics")]
use crate::export::Exporter;
use crate::{Bytes, Channel, Context, Delegate, Error, Event, Handover, Peer};

/// The most entries that one [`Watch::try_next`] expires, so that a mass expiry cannot stall it.
const MAX_EXPIRIES_PER_READ: usize = 256;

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
pub struct InfoStore(Arc<SharedStore>);

struct SharedStore {
    state: Mutex<StoreState>,
    reader: Reader,
    /// Wakes the tasks that wait for readiness or for a flush.
    progressed: Notify,
}

struct StoreState {
    replica: Replica,
    /// `None` until the store is given to a node, and replaced if it is later given to another.
    engine: Option<Engine>,
    #[cfg(feature = "metrics")]
    exporter: Option<Arc<Exporter>>,
}

impl InfoStore {
    /// An empty store with the default settings.
    pub fn new() -> InfoStore {
        InfoStore::with_config(StoreConfig::default())
    }

    /// An empty store.
    pub fn with_config(mut config: StoreConfig) -> InfoStore {
        for problem in config.clamp() {
            log_warning(&format!("the store's {problem}, which it uses instead"));
        }
        let state = StoreState {
            replica: Replica::new(config),
            engine: None,
            #[cfg(feature = "metrics")]
            exporter: None,
        };
        let reader = Reader::new(state.replica.index());
        InfoStore(Arc::new(SharedStore {
            state: Mutex::new(state),
            reader,
            progressed: Notify::new(),
        }))
    }

    /// Removes `key` on every node, and returns the entry that it had here.
    ///
    /// # Errors
    ///
    /// As for [`add_info`](Self::add_info). A full store never refuses a removal.
    pub fn remove_info(&self, key: impl AsRef<str>) -> Result<Option<Info>, StoreError> {
        let key = key.as_ref();
        self.with_engine(|engine, replica| {
            let old = replica.get(key);
            engine.write(replica, key, &[], Kind::Tombstone, None).map(|()| old)
        })?
    }

    /// The entry under `key`. It is not blocked by other readers or by the store's bulk work.
    pub fn get_info(&self, key: impl AsRef<str>) -> Option<Info> {
        self.0.reader.get(key.as_ref())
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
        self.0.reader.list(prefix.as_ref())
    }

    /// A stream of the entries whose keys start with `prefix`, and then of every change to such
    /// keys. An expiry is reported within about a second.
    pub fn watch(&self, prefix: impl AsRef<str>) -> Watch {
        let (prefix, store) = (prefix.as_ref(), Arc::downgrade(&self.0));
        self.with(|state| state.replica.watch(prefix)).with_expiry(store)
    }

    /// Waits until a peer has confirmed that it holds everything that this store holds now,
    /// removals included. From then on, that data survives a crash of this node.
    ///
    /// # Errors
    ///
    /// [`StoreError::NotFlushed`] if no peer can take the entries, or none responds for 10 s;
    /// [`StoreError::Detached`].
    pub async fn flush(&self) -> Result<(), StoreError> {
        let (id, cx) = self.with_engine(|engine, replica| {
            (engine.start_flush(replica), engine.context().clone())
        })?;
        let detached = || Some(Err(StoreError::Detached));
        self.wait_for(|| {
            self.callback(&cx, |engine, _| engine.flush_outcome(id)).unwrap_or_else(detached)
        })
        .await
    }

    /// Whether the store has caught up with its cluster since its node started: with one peer that
    /// had synced or, if every member reachable from its seeds is also new, with all of them.
    ///
    /// A join returns before the store has synced, so a key may be absent only because it has not
    /// arrived yet. This stays false on a node that is alone, so use [`is_ready`](Self::is_ready)
    /// to decide when to serve.
    pub fn has_synced(&self) -> bool {
        self.with(|state| state.engine.as_ref().is_some_and(Engine::has_synced))
    }

    /// Whether the store holds its cluster's data, so that another node can safely be restarted.
    ///
    /// It does once it [has synced](Self::has_synced), or if it starts a new cluster: its node has
    /// no seeds, is its own only seed, or has not reached the others for
    /// [`founding_wait`](StoreConfig::founding_wait). After a later [join](crate::Memberlist::join)
    /// it is unready until it has caught up again. Once a leave has begun, it stays unready.
    pub fn is_ready(&self) -> bool {
        self.unready_reason().is_none()
    }

    /// Why the store is not [ready](Self::is_ready), in words, or `None` if it is.
    pub fn unready_reason(&self) -> Option<String> {
        let reason = self.with_engine(|engine, replica| {
            engine.poll(replica);
            engine.unready_reason()
        });
        reason.unwrap_or_else(|_| Some("it has no running node".to_owned()))
    }

    /// Waits until the store is [ready](Self::is_ready). It may be called before the node starts.
    ///
    /// # Errors
    ///
    /// [`StoreError::Leaving`] or [`StoreError::Detached`] if the node leaves or stops first.
    pub async fn ready(&self) -> Result<(), StoreError> {
        self.wait_for(|| {
            self.with(|StoreState { replica, engine, .. }| match engine.as_mut()? {
                engine if !engine.context().is_running() => Some(Err(StoreError::Detached)),
                engine if engine.is_leaving() => Some(Err(StoreError::Leaving)),
                engine => {
                    engine.poll(replica);
                    engine.unready_reason().is_none().then_some(Ok(()))
                }
            })
        })
        .await
    }

    /// Retries `check` until it gives a result, whenever the engine progresses or the node stops.
    async fn wait_for<R>(&self, check: impl Fn() -> Option<R>) -> R {
        loop {
            // Created before the check, so that a notification in between is not missed.
            let progressed = self.0.progressed.notified();
            if let Some(result) = check() {
                return result;
            }
            match self.with(|state| state.engine.as_ref().map(|engine| engine.context().clone())) {
                None => progressed.await,
                Some(cx) => tokio::select! {
                    biased;
                    () = progressed => {}
                    () = cx.stopped() => {}
                },
            }
        }
    }

    /// Whether a [sentinel](StoreConfig::sentinel) key is set up, and is missing or expired.
    pub fn may_be_partitioned(&self) -> bool {
        self.with(|state| lifecycle::sentinel::is_missing(&state.replica))
    }

    /// The store's counters and gauges.
    pub fn stats(&self) -> StoreStats {
        self.with(|StoreState { replica, engine, .. }| StoreStats {
            entries: replica.value_count(),
            tombstones: replica.tombstone_count(),
            size: replica.size(),
            origins: replica.origins().len(),
            ..engine.as_ref().map(Engine::stats).cloned().unwrap_or_default()
        })
    }

    /// Locks the store, brings its clock up to date and runs `action`. Waking watchers and logging
    /// run user code, which might use the store, so they wait until the lock is released.
    fn with<R>(&self, action: impl FnOnce(&mut StoreState) -> R) -> R {
        let mut state = self.0.state.lock();
        if let Some(now) = state.engine.as_ref().map(|engine| engine.clock().now()) {
            state.replica.advance(now);
        }
        let before = state.engine.as_ref().map(Engine::progress);
        let result = action(&mut state);
        let has_progressed = before != state.engine.as_ref().map(Engine::progress);
        let wakers = state.replica.take_wakers();
        let warnings = state.engine.as_mut().map(Engine::take_warnings);
        drop(state);
        wakers.into_iter().for_each(Waker::wake);
        if has_progressed {
            self.0.progressed.notify_waiters();
        }
        warnings.iter().flatten().for_each(|text| log_warning(text));
        result
    }

    /// Like [`with`](Self::with), for an action that needs a running node.
    fn with_engine<R>(
        &self,
        action: impl FnOnce(&mut Engine, &mut Replica) -> R,
    ) -> Result<R, StoreError> {
        self.with(|StoreState { replica, engine, .. }| match engine {
            Some(engine) if engine.context().is_running() => Ok(action(engine, replica)),
            _ => Err(StoreError::Detached),
        })
    }

    /// Runs a delegate callback, unless its node has stopped or is not the one this store serves.
    fn callback<R>(
        &self,
        cx: &Context,
        action: impl FnOnce(&mut Engine, &mut Replica) -> R,
    ) -> Option<R> {
        self.with_engine(|engine, replica| {
            (engine.context() == cx).then(|| action(engine, replica))
        })
        .ok()
        .flatten()
    }

    /// Reports the counters and gauges through the `metrics` facade, outside the store's lock.
    #[cfg(feature = "metrics")]
    fn report_metrics(&self, cx: &Context) {
        let exporter = self.with(|state| {
            let labels = [("node", cx.local_name()), ("store", &state.replica.config().name)];
            let create =
                || Arc::new(Exporter::new("swimlist_store", StoreStats::describe, &labels));
            state.exporter.get_or_insert_with(create).clone()
        });
        let stats = self.stats();
        exporter.report(stats.counters(), stats.gauges());
    }
}

impl Expiry for SharedStore {
    fn expire_some(&self) {
        let Some(mut state) = self.state.try_lock() else { return };
        if let Some(now) = state.engine.as_ref().map(|engine| engine.clock().now()) {
            state.replica.expire(now, MAX_EXPIRIES_PER_READ);
        }
        let wakers = state.replica.take_wakers();
        drop(state);
        wakers.into_iter().for_each(Waker::wake);
    }
}

fn log_warning(text: &str) {
    tracing::warn!(target: "swimlist::store", "{text}");
}

impl Delegate for InfoStore {
    fn channel(&self) -> Channel {
        Channel::named(&format!("swimlist.store.{}", self.0.state.lock().replica.config().name))
    }

    /// A store serves one running node at a time. If it is given to a new node after the old one
    /// has stopped, it keeps its entries and writes under a new origin.
    fn try_start(&self, cx: &Context) -> Result<(), String> {
        self.with(|state| {
            let holder = state.engine.as_ref().map(Engine::context).filter(|cx| cx.is_running());
            if let Some(name) = holder.map(Context::local_name) {
                return Err(format!(
                    "this store already serves the running node {name:?}; shut that one down \
                     first, or give each node a store of its own"
                ));
            }
            let engine = state.engine.insert(Engine::new(cx, &state.replica));
            self.0.reader.set_clock(engine.clock().clone());
            engine.poll(&state.replica);
            // The exporter is labelled with the previous node's name.
            #[cfg(feature = "metrics")]
            state.exporter.take();
            Ok(())
        })
    }

    /// The node calls `try_start` instead. Only a user's delegate that wraps the store calls this.
    fn on_start(&self, cx: &Context) {
        if let Err(reason) = self.try_start(cx) {
            log_warning(&reason);
        }
    }

    fn on_tick(&self, cx: &Context) {
        self.callback(cx, Engine::on_tick);
        #[cfg(feature = "metrics")]
        self.report_metrics(cx);
    }

    fn on_event(&self, cx: &Context, event: &Event) {
        self.callback(cx, |engine, replica| engine.on_event(replica, event));
    }

    fn on_message(&self, cx: &Context, from: &Peer, message: Bytes) {
        if let Some(name) = from.name() {
            self.callback(cx, |engine, replica| engine.on_message(replica, name, &message));
        }
    }

    /// The node calls `on_broadcast_with_age` instead. Only a wrapping delegate calls this.
    fn on_broadcast(&self, cx: &Context, origin: &str, message: Bytes) {
        self.on_broadcast_with_age(cx, origin, message, Duration::ZERO);
    }

    fn on_broadcast_with_age(&self, cx: &Context, origin: &str, message: Bytes, age: Duration) {
        self.callback(cx, |engine, replica| engine.on_broadcast(replica, origin, &message, age));
    }

    fn on_missed_broadcasts(&self, cx: &Context, _: &str, _: u64) {
        self.callback(cx, |engine, replica| engine.on_missed_broadcasts(replica));
    }

    fn on_undelivered(&self, cx: &Context, to: &str, _: Bytes, error: &Error) {
        self.callback(cx, |engine, replica| engine.on_undelivered(replica, to, error));
    }

    fn hand_over(&self, cx: &Context) -> Handover {
        let progress = self.callback(cx, |engine, replica| engine.hand_over(replica));
        #[cfg(feature = "metrics")]
        self.report_metrics(cx);
        progress.unwrap_or(Handover::Done)
    }

    fn local_state(&self, cx: &Context, _: &Peer, join: bool) -> Bytes {
        self.callback(cx, |engine, replica| engine.local_state(replica, join).into())
            .unwrap_or_default()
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Config;
    use crate::sim::{Cluster, Setup};

    #[test]
    fn reads_need_neither_the_lock_nor_the_work_of_expiry() {
        let (mut cluster, store) = (Cluster::new(1, Config::lan()), InfoStore::new());
        cluster.start(Setup::new().delegate(store.clone())).unwrap();
        store.add_info("brief", "", Some(Duration::from_millis(1))).unwrap();
        store.add_info("lasting", "", None).unwrap();
        assert_eq!(store.list("").len(), 2);
        cluster.run_for(Duration::from_millis(1));

        let state = store.0.state.lock();
        assert_eq!(state.replica.value_count(), 2, "the replica has not expired it yet");
        assert!(store.get_info("brief").is_none() && store.get_info("lasting").is_some());
        assert_eq!(store.list("").len(), 1);
    }
}
