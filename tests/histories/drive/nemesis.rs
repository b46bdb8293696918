//! Chooses what happens to a cluster next: work, changes of members, and faults.

use std::net::SocketAddr;
use std::time::Duration;

use rand::RngExt;
use rand::rngs::Xoshiro256PlusPlus as Rng;
use rand::seq::{IndexedRandom, SliceRandom};
use swimlist::NetworkFault;
use tokio::time::sleep;

use super::app::REACTIONS;
use super::cluster::{Cluster, FOREVER, Network};
use super::node::{Exit, Node};
use crate::history::{Harm, WriteKind};

pub(crate) const MAX_NODES: usize = 12;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Step {
    Broadcast,
    Request,
    Message,
    Write,
    Flush,
    ChangeTag,
    Start,
    Join,
    Exit,
    ExitTogether,
    Restart,
    /// A second node starts under the name of a running one.
    Twin,
    /// Some nodes are cut off, and all the others are replaced one by one.
    ReplaceAll,
    MildFault,
    SevereFault,
    HealOne,
    Stall,
    LongQuiet,
}

/// Each step, how often it is taken, and the share of the rounds that have it at all. Leaving kinds
/// out makes the rest meet more often, and gives rounds in which nothing excuses a failure.
const STEPS: [(Step, u32, f64); 18] = [
    (Step::Broadcast, 8, 0.8),
    (Step::Request, 6, 0.6),
    (Step::Message, 3, 0.4),
    (Step::Write, 8, 0.7),
    (Step::Flush, 2, 0.4),
    (Step::ChangeTag, 2, 0.3),
    (Step::Start, 3, 0.6),
    (Step::Join, 2, 0.3),
    (Step::Exit, 3, 0.6),
    (Step::ExitTogether, 1, 0.4),
    (Step::Restart, 4, 0.6),
    (Step::Twin, 1, 0.15),
    (Step::ReplaceAll, 1, 0.1),
    (Step::MildFault, 2, 0.4),
    (Step::SevereFault, 4, 0.55),
    (Step::HealOne, 2, 0.6),
    (Step::Stall, 1, 0.05),
    (Step::LongQuiet, 1, 0.15),
];

pub(crate) struct Nemesis {
    pub(crate) cluster: Cluster,
    rng: Rng,
    names_used: usize,
    /// Whether loss or delay is already as high as a mild fault may make it in this round.
    has_mild_fault: [bool; 3],
}

fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

impl Nemesis {
    pub(crate) fn new(cluster: Cluster, rng: Rng) -> Nemesis {
        Nemesis { cluster, rng, names_used: 0, has_mild_fault: [false; 3] }
    }

    fn is_in_memory(&self) -> bool {
        matches!(self.cluster.network, Network::Memory(..))
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        *choices.choose(&mut self.rng).unwrap()
    }

    fn any_index(&mut self) -> usize {
        self.rng.random_range(0..self.cluster.nodes.len())
    }

    fn any_node(&mut self) -> &mut Node {
        let index = self.any_index();
        &mut self.cluster.nodes[index]
    }

    fn any_len(&mut self) -> usize {
        self.pick(&[0, 0, 0, 0, 1250, 1340, 4000, 300_000])
    }

    fn any_exit(&mut self) -> Exit {
        self.pick(&[
            Exit::Crash,
            Exit::Crash,
            Exit::Leave,
            Exit::Leave,
            Exit::LeaveTwice,
            Exit::Shutdown,
        ])
    }

    /// How long a call is awaited before its future is dropped.
    fn patience(&mut self) -> Duration {
        self.pick(&[millis(0), millis(30), FOREVER, FOREVER, FOREVER, FOREVER, FOREVER])
    }

    /// Mostly running nodes; sometimes also a silent or a former address, and sometimes none.
    fn seeds(&mut self) -> Vec<SocketAddr> {
        let mut seeds: Vec<SocketAddr> = self.cluster.nodes.iter().map(Node::addr).collect();
        seeds.shuffle(&mut self.rng);
        seeds.truncate(self.pick(&[0, 1, 1, 1, 1, 1, 2, 2, 3, MAX_NODES]));
        let former = self.cluster.journal.history().lives.choose(&mut self.rng).map(|it| it.addr);
        let silent = Some(self.cluster.network.silent_addr());
        seeds.extend(self.pick(&[silent, former, None, None, None, None, None, None]));
        seeds
    }

    async fn start(&mut self, name: &str, addr: Option<SocketAddr>, seeds: Vec<SocketAddr>) {
        let (panics, joins_by_call) = (self.rng.random_bool(0.05), self.rng.random_bool(0.3));
        self.cluster.start(name, addr, if joins_by_call { &[] } else { &seeds }, panics).await;
        if joins_by_call && !seeds.is_empty() {
            let patience = self.patience();
            self.cluster.nodes.last_mut().unwrap().join(seeds, patience);
        }
    }

    fn new_name(&mut self) -> String {
        self.names_used += 1;
        format!("n{}", self.names_used)
    }

    pub(crate) async fn start_new(&mut self) {
        let (name, seeds) = (self.new_name(), self.seeds());
        self.start(&name, None, seeds).await;
    }

    /// Takes random steps. The faults that it injects last until the cluster is calmed.
    pub(crate) async fn storm(&mut self) {
        let steps = STEPS
            .map(|(step, weight, share)| (step, weight * u32::from(self.rng.random_bool(share))));
        self.has_mild_fault = [false; 3];
        for _ in 0..self.rng.random_range(4..40) {
            let Ok(&(step, _)) = steps.choose_weighted(&mut self.rng, |it| it.1) else { return };
            self.take(step).await;
            self.pause().await;
        }
    }

    async fn pause(&mut self) {
        let longest = match self.is_in_memory() {
            true => self.pick(&[0, 0, 0, 3, 3, 30, 300, 300, 2000, 8000]),
            false => self.pick(&[0, 0, 3, 30, 300]),
        };
        match self.rng.random_range(0..=longest) {
            0 => tokio::task::yield_now().await,
            span => sleep(millis(span)).await,
        }
    }

    async fn take(&mut self, step: Step) {
        let (count, index) = (self.cluster.nodes.len(), self.any_index());
        match step {
            Step::Broadcast => self.broadcast(index).await,
            Step::Request => {
                for _ in 0..self.pick(&[1, 1, 4]) {
                    let (to, lens) = (self.any_node().name(), [self.any_len(), self.any_len()]);
                    let (reaction, patience) =
                        (self.pick(&[&REACTIONS[..2], &REACTIONS].concat()), self.patience());
                    self.cluster.nodes[index].request(&to, reaction, lens, patience);
                }
            }
            Step::Message => {
                let (to, len) = (self.any_node().name(), self.any_len());
                let patience = Some(self.patience()).filter(|_| self.rng.random());
                self.cluster.nodes[index].send(to, len, patience);
            }
            Step::Write => self.write(index).await,
            Step::Flush => {
                let patience = self.patience();
                self.cluster.nodes[index].flush(patience).await;
                if count > 1 && self.rng.random() {
                    self.cluster.begin_exit(index, Exit::Crash);
                }
            }
            Step::ChangeTag => self.cluster.nodes[index].change_tag(),
            Step::Start if count < MAX_NODES => self.start_new().await,
            Step::Join => {
                let (seeds, patience) = (self.seeds(), self.patience());
                self.cluster.nodes[index].join(seeds, patience);
            }
            Step::Exit if count > 1 => {
                let how = self.any_exit();
                self.cluster.begin_exit(index, how);
            }
            Step::ExitTogether => {
                for _ in 0..self.rng.random_range(0..count) {
                    let index = self.any_index();
                    self.cluster.begin_exit(index, Exit::Leave);
                }
            }
            Step::Restart => self.restart(index).await,
            Step::Twin if count < MAX_NODES => {
                let (name, seeds) = (self.cluster.nodes[index].name(), self.seeds());
                self.start(&name, None, seeds).await;
            }
            Step::ReplaceAll if count > 1 && count < MAX_NODES => self.replace_all().await,
            Step::MildFault => self.mild_fault(),
            Step::SevereFault => self.severe_fault(),
            Step::HealOne if !self.cluster.faults.is_empty() => {
                self.cluster.heal(self.rng.random_range(0..self.cluster.faults.len()));
            }
            Step::Stall => self.cluster.stall(index),
            Step::LongQuiet if self.is_in_memory() => {
                sleep(millis(self.rng.random_range(20_000..150_000))).await
            }
            _ => {}
        }
    }

    async fn broadcast(&mut self, index: usize) {
        for _ in 0..self.pick(&[1, 1, 2, 3, 20]) {
            let len = self.pick(&[0, 0, 700, 1300]);
            self.cluster.nodes[index].broadcast(len);
            if self.rng.random_bool(0.3) {
                sleep(millis(3)).await;
            }
        }
    }

    /// No two writes share a millisecond, so their stamps are in the order of their ids.
    async fn write(&mut self, index: usize) {
        use WriteKind::*;

        let ttl = millis(self.rng.random_range(500..40_000));
        let kind = self.pick(&[Value, Value, Value, Removal, Ephemeral, Expiring(ttl)]);
        let (key, len) = (format!("k{}", self.rng.random_range(0..8)), self.any_len());
        sleep(millis(2)).await;
        self.cluster.nodes[index].write(key, kind, len);
    }

    async fn restart(&mut self, index: usize) {
        let (old, how) = (self.cluster.nodes.remove(index), self.any_exit());
        let (name, addr) = (old.name(), Some(old.addr()).filter(|_| self.rng.random()));
        old.exit(how).await;
        self.pause().await;
        let seeds = self.seeds();
        self.start(&name, addr, seeds).await;
    }

    async fn replace_all(&mut self) {
        let (away, old) = self.split();
        for addr in old {
            let seed = self.cluster.nodes.iter().map(Node::addr).rfind(|it| !away.contains(it));
            let name = self.new_name();
            self.cluster.start(&name, None, seed.as_slice(), false).await;
            let side = [addr, self.cluster.nodes.last().unwrap().addr()];
            let others = self.cluster.nodes.iter().map(Node::addr).filter(|it| !away.contains(it));
            let side = Vec::from_iter(others.chain(side));
            self.cluster.inject(Harm::Severe, NetworkFault::cut().between(away.clone(), side));
            let index = self.cluster.nodes.iter().position(|it| it.addr() == addr).unwrap();
            self.broadcast(index).await;
            self.write(index).await;
            self.pause().await;
            self.cluster.nodes.remove(index).exit(Exit::Leave).await;
        }
    }

    /// Splits the nodes' addresses at random. The first group is often one node.
    fn split(&mut self) -> (Vec<SocketAddr>, Vec<SocketAddr>) {
        let mut one: Vec<SocketAddr> = self.cluster.nodes.iter().map(Node::addr).collect();
        one.shuffle(&mut self.rng);
        let any = self.rng.random_range(1..one.len().max(2));
        let other = one.split_off(self.pick(&[1, any]));
        (one, other)
    }

    fn mild_fault(&mut self) {
        let kind = self.rng.random_range(0..3);
        let fault = match kind {
            _ if std::mem::replace(&mut self.has_mild_fault[kind], true) => return,
            0 => NetworkFault::loss(self.pick(&[0.02, 0.1])),
            1 => NetworkFault::duplication(0.3),
            _ => NetworkFault::delay(millis(0)..=millis(self.pick(&[2, 40]))),
        };
        self.cluster.inject(Harm::Mild, fault);
    }

    fn severe_fault(&mut self) {
        let fault = match self.rng.random_range(0..12) {
            0 => NetworkFault::loss(self.pick(&[0.3, 0.6, 0.9])),
            1 => NetworkFault::delay(millis(0)..=millis(self.pick(&[300, 1500]))),
            2 => NetworkFault::bandwidth(self.pick(&[20_000, 1_000_000])),
            3 => NetworkFault::slow_connects(millis(self.pick(&[500, 3000, 12_000]))),
            4 => NetworkFault::cut().datagrams_only(),
            5 => NetworkFault::cut().streams_only(),
            _ => NetworkFault::cut(),
        };
        let (one, other) = self.split();
        let fault = match self.rng.random_range(0..10) {
            0 => fault,
            1 | 2 => fault.at(one[0]),
            3 => fault.between([one[0]], other.first().copied()),
            4 => fault.one_way(one, other),
            5 => fault.one_way(other, one),
            _ => fault.between(one, other),
        };
        self.cluster.inject(Harm::Severe, fault);
    }

    /// Cuts one node off from some broadcasts, and puts it back in touch a second before they are
    /// too old. Often their origin is gone by then, and so is all but one of the nodes that had them.
    pub(crate) async fn absence(&mut self) {
        let away = self.cluster.nodes.last().unwrap().addr();
        self.cluster.inject(Harm::Severe, NetworkFault::cut().at(away));
        let history = self.cluster.journal.history().settings.broadcast_history;
        let back = tokio::time::Instant::now() + history - millis(1100);
        self.broadcast(0).await;
        self.pause().await;
        for _ in
            0..self.cluster.nodes.len().saturating_sub(2) * usize::from(self.rng.random_bool(0.5))
        {
            let how = self.any_exit();
            self.cluster.begin_exit(0, how);
        }
        tokio::time::sleep_until(back).await;
        self.cluster.calm().await;
        self.cluster.join_parts();
    }
}
