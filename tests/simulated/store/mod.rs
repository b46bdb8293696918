//! The keyed-info store.

mod api;
mod faults;
mod handover;
mod model;
mod readiness;
mod replication;

use std::collections::BTreeMap;
use std::time::Duration;

use swimlist::InfoStore;
use swimlist::sim::{Cluster, NodeId, Setup};
use swimlist::store::StoreConfig;

use crate::support::*;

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

    /// Restarts a node with an empty store. It looks for the others in the background.
    fn restart(&mut self, index: usize) {
        self.stores[index] = InfoStore::with_config(self.config.clone());
        let config =
            swimlist::Config::lan().seeds(self.nodes.iter().map(|node| self.cluster.addr(*node)));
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
