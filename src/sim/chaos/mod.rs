//! Random fault schedules, and what must be true during and after any of them.

mod brief;
mod inject;

use std::collections::BTreeMap;
use std::fmt;

use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};

use self::inject::SEEDS;
use super::cluster::Cluster;
use super::node_id::NodeId;
use super::setup::{Setup, like_go};
use crate::config::Config;
use crate::error::Error;
use crate::event::Event;
use crate::exclusion::Exclusion;
use crate::keyring::Key;
use crate::member::Generation;
use crate::member::{Incarnation, Member, MemberState};
use crate::memberlist::Events;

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
/// - every crashed node ends up failed everywhere, and none is reported as having left, not even when
///   a duplicate that lost the name to it leaves;
/// - no node sees a member's incarnation go back;
/// - each node's events replay to its member list;
/// - the queues drain, and no node still takes itself to be unreachable or a duplicate;
/// - after that, no fault that is shorter than the suspicion floor gets anyone declared dead;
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
        duplicates: Vec::new(),
        all_have_seeds: false,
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
    /// The nodes that were started under the name of a running one.
    duplicates: Vec<NodeId>,
    /// Whether every node has the seeds. That lasts until one is restarted without them.
    all_have_seeds: bool,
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
        self.all_have_seeds = self.cluster.rng().random();
        let seeds = self.all_have_seeds.then_some(SEEDS);
        let setups: Vec<Setup> =
            (0..count).map(|_| Setup::new().config(self.node_config().seeds(seeds))).collect();
        self.nodes = self.cluster.start_formed(setups)?;
        self.publish_seeds();
        self.log_step(format!("{count} nodes, of which a share of {} are like Go", self.go_like));
        self.nodes.clone().into_iter().for_each(|id| self.start_replay(id));

        for _ in 0..steps {
            self.inject_fault()?;
            // From a hundredth of a probe interval to a hundred, evenly on a log scale.
            let intervals = 10_f64.powf(self.cluster.rng().random_range(-2.0..2.0));
            self.cluster.run_for(self.config.probe_interval.mul_f64(intervals));
            self.check_events()?;
        }

        self.stop_faults();
        self.stop_duplicates();
        if self.go_like > 0.0 {
            // A Go node keeps a member at its old address for as long as that one answers.
            self.cluster.remove_old_addresses();
        }
        self.log_step("all faults stop".to_owned());
        self.settle()?;
        self.check_brief_faults()?;
        self.check_merge()
    }

    fn stop_faults(&mut self) {
        self.restore_network();
        self.cluster.running().into_iter().for_each(|id| self.cluster.resume(id));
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
        self.cluster.take_events();
        self.settle()?;
        self.ensure_no_deaths("the merge")
    }

    /// Checks that no running node was declared dead since the events were last taken.
    fn ensure_no_deaths(&mut self, cause: &str) -> Result<(), Problem> {
        for seen in self.cluster.take_events() {
            let (observer, member) = (self.cluster.name(seen.node), seen.event.member().name());
            // Old gossip may have brought back a member that is truly dead.
            let runs = |id: &NodeId| {
                let own =
                    self.cluster.context(*id).local_member().ok().and_then(|it| it.generation());
                self.cluster.name(*id) == member
                    && !Generation::differ(own, seen.event.member().generation())
            };
            ensure!(
                !(matches!(seen.event, Event::Failed(_))
                    && self.cluster.running().iter().any(runs)),
                "{cause} made {observer} declare {member} dead"
            );
        }
        Ok(())
    }

    /// Waits for the cluster to converge and its queues to drain, and checks that they did.
    fn settle(&mut self) -> Result<(), Problem> {
        let limit = self.config.probe_interval * SETTLING_TIME;
        self.cluster.run_until(limit, |cluster| {
            cluster.is_converged()
                && node_with_queued_gossip(cluster).is_none()
                && excluded_node(cluster).is_none()
        });
        self.check_events()?;
        self.check_agreement()?;
        if let Some((id, exclusion)) = excluded_node(&self.cluster) {
            return Err(Problem(format!("{} still says: {exclusion}", self.cluster.name(id))));
        }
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
                    seen.is_some_and(
                        |seen| *seen == member && seen.record.is_same_process(&member.record)
                    ),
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

/// Finds a node that holds itself to be outside the cluster, and so would not refute.
fn excluded_node(cluster: &Cluster) -> Option<(NodeId, Exclusion)> {
    let exclusion = |id: NodeId| Some((id, cluster.context(id).join_status().exclusion()?));
    cluster.running().into_iter().find_map(exclusion)
}
