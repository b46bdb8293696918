//! Starting simulated nodes, running them, and looking at them.

use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{self, Poll, Wake, Waker};
use std::time::Duration;

use bytes::Bytes;
use tokio::task::coop::unconstrained;

use super::engine::Simulator;
use super::host::Host;
use super::network::Traffic;
use super::node_id::NodeId;
use super::observation::Observation;
use super::setup::Setup;
use super::uplink::Uplink;
use crate::config::Config;
use crate::delegate::{Channel, Context};
use crate::diagnosis::Diagnosis;
use crate::error::Error;
use crate::exclusion::Exclusion;
use crate::keyring::Keyring;
use crate::member::{Departure, Member, canonical};
use crate::memberlist::Events;
use crate::node::Node;
use crate::seed::Seed;
use crate::stats::Stats;
use crate::swim::{Farewell, Outcome, Rng, Swim, Ticket};

/// How often [`Cluster::run_until`] looks at its condition, at first and at the most.
const CHECK_INTERVAL: Duration = Duration::from_millis(1);
const LONGEST_CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// Simulated nodes, their network and their clock. Time passes only inside its methods.
///
/// # Panics
///
/// A method that looks into a node, or has it do something, panics if that node is not running. One
/// that waits for its result also panics if it is paused.
pub struct Cluster {
    /// The settings of nodes that have none of their own.
    config: Arc<Config>,
    pub(super) sim: Simulator,
}

impl Cluster {
    /// A cluster with no nodes yet, on a network with 0.25 to 0.75 ms of latency and no faults.
    pub fn new(seed: u64, config: Config) -> Cluster {
        Cluster { config: Arc::new(config), sim: Simulator::new(seed) }
    }

    /// Starts a node on a new host. It is alone until it joins or is joined.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidConfig`], or [`Error::Bind`] for the address of a running node.
    pub fn start(&mut self, setup: Setup) -> Result<NodeId, Error> {
        let id = NodeId(self.sim.hosts.len());
        let config = setup.config.as_ref().unwrap_or(&self.config);
        let name = config.name.clone().unwrap_or_else(|| format!("node-{:05}", id.0));
        let fresh_ip = Ipv4Addr::from_bits(Ipv4Addr::new(10, 0, 0, 1).to_bits() + id.0 as u32);
        let mut addr = config.advertise.map_or(SocketAddr::new(fresh_ip.into(), 0), canonical);
        if addr.port() == 0 {
            addr.set_port(config.default_port());
        }
        self.sim.hosts.push(Host {
            name: name.as_str().into(),
            addr,
            life: 0,
            process: None,
            vanished: false,
            rejects_tcp: false,
            rejects_own_tcp: false,
            skew: Arc::default(),
            uplink: Uplink::default(),
        });
        self.restart(id, setup).inspect_err(|_| drop(self.sim.hosts.pop()))?;
        Ok(id)
    }

    /// Starts a new process, with no memory of the last, under the node's name and at its address.
    /// A process that still runs there is killed first.
    ///
    /// # Errors
    ///
    /// As for [`start`](Self::start).
    pub fn restart(&mut self, id: NodeId, setup: Setup) -> Result<(), Error> {
        let config = setup.config.map_or_else(|| self.config.clone(), Arc::new);
        config.validate()?;
        let addr = self.addr(id);
        let holder = self.sim.network.hosts.get(&addr);
        if holder.is_some_and(|holder| *holder != id && self.is_running(*holder)) {
            return Err(Error::Bind { addr, reason: std::io::ErrorKind::AddrInUse.into() });
        }
        self.sim.start_process(id, config, setup.delegates)
    }

    /// Starts nodes that already know each other, without the traffic of joining.
    ///
    /// # Errors
    ///
    /// As for [`start`](Self::start).
    pub fn start_formed(
        &mut self,
        setups: impl IntoIterator<Item = Setup>,
    ) -> Result<Vec<NodeId>, Error> {
        let ids: Vec<NodeId> =
            setups.into_iter().map(|setup| self.start(setup)).collect::<Result<_, _>>()?;
        let members: Vec<Member> = ids.iter().map(|id| self.local_member(*id)).collect();
        for id in &ids {
            self.node(*id).with(|swim| swim.preload(&members));
        }
        self.sim.poll_woken();
        Ok(ids)
    }

    /// Virtual time since the cluster was made.
    pub fn now(&self) -> Duration {
        self.sim.elapsed()
    }

    /// Lets virtual time pass.
    pub fn run_for(&mut self, span: Duration) {
        let end = self.sim.clock() + span;
        while self.sim.step(end) {}
    }

    /// Runs until `condition` holds, and returns how long that took, or `None` after `limit`.
    ///
    /// The condition is checked less often as time passes, so the result may be late by 1 ms or
    /// 1 %.
    pub fn run_until(
        &mut self,
        limit: Duration,
        mut condition: impl FnMut(&Cluster) -> bool,
    ) -> Option<Duration> {
        let mut elapsed = Duration::ZERO;
        self.sim.poll_woken();
        while !condition(self) {
            let left = limit.checked_sub(elapsed).filter(|left| !left.is_zero())?;
            let span = (elapsed / 100).clamp(CHECK_INTERVAL, LONGEST_CHECK_INTERVAL).min(left);
            self.run_for(span);
            elapsed += span;
        }
        Some(elapsed)
    }

    /// Runs until `future` is done, and returns its result, or `None` after `limit`.
    ///
    /// The future must wait only for simulated nodes, as a [request](Context::request) and a
    /// [sleep](Context::sleep) do. There is no tokio runtime, and so no timer or task of tokio's.
    pub fn block_on<F: Future>(&mut self, limit: Duration, future: F) -> Option<F::Output> {
        let (end, woken) = (self.sim.clock() + limit, Arc::new(Woken(AtomicBool::new(true))));
        // Inside an async test, tokio would otherwise make the future yield for ever.
        let (waker, mut future) = (Waker::from(woken.clone()), pin!(unconstrained(future)));
        loop {
            self.sim.poll_woken();
            if woken.0.swap(false, Relaxed) {
                if let Poll::Ready(result) =
                    future.as_mut().poll(&mut task::Context::from_waker(&waker))
                {
                    return Some(result);
                }
            } else if !self.sim.step(end) {
                return None;
            }
        }
    }

    /// Runs until the node's [`join`](crate::Memberlist::join) is over.
    ///
    /// # Errors
    ///
    /// As on a real node.
    pub fn join(
        &mut self,
        id: NodeId,
        seeds: impl IntoIterator<Item = impl ToString>,
    ) -> Result<SocketAddr, Error> {
        let seeds = self.parse_seeds(id, seeds)?;
        self.call(id, |swim| swim.join(seeds)).map(Outcome::joined)
    }

    /// Has the node [keep trying](crate::Memberlist::add_seeds) these seeds.
    ///
    /// # Errors
    ///
    /// As on a real node.
    pub fn add_seeds(
        &mut self,
        id: NodeId,
        seeds: impl IntoIterator<Item = impl ToString>,
    ) -> Result<(), Error> {
        let seeds = self.parse_seeds(id, seeds)?;
        self.node(id).call(|swim| swim.add_seeds(seeds, Duration::ZERO))
    }

    fn parse_seeds(
        &self,
        id: NodeId,
        seeds: impl IntoIterator<Item = impl ToString>,
    ) -> Result<Vec<Seed>, Error> {
        Seed::parse_all(seeds, self.node(id).config.default_port())
    }

    /// Runs until the node's [`leave`](crate::Memberlist::leave) is over, then ends its process.
    pub fn leave(&mut self, id: NodeId) -> Farewell {
        let outcome = self.call(id, |swim| Ok(swim.leave(None))).expect("a running node can leave");
        self.sim.kill(id);
        outcome.farewell()
    }

    /// Like [`leave`](Self::leave), for nodes that all begin to leave now. Each process ends within a
    /// millisecond of its own result.
    pub fn leave_together(&mut self, ids: &[NodeId]) {
        let begin = |&id: &NodeId| {
            assert!(!self.is_paused(id), "{} is paused, so it would never leave", self.name(id));
            let call = self.node(id).begin(|swim| Ok(swim.leave(None)));
            (id, call.expect("a running node can leave"))
        };
        let mut leaving: Vec<(NodeId, _)> = ids.iter().map(begin).collect();
        let mut cx = task::Context::from_waker(Waker::noop());
        while !leaving.is_empty() {
            self.run_for(CHECK_INTERVAL);
            leaving.retain_mut(|(id, call)| {
                let is_over: bool = pin!(unconstrained(call)).poll(&mut cx).is_ready();
                if is_over {
                    self.sim.kill(*id);
                }
                !is_over
            });
        }
    }

    /// Has the node [broadcast](crate::Memberlist::broadcast) a message.
    ///
    /// # Errors
    ///
    /// As on a real node.
    pub fn broadcast(&mut self, id: NodeId, message: impl Into<Bytes>) -> Result<(), Error> {
        self.context(id).broadcast(message)
    }

    /// Runs until the node's [`forget`](crate::Memberlist::forget) is over.
    ///
    /// # Errors
    ///
    /// As on a real node.
    pub fn forget(
        &mut self,
        id: NodeId,
        names: impl IntoIterator<Item = impl ToString>,
    ) -> Result<(), Error> {
        let names: Vec<String> = names.into_iter().map(|name| name.to_string()).collect();
        self.call(id, |swim| swim.forget(&names)).map(drop)
    }

    /// Runs until the node's [`diagnose`](crate::Memberlist::diagnose) is over.
    ///
    /// # Errors
    ///
    /// As on a real node.
    pub fn diagnose(&mut self, id: NodeId) -> Result<Diagnosis, Error> {
        self.call(id, Swim::diagnose).map(Outcome::diagnosis)
    }

    /// Starts an operation on a node, and runs the cluster until it is over.
    fn call(
        &mut self,
        id: NodeId,
        begin: impl FnOnce(&mut Swim) -> Result<Ticket, Error>,
    ) -> Result<Outcome, Error> {
        assert!(!self.is_paused(id), "{} is paused, so the call would never end", self.name(id));
        let ticket = self.node(id).call(begin)?;
        self.sim.run_until_done(id, ticket)
    }

    /// The generator behind every random choice in the run.
    pub(super) fn rng(&mut self) -> &mut Rng {
        self.sim.rng()
    }

    fn node(&self, id: NodeId) -> &Arc<Node> {
        let host = &self.sim.hosts[id.0];
        &host.process.as_ref().unwrap_or_else(|| panic!("{} is not running", &*host.name)).node
    }

    /// The nodes whose process is running or paused.
    pub fn running(&self) -> Vec<NodeId> {
        (0..self.sim.hosts.len()).map(NodeId).filter(|id| self.is_running(*id)).collect()
    }

    pub(super) fn is_running(&self, id: NodeId) -> bool {
        self.sim.hosts[id.0].process.is_some()
    }

    pub(super) fn is_paused(&self, id: NodeId) -> bool {
        self.sim.hosts[id.0].process.as_ref().is_some_and(|process| process.backlog.is_some())
    }

    /// The node's name, whether or not it runs.
    pub fn name(&self, id: NodeId) -> &str {
        &self.sim.hosts[id.0].name
    }

    /// The node's address, whether or not it runs.
    pub fn addr(&self, id: NodeId) -> SocketAddr {
        self.sim.hosts[id.0].addr
    }

    /// A handle for sending from the node on the shared channel, and for changing its metadata.
    pub fn context(&self, id: NodeId) -> Context {
        self.context_on(id, Channel::SHARED)
    }

    /// The node's [context](crate::Memberlist::context) for `channel`.
    pub fn context_on(&self, id: NodeId, channel: Channel) -> Context {
        self.node(id).context(channel)
    }

    /// The node's [members](crate::Memberlist::members).
    pub fn members(&self, id: NodeId) -> Vec<Member> {
        self.node(id).sorted_members()
    }

    /// The members that the node knows as [departed](crate::Memberlist::departed).
    pub fn departed(&self, id: NodeId) -> Vec<Departure> {
        self.node(id).sorted_departures()
    }

    /// The node's [exclusion](crate::Memberlist::exclusion).
    pub fn exclusion(&self, id: NodeId) -> Option<Exclusion> {
        self.node(id).read(Swim::exclusion)
    }

    pub(super) fn local_member(&self, id: NodeId) -> Member {
        self.node(id).read(Swim::local_member)
    }

    /// [Subscribes](crate::Memberlist::subscribe) to the node. Read with [`Events::try_next`].
    pub fn subscribe(&self, id: NodeId) -> Events {
        Events::new(self.node(id))
    }

    /// The node's [keyring](crate::Memberlist::keyring).
    pub fn keyring(&self, id: NodeId) -> Keyring {
        self.node(id).envelope.keyring().clone()
    }

    /// The node's [stats](crate::Memberlist::stats).
    pub fn stats(&self, id: NodeId) -> Stats {
        self.node(id).stats()
    }

    /// Whether every running node lists exactly the running nodes, as they now are, and suspects
    /// none.
    pub fn is_converged(&self) -> bool {
        let running = self.running();
        let counts_agree = running.iter().all(|id| {
            let gauges = self.node(*id).read(Swim::gauges);
            gauges.members == running.len() && gauges.suspects == 0
        });
        counts_agree && {
            let truth: Vec<Member> = running.iter().map(|id| self.local_member(*id)).collect();
            running.iter().all(|id| {
                self.node(*id).read(|swim| {
                    let agrees = |member: &Member, seen: Member| {
                        seen == *member && seen.record.is_same_process(&member.record)
                    };
                    truth.iter().all(|member| {
                        swim.lookup(member.name()).is_some_and(|seen| agrees(member, seen))
                    })
                })
            })
        }
    }

    /// What has been sent since the cluster was made.
    pub fn traffic(&self) -> Traffic {
        self.sim.network.traffic
    }

    /// Starts keeping every node's events, for [`take_events`](Self::take_events).
    pub fn record_events(&mut self) {
        self.sim.record_events();
    }

    /// The events recorded since the last call, in order.
    pub fn take_events(&mut self) -> Vec<Observation> {
        self.sim.take_events()
    }
}

/// Whether the future in [`Cluster::block_on`] has something new to do.
struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}

impl fmt::Debug for Cluster {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cluster")
            .field("now", &self.now())
            .field("nodes", &self.sim.hosts.len())
            .finish_non_exhaustive()
    }
}
