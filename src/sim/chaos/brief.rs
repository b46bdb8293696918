//! Faults that are too short to excuse a death.

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::inject::{NetworkFault, NodeFault};
use super::{ChaosRun, Problem};
use crate::swim::scale;

/// How many times in a run they come.
const EPISODES: usize = 3;

const NETWORK_FAULTS: [NetworkFault; 6] = [
    NetworkFault::Partition,
    NetworkFault::BlockOneWay,
    NetworkFault::RejectOneWay,
    NetworkFault::ForgetIdleConnections,
    NetworkFault::Unreliable,
    NetworkFault::Latency,
];

const NODE_FAULTS: [NodeFault; 6] = [
    NodeFault::Pause,
    NodeFault::Freeze,
    NodeFault::Stall,
    NodeFault::RejectTcp,
    NodeFault::BlockInbound,
    NodeFault::StopForwarder,
];

impl ChaosRun {
    /// Disturbs the settled cluster for less than the suspicion floor and any `host_timeout`, and
    /// checks that nobody is declared dead.
    pub(super) fn check_brief_faults(&mut self) -> Result<(), Problem> {
        let running = self.cluster.running();
        let floor = scale::suspicion_floor(&self.config, running.len());
        let longest = self.config.active_host_timeout().map_or(floor, |timeout| timeout.min(floor));
        for _ in 0..if running.len() > 1 { EPISODES } else { 0 } {
            // The links take a moment to follow the last change.
            self.cluster.run_for(self.config.probe_interval * 2);
            self.cluster.record_events();
            self.start_brief_faults()?;
            let span = longest.mul_f64(self.cluster.rng().random());
            self.cluster.run_for(span);
            self.stop_faults();
            self.log_step("the brief faults stop".to_owned());
            self.settle()?;
            self.ensure_no_deaths("a brief fault")?;
        }
        Ok(())
    }

    /// A proxy that stops while its node is also cut off or paused cannot be told from a crash, so
    /// that fault comes alone. The others come together.
    fn start_brief_faults(&mut self) -> Result<(), Problem> {
        let running: Vec<usize> = (0..self.nodes.len())
            .filter(|index| self.cluster.is_running(self.nodes[*index]))
            .collect();
        let rng = self.cluster.rng();
        let victim = *running.choose(rng).expect("some run");
        let (node_fault, network_faults) = match rng.random_ratio(1, 6) {
            true => (NodeFault::StopProxy, 0),
            false => (*NODE_FAULTS.choose(rng).expect("not empty"), rng.random_range(0..=2)),
        };
        let network_faults: Vec<NetworkFault> =
            NETWORK_FAULTS.sample(rng, network_faults).copied().collect();
        for fault in network_faults {
            let step = self.disturb_network(fault);
            self.log_step(step);
        }
        let step = self.disturb_node(victim, node_fault)?;
        self.log_step(step);
        Ok(())
    }
}
