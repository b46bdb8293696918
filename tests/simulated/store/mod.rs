//! The keyed-info store.

mod api;
mod clocks;
mod faults;
mod handover;
mod model;
mod readiness;
mod replication;
mod rollout_model;
mod rollouts;
mod zones;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use swimlist::sim::{Cluster, NodeId, Setup};
use swimlist::store::StoreConfig;
use swimlist::{Config, InfoStore};

use crate::support::*;

/// The address of the node that is started `index`-th.
fn addr(index: usize) -> SocketAddr {
    ([10, 0, 0, index as u8 + 1], 7946).into()
}

/// A cluster in which every node has a store.
struct Stores {
    cluster: Cluster,
    nodes: Vec<NodeId>,
    stores: Vec<InfoStore>,
    config: StoreConfig,
}

impl Stores {
    fn new(seed: u64, count: usize) -> Stores {
        Stores::with_config(seed, count, StoreConfig::new())
    }

    fn with_config(seed: u64, count: usize, config: StoreConfig) -> Stores {
        let stores: Vec<InfoStore> =
            (0..count).map(|_| InfoStore::with_config(config.clone())).collect();
        let (cluster, nodes) =
            formed_with(seed, stores.iter().map(|store| Setup::new().delegate(store.clone())));
        Stores { cluster, nodes, stores, config }
    }

    fn empty(seed: u64) -> Stores {
        Stores::new(seed, 0)
    }

    /// Starts a node whose seeds are the nodes with these indices, and returns its store.
    fn start(&mut self, seeds: impl IntoIterator<Item = usize>) -> InfoStore {
        self.start_with(Config::lan().seeds(seeds.into_iter().map(addr)))
    }

    fn start_with(&mut self, config: Config) -> InfoStore {
        let store = InfoStore::with_config(self.config.clone());
        self.nodes.push(self.cluster.start(with(config).delegate(store.clone())).unwrap());
        self.stores.push(store.clone());
        store
    }

    /// Runs until every running store has synced, and checks that none says so, or is ready, with
    /// fewer than `entries`.
    #[track_caller]
    fn all_sync(&mut self, limit: Duration, entries: usize) -> Duration {
        let stores = &self.stores;
        let took = self.cluster.run_until(limit, |cluster| {
            let running = || cluster.running().into_iter().map(|node| &stores[node.index()]);
            for store in running().filter(|store| store.has_synced() || store.is_ready()) {
                assert_eq!(store.stats().entries(), entries);
            }
            running().all(|store| store.has_synced() && store.is_ready())
        });
        let reasons = || stores.iter().map(InfoStore::unready_reason).collect::<Vec<_>>();
        took.unwrap_or_else(|| panic!("not synced: {:?}", reasons()))
    }

    /// Restarts a node with an empty store. It looks for the others in the background.
    fn restart(&mut self, index: usize) {
        self.stores[index] = InfoStore::with_config(self.config.clone());
        let config = Config::lan().seeds(self.nodes.iter().map(|node| self.cluster.addr(*node)));
        self.cluster
            .restart(self.nodes[index], with(config).delegate(self.stores[index].clone()))
            .unwrap();
    }

    fn cut_off(&mut self, index: usize) {
        let mut others = self.nodes.clone();
        let node = others.remove(index);
        self.cluster.partition(&[node], &others);
    }

    fn add(&self, index: usize, key: &str, value: &str) {
        self.stores[index].add_info(key, value, None).unwrap();
    }

    /// Runs until every running node's store holds exactly `expected`, and returns how long it
    /// took.
    #[track_caller]
    fn expect(&mut self, limit: Duration, expected: &[(&str, &str)]) -> Duration {
        let expected: Contents =
            expected.iter().map(|(key, value)| (key.to_string(), value.to_string())).collect();
        let running: Vec<&InfoStore> =
            self.cluster.running().iter().map(|node| &self.stores[node.index()]).collect();
        let took = self
            .cluster
            .run_until(limit, |_| running.iter().all(|store| contents(store) == expected));
        took.unwrap_or_else(|| {
            panic!(
                "after {limit:?}: {:.100?}",
                running.into_iter().map(contents).collect::<Vec<_>>()
            )
        })
    }

    fn total(&self, count: fn(&swimlist::store::StoreStats) -> u64) -> u64 {
        self.stores.iter().map(|store| count(&store.stats())).sum()
    }
}

type Contents = BTreeMap<String, String>;

fn contents(store: &InfoStore) -> Contents {
    store
        .list("")
        .iter()
        .map(|info| (info.key().to_owned(), String::from_utf8_lossy(info.value()).into_owned()))
        .collect()
}

/// Calls `run` with each seed of a model, which `PREFIX_FIRST_SEED` and `PREFIX_SEEDS` can choose.
fn for_each_seed(prefix: &str, default_count: u64, run: fn(u64)) {
    let number = |name, default| {
        std::env::var(format!("{prefix}_{name}")).map_or(default, |text| text.parse().unwrap())
    };
    let first = number("FIRST_SEED", 0);
    let seeds = first..first + number("SEEDS", default_count);
    let failed: Vec<u64> =
        seeds.filter(|seed| std::panic::catch_unwind(|| run(*seed)).is_err()).collect();
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
}
