//! Simulated stores against a simple model, under random writes, deletes, TTLs, faults, leaves and
//! restarts. Every write must survive, unless the last node to hold it was killed, or left and was
//! told that it could not hand over.
//!
//! The model is a list of every write, with what its writer knew and who has been seen to hold it.
//! It knows nothing of marks, tombstones or pulls.

use std::collections::BTreeSet;

use rand::rngs::Xoshiro256PlusPlus as Rng;
use rand::{RngExt, SeedableRng};
use swimlist::Farewell;
use swimlist::store::Stamp;

use super::*;

const KEYS: usize = 6;

/// One write. Its value starts with its place in the list.
#[derive(Debug)]
struct Write {
    node: usize,
    key: String,
    /// The latest stamp that it has been seen with, and its writer. `None` for a removal.
    order: Option<(Stamp, usize)>,
    expires: Option<Duration>,
    /// The write that its writer was showing under the key.
    replaces: Option<usize>,
    /// Its writer had synced after every write before this one.
    knows_all_before: usize,
    /// The nodes that have held it in their present life.
    holders: BTreeSet<usize>,
    /// Whether it may be lost, because it may have been only on a node that did not hand over.
    excused: bool,
}

struct Run {
    s: Stores,
    rng: Rng,
    writes: Vec<Write>,
    /// For each node's present life, the writes that it showed and then stopped showing, each with
    /// its stamp. A writer repeats a write with a later stamp when that loses to an earlier life's.
    dropped: Vec<BTreeSet<(usize, Stamp)>>,
    stamped: Vec<BTreeSet<(usize, Stamp)>>,
    showing: Vec<BTreeSet<usize>>,
    /// For each node's present life, how many writes there had been when all stores were last in
    /// sync.
    synced_at: Vec<usize>,
}

fn id_of(info: &swimlist::store::Info) -> usize {
    str::from_utf8(info.value()).unwrap().trim_end().parse().unwrap()
}

impl Run {
    fn step(&mut self) {
        let (node, key) = (
            self.rng.random_range(0..self.s.nodes.len()),
            format!("k{}", self.rng.random_range(0..KEYS)),
        );
        match self.rng.random_range(0..25) {
            0..=8 => self.write(node, key, true),
            9..=11 => self.write(node, key, false),
            12 => {
                let (one, other) = self.s.nodes.split_at(node.max(1));
                self.s.cluster.partition(one, other);
            }
            13 => self.s.cut_off(node),
            14 | 15 => self.s.cluster.heal(),
            16 => self.s.cluster.set_loss(self.rng.random_range(0.0..0.5)),
            17 => self
                .s
                .cluster
                .set_clock_skew(self.s.nodes[node], self.rng.random_range(-3_600_000..3_600_000)),
            18 | 19 => self.kill_and_restart(node),
            20..=22 => {
                self.write_at_random(node);
                self.leave(node);
                self.restart(node);
            }
            23 => self.rolling_restart(),
            _ => self.start_together(),
        }
        self.observe();
        self.s.cluster.run_for(millis(10_f64.powf(self.rng.random_range(0.0..5.0)) as u64));
        self.observe();
    }

    fn write_at_random(&mut self, node: usize) {
        let (key, set) =
            (format!("k{}", self.rng.random_range(0..KEYS)), self.rng.random_ratio(3, 4));
        self.write(node, key, set);
        // Nothing ever supersedes this one, so its loss cannot hide behind another write.
        self.write(node, format!("only {}", self.writes.len()), true);
        self.observe();
    }

    /// Ends a life that did not hand over.
    fn lose(&mut self, node: usize) {
        for write in &mut self.writes {
            write.holders.remove(&node);
            write.excused |= write.holders.is_empty();
        }
    }

    fn kill_and_restart(&mut self, node: usize) {
        self.lose(node);
        self.restart(node);
    }

    fn leave(&mut self, node: usize) -> Farewell {
        let farewell = self.s.cluster.leave(self.s.nodes[node]);
        self.observe();
        if !matches!(farewell, Farewell::Heard | Farewell::Unheard) {
            self.lose(node);
        }
        self.writes.iter_mut().for_each(|write| _ = write.holders.remove(&node));
        farewell
    }

    fn restart(&mut self, node: usize) {
        self.s.restart(node);
        (self.dropped[node], self.stamped[node], self.showing[node], self.synced_at[node]) =
            Default::default();
    }

    /// Restarts every node in turn, each as soon as the last is ready, with writes just before each
    /// leave and just after each start.
    fn rolling_restart(&mut self) {
        self.calm();
        for node in 0..self.s.nodes.len() {
            self.write_at_random(node);
            assert_eq!(self.leave(node), Farewell::Heard);
            let shared = self.shown_by_all_but(&[node]);
            self.restart(node);
            self.write_at_random(node);
            self.await_readiness(&[node], &shared);
        }
    }

    /// All but one or more nodes go, and then start at the same instant.
    fn start_together(&mut self) {
        self.s.cluster.heal();
        let count = self.s.nodes.len();
        let first = self.rng.random_range(0..count);
        let nodes: Vec<usize> =
            (0..count).cycle().skip(first).take(self.rng.random_range(1..count)).collect();
        for node in &nodes {
            if self.rng.random() {
                self.leave(*node);
            } else {
                self.s.cluster.crash(self.s.nodes[*node]);
                self.lose(*node);
            }
        }
        let shared = self.shown_by_all_but(&nodes);
        nodes.iter().for_each(|node| self.restart(*node));
        self.await_readiness(&nodes, &shared);
    }

    fn shown_by_all_but(&self, nodes: &[usize]) -> BTreeSet<usize> {
        let others = (0..self.s.nodes.len()).filter(|node| !nodes.contains(node));
        others.map(|node| self.showing[node].clone()).reduce(|a, b| &a & &b).unwrap()
    }

    /// Checks that each of `nodes`, when it first says that it is ready, has the `shared` writes.
    fn await_readiness(&mut self, nodes: &[usize], shared: &BTreeSet<usize>) {
        let mut waiting = nodes.to_vec();
        while !waiting.is_empty() {
            let is_ready = |node: &usize| self.s.stores[*node].is_ready();
            let ready = self.s.cluster.run_until(secs(90), |_| waiting.iter().any(is_ready));
            assert!(
                ready.is_some(),
                "never ready: {:?}",
                self.s.stores[waiting[0]].unready_reason()
            );
            let ready;
            (ready, waiting) = waiting.into_iter().partition::<Vec<usize>, _>(is_ready);
            self.observe();
            for (node, id) in
                ready.iter().flat_map(|node| shared.iter().map(move |id| (*node, *id)))
            {
                let has_it = self.showing[node].contains(&id) || self.may_be_gone(id);
                assert!(has_it, "node {node} is ready without write {id}");
            }
        }
    }

    fn write(&mut self, node: usize, key: String, set: bool) {
        let store = &self.s.stores[node];
        let replaces = store.get_info(&key).as_ref().map(id_of);
        let ttl = (set && self.rng.random_ratio(1, 4)).then(|| secs(self.rng.random_range(1..400)));
        if set {
            let width = if self.rng.random_ratio(1, 4) { 3000 } else { 1 };
            store.add_info(&key, format!("{:<width$}", self.writes.len()), ttl).unwrap();
            assert_eq!(
                id_of(&store.get_info(&key).unwrap()),
                self.writes.len(),
                "a writer reads its own write"
            );
        } else {
            store.remove_info(&key).unwrap();
        }
        let order = store.get_info(&key).map(|info| (info.stamp(), node));
        let expires = ttl.map(|ttl| self.s.cluster.now() + ttl);
        self.writes.push(Write {
            node,
            key,
            order,
            expires,
            replaces,
            knows_all_before: self.synced_at[node],
            holders: BTreeSet::from([node]),
            excused: false,
        });
    }

    fn observe(&mut self) {
        for node in self.s.cluster.running().into_iter().map(NodeId::index) {
            let infos = self.s.stores[node].list("");
            let stamped: BTreeSet<_> = infos.iter().map(|it| (id_of(it), it.stamp())).collect();
            for shown @ (id, stamp) in &stamped {
                let write = &mut self.writes[*id];
                write.order = write.order.max(Some((*stamp, write.node)));
                assert!(!self.dropped[node].contains(shown), "write {id} came back at node {node}");
                let late = self.writes[*id]
                    .expires
                    .is_some_and(|expires| self.s.cluster.now() > expires + secs(5));
                assert!(!late, "write {id} outlives its TTL at node {node}");
                self.writes[*id].holders.insert(node);
                self.writes[*id].excused = false;
            }
            self.dropped[node].extend(self.stamped[node].difference(&stamped));
            self.showing[node] = infos.iter().map(id_of).collect();
            self.stamped[node] = stamped;
        }
    }

    fn check_outcome(&self) {
        // A copy lives longer by its time in transit, so one that is expiring just now may differ.
        let expiring = |id: &usize| {
            self.writes[*id].expires.is_some_and(|at| at.abs_diff(self.s.cluster.now()) < secs(1))
        };
        for showing in &self.showing {
            assert!(
                showing.symmetric_difference(&self.showing[0]).all(expiring),
                "the stores differ: {:?}",
                self.showing
            );
        }
        let survivors = &self.showing[0];
        for (id, write) in self.writes.iter().enumerate().filter(|(_, write)| !write.excused) {
            assert!(
                write.replaces.is_none_or(|old| !survivors.contains(&old)),
                "what write {id} replaced has returned"
            );
            assert!(
                write.order.is_none() || survivors.contains(&id) || self.may_be_gone(id),
                "write {id} is lost"
            );
        }
    }

    /// Whether a write has expired, or another may have superseded it.
    fn may_be_gone(&self, id: usize) -> bool {
        let write = &self.writes[id];
        // A removal's stamp cannot be read back, so one counts as later unless this write followed
        // it.
        let superseded = self.writes.iter().enumerate().any(|(other_id, other)| {
            let later = match other.order {
                Some(_) => other.order > write.order,
                None => !self.follows(id, other_id),
            };
            // A node's write beats its earlier lives' writes, whatever stamp it first had.
            other.key == write.key && (later || (other.node == write.node && other_id > id))
        });
        superseded || write.expires.is_some_and(|expires| expires <= self.s.cluster.now())
    }

    /// Whether `write` certainly has a later stamp than `removal`, because every store was in sync
    /// between the two and the writer has kept its memory since.
    fn follows(&self, write: usize, removal: usize) -> bool {
        self.writes[write].knows_all_before > removal
    }

    /// Stops the faults, and lets the stores settle.
    fn calm(&mut self) {
        self.s.cluster.heal();
        self.s.cluster.set_loss(0.0);
        self.s.cluster.run_for(secs(90));
        self.observe();
        self.check_outcome();
        self.synced_at.fill(self.writes.len());
    }
}

fn run(seed: u64) {
    // Tombstones are short-lived, so that many partitions outlast them.
    let nodes = 2 + seed as usize % 8;
    let s = Stores::with_config(seed, nodes, StoreConfig::new().tombstone_lifetime(secs(20)));
    let mut run = Run {
        s,
        rng: Rng::seed_from_u64(seed),
        writes: Vec::new(),
        dropped: vec![BTreeSet::new(); nodes],
        stamped: vec![BTreeSet::new(); nodes],
        showing: vec![BTreeSet::new(); nodes],
        synced_at: vec![0; nodes],
    };
    for _ in 0..4 {
        (0..25).for_each(|_| run.step());
        run.calm();
    }
}

#[test]
fn stores_converge_keep_deletes_and_lose_no_surviving_write() {
    for_each_seed("STORE_MODEL", 100, run);
}
