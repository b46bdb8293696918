//! The scenarios in which the members keep changing.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use rand::seq::{IndexedRandom, SliceRandom};

use super::{Measurement, MetaChange, TIME_LIMIT, declared_dead, percentile, secs};
use crate::error::Error;
use crate::sim::{Cluster, NodeId, Observation, Setup};

/// Counts the bytes that are sent beyond a cluster's idle rate, headers included.
struct Meter {
    idle_rate: f64,
    start: Duration,
    before: u64,
}

impl Meter {
    fn extra_bytes(&self, cluster: &Cluster) -> f64 {
        let sent: u64 = cluster.traffic().wire_bytes() - self.before;
        sent as f64 - self.idle_rate * (cluster.now() - self.start).as_secs_f64()
    }
}

/// The changes that some node has yet to learn of, by their member's name and oldest first.
#[derive(Default)]
struct OpenChanges {
    by_member: BTreeMap<String, VecDeque<MetaChange>>,
    /// The seconds that each of the other changes took to reach all.
    times: Vec<f64>,
}

impl OpenChanges {
    /// Returns whether no change is open any more. To know a change is to know those that it replaced.
    fn observe(&mut self, seen: &Observation) -> bool {
        let member = seen.event.member();
        if let Some(changes) = self.by_member.get_mut(member.name())
            && let Some(latest) = changes.iter().position(|it| it.meta == member.meta())
        {
            changes.range_mut(..=latest).for_each(|change| change.learn(seen));
            while changes.front().is_some_and(|change| change.unaware.is_empty()) {
                self.times.extend(changes.pop_front().map(|it| percentile(it.times(), 100)));
            }
            if changes.is_empty() {
                self.by_member.remove(member.name());
            }
        }
        self.by_member.is_empty()
    }
}

impl Measurement<'_> {
    pub(in crate::sim) fn churn(&mut self) -> Result<(), Error> {
        const ROUNDS: usize = 3;
        const PERIOD: Duration = secs(10);
        let mut nodes = self.form_cluster(&self.conditions.config.clone())?;
        nodes.shuffle(self.cluster.rng());
        let (meter, mut open) = (self.start_meter(), OpenChanges::default());
        let count: usize = ROUNDS * nodes.len();
        for &origin in nodes.iter().cycle().take(count) {
            let change: MetaChange = self.change_meta_of(origin, &nodes)?;
            open.by_member.entry(self.cluster.name(origin).into()).or_default().push_back(change);
            self.run_for(PERIOD / nodes.len() as u32);
            self.cluster.take_events().iter().for_each(|seen| _ = open.observe(seen));
        }
        if !open.by_member.is_empty() {
            self.run_until_event(TIME_LIMIT, |seen| open.observe(seen));
        }
        self.run_for(PERIOD);
        open.times.resize(count, f64::INFINITY);
        self.add_figure("median_s", percentile(open.times.clone(), 50));
        self.add_figure("p99_s", percentile(open.times, 99));
        let cost: f64 = meter.extra_bytes(&self.cluster) / (count * nodes.len()) as f64;
        self.add_figure("wire_bytes_per_node", cost);
        Ok(())
    }

    pub(in crate::sim) fn rollout(&mut self) -> Result<(), Error> {
        const REST: Duration = secs(10);
        let config = self.conditions.config.clone();
        let mut old = self.form_cluster(&config)?;
        old.shuffle(self.cluster.rng());
        let (meter, mut replacements) = (self.start_meter(), self.setups(&config).into_iter());
        let (mut times, mut deaths): (Vec<f64>, usize) = (Vec::new(), 0);
        for wave in old.chunks(old.len().div_ceil(10)) {
            let start: Duration = self.cluster.now();
            self.cluster.leave_together(wave);
            self.add_nodes(replacements.by_ref().take(wave.len()).collect())?;
            let replacing: f64 = (self.cluster.now() - start).as_secs_f64();
            times.push(replacing + self.wait_until(Cluster::is_converged));
            self.run_for(REST);
            deaths += self.cluster.take_events().iter().filter_map(declared_dead).count();
        }
        self.add_figure("median_s", percentile(times.clone(), 50));
        self.add_figure("max_s", percentile(times, 100));
        let cost: f64 = meter.extra_bytes(&self.cluster) / (2 * old.len() * old.len()) as f64;
        self.add_figure("wire_bytes_per_node", cost);
        self.add_figure("false_deaths", deaths as f64);
        Ok(())
    }

    /// Starts nodes over one probe interval. Each joins a random earlier member at once.
    fn add_nodes(&mut self, setups: Vec<Setup>) -> Result<(), Error> {
        let pause: Duration = self.conditions.config.probe_interval / setups.len() as u32;
        let running: Vec<NodeId> = self.cluster.running();
        let seeds: Vec<NodeId> =
            running.sample(self.cluster.rng(), setups.len()).copied().collect();
        for (setup, seed) in setups.into_iter().zip(seeds) {
            self.run_for(pause);
            let node: NodeId = self.cluster.start(setup)?;
            self.cluster.add_seeds(node, [self.cluster.addr(seed)])?;
        }
        Ok(())
    }

    /// First watches the idle cluster, for longer than any of its tickers takes.
    fn start_meter(&mut self) -> Meter {
        const QUIET: Duration = secs(360);
        let first: u64 = self.cluster.traffic().wire_bytes();
        self.run_for(QUIET);
        let before: u64 = self.cluster.traffic().wire_bytes();
        let idle_rate: f64 = (before - first) as f64 / QUIET.as_secs_f64();
        Meter { idle_rate, start: self.cluster.now(), before }
    }
}
