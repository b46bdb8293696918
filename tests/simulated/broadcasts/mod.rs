//! Cluster-wide broadcasts: exactly once, in order, at any load.

mod delivery;
mod exits;
mod load;
mod model;
mod relays;
mod zones;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use swimlist::sim::{Cluster, NodeId, Setup};
use swimlist::{Bytes, Config, Context, Delegate};

use crate::support::*;

/// What one delegate was told of one origin's broadcasts, which carry their numbers.
#[derive(Clone, Debug, Default, PartialEq)]
struct Heard {
    numbers: Vec<u32>,
    missed: u64,
}

#[derive(Default)]
struct Listener(Mutex<BTreeMap<String, Heard>>);

impl Delegate for Listener {
    fn on_broadcast(&self, _: &Context, origin: &str, message: Bytes) {
        let number = u32::from_be_bytes(*message.first_chunk().unwrap());
        self.0.lock().unwrap().entry(origin.to_owned()).or_default().numbers.push(number);
    }

    fn on_missed_broadcasts(&self, _: &Context, origin: &str, count: u64) {
        self.0.lock().unwrap().entry(origin.to_owned()).or_default().missed += count;
    }
}

/// A cluster in which every node listens, and numbers its broadcasts of 100 bytes.
struct Party {
    cluster: Cluster,
    nodes: Vec<NodeId>,
    listeners: BTreeMap<NodeId, Arc<Listener>>,
    sent: BTreeMap<NodeId, u32>,
}

impl Party {
    fn new(seed: u64, count: usize) -> Party {
        Party::with(seed, count, Config::lan())
    }

    fn with(seed: u64, count: usize, config: Config) -> Party {
        Party::of(Cluster::new(seed, config), (0..count).map(|_| Setup::new()))
    }

    fn of(mut cluster: Cluster, setups: impl Iterator<Item = Setup>) -> Party {
        let setups = Vec::from_iter(setups);
        let listeners: Vec<Arc<Listener>> = setups.iter().map(|_| Arc::default()).collect();
        let setups =
            setups.into_iter().zip(&listeners).map(|(it, listener)| it.delegate(listener.clone()));
        let nodes = cluster.start_formed(setups).unwrap();
        cluster.run_for(secs(3));
        cluster.record_events();
        let listeners = nodes.iter().copied().zip(listeners).collect();
        Party { cluster, nodes, listeners, sent: BTreeMap::new() }
    }

    /// Starts a node that is alone.
    fn start(&mut self) -> NodeId {
        let listener = Arc::<Listener>::default();
        let node = self.cluster.start(Setup::new().delegate(listener.clone())).unwrap();
        self.listeners.insert(node, listener);
        node
    }

    fn add(&mut self, seed: NodeId) -> NodeId {
        let node = self.start();
        self.cluster.join(node, [self.cluster.addr(seed)]).unwrap();
        node
    }

    /// Returns whether the node took it.
    fn try_send(&mut self, from: NodeId) -> bool {
        let number = self.sent.entry(from).or_default();
        let message = [&number.to_be_bytes()[..], &[0; 96]].concat();
        let result = self.cluster.broadcast(from, message);
        assert!(matches!(result, Ok(()) | Err(swimlist::Error::QueueFull { .. })), "{result:?}");
        *number += u32::from(result.is_ok());
        result.is_ok()
    }

    #[track_caller]
    fn send(&mut self, from: NodeId, count: usize) {
        for _ in 0..count {
            assert!(self.try_send(from), "refused");
        }
    }

    fn heard(&self, listener: NodeId, origin: NodeId) -> Heard {
        let all = self.listeners[&listener].0.lock().unwrap();
        all.get(self.cluster.name(origin)).cloned().unwrap_or_default()
    }

    fn has_all(&self, listener: NodeId) -> bool {
        let all = self.listeners[&listener].0.lock().unwrap();
        self.sent.iter().all(|(origin, sent)| {
            all.get(self.cluster.name(*origin)).map_or(0, |it| it.numbers.len()) >= *sent as usize
        })
    }

    /// Checks that within `limit`, these nodes have had everything once and in order.
    #[track_caller]
    fn expect_all_at(&mut self, listeners: &[NodeId], limit: std::time::Duration) {
        let end = self.cluster.now() + limit;
        for listener in listeners {
            while !self.has_all(*listener) && self.cluster.now() < end {
                self.cluster.run_for(millis(5));
            }
        }
        // Time for any second copy.
        self.cluster.run_for(secs(1));
        for (listener, (origin, sent)) in
            listeners.iter().flat_map(|it| self.sent.iter().map(move |sent| (it, sent)))
        {
            let heard = self.heard(*listener, *origin);
            assert!(
                heard.missed == 0 && heard.numbers.iter().copied().eq(0..*sent),
                "{listener:?} has {} of the {sent} of {origin:?}, and missed {}",
                heard.numbers.len(),
                heard.missed,
            );
        }
    }

    #[track_caller]
    fn expect_all(&mut self, limit: std::time::Duration) {
        self.expect_all_at(&self.cluster.running(), limit);
    }

    /// How long one broadcast takes to reach everyone, to the millisecond.
    fn time_one(&mut self, from: NodeId) -> std::time::Duration {
        let start = self.cluster.now();
        self.send(from, 1);
        while !self.cluster.running().into_iter().all(|node| self.has_all(node)) {
            self.cluster.run_for(millis(1));
            assert!(self.cluster.now() < start + secs(30), "it never arrived");
        }
        self.cluster.now() - start
    }

    fn total(&self, counter: fn(&swimlist::Stats) -> u64) -> u64 {
        self.cluster.running().into_iter().map(|node| counter(&self.cluster.stats(node))).sum()
    }
}
