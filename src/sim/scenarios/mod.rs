//! What each scenario does and measures. `benches/go-sim` does the same to Go memberlist.

mod adverse;
mod busy;

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::time::Duration;

use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};

use super::cluster::Cluster;
use super::node_id::NodeId;
use super::observation::Observation;
use super::report::Report;
use super::setup::{Setup, like_go};
use crate::config::Config;
use crate::error::Error;
use crate::event::Event;

const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// How long a scenario waits for something before it reports the time as infinite.
const TIME_LIMIT: Duration = secs(600);

/// What every cluster of one measurement is like.
pub(super) struct Conditions {
    pub(super) nodes: usize,
    pub(super) config: Config,
    pub(super) latency: RangeInclusive<Duration>,
    pub(super) loss: f64,
    /// The share of nodes that stand in for Go memberlist.
    pub(super) go_like: f64,
}

impl Conditions {
    fn empty_cluster(&self, seed: u64) -> Cluster {
        let mut cluster = Cluster::new(seed, self.config.clone());
        cluster.set_latency(self.latency.clone());
        cluster.set_loss(self.loss);
        cluster
    }
}

/// Runs a scenario and collects its figures. A scenario may use several clusters in turn. Each
/// takes its seed from the one before, so the first seed decides the whole run.
pub(super) struct Measurement<'a> {
    conditions: Conditions,
    progress: &'a mut dyn FnMut(Duration),
    /// Virtual time spent, over all the clusters so far.
    spent: Duration,
    cluster: Cluster,
    report: Report,
}

impl<'a> Measurement<'a> {
    pub(super) fn new(
        conditions: Conditions,
        seed: u64,
        progress: &'a mut dyn FnMut(Duration),
    ) -> Measurement<'a> {
        let cluster = conditions.empty_cluster(seed);
        Measurement {
            conditions,
            progress,
            spent: Duration::ZERO,
            cluster,
            report: Report::default(),
        }
    }

    pub(super) fn into_report(self) -> Report {
        self.report
    }

    pub(super) fn join(&mut self) -> Result<(), Error> {
        let (count, config) = (self.conditions.nodes, self.conditions.config.clone());
        let nodes = self.setups(&config).into_iter().map(|setup| self.cluster.start(setup));
        let nodes: Vec<NodeId> = nodes.collect::<Result<_, _>>()?;
        let mut last_join = Duration::ZERO;
        for (index, node) in (1..).zip(&nodes[1..]) {
            self.run_for(secs(10) * index / count as u32 - self.cluster.now());
            self.cluster.add_seeds(*node, [self.cluster.addr(nodes[0])])?;
            last_join = self.cluster.now();
        }
        let all_know_all =
            |cluster: &Cluster| nodes.iter().all(|id| cluster.stats(*id).members() == count);
        let settled = self.wait_until(all_know_all);
        let sent = self.cluster.traffic();
        self.add_figure("converged_s", last_join.as_secs_f64() + settled);
        self.add_figure("bytes_per_node", sent.bytes() as f64 / count as f64);
        self.add_figure("wire_bytes_per_node", sent.wire_bytes() as f64 / count as f64);
        Ok(())
    }

    pub(super) fn idle(&mut self) -> Result<(), Error> {
        const SPAN: Duration = secs(360);
        self.form_cluster(&self.conditions.config.clone())?;
        let before = self.cluster.traffic();
        self.run_for(SPAN);
        let after = self.cluster.traffic();
        let node_seconds = SPAN.as_secs_f64() * self.conditions.nodes as f64;
        for (name, count) in [
            ("udp_bytes", after.udp_bytes - before.udp_bytes),
            ("tcp_bytes", after.tcp_bytes - before.tcp_bytes),
            ("total_bytes", after.bytes() - before.bytes()),
            ("udp_packets", after.udp_packets - before.udp_packets),
            ("tcp_connections", after.tcp_connections - before.tcp_connections),
            ("wire_bytes", after.wire_bytes() - before.wire_bytes()),
        ] {
            self.add_figure(name, count as f64 / node_seconds);
        }
        Ok(())
    }

    pub(super) fn spread(&mut self) -> Result<(), Error> {
        const TRIALS: usize = 30;
        const QUIET: Duration = secs(30);
        let nodes = self.form_cluster(&self.conditions.config.clone())?;
        let before = self.cluster.traffic();
        self.run_for(QUIET);
        let (start, quiet) = (self.cluster.now(), self.cluster.traffic());
        let quiet_rate = (quiet.udp_bytes - before.udp_bytes) as f64 / QUIET.as_secs_f64();

        // Long enough for every retransmission: 5 s on a LAN, 15 s on a WAN.
        let trial_span = (self.conditions.config.probe_interval * 3).max(secs(5));
        let mut trials: Vec<Vec<f64>> = Vec::new();
        for _ in 0..TRIALS {
            let mut change = self.change_meta(&nodes)?;
            self.run_until_event(TIME_LIMIT, |seen| change.observe(seen));
            self.run_for((change.at + trial_span).saturating_sub(self.cluster.now()));
            trials.push(change.times());
        }
        let knew = |percent: usize| {
            trials.iter().map(|times| percentile(times.clone(), percent)).collect::<Vec<f64>>()
        };
        self.add_figure("median_s", percentile(knew(100), 50));
        self.add_figure("p99_s", percentile(knew(100), 99));
        self.report.curve = (0..=100).map(|percent| percentile(knew(percent), 50)).collect();
        let sent = (self.cluster.traffic().udp_bytes - quiet.udp_bytes) as f64;
        let extra = sent - quiet_rate * (self.cluster.now() - start).as_secs_f64();
        self.add_figure("bytes_per_node", extra / (TRIALS * nodes.len()) as f64);
        // While a change spreads, nodes' digests differ, which can start a push/pull. The figure
        // above counts only UDP, and would miss that cost.
        let streamed = (self.cluster.traffic().tcp_bytes - quiet.tcp_bytes) as f64;
        self.add_figure("tcp_bytes_per_node", streamed / (TRIALS * nodes.len()) as f64);
        Ok(())
    }

    pub(super) fn failures(&mut self, kill: fn(&mut Cluster, NodeId)) -> Result<(), Error> {
        const TRIALS: usize = 15;
        let mut times: Vec<f64> = Vec::new();
        // Victims are not replaced, so a small cluster is formed anew once an eighth is gone.
        while times.len() < TRIALS {
            let mut nodes = self.form_cluster(&self.conditions.config.clone())?;
            nodes.shuffle(self.cluster.rng());
            for victim in &nodes[..(nodes.len() / 8).clamp(1, TRIALS - times.len())] {
                let start = self.cluster.now();
                kill(&mut self.cluster, *victim);
                let killing = (self.cluster.now() - start).as_secs_f64();
                times.push(killing + self.until_all_declare(&[*victim]).0);
                self.run_for(secs(5));
            }
        }
        self.add_figure("median_s", percentile(times.clone(), 50));
        self.add_figure("max_s", percentile(times, 100));
        Ok(())
    }

    pub(super) fn outage(&mut self) -> Result<(), Error> {
        let nodes = self.form_cluster(&self.conditions.config.clone())?;
        let victims: Vec<NodeId> =
            nodes.sample(self.cluster.rng(), (nodes.len() / 10).max(1)).copied().collect();
        victims.iter().for_each(|victim| self.cluster.crash(*victim));
        let (all_known, false_deaths) = self.until_all_declare(&victims);
        self.add_figure("all_known_s", all_known);
        self.add_figure("false_deaths", false_deaths as f64);
        Ok(())
    }

    fn setups(&mut self, config: &Config) -> Vec<Setup> {
        let share = self.conditions.go_like;
        let setup = |index: usize| {
            let config = config.clone().meta(self.cluster.rng().random::<[u8; 32]>());
            // The Go-like nodes are spaced evenly, and the first node is one of them if any is.
            let is_go = ((index + 1) as f64 * share).ceil() > (index as f64 * share).ceil();
            Setup::new().config(if is_go { like_go(config) } else { config })
        };
        (0..self.conditions.nodes).map(setup).collect()
    }

    /// Replaces the cluster with one that is formed, and old enough for every ticker to have run.
    fn form_cluster(&mut self, config: &Config) -> Result<Vec<NodeId>, Error> {
        self.cluster = self.conditions.empty_cluster(self.cluster.rng().random());
        let setups = self.setups(config);
        let nodes = self.cluster.start_formed(setups)?;
        self.run_for(config.push_pull_interval.min(TIME_LIMIT) * 2);
        self.cluster.record_events();
        Ok(nodes)
    }

    fn change_meta(&mut self, nodes: &[NodeId]) -> Result<MetaChange, Error> {
        let origin = *nodes.choose(self.cluster.rng()).expect("there are at least two nodes");
        self.change_meta_of(origin, nodes)
    }

    fn change_meta_of(&mut self, origin: NodeId, nodes: &[NodeId]) -> Result<MetaChange, Error> {
        let meta: [u8; 32] = self.cluster.rng().random();
        self.cluster.context(origin).set_meta(meta)?;
        let unaware = nodes.iter().copied().collect();
        Ok(MetaChange { meta, at: self.cluster.now(), unaware, delays: Vec::new() })
    }

    /// Seconds until no running node lists any victim, and how many other deaths were declared.
    fn until_all_declare(&mut self, victims: &[NodeId]) -> (f64, usize) {
        let names: BTreeSet<String> =
            victims.iter().map(|id| self.cluster.name(*id).to_owned()).collect();
        let lists = |id: &NodeId| {
            names.iter().filter(|name| self.cluster.context(*id).member(name).is_some()).count()
        };
        let mut listings: usize = self.cluster.running().iter().map(lists).sum();
        self.cluster.take_events();
        let (start, mut others) = (self.cluster.now(), 0);
        let done = self.run_until_event(TIME_LIMIT, |seen| {
            match (&seen.event, names.contains(seen.event.member().name())) {
                (Event::Failed(_), true) => listings -= 1,
                (Event::Joined(_), true) => listings += 1,
                (Event::Failed(_), false) => others += 1,
                _ => {}
            }
            listings == 0
        });
        (done.map_or(f64::INFINITY, |at| (at - start).as_secs_f64()), others)
    }

    /// Runs for up to `limit`, passing each event to `is_last`, and returns the time of the first
    /// that it accepts.
    fn run_until_event(
        &mut self,
        limit: Duration,
        mut is_last: impl FnMut(&Observation) -> bool,
    ) -> Option<Duration> {
        let end = self.cluster.now() + limit;
        while self.cluster.now() < end {
            self.run_for((end - self.cluster.now()).min(Duration::from_millis(100)));
            if let Some(last) = self.cluster.take_events().iter().find(|seen| is_last(seen)) {
                return Some(last.at);
            }
        }
        None
    }

    /// Seconds until `condition` holds, to the next 10 ms.
    fn wait_until(&mut self, condition: impl Fn(&Cluster) -> bool) -> f64 {
        let start = self.cluster.now();
        while !condition(&self.cluster) {
            if self.cluster.now() - start > TIME_LIMIT {
                return f64::INFINITY;
            }
            self.run_for(Duration::from_millis(10));
        }
        (self.cluster.now() - start).as_secs_f64()
    }

    /// Lets virtual time pass, and reports progress at least once in each virtual second.
    fn run_for(&mut self, mut span: Duration) {
        while !span.is_zero() {
            let step = span.min(secs(1));
            self.cluster.run_for(step);
            span -= step;
            self.spent += step;
            (self.progress)(self.spent);
        }
    }

    fn add_figure(&mut self, name: impl Into<String>, value: f64) {
        self.report.figures.push((name.into(), value));
    }
}

/// Kills a process, and takes its host away a moment later.
pub(super) fn delete_pod(cluster: &mut Cluster, id: NodeId) {
    cluster.crash(id);
    cluster.run_for(Duration::from_millis(10));
    cluster.vanish(id);
}

/// One metadata change on its way through the cluster.
struct MetaChange {
    meta: [u8; 32],
    at: Duration,
    unaware: BTreeSet<NodeId>,
    delays: Vec<f64>,
}

impl MetaChange {
    /// Notes whether the event shows a node learning of the change, and returns whether all have.
    fn observe(&mut self, seen: &Observation) -> bool {
        if seen.event.member().meta() == self.meta {
            self.learn(seen);
        }
        self.unaware.is_empty()
    }

    fn learn(&mut self, seen: &Observation) {
        if self.unaware.remove(&seen.node) {
            self.delays.push((seen.at - self.at).as_secs_f64());
        }
    }

    /// Seconds until each node knew.
    fn times(mut self) -> Vec<f64> {
        self.delays.extend(self.unaware.iter().map(|_| f64::INFINITY));
        self.delays
    }
}

/// The member that the event declares dead, if it is such an event.
fn declared_dead(seen: &Observation) -> Option<&str> {
    matches!(seen.event, Event::Failed(_)).then(|| seen.event.member().name())
}

/// The percentile of `values`, by the nearest-rank method.
fn percentile(mut values: Vec<f64>, percent: usize) -> f64 {
    values.sort_by(f64::total_cmp);
    values[(values.len() * percent).div_ceil(100).max(1) - 1]
}
