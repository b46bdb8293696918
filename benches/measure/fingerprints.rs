//! A hash of every packet, event and warning in each of a few hundred simulated runs.
//!
//! Two builds that print the same lines behave the same, which is how a refactoring is checked.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use swimlist::sim::{Cluster, Experiment, NodeId, Scenario, Setup, check_invariants};
use swimlist::store::StoreConfig;
use swimlist::{Bytes, Config, Context, Delegate, InfoStore, Member, Peer};
use tracing::field::{Field, Visit};
use tracing::{Event, Subscriber};
use tracing_subscriber::layer::{self, Layer, SubscriberExt};
use twox_hash::XxHash3_64;

use crate::Result;

pub(crate) fn run() -> Result {
    let hash = RunningHash::default();
    let _guard =
        tracing::subscriber::set_default(tracing_subscriber::registry().with(hash.clone()));
    let report = |run: String| println!("{run}: {:016x}", hash.0.swap(0, Relaxed));
    for seed in 0..200 {
        check_invariants(seed, &Config::lan())?;
        report(format!("chaos {seed}"));
    }
    for scenario in Scenario::ALL {
        for (nodes, go_like) in [(128, 0.0), (32, 0.5)] {
            Experiment::new(*scenario, nodes, 1).go_like(go_like).run()?;
            report(format!("{scenario}, {nodes} nodes, {go_like} like Go"));
        }
    }
    for seed in 0..100 {
        with_delegates(seed)?;
        report(format!("delegates {seed}"));
    }
    Ok(())
}

/// Folds in every field of everything that is logged.
#[derive(Clone, Default)]
struct RunningHash(Arc<AtomicU64>);

impl<S: Subscriber> Layer<S> for RunningHash {
    fn on_event(&self, event: &Event<'_>, _: layer::Context<'_, S>) {
        event.record(&mut self.clone());
    }
}

impl Visit for RunningHash {
    fn record_bytes(&mut self, _: &Field, bytes: &[u8]) {
        self.0.store(XxHash3_64::oneshot_with_seed(self.0.load(Relaxed), bytes), Relaxed);
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.record_bytes(field, format!("{value:?}").as_bytes());
    }
}

/// Logs what it is given, and refuses some members and some joins.
struct Picky;

impl Delegate for Picky {
    fn on_message(&self, cx: &Context, from: &Peer, message: Bytes) {
        tracing::trace!(node = cx.local_name(), ?from, ?message);
    }

    fn on_broadcast(&self, cx: &Context, origin: &str, message: Bytes) {
        tracing::trace!(node = cx.local_name(), origin, ?message);
    }

    fn on_ack(&self, cx: &Context, member: &Member, rtt: Duration, _: Bytes) {
        tracing::trace!(node = cx.local_name(), ?member, ?rtt);
    }

    fn local_state(&self, cx: &Context, _: &Peer, join: bool) -> Bytes {
        format!("{} {join}", cx.local_name()).into()
    }

    fn admit(&self, _: &Context, member: &Member) -> std::result::Result<(), String> {
        if member.meta() == [0] { Err("its metadata is zero".into()) } else { Ok(()) }
    }

    fn allow_merge(&self, cx: &Context, _: &Peer, _: &[Member]) -> std::result::Result<(), String> {
        if cx.random().is_multiple_of(8) { Err("bad luck".into()) } else { Ok(()) }
    }
}

/// Covers what the fault schedules leave out: delegates, stores, joins, busy seeds and nodes that
/// share a name.
fn with_delegates(seed: u64) -> Result {
    const NODES: usize = 8;
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
    let config = Config::lan().max_streams(rng.random_range(1..4));
    let mut cluster = Cluster::new(seed, config.clone());
    let new_store =
        || InfoStore::with_config(StoreConfig::new().tombstone_lifetime(Duration::from_secs(20)));
    let setup = |store: &InfoStore| Setup::new().delegate(Picky).delegate(store.clone());
    let mut stores: Vec<InfoStore> = (0..NODES).map(|_| new_store()).collect();
    let nodes: Vec<NodeId> = cluster.start_formed(stores.iter().map(setup))?;
    for _ in 0..150 {
        let index = rng.random_range(0..NODES);
        let (node, other) = (nodes[index], nodes[rng.random_range(0..NODES)]);
        let (store, cx) = (&stores[index], cluster.context(node));
        let key = format!("k{}", rng.random_range(0..8));
        let value: Vec<u8> = vec![7; 1 << rng.random_range(0..20)];
        let ttl = rng.random_ratio(1, 4).then_some(Duration::from_secs(30));
        match rng.random_range(0..16) {
            0..=2 => store.add_info(key, value, ttl)?,
            3 => store.add_ephemeral_info(key, value, ttl)?,
            4 => drop(store.remove_info(key)?),
            5 => cluster.broadcast(node, key)?,
            6 => tracing::trace!(sent = ?cx.send_reliable(cluster.name(other), key)),
            7 => cx.set_meta([rng.random_range(0..4_u8)])?,
            8 => cluster.partition(&nodes[..index], &nodes[index..]),
            9 | 10 => cluster.heal(),
            11 => cluster.set_loss(rng.random_range(0.0..0.4)),
            12 => {
                let twin = config.clone().name(cluster.name(node)).seeds([cluster.addr(other)]);
                let twin = cluster.start(Setup::new().config(twin))?;
                cluster.run_for(Duration::from_secs(3));
                cluster.crash(twin);
            }
            action => {
                if action == 13 {
                    cluster.leave(node);
                }
                stores[index] = new_store();
                cluster.restart(node, setup(&stores[index]))?;
                let seeds: Vec<_> = nodes.iter().map(|node| cluster.addr(*node)).collect();
                let joined = cluster.join(node, seeds);
                tracing::trace!(?joined);
            }
        }
        cluster.run_for(Duration::from_millis(1 << rng.random_range(0..14)));
    }
    for (node, store) in nodes.iter().zip(&stores) {
        tracing::trace!(node = ?cluster.stats(*node), store = ?store.stats());
    }
    Ok(())
}
