//! A rollout that waits for readiness never loses an acknowledged write, whatever is wrong with the
//! new nodes. If nothing is wrong that keeps them out, it also finishes.
//!
//! The orchestrator here sees only `is_ready`. A write is acknowledged once a node of the old or the
//! new version has taken it while ready, and has either flushed it or will leave in good order.

use rand::rngs::Xoshiro256PlusPlus as Rng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use swimlist::Key;
use swimlist::sim::Protocol;

use super::rollouts::ClosedShop;
use super::*;

const BALANCER: usize = 200;

/// How long the orchestrator waits for new nodes before it rolls back.
const PATIENCE: Duration = secs(240);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Flaw {
    None,
    SlowLink,
    WildClock,
    WrongKey,
    NoKey,
    WrongLabel,
    WrongVersion,
    NotAdmitted,
    SeedsNotAllowed,
    SmallStore,
    NoInbound,
    NoTcp,
    SmallMtu,
}

impl Flaw {
    const HARMLESS: [Flaw; 3] = [Flaw::None, Flaw::SlowLink, Flaw::WildClock];
    const HARMFUL: [Flaw; 10] = [
        Flaw::WrongKey,
        Flaw::NoKey,
        Flaw::WrongLabel,
        Flaw::WrongVersion,
        Flaw::NotAdmitted,
        Flaw::SeedsNotAllowed,
        Flaw::SmallStore,
        Flaw::NoInbound,
        Flaw::NoTcp,
        Flaw::SmallMtu,
    ];
}

/// The one seed that every node has.
#[derive(Clone, Copy, Debug)]
struct Service {
    /// A balancer, or else a name with an address for each node.
    is_balancer: bool,
    lists_unready: bool,
}

#[derive(Debug)]
struct Plan {
    size: usize,
    /// How many are replaced at once.
    batch: usize,
    /// Whether new nodes start before the old ones stop.
    surges: bool,
    kills: bool,
    service: Service,
    flaw: Flaw,
}

impl Plan {
    fn random(rng: &mut Rng) -> Plan {
        let size: usize = rng.random_range(1..=5);
        let surges = size == 1 || rng.random();
        let flaws: &[Flaw] = if rng.random_ratio(1, 3) { &Flaw::HARMLESS } else { &Flaw::HARMFUL };
        let flaw = *flaws.choose(rng).unwrap();
        // Behind a balancer that takes no connection, there is no sign of anything.
        let is_balancer = flaw != Flaw::NoTcp && rng.random();
        Plan {
            size,
            batch: rng.random_range(1..=if surges { size } else { size - 1 }),
            surges,
            kills: rng.random(),
            service: Service { is_balancer, lists_unready: rng.random() },
            flaw,
        }
    }
}

struct Rollout {
    s: Stores,
    rng: Rng,
    plan: Plan,
    /// The old version's settings.
    config: Config,
    acknowledged: Contents,
}

impl Rollout {
    fn new(seed: u64) -> Rollout {
        let mut rng = Rng::seed_from_u64(seed);
        let plan = Plan::random(&mut rng);
        println!("seed {seed}: {plan:?}");
        let service =
            if plan.service.is_balancer { addr(BALANCER).to_string() } else { "all.sim".into() };
        let mut config = Config::lan().seeds([service]).delegate_versions(1, 1, 1);
        if plan.flaw == Flaw::NoKey || rng.random() {
            config = config.keys([Key::new(&[1; 32]).unwrap()]);
        }
        if rng.random() {
            config = config.label("old");
        }
        Rollout { s: Stores::empty(seed), rng, plan, config, acknowledged: Contents::new() }
    }

    fn ready(&self) -> Vec<NodeId> {
        let mut nodes = self.s.cluster.running();
        nodes.retain(|node| self.s.stores[node.index()].is_ready());
        nodes
    }

    fn update_service(&mut self) {
        let Service { is_balancer, lists_unready } = self.plan.service;
        let backends = if lists_unready { self.s.cluster.running() } else { self.ready() };
        match is_balancer {
            true => self.s.cluster.set_balancer(addr(BALANCER), &backends),
            false => {
                self.s.cluster.set_dns("all.sim", backends.iter().map(|it| addr(it.index()).ip()))
            }
        }
    }

    /// Runs until `nodes` are ready, and returns whether that happened in time.
    fn await_readiness(&mut self, nodes: &[NodeId]) -> bool {
        let end = self.s.cluster.now() + PATIENCE;
        loop {
            self.update_service();
            if nodes.iter().all(|node| self.s.stores[node.index()].is_ready()) {
                return true;
            }
            let Some(left) = end.checked_sub(self.s.cluster.now()) else { return false };
            // An orchestrator may look at any moment, so stop at each change.
            let (stores, cluster) = (&self.s.stores, &mut self.s.cluster);
            let states = || stores.iter().map(InfoStore::is_ready).collect::<Vec<_>>();
            let before = states();
            cluster.run_until(left + millis(1), |_| states() != before);
        }
    }

    fn start(&mut self, config: Config, limits: StoreConfig) -> NodeId {
        let store = InfoStore::with_config(limits);
        let mut setup = with(config).delegate(store.clone());
        if self.plan.flaw == Flaw::NotAdmitted && self.s.nodes.len() < self.plan.size {
            setup = setup.delegate(ClosedShop(self.plan.size));
        }
        let node = self.s.cluster.start(setup).unwrap();
        self.s.nodes.push(node);
        self.s.stores.push(store);
        node
    }

    fn start_new(&mut self) -> NodeId {
        let (config, limits) = (self.config.clone(), StoreConfig::new());
        let own = format!("{}/32", addr(self.s.nodes.len()).ip());
        let node = match self.plan.flaw {
            Flaw::WrongKey => self.start(config.keys([Key::new(&[2; 32]).unwrap()]), limits),
            Flaw::NoKey => self.start(config.keys([]), limits),
            Flaw::WrongLabel => self.start(config.label("new"), limits),
            Flaw::WrongVersion => self.start(config.delegate_versions(2, 2, 2), limits),
            Flaw::SeedsNotAllowed => self.start(config.allowed_networks([own]), limits),
            Flaw::SmallStore => self.start(config, limits.max_size(10_000)),
            _ => self.start(config, limits),
        };
        let cluster = &mut self.s.cluster;
        match self.plan.flaw {
            Flaw::SlowLink => cluster.set_bandwidth(self.rng.random_range(10_000..200_000)),
            Flaw::WildClock => {
                cluster.set_clock_skew(node, self.rng.random_range(-1 << 38..1 << 38))
            }
            Flaw::NoInbound => cluster.block_inbound(node),
            Flaw::NoTcp => cluster.block(&[node], &self.s.nodes, Protocol::Tcp),
            Flaw::SmallMtu => cluster.set_mtu(self.rng.random_range(100..1400)),
            _ => {}
        }
        node
    }

    /// Writes to one of `nodes` that is ready. A write that a kill could take is flushed first.
    fn write(&mut self, nodes: &[NodeId], len: usize) {
        let ready: Vec<NodeId> = self.ready().into_iter().filter(|it| nodes.contains(it)).collect();
        let Some(node) = ready.choose(&mut self.rng) else { return };
        let store = self.s.stores[node.index()].clone();
        let (key, value) = (format!("{:x}", self.rng.random::<u64>()), "x".repeat(len));
        if store.add_info(&key, value.clone(), None).is_ok()
            && (!self.plan.kills
                || matches!(self.s.cluster.block_on(secs(60), store.flush()), Some(Ok(()))))
        {
            self.acknowledged.insert(key, value);
        }
    }

    fn stop(&mut self, nodes: &[NodeId]) {
        for node in nodes {
            match self.plan.kills {
                true => self.s.cluster.crash(*node),
                false => drop(self.s.cluster.leave(*node)),
            }
            self.update_service();
        }
    }

    /// The first start, with some data that every node holds.
    fn found(&mut self) {
        let old: Vec<NodeId> = (0..self.plan.size)
            .map(|_| self.start(self.config.clone(), StoreConfig::new()))
            .collect();
        assert!(self.await_readiness(&old), "a new cluster must become ready by itself");
        self.settle(secs(90));
        for n in 0..20 {
            let (key, value) = (n.to_string(), "x".repeat(self.rng.random_range(1000..20_000)));
            self.s.add(n % old.len(), &key, &value);
            self.acknowledged.insert(key, value);
        }
        self.settle(secs(20));
    }

    fn settle(&mut self, span: Duration) {
        self.update_service();
        self.s.cluster.run_for(span);
        self.update_service();
    }

    /// Replaces the old nodes, and returns whether it could. If not, it takes the last new ones away.
    fn roll(&mut self) -> bool {
        for old in self.s.nodes.clone().chunks(self.plan.batch) {
            let mut others = self.s.cluster.running();
            // A flush is good for one crash, so with kills only those that stay are written to.
            others.retain(|node| !self.plan.kills || !old.contains(node));
            self.write(&others, 3000);
            if !self.plan.surges {
                self.stop(old);
            }
            let new: Vec<NodeId> = old.iter().map(|_| self.start_new()).collect();
            if !self.await_readiness(&new) {
                new.iter().for_each(|node| self.s.cluster.crash(*node));
                return false;
            }
            for node in &new {
                let held = contents(&self.s.stores[node.index()]);
                assert!(
                    (0..20).all(|n| held.contains_key(&n.to_string())),
                    "{node:?} is ready, and lacks data"
                );
            }
            if self.plan.surges {
                self.stop(old);
            }
            self.write(&new, 10);
        }
        true
    }

    fn check(&mut self) {
        self.s.cluster.heal();
        self.settle(secs(120));
        assert_eq!(self.ready(), self.s.cluster.running(), "the survivors must be ready");
        for node in self.ready() {
            let held = contents(&self.s.stores[node.index()]);
            let lost = self.acknowledged.iter().find(|(key, value)| held.get(*key) != Some(value));
            assert_eq!(lost.map(|(key, _)| key), None, "{node:?} lacks a write");
        }
    }
}

fn run(seed: u64) {
    let mut rollout = Rollout::new(seed);
    rollout.found();
    let has_finished = rollout.roll();
    let reason = rollout.s.stores.last().unwrap().unready_reason();
    assert!(has_finished || !Flaw::HARMLESS.contains(&rollout.plan.flaw), "it stalled: {reason:?}");
    rollout.check();
}

#[test]
fn a_rollout_that_waits_for_readiness_loses_no_acknowledged_write() {
    for_each_seed("ROLLOUT_MODEL", 150, run);
}
