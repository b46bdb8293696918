//! Random fault schedules, and what must be true during and after any of them.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};

use super::experiment::like_go;
use super::network::LAN_LATENCY;
use super::{Cluster, NodeId, Protocol, Setup};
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
    let mut chaos = Chaos {
        cluster: Cluster::new(seed, config.clone()),
        config: config.clone(),
        go_like: 0.0,
        nodes: Vec::new(),
        watchers: BTreeMap::new(),
        leavers: Vec::new(),
        history: Vec::new(),
    };
    chaos.run().map_err(|Problem(problem)| Violation { seed, problem, history: chaos.history })
}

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

struct Chaos {
    cluster: Cluster,
    config: Config,
    go_like: f64,
    /// The latest host of each name.
    nodes: Vec<NodeId>,
    /// For the present life of each running node.
    watchers: BTreeMap<NodeId, Watcher>,
    /// The names that have left on purpose in some life.
    leavers: Vec<String>,
    history: Vec<String>,
}

/// Follows one node's events.
struct Watcher {
    events: Events,
    replayed: BTreeMap<String, Member>,
    incarnations: BTreeMap<String, Incarnation>,
}

impl Chaos {
    fn run(&mut self) -> Result<(), Problem> {
        let rng = &mut self.cluster.rng;
        let (count, steps) = (rng.random_range(3..=24), rng.random_range(5..=30));
        self.go_like = *[0.0, 0.0, 0.5].choose(rng).expect("not empty");
        if rng.random_ratio(1, 4) {
            self.config =
                self.config.clone().label("chaos").keys([Key::new(&rng.random::<[u8; 16]>())?]);
        }
        let setups: Vec<Setup> =
            (0..count).map(|_| Setup::new().config(self.node_config())).collect();
        self.nodes = self.cluster.start_formed(setups)?;
        self.note(format!("{count} nodes, of which a share of {} are like Go", self.go_like));
        self.nodes.clone().into_iter().for_each(|id| self.watch(id));

        for _ in 0..steps {
            self.inject_fault()?;
            // From a hundredth of a probe interval to a hundred, evenly on a log scale.
            let intervals = 10_f64.powf(self.cluster.rng.random_range(-2.0..2.0));
            self.cluster.run_for(self.config.probe_interval.mul_f64(intervals));
            self.check_events()?;
        }

        self.calm_network();
        self.cluster.running().into_iter().for_each(|id| self.cluster.resume(id));
        self.note("all faults stop".to_owned());
        self.settle()?;
        self.check_merge()
    }

    /// Splits the settled cluster until the sides have given each other up, and lets them merge.
    fn check_merge(&mut self) -> Result<(), Problem> {
        let mut running = self.cluster.running();
        running.shuffle(&mut self.cluster.rng);
        let (one, other) = running.split_at(self.cluster.rng.random_range(0..=running.len()));
        self.note(format!("{} and {} nodes are kept apart", one.len(), other.len()));
        self.cluster.partition(one, other);
        self.cluster.run_for(self.config.probe_interval * SETTLING_TIME);

        self.note("the sides can reach each other again".to_owned());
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

    fn settle(&mut self) -> Result<(), Problem> {
        let limit = self.config.probe_interval * SETTLING_TIME;
        self.cluster
            .run_until(limit, |cluster| cluster.is_converged() && undrained(cluster).is_none());
        self.check_events()?;
        self.check_agreement()?;
        undrained(&self.cluster).map_or(Ok(()), |id| {
            Err(Problem(format!("{}'s queues never drain", self.cluster.name(id))))
        })
    }

    fn node_config(&mut self) -> Config {
        let config =
            self.config.clone().meta(self.cluster.rng.random::<[u8; 1]>().map(|byte| byte % 3));
        if self.cluster.rng.random_bool(self.go_like) { like_go(config) } else { config }
    }

    fn watch(&mut self, id: NodeId) {
        let events = self.cluster.subscribe(id);
        self.watchers.insert(
            id,
            Watcher { events, replayed: BTreeMap::new(), incarnations: BTreeMap::new() },
        );
    }

    fn note(&mut self, step: String) {
        self.history.push(format!("{:8.3} s  {step}", self.cluster.now().as_secs_f64()));
    }

    fn inject_fault(&mut self) -> Result<(), Problem> {
        let place = self.cluster.rng.random_range(0..self.nodes.len());
        let id = self.nodes[place];
        let action = self.cluster.rng.random_range(0..16);
        let step = match action {
            0..=5 => self.disturb_network(action),
            _ if !self.cluster.is_running(id) => self.restart(place)?,
            _ if self.cluster.is_paused(id) && action > 8 => {
                self.cluster.resume(id);
                format!("{} resumes", self.cluster.name(id))
            }
            6 => self.restart(place)?,
            _ => format!("{} {}", self.cluster.name(id).to_owned(), self.disturb_node(id, action)?),
        };
        self.watchers.retain(|id, _| self.cluster.is_running(*id));
        self.note(step);
        Ok(())
    }

    fn disturb_network(&mut self, action: u32) -> String {
        let mut nodes = self.nodes.clone();
        nodes.shuffle(&mut self.cluster.rng);
        let rng = &mut self.cluster.rng;
        let (one, other) = nodes.split_at(rng.random_range(1..nodes.len()));
        let group: Vec<usize> = one.iter().map(|id| id.index()).collect();
        match action {
            0 => {
                self.cluster.partition(one, other);
                format!("hosts {group:?} are cut off")
            }
            1 => {
                let protocol =
                    *[Protocol::Udp, Protocol::Tcp, Protocol::All].choose(rng).expect("not empty");
                self.cluster.block(one, other, protocol);
                format!("{protocol:?} from hosts {group:?} is dropped")
            }
            2 => {
                let [loss, duplication, reordering] =
                    [0.5, 0.3, 0.3].map(|most| rng.random_range(0.0..most));
                self.cluster.set_loss(loss);
                self.cluster.set_duplication(duplication);
                self.cluster.set_reordering(reordering);
                format!("loss {loss:.2}, duplication {duplication:.2}, reordering {reordering:.2}")
            }
            3 => {
                let most = Duration::from_millis(rng.random_range(1..600));
                self.cluster.set_latency(most / 10..=most);
                format!("latency up to {most:?}")
            }
            _ => {
                self.calm_network();
                "the network recovers".to_owned()
            }
        }
    }

    fn calm_network(&mut self) {
        self.cluster.heal();
        self.cluster.set_latency(LAN_LATENCY);
        self.cluster.set_loss(0.0);
        self.cluster.set_duplication(0.0);
        self.cluster.set_reordering(0.0);
    }

    fn disturb_node(&mut self, id: NodeId, action: u32) -> Result<&'static str, Problem> {
        let cluster = &mut self.cluster;
        Ok(match action {
            7 => {
                cluster.crash(id);
                "crashes"
            }
            8 => {
                cluster.vanish(id);
                "vanishes"
            }
            9 => {
                self.leavers.push(cluster.name(id).to_owned());
                cluster.leave(id);
                "leaves"
            }
            11 => {
                cluster.stall(id);
                "stalls"
            }
            10 => {
                cluster.pause(id);
                "pauses"
            }
            12 => {
                cluster.reject_tcp(id);
                "rejects TCP"
            }
            13 => {
                cluster.context(id).broadcast_queue().push("news")?;
                "gossips a message"
            }
            _ => {
                cluster.context(id).set_meta(cluster.rng.random::<[u8; 4]>())?;
                "changes its metadata"
            }
        })
    }

    /// Starts a new life of one name, at its old address or a new one.
    fn restart(&mut self, place: usize) -> Result<String, Problem> {
        let old = self.nodes[place];
        let name = self.cluster.name(old).to_owned();
        let setup = Setup::new().config(self.node_config().name(&name).seeds([SEEDS]));
        if self.cluster.rng.random_ratio(1, 3) {
            self.cluster.vanish(old);
            self.nodes[place] = self.cluster.start(setup)?;
        } else {
            self.cluster.restart(old, setup)?;
        }
        let addresses: Vec<_> = self.nodes.iter().map(|id| self.cluster.addr(*id).ip()).collect();
        self.cluster.set_dns(SEEDS, addresses);
        self.watch(self.nodes[place]);
        Ok(format!("{name} restarts on host {}", self.nodes[place].index()))
    }

    fn check_events(&mut self) -> Result<(), Problem> {
        for (id, watcher) in &mut self.watchers {
            let observer = self.cluster.name(*id);
            while let Some(event) = watcher.events.try_next() {
                let (member, name) = (event.member(), event.member().name().to_owned());
                let known = watcher.replayed.contains_key(&name);
                match &event {
                    Event::Conflict { .. } => continue,
                    Event::Left(_) | Event::Failed(_) => watcher.replayed.remove(&name),
                    _ => watcher.replayed.insert(name.clone(), member.clone()),
                };
                ensure!(
                    known != matches!(event, Event::Joined(_)),
                    "{observer} got {event:?} out of turn"
                );
                let truly_left = member.state != MemberState::Left || self.leavers.contains(&name);
                ensure!(truly_left, "{observer} thinks that {name} left, which it never did");
                watcher.note_incarnation(observer, member)?;
            }
            let members = self.cluster.members(*id);
            members.iter().try_for_each(|member| watcher.note_incarnation(observer, member))?;
            ensure!(
                watcher.replayed.values().eq(&members),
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
            let ghost =
                view.iter().find(|seen| truth.clone().all(|member| member.name() != seen.name()));
            ensure!(ghost.is_none(), "{observer} still lists {ghost:?}, which is not running");
        }
        Ok(())
    }
}

impl Watcher {
    fn note_incarnation(&mut self, observer: &str, member: &Member) -> Result<(), Problem> {
        let before = self.incarnations.insert(member.name().to_owned(), member.incarnation);
        ensure!(
            before <= Some(member.incarnation),
            "{observer} saw {member:?} go back from {before:?}"
        );
        Ok(())
    }
}

/// A node with gossip still queued. One that is alone has nobody to send it to.
fn undrained(cluster: &Cluster) -> Option<NodeId> {
    cluster.running().into_iter().find(|id| {
        let stats = cluster.stats(*id);
        stats.members() > 1 && stats.queued_claims() + stats.queued_broadcasts() > 0
    })
}
