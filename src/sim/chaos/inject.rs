//! The steps that a fault schedule is made of.

use std::time::Duration;

use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};

use super::{ChaosRun, Problem};
use crate::sim::network::{LAN_LATENCY, Protocol};
use crate::sim::setup::Setup;
use crate::swim::Farewell;

/// The name under which restarted nodes look for the others.
pub(super) const SEEDS: &str = "seeds.sim";

/// One step of a fault schedule.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Fault {
    Network(NetworkFault),
    Node(NodeFault),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum NetworkFault {
    Partition,
    BlockOneWay,
    RejectOneWay,
    ForgetIdleConnections,
    /// Datagrams are lost, duplicated and reordered.
    Unreliable,
    Latency,
    /// Every network fault ends.
    Recover,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum NodeFault {
    Restart,
    Crash,
    Vanish,
    Leave,
    Pause,
    Freeze,
    Stall,
    RejectTcp,
    StopForwarder,
    StopProxy,
    Broadcast,
    ChangeMeta,
    ChangeAddress,
    AddAddress,
    StartDuplicate,
    Rename,
    BlockInbound,
}

impl NodeFault {
    /// Whether it is applied to a paused process too. The others resume such a process instead.
    fn applies_while_paused(self) -> bool {
        matches!(self, NodeFault::Restart | NodeFault::Crash | NodeFault::Vanish)
    }
}

/// Each step draws one of these, so a fault that is listed twice is twice as likely. Any change to
/// this table changes the schedule that a seed gives.
const FAULTS: [Fault; 27] = [
    Fault::Network(NetworkFault::Partition),
    Fault::Network(NetworkFault::BlockOneWay),
    Fault::Network(NetworkFault::RejectOneWay),
    Fault::Network(NetworkFault::ForgetIdleConnections),
    Fault::Network(NetworkFault::Unreliable),
    Fault::Network(NetworkFault::Latency),
    Fault::Network(NetworkFault::Recover),
    Fault::Network(NetworkFault::Recover),
    Fault::Network(NetworkFault::Recover),
    Fault::Node(NodeFault::Restart),
    Fault::Node(NodeFault::Crash),
    Fault::Node(NodeFault::Vanish),
    Fault::Node(NodeFault::Leave),
    Fault::Node(NodeFault::Pause),
    Fault::Node(NodeFault::Stall),
    Fault::Node(NodeFault::Freeze),
    Fault::Node(NodeFault::RejectTcp),
    Fault::Node(NodeFault::StopForwarder),
    Fault::Node(NodeFault::StopProxy),
    Fault::Node(NodeFault::Broadcast),
    Fault::Node(NodeFault::ChangeMeta),
    Fault::Node(NodeFault::ChangeMeta),
    Fault::Node(NodeFault::ChangeAddress),
    Fault::Node(NodeFault::AddAddress),
    Fault::Node(NodeFault::StartDuplicate),
    Fault::Node(NodeFault::Rename),
    Fault::Node(NodeFault::BlockInbound),
];

impl ChaosRun {
    pub(super) fn inject_fault(&mut self) -> Result<(), Problem> {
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
        self.publish_seeds();
        self.replays.retain(|id, _| self.cluster.is_running(*id));
        self.log_step(step);
        Ok(())
    }

    pub(super) fn disturb_network(&mut self, fault: NetworkFault) -> String {
        let mut nodes = self.nodes.clone();
        nodes.shuffle(self.cluster.rng());
        let rng = self.cluster.rng();
        let (one, other) = nodes.split_at(rng.random_range(1..nodes.len()));
        let group: Vec<usize> = one.iter().map(|id| id.index()).collect();
        let protocol =
            *[Protocol::Udp, Protocol::Tcp, Protocol::All].choose(rng).expect("not empty");
        match fault {
            NetworkFault::Partition => {
                self.cluster.partition(one, other);
                format!("hosts {group:?} are cut off")
            }
            NetworkFault::BlockOneWay => {
                self.cluster.block(one, other, protocol);
                format!("{protocol:?} from hosts {group:?} is dropped")
            }
            NetworkFault::RejectOneWay => {
                self.cluster.reject(one, other, protocol);
                format!("{protocol:?} from hosts {group:?} is rejected")
            }
            NetworkFault::ForgetIdleConnections => {
                let timeout = Duration::from_millis(rng.random_range(500..10_000));
                self.cluster.set_idle_timeout(timeout);
                format!("connections are forgotten after {timeout:?}")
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

    pub(super) fn restore_network(&mut self) {
        self.cluster.heal();
        self.cluster.set_latency(LAN_LATENCY);
        self.cluster.set_loss(0.0);
        self.cluster.set_duplication(0.0);
        self.cluster.set_reordering(0.0);
    }

    pub(super) fn disturb_node(
        &mut self,
        index: usize,
        fault: NodeFault,
    ) -> Result<String, Problem> {
        let (cluster, id) = (&mut self.cluster, self.nodes[index]);
        let what = match fault {
            NodeFault::Restart => return self.restart(index),
            NodeFault::Rename => return self.rename(index),
            NodeFault::StartDuplicate => {
                let name = cluster.name(id).to_owned();
                let config = self.node_config().name(&name).seeds([SEEDS]);
                let duplicate = self.cluster.start(Setup::new().config(config))?;
                self.duplicates.push(duplicate);
                return Ok(format!("a second {name} starts on host {}", duplicate.index()));
            }
            NodeFault::ChangeAddress => {
                cluster.change_address(id);
                // Nodes that all move while they are apart can find each other in no other way.
                cluster.add_seeds(id, [SEEDS])?;
                "has its address replaced"
            }
            NodeFault::AddAddress => {
                cluster.add_address(id);
                "moves to a second address"
            }
            NodeFault::BlockInbound => {
                cluster.block_inbound(id);
                "takes only replies"
            }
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
            NodeFault::Freeze => {
                cluster.freeze(id);
                "is frozen with its host"
            }
            NodeFault::StopForwarder => {
                cluster.stop_forwarder(id);
                "loses its forwarder"
            }
            NodeFault::StopProxy => {
                cluster.stop_proxy(id);
                "loses its proxy"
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
        self.start_replay(self.nodes[index]);
        Ok(format!("{name} restarts on host {}", self.nodes[index].index()))
    }

    /// Replaces a node with one of a new name at the same address. If the others can find it there,
    /// it has no seeds of its own.
    fn rename(&mut self, index: usize) -> Result<String, Problem> {
        let old = self.nodes[index];
        let seeds = (!std::mem::take(&mut self.all_have_seeds)).then_some(SEEDS);
        let config = self.node_config().advertise(self.cluster.addr(old)).seeds(seeds);
        self.cluster.crash(old);
        let new = self.cluster.start(Setup::new().config(config))?;
        self.nodes[index] = new;
        self.start_replay(new);
        let (old, new) = (self.cluster.name(old), self.cluster.name(new));
        Ok(format!("{old} restarts as {new}, with the seeds {seeds:?}"))
    }

    /// Makes the seeds' name stand for every node.
    pub(super) fn publish_seeds(&mut self) {
        let addresses: Vec<_> = self.nodes.iter().map(|id| self.cluster.addr(*id).ip()).collect();
        self.cluster.set_dns(SEEDS, addresses);
    }

    pub(super) fn stop_duplicates(&mut self) {
        for id in std::mem::take(&mut self.duplicates) {
            if self.cluster.rng().random() {
                self.cluster.crash(id);
                continue;
            }
            // One that has found the name free, if only through a fault, leaves as its holder.
            if self.cluster.leave(id) != Farewell::Withheld {
                self.leavers.push(self.cluster.name(id).to_owned());
            }
        }
    }
}
