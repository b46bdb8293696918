//! The nodes of a history and their network, as an operator handles them.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use swimlist::{
    Config, FaultId, Member, Memberlist, MemoryNetwork, MemoryTransport, NetTransport,
    NetworkFault, Transport,
};
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::app::Brake;
use super::journal::Journal;
use super::node::{Exit, Node};
use crate::checks;
use crate::history::*;

/// For a call that is never given up.
pub(crate) const FOREVER: Duration = Duration::from_secs(3600);

/// A node tries up to three of its failed members in each `reconnect_ceiling`, and the last survivor
/// gives up one member in eight seconds. Each of the two has this long.
const HEALING_TIME: Duration = Duration::from_secs(150);

/// After that, and besides `founding_wait`, everything else has this long to come right.
const SETTLING_TIME: Duration = Duration::from_secs(25);

const POLL_INTERVAL: Duration = Duration::from_millis(500);

/// The span over which idle work is counted.
const IDLE_SPAN: Duration = Duration::from_secs(6);

/// Each has an address that takes connections and never answers.
pub(crate) enum Network {
    Memory(MemoryNetwork, MemoryTransport),
    Loopback(TcpListener),
}

impl Network {
    pub(crate) fn memory(seed: u64) -> Network {
        let network = MemoryNetwork::with_seed(seed);
        let silent = network.transport();
        Network::Memory(network, silent)
    }

    pub(crate) fn loopback() -> Network {
        Network::Loopback(TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap())
    }

    pub(crate) fn silent_addr(&self) -> SocketAddr {
        match self {
            Network::Memory(_, silent) => silent.local_addr(),
            Network::Loopback(silent) => silent.local_addr().unwrap(),
        }
    }
}

pub(crate) struct Cluster {
    pub(crate) journal: Journal,
    pub(crate) network: Network,
    /// The nodes that have not begun to exit.
    pub(crate) nodes: Vec<Node>,
    pub(crate) faults: Vec<FaultId>,
    /// Keeps clusters apart that meet on a reused port.
    label: String,
    /// Whether this round has had a severe fault.
    was_cut: bool,
    exits: JoinSet<()>,
    brakes: Vec<Arc<Brake>>,
}

impl Cluster {
    pub(crate) fn new(journal: Journal, network: Network) -> Cluster {
        let label = network.silent_addr().port().to_string();
        let (nodes, faults, brakes) = (Vec::new(), Vec::new(), Vec::new());
        Cluster {
            journal,
            network,
            nodes,
            faults,
            label,
            was_cut: false,
            exits: JoinSet::new(),
            brakes,
        }
    }

    /// Starts a node, at `addr` if one is given.
    pub(crate) async fn start(
        &mut self,
        name: &str,
        addr: Option<SocketAddr>,
        seeds: &[SocketAddr],
        panics: bool,
    ) {
        let (settings, life, seed_lives) = {
            let history = self.journal.history();
            let life_at = |addr: &SocketAddr| history.lives.iter().rposition(|it| it.addr == *addr);
            (history.settings, history.lives.len(), seeds.iter().map(life_at).collect())
        };
        let zone = settings.zones[life % settings.zones.len()];
        let config = Config::lan().name(name).zone(zone).label(&self.label).seeds(seeds);
        let builder = Memberlist::builder(config.broadcast_history(settings.broadcast_history));
        let builder = match &self.network {
            Network::Memory(network, _) => builder.transport(
                addr.map_or_else(|| network.transport(), |it| network.bind(it).unwrap()),
            ),
            // Another test may have been given the port meanwhile.
            Network::Loopback(_) => {
                let again = addr.and_then(|addr| NetTransport::bind(addr).ok());
                builder.transport(
                    again.unwrap_or_else(|| NetTransport::bind((Ipv4Addr::LOCALHOST, 0)).unwrap()),
                )
            }
        };
        self.nodes.push(Node::start(&self.journal, builder, seed_lives, panics).await);
    }

    /// Has the node at this index exit, without waiting for it.
    pub(crate) fn begin_exit(&mut self, index: usize, how: Exit) {
        self.exits.spawn(self.nodes.remove(index).exit(how));
    }

    pub(crate) fn inject(&mut self, harm: Harm, fault: NetworkFault) {
        if let Network::Memory(network, _) = &self.network {
            let text = format!("{fault:?}").replace("127.0.0.1", "");
            self.was_cut |= harm == Harm::Severe;
            self.faults.push(network.inject(fault));
            self.journal
                .record(Fact::Fault(harm, format!("{:?} {text}", self.faults.last().unwrap())));
        }
    }

    /// Heals the fault at this index.
    pub(crate) fn heal(&mut self, index: usize) {
        if let Network::Memory(network, _) = &self.network {
            self.journal.note(format_args!("heals {:?}", self.faults[index]));
            network.heal_fault(self.faults.remove(index));
        }
    }

    /// Blocks the application of the node at this index until the next calm.
    pub(crate) fn stall(&mut self, index: usize) {
        let node = &self.nodes[index];
        self.journal.of(node.life).record(Fact::Fault(Harm::Mild, "its delegate blocks".into()));
        node.brake.set(true);
        self.brakes.push(node.brake.clone());
    }

    /// Ends every fault, lets the exits finish, and leaves each name to its latest node.
    pub(crate) async fn calm(&mut self) {
        while !self.faults.is_empty() {
            self.heal(0);
        }
        self.brakes.drain(..).for_each(|brake| brake.set(false));
        let latest: BTreeMap<String, Life> =
            self.nodes.iter().map(|it| (it.name(), it.life)).collect();
        while let Some(index) = self.nodes.iter().position(|it| latest[&it.name()] != it.life) {
            self.begin_exit(index, Exit::Leave);
        }
        std::mem::take(&mut self.exits).join_all().await;
        self.journal.record(Fact::Calm);
    }

    /// Has each node that does not list the first one join it.
    pub(crate) fn join_parts(&mut self) {
        let first = self.nodes[0].list.local_member();
        for node in &mut self.nodes {
            if node.list.member(first.name()).is_none_or(|it| it.generation() != first.generation())
            {
                node.join(vec![first.addr()], FOREVER);
            }
        }
    }

    /// Waits for the cluster to heal and to settle, and returns whether all promises have held.
    pub(crate) async fn settle(&mut self) -> bool {
        if !self.observe_until_sound(Fact::Healed, HEALING_TIME).await {
            return false;
        }
        self.join_parts();
        let is_running = |it: &Member| {
            self.nodes.iter().any(|node| node.list.local_member().generation() == it.generation())
        };
        let deadline = self.journal.now() + HEALING_TIME;
        while self.journal.now() < deadline
            && !self
                .nodes
                .iter()
                .all(|it| it.list.members().iter().all(is_running) && it.list.exclusion().is_none())
        {
            sleep(POLL_INTERVAL).await;
        }
        let settings = self.journal.history().settings;
        // Broadcasts may wait behind a gap for as long as they are kept, if nodes were out of touch.
        let gaps = if std::mem::take(&mut self.was_cut) {
            settings.broadcast_history
        } else {
            Duration::ZERO
        };
        self.observe_until_sound(Fact::Settled, SETTLING_TIME + settings.founding_wait + gaps).await
    }

    /// Records the first set of views with which the history passes, or else the one at `limit`.
    async fn observe_until_sound(&self, stage: fn(Vec<View>) -> Fact, limit: Duration) -> bool {
        let deadline = self.journal.now() + limit;
        loop {
            sleep(POLL_INTERVAL).await;
            let fact = stage(self.nodes.iter().map(Node::view).collect());
            let mut history = self.journal.history();
            history.entries.push(Entry { at: self.journal.now(), life: None, fact });
            let is_sound = checks::breaches(&history).is_empty();
            if is_sound || self.journal.now() >= deadline {
                return is_sound;
            }
            history.entries.pop();
        }
    }

    /// Records the work in the first span that is idle, or else in the last. By then no
    /// TTL is left to make the stores differ for a moment, and no lost broadcast is still looked for.
    pub(crate) async fn measure_idle_work(&self) {
        let total =
            |count: fn(Work) -> u64| self.nodes.iter().map(|it| count(it.work())).sum::<u64>();
        let counts = || [total(|it| it.packets), total(|it| it.streams), total(|it| it.pulls)];
        for spans_left in (0..30).rev() {
            let before = counts();
            sleep(IDLE_SPAN).await;
            let after = counts();
            let [packets, streams, pulls] = [0, 1, 2].map(|at| after[at] - before[at]);
            let node_seconds = IDLE_SPAN.as_secs() * self.nodes.len() as u64;
            let work =
                Work { node_seconds, contacts: total(|it| it.contacts), packets, streams, pulls };
            if checks::is_idle(work) || spans_left == 0 {
                return self.journal.record(Fact::Idle(work));
            }
        }
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.brakes.iter().for_each(|brake| brake.set(false));
    }
}
