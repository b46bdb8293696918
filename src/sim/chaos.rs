//! Random fault schedules, and what must be true during and after any of them.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};

use super::cluster::Cluster;
use super::network::{LAN_LATENCY, Protocol};
use super::node_id::NodeId;
use super::setup::{Setup, like_go};
use crate::config::Config;
use crate::error::Error;
use crate::event::Event;
use crate::keyring::Key;
use crate::member::{Incarnation, Member, MemberState};
use crate::memberlist::Events;

/// The name under which restarted nodes look for the others.
const SEEDS: &str = "seeds.sim";

/// After the last fault, everything must be settled within this many probe intervals.
const SETTLING_TIME: u32 = 300;

/// One step of a fault schedule.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Fault {
    Network(NetworkFault),
    Node(NodeFault),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum NetworkFault {
    Partition,
    BlockOneWay,
    /// Datagrams are lost, duplicated and reordered.
    Unreliable,
    Latency,
    /// Every network fault ends.
    Recover,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum NodeFault {
    Restart,
    Crash,
    Vanish,
    Leave,
    Pause,
    Stall,
    RejectTcp,
    Broadcast,
    ChangeMeta,
}

impl NodeFault {
    /// Whether it is applied to a paused process too. The others resume such a process instead.
    fn applies_while_paused(self) -> bool {
        matches!(self, NodeFault::Restart | NodeFault::Crash | NodeFault::Vanish)
    }
}

/// Each step draws one of these, so a fault that is listed twice is twice as likely. Any change to
/// this table changes the schedule that a seed gives.
const FAULTS: [Fault; 16] = [
    Fault::Network(NetworkFault::Partition),
    Fault::Network(NetworkFault::BlockOneWay),
    Fault::Network(NetworkFault::Unreliable),
    Fault::Network(NetworkFault::Latency),
    Fault::Network(NetworkFault::Recover),
    Fault::Network(NetworkFault::Recover),
    Fault::Node(NodeFault::Restart),
    Fault::Node(NodeFault::Crash),
    Fault::Node(NodeFault::Vanish),
    Fault::Node(NodeFault::Leave),
    Fault::Node(NodeFault::Pause),
    Fault::Node(NodeFault::Stall),
    Fault::Node(NodeFault::RejectTcp),
    Fault::Node(NodeFault::Broadcast),
    Fault::Node(NodeFault::ChangeMeta),
    Fault::Node(NodeFault::ChangeMeta),
];

/// An invariant that did not hold.
#[derive(Clone, Debug, thiserror::Error)]
pub struct Violation {
    seed: u64,
    problem: String,
    history: Vec<String>,
}

impl Violation {
    /// The seed that shows it.
    pub fn seed(&self) -> u64 {
        self.seed
    }
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Violation { seed, problem, history } = self;
        writeln!(f, "seed {seed}: {problem}")?;
        history.iter().try_for_each(|step| writeln!(f, "  {step}"))?;
        write!(
            f,
            "replay, with the same settings: cargo run --release --features cli -- sim chaos --seed {seed}"
        )
    }
}

/// Runs one random fault schedule on 3 to 24 nodes with these settings, and checks that:
///
/// - once the faults stop, the running nodes agree on the members, with no call to `join`;
/// - every crashed node ends up failed everywhere, and none is reported as having left;
/// - no node sees a member's incarnation go back;
/// - each node's events replay to its member list;
/// - the queues drain;
/// - a long partition after that heals too, and the merge gets nobody declared dead.
///
/// # Errors
///
/// The first that does not hold, with the schedule that led to it.
pub fn check_invariants(seed: u64, config: &Config) -> Result<(), Violation> {
    let mut chaos = ChaosRun {
        cluster: Cluster::new(seed, config.clone()),
        config: config.clone(),
        go_like: 0.0,
        nodes: Vec::new(),
        replays: BTreeMap::new(),
        leavers: Vec::new(),
        history: Vec::new(),
    };
    chaos.run().map_err(|Problem(problem)| Violation { seed, problem, history: chaos.history })
}

/// Why a run failed, before the seed and history are added to make a [`Violation`].
struct Problem(String);

impl From<Error> for Problem {
    fn from(error: Error) -> Problem {
        Problem(error.to_string())
    }
}

macro_rules! ensure {
    ($condition:expr, $($problem:tt)+) => {
        if !$condition {
            return Err(Problem(format!($($problem)+)));
        }
    };
}

/// One fault schedule in progress, with what is needed to check the invariants.
struct ChaosRun {
    cluster: Cluster,
    config: Config,
    /// The chance that a starting node stands in for Go memberlist.
    go_like: f64,
    /// The latest host of each name.
    nodes: Vec<NodeId>,
    /// One for each running node, begun when its process started.
    replays: BTreeMap<NodeId, EventReplay>,
    /// The names that have left on purpose in some life.
    leavers: Vec<String>,
    /// The steps so far, for the report of a violation.
    history: Vec<String>,
}

/// Rebuilds one node's member list from its events, to compare with the list that it reports.
struct EventReplay {
    events: Events,
    replayed: BTreeMap<String, Member>,
    incarnations: BTreeMap<String, Incarnation>,
}

impl ChaosRun {
    fn run(&mut self) -> Result<(), Problem> {
        let rng = self.cluster.rng();
        let (count, steps) = (rng.random_range(3..=24), rng.random_range(5..=30));
        self.go_like = *[0.0, 0.0, 0.5].choose(rng).expect("not empty");
        if rng.random_ratio(1, 4) {
            self.config =
                self.config.clone().label("chaos").keys([Key::new(&rng.random::<[u8; 16]>())?]);
        }
        let setups: Vec<Setup> =
            (0..count).map(|_| Setup::new().config(self.node_config())).collect();
        self.nodes = self.cluster.start_formed(setups)?;
        self.log_step(format!("{count} nodes, of which a share of {} are like Go", self.go_like));
        self.nodes.clone().into_iter().for_each(|id| self.start_replay(id));

        for _ in 0..steps {
            self.inject_fault()?;
            // From a hundredth of a probe interval to a hundred, evenly on a log scale.
            let intervals = 10_f64.powf(self.cluster.rng().random_range(-2.0..2.0));
            self.cluster.run_for(self.config.probe_interval.mul_f64(intervals));
            self.check_events()?;
        }

        self.restore_network();
        self.cluster.running().into_iter().for_each(|id| self.cluster.resume(id));
        self.log_step("all faults stop".to_owned());
        self.settle()?;
        self.check_merge()
    }

    /// Splits the settled cluster until each side has declared the other dead, then heals it.
    fn check_merge(&mut self) -> Result<(), Problem> {
        let mut running = self.cluster.running();
        running.shuffle(self.cluster.rng());
        let (one, other) = running.split_at(self.cluster.rng().random_range(0..=running.len()));
        self.log_step(format!("{} and {} nodes are kept apart", one.len(), other.len()));
        self.cluster.partition(one, other);
        self.cluster.run_for(self.config.probe_interval * SETTLING_TIME);

        self.log_step("the sides can reach each other again".to_owned());
        self.cluster.heal();
        self.cluster.record_events();
        self.settle()?;
        for seen in self.cluster.take_events() {
            let (observer, member) = (self.cluster.name(seen.node), seen.event.member().name());
            ensure!(
                !matches!(seen.event, Event::Failed(_)),
                "the merge made {observer} declare {member} dead"
            );
        }
        Ok(())
    }

    /// Waits for the cluster to converge and its queues to drain, and checks that they did.
    fn settle(&mut self) -> Result<(), Problem> {
        let limit = self.config.probe_interval * SETTLING_TIME;
        self.cluster.run_until(limit, |cluster| {
            cluster.is_converged() && node_with_queued_gossip(cluster).is_none()
        });
        self.check_events()?;
        self.check_agreement()?;
        node_with_queued_gossip(&self.cluster).map_or(Ok(()), |id| {
            Err(Problem(format!("{}'s queues never drain", self.cluster.name(id))))
        })
    }

    fn node_config(&mut self) -> Config {
        let config =
            self.config.clone().meta(self.cluster.rng().random::<[u8; 1]>().map(|byte| byte % 3));
        if self.cluster.rng().random_bool(self.go_like) { like_go(config) } else { config }
    }

    fn start_replay(&mut self, id: NodeId) {
        let events = self.cluster.subscribe(id);
        self.replays.insert(
            id,
            EventReplay { events, replayed: BTreeMap::new(), incarnations: BTreeMap::new() },
        );
    }

    fn log_step(&mut self, step: String) {
        self.history.push(format!("{:8.3} s  {step}", self.cluster.now().as_secs_f64()));
    }

    fn inject_fault(&mut self) -> Result<(), Problem> {
        let index = self.cluster.rng().random_range(0..self.nodes.len());
        let id = self.nodes[index];
        let step = match *FAULTS.choose(self.cluster.rng()).expect("not empty") {
            Fault::Network(fault) => self.disturb_network(fault),
            Fault::Node(_) if !self.cluster.is_running(id) => self.restart(index)?,
            Fault::Node(fault) if self.cluster.is_paused(id) && !fault.applies_while_paused() => {
                self.cluster.resume(id);
                format!("{} resumes", self.cluster.name(id))
            }
            Fault::Node(fault) => self.disturb_node(index, fault)?,
        };
        self.replays.retain(|id, _| self.cluster.is_running(*id));
        self.log_step(step);
        Ok(())
    }

    fn disturb_network(&mut self, fault: NetworkFault) -> String {
        let mut nodes = self.nodes.clone();
        nodes.shuffle(self.cluster.rng());
        let rng = self.cluster.rng();
        let (one, other) = nodes.split_at(rng.random_range(1..nodes.len()));
        let group: Vec<usize> = one.iter().map(|id| id.index()).collect();
        match fault {
            NetworkFault::Partition => {
                self.cluster.partition(one, other);
                format!("hosts {group:?} are cut off")
            }
            NetworkFault::BlockOneWay => {
                let protocol =
                    *[Protocol::Udp, Protocol::Tcp, Protocol::All].choose(rng).expect("not empty");
                self.cluster.block(one, other, protocol);
                format!("{protocol:?} from hosts {group:?} is dropped")
            }
            NetworkFault::Unreliable => {
                let [loss, duplication, reordering] =
                    [0.5, 0.3, 0.3].map(|most| rng.random_range(0.0..most));
                self.cluster.set_loss(loss);
                self.cluster.set_duplication(duplication);
                self.cluster.set_reordering(reordering);
                format!("loss {loss:.2}, duplication {duplication:.2}, reordering {reordering:.2}")
            }
            NetworkFault::Latency => {
                let most = Duration::from_millis(rng.random_range(1..600));
                self.cluster.set_latency(most / 10..=most);
                format!("latency up to {most:?}")
            }
            NetworkFault::Recover => {
                self.restore_network();
                "the network recovers".to_owned()
            }
        }
    }

    fn restore_network(&mut self) {
        self.cluster.heal();
        self.cluster.set_latency(LAN_LATENCY);
        self.cluster.set_loss(0.0);
        self.cluster.set_duplication(0.0);
        self.cluster.set_reordering(0.0);
    }

    fn disturb_node(&mut self, index: usize, fault: NodeFault) -> Result<String, Problem> {
        let (cluster, id) = (&mut self.cluster, self.nodes[index]);
        let what = match fault {
            NodeFault::Restart => return self.restart(index),
            NodeFault::Crash => {
                cluster.crash(id);
                "crashes"
            }
            NodeFault::Vanish => {
                cluster.vanish(id);
                "vanishes"
            }
            NodeFault::Leave => {
                self.leavers.push(cluster.name(id).to_owned());
                cluster.leave(id);
                "leaves"
            }
            NodeFault::Stall => {
                cluster.stall(id);
                "stalls"
            }
            NodeFault::Pause => {
                cluster.pause(id);
                "pauses"
            }
            NodeFault::RejectTcp => {
                cluster.reject_tcp(id);
                "rejects TCP"
            }
            NodeFault::Broadcast => {
                cluster.context(id).broadcast_queue().push("news")?;
                "gossips a message"
            }
            NodeFault::ChangeMeta => {
                cluster.context(id).set_meta(cluster.rng().random::<[u8; 4]>())?;
                "changes its metadata"
            }
        };
        Ok(format!("{} {what}", cluster.name(id)))
    }

    /// Starts a new life of one name, at its old address or a new one.
    fn restart(&mut self, index: usize) -> Result<String, Problem> {
        let old = self.nodes[index];
        let name = self.cluster.name(old).to_owned();
        let setup = Setup::new().config(self.node_config().name(&name).seeds([SEEDS]));
        if self.cluster.rng().random_ratio(1, 3) {
            self.cluster.vanish(old);
            self.nodes[index] = self.cluster.start(setup)?;
        } else {
            self.cluster.restart(old, setup)?;
        }
        let addresses: Vec<_> = self.nodes.iter().map(|id| self.cluster.addr(*id).ip()).collect();
        self.cluster.set_dns(SEEDS, addresses);
        self.start_replay(self.nodes[index]);
        Ok(format!("{name} restarts on host {}", self.nodes[index].index()))
    }

    fn check_events(&mut self) -> Result<(), Problem> {
        for (id, replay) in &mut self.replays {
            let observer = self.cluster.name(*id);
            while let Some(event) = replay.events.try_next() {
                let (member, name) = (event.member(), event.member().name().to_owned());
                let known = replay.replayed.contains_key(&name);
                match &event {
                    Event::Conflict { .. } => continue,
                    Event::Left(_) | Event::Failed(_) => replay.replayed.remove(&name),
                    _ => replay.replayed.insert(name.clone(), member.clone()),
                };
                ensure!(
                    known != matches!(event, Event::Joined(_)),
                    "{observer} got {event:?} out of turn"
                );
                let truly_left = member.state != MemberState::Left || self.leavers.contains(&name);
                ensure!(truly_left, "{observer} thinks that {name} left, which it never did");
                replay.note_incarnation(observer, member)?;
            }
            let members = self.cluster.members(*id);
            members.iter().try_for_each(|member| replay.note_incarnation(observer, member))?;
            ensure!(
                replay.replayed.values().eq(&members),
                "{observer}'s events do not replay to its members"
            );
        }
        Ok(())
    }

    fn check_agreement(&self) -> Result<(), Problem> {
        let running = self.cluster.running();
        for id in &running {
            let (observer, view) = (self.cluster.name(*id), self.cluster.members(*id));
            let truth = running.iter().map(|id| self.cluster.local_member(*id));
            for member in truth.clone() {
                let seen = view.iter().find(|seen| seen.name() == member.name());
                ensure!(
                    seen == Some(&member),
                    "nodes disagree: {observer} sees {member:?} as {seen:?}"
                );
            }
            let extra =
                view.iter().find(|seen| truth.clone().all(|member| member.name() != seen.name()));
            ensure!(extra.is_none(), "{observer} still lists {extra:?}, which is not running");
        }
        Ok(())
    }
}

impl EventReplay {
    fn note_incarnation(&mut self, observer: &str, member: &Member) -> Result<(), Problem> {
        let before = self.incarnations.insert(member.name().to_owned(), member.incarnation);
        ensure!(
            before <= Some(member.incarnation),
            "{observer} saw {member:?} go back from {before:?}"
        );
        Ok(())
    }
}

/// Finds a node with gossip still queued. A node that is alone does not count, because it has
/// nobody to send it to.
fn node_with_queued_gossip(cluster: &Cluster) -> Option<NodeId> {
    cluster.running().into_iter().find(|id| {
        let stats = cluster.stats(*id);
        stats.members() > 1 && stats.queued_claims() + stats.queued_broadcasts() > 0
    })
}
