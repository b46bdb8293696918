//! The Serf delegate among swimlist nodes, on the shared channel and on its named one.

mod coordinates;
mod events;
mod keys;
mod names;
mod queries;

use swimlist::Config;
use swimlist::serf::{Serf, SerfConfig};
use swimlist::sim::{Cluster, NodeId};

use crate::support::{add, converge, secs, with};

fn both_channels() -> [SerfConfig; 2] {
    [SerfConfig::shared(), SerfConfig::named()]
}

/// Nodes named `n0`, `n1` and so on, which have joined through the first.
struct Pool {
    cluster: Cluster,
    nodes: Vec<NodeId>,
    serfs: Vec<Serf>,
}

impl Pool {
    fn new(seed: u64, serf: &SerfConfig, count: usize) -> Pool {
        Pool::of(seed, (0..count).map(|_| (Config::lan(), serf.clone())))
    }

    fn of(seed: u64, settings: impl IntoIterator<Item = (Config, SerfConfig)>) -> Pool {
        let mut pool = Pool {
            cluster: Cluster::new(seed, Config::lan()),
            nodes: Vec::new(),
            serfs: Vec::new(),
        };
        settings.into_iter().for_each(|(config, serf)| pool.add(config, Serf::new(serf)));
        converge(&mut pool.cluster, secs(60));
        pool.cluster.run_for(secs(10));
        pool
    }

    fn add(&mut self, config: Config, serf: Serf) {
        let setup = with(config.name(format!("n{}", self.nodes.len()))).delegate(serf.clone());
        let node = match self.nodes.first() {
            Some(seed) => add(&mut self.cluster, setup, *seed),
            None => self.cluster.start(setup).unwrap(),
        };
        self.nodes.push(node);
        self.serfs.push(serf);
    }
}
