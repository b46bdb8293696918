//! The scenarios in which no node stops, but processes or links misbehave.

use std::collections::BTreeSet;
use std::time::Duration;

use rand::seq::IndexedRandom;

use super::{Measurement, MetaChange, declared_dead, percentile, secs};
use crate::error::Error;
use crate::sim::{Cluster, NodeId, Protocol};

/// How long the slow nodes stop for, in seconds.
const FREEZES: [u64; 3] = [8, 16, 32];

/// The shares of lost datagrams that the lossy scenario tries, unless it is given one.
const LOSS_RATES: [f64; 2] = [0.1, 0.3];

/// The share of its packets that a flaky node loses.
const FLAKY_LOSS: f64 = 0.8;

impl Measurement<'_> {
    pub(in crate::sim) fn slow(&mut self, stop: fn(&mut Cluster, NodeId)) -> Result<(), Error> {
        FREEZES.into_iter().try_for_each(|freeze| self.slow_trial(freeze, stop))
    }

    fn slow_trial(&mut self, freeze: u64, stop: fn(&mut Cluster, NodeId)) -> Result<(), Error> {
        let nodes = self.form_cluster(&self.conditions.config.clone())?;
        let frozen: Vec<NodeId> =
            nodes.sample(self.cluster.rng(), (nodes.len() / 8).max(1)).copied().collect();
        let end = self.cluster.now() + secs(120);
        while self.cluster.now() < end {
            frozen.iter().for_each(|id| stop(&mut self.cluster, *id));
            self.run_for(secs(freeze));
            frozen.iter().for_each(|id| self.cluster.resume(*id));
            self.run_for(Duration::from_millis(64));
        }
        self.run_for(secs(60));
        let [of_frozen, of_healthy] = self.take_deaths(&frozen);
        self.add_figure(format!("healthy_deaths_{freeze}s"), of_healthy);
        self.add_figure(format!("frozen_deaths_{freeze}s"), of_frozen);
        Ok(())
    }

    pub(in crate::sim) fn lossy(&mut self, loss: Option<f64>) -> Result<(), Error> {
        for loss in loss.map_or(LOSS_RATES.to_vec(), |loss| vec![loss]) {
            for tcp_pings in [true, false] {
                self.lossy_trial(loss, tcp_pings)?;
            }
        }
        Ok(())
    }

    fn lossy_trial(&mut self, loss: f64, tcp_pings: bool) -> Result<(), Error> {
        let nodes = self.form_cluster(&self.conditions.config.clone().tcp_pings(tcp_pings))?;
        self.cluster.set_loss(loss);
        let (mut changes, mut deaths) = (Vec::new(), 0);
        for _ in 0..20 {
            changes.push(self.change_meta(&nodes)?);
            self.run_until_event(secs(15), |seen| {
                deaths += usize::from(declared_dead(seen).is_some());
                changes.iter_mut().for_each(|change: &mut MetaChange| _ = change.observe(seen));
                false
            });
        }
        let variant = format!("{:.0}_{}", loss * 100.0, if tcp_pings { "tcp" } else { "udp" });
        let times = changes.into_iter().map(|change| percentile(change.times(), 100)).collect();
        self.add_figure(format!("false_deaths_{variant}"), deaths as f64);
        self.add_figure(format!("spread_s_{variant}"), percentile(times, 50));
        Ok(())
    }

    pub(in crate::sim) fn partition(&mut self) -> Result<(), Error> {
        let nodes = self.form_cluster(&self.conditions.config.clone())?;
        let (one, other) = nodes.split_at(nodes.len() / 2);
        self.cluster.partition(one, other);
        self.run_until_event(secs(600), |_| false);
        self.cluster.heal();
        let took = self.wait_until(Cluster::is_converged);
        self.run_for(secs(60));
        let deaths = self.cluster.take_events().iter().filter_map(declared_dead).count();
        self.add_figure("heal_s", took);
        self.add_figure("deaths_after_heal", deaths as f64);
        Ok(())
    }

    pub(in crate::sim) fn deaf(&mut self) -> Result<(), Error> {
        self.afflict(|cluster, victims, step| match step % 2 {
            0 => cluster.block(&cluster.running(), victims, Protocol::All),
            _ => cluster.heal(),
        })
    }

    pub(in crate::sim) fn flaky(&mut self) -> Result<(), Error> {
        self.afflict(|cluster, victims, _| {
            victims.iter().for_each(|id| cluster.set_loss_of(*id, FLAKY_LOSS));
        })
    }

    /// Applies a fault to a hundredth of the nodes, at the start of each of 12 steps of 20 s.
    fn afflict(&mut self, fault: fn(&mut Cluster, &[NodeId], u32)) -> Result<(), Error> {
        const STEPS: u32 = 12;
        const STEP: Duration = secs(20);
        let nodes = self.form_cluster(&self.conditions.config.clone())?;
        let victims: Vec<NodeId> =
            nodes.sample(self.cluster.rng(), (nodes.len() / 100).max(1)).copied().collect();
        let before: u64 = self.cluster.traffic().wire_bytes();
        for step in 0..STEPS {
            fault(&mut self.cluster, &victims, step);
            self.run_for(STEP);
        }
        let [faulty, healthy] = self.take_deaths(&victims);
        self.add_figure("healthy_deaths", healthy);
        self.add_figure("faulty_deaths", faulty);
        let node_seconds: f64 = (STEP * STEPS).as_secs_f64() * nodes.len() as f64;
        let sent: u64 = self.cluster.traffic().wire_bytes() - before;
        self.add_figure("wire_bytes", sent as f64 / node_seconds);
        Ok(())
    }

    /// How many deaths the recorded events declare of these nodes, and of the others.
    fn take_deaths(&mut self, nodes: &[NodeId]) -> [f64; 2] {
        let events = self.cluster.take_events();
        let names: BTreeSet<&str> = nodes.iter().map(|id| self.cluster.name(*id)).collect();
        let (of_these, of_others): (Vec<&str>, Vec<&str>) =
            events.iter().filter_map(declared_dead).partition(|name| names.contains(name));
        [of_these.len() as f64, of_others.len() as f64]
    }
}
