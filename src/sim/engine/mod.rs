//! The simulator's driver: it performs the nodes' outputs on the virtual network, in order of time.

mod leaks;
mod tcp;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use rand::{RngExt, SeedableRng};

use super::host::{Host, Process};
use super::links::Links;
use super::network::{Network, Protocol};
use super::node_id::NodeId;
use super::observation::Observation;
use super::runtime::{SharedState, VirtualRuntime};
use super::schedule::{Action, Delivery, Schedule, Segment, StreamEnd};
use super::streams::OpenStreams;
use super::trace;
use crate::config::Config;
use crate::delegate::Delegate;
use crate::error::{Cause, Error};
use crate::node::{Delegates, Node, NodeParts, Panics};
use crate::seed::Lookup;
use crate::stats::Counter;
use crate::swim::{Datagrams, Outcome, Output, Rng, Ticket};
use crate::time::Time;
use crate::wire::{Frame, Framer, Scratch, Side, WireError};

/// How many datagrams and connections the kernel holds for a paused process.
const BACKLOG: usize = 1024;

/// The hosts, the network between them, and the clock.
///
/// Invariant: the clock moves only in [`step`](Self::step), and all randomness comes from `rng`, so
/// the seed and the calls made decide the whole run.
pub(in crate::sim) struct Simulator {
    /// Indexed by [`NodeId`].
    pub(in crate::sim) hosts: Vec<Host>,
    pub(in crate::sim) network: Network,
    links: Links,
    rng: Rng,
    shared: Arc<Mutex<SharedState>>,
    schedule: Schedule,
    /// Buffers that all the nodes use in turn.
    scratch: Scratch,
    datagrams: Datagrams,
    /// The operation that [`run_until_done`](Self::run_until_done) waits for, and then its result.
    awaited: Option<(NodeId, Ticket)>,
    outcome: Option<Result<Outcome, Error>>,
    next_leak_check: Time,
    /// The [`leaks::longest_use`] of any node so far.
    longest_use: Duration,
}

impl Simulator {
    pub(in crate::sim) fn new(seed: u64) -> Simulator {
        let mut rng = Rng::seed_from_u64(seed);
        let shared =
            SharedState { untraced: trace::is_on().then(Vec::new), ..SharedState::default() };
        Simulator {
            hosts: Vec::new(),
            network: Network::default(),
            links: Links::default(),
            scratch: Scratch::new(rng.random()),
            rng,
            shared: Arc::new(Mutex::new(shared)),
            schedule: Schedule::default(),
            datagrams: Datagrams::default(),
            awaited: None,
            outcome: None,
            next_leak_check: Time::ZERO,
            longest_use: Duration::ZERO,
        }
    }

    pub(in crate::sim) fn rng(&mut self) -> &mut Rng {
        &mut self.rng
    }

    pub(in crate::sim) fn clock(&self) -> Time {
        self.shared.lock().now
    }

    pub(in crate::sim) fn elapsed(&self) -> Duration {
        self.clock() - Time::ZERO
    }

    pub(in crate::sim) fn record_events(&mut self) {
        self.shared.lock().observations.get_or_insert_default();
    }

    pub(in crate::sim) fn take_events(&mut self) -> Vec<Observation> {
        self.shared.lock().observations.as_mut().map(std::mem::take).unwrap_or_default()
    }

    /// Starts a process on a host, in place of any that runs there.
    pub(in crate::sim) fn start_process(
        &mut self,
        id: NodeId,
        config: Arc<Config>,
        delegates: Vec<Arc<dyn Delegate>>,
    ) -> Result<(), Error> {
        let (addr, started) = (self.hosts[id.0].addr, self.clock());
        self.end_process(id);
        self.longest_use = self.longest_use.max(leaks::longest_use(&config));
        let host = &mut self.hosts[id.0];
        let runtime =
            VirtualRuntime { id, shared: self.shared.clone(), started, skew: host.skew.clone() };
        let (node, delegates) = Node::start(NodeParts {
            config,
            name: host.name.clone(),
            addr,
            delegates,
            panics: Panics::Propagate,
            runtime: Arc::new(runtime),
            seed: self.rng.random(),
            has_peers_file: false,
        })?;
        host.process = Some(Process {
            node,
            delegates: Arc::new(delegates),
            started,
            alarm: Time::NEVER,
            backlog: None,
            unsent: None,
            resumed: started,
            streams: OpenStreams::default(),
        });
        host.life += 1;
        host.vanished = false;
        self.network.hosts.insert(addr, id);
        self.poll(id);
        Ok(())
    }

    /// Ends a process, after letting it act on any calls that were made on it.
    pub(in crate::sim) fn kill(&mut self, id: NodeId) {
        self.poll_woken();
        self.end_process(id);
    }

    fn end_process(&mut self, id: NodeId) {
        self.hosts[id.0].process = None;
        self.close_links(id, |_| true);
    }

    /// Stops polling a process, and holds back what arrives for it.
    pub(in crate::sim) fn pause(&mut self, id: NodeId) {
        self.poll_woken();
        if let Some(process) = &mut self.hosts[id.0].process {
            process.backlog.get_or_insert_default();
        }
    }

    /// Holds back what a process sends and receives, but goes on polling it.
    pub(in crate::sim) fn stall(&mut self, id: NodeId) {
        self.pause(id);
        if let Some(process) = &mut self.hosts[id.0].process {
            process.unsent.get_or_insert_default();
        }
        self.poll(id);
    }

    /// Ends a pause or a stall, and releases what was held back.
    pub(in crate::sim) fn resume(&mut self, id: NodeId) {
        let Some(process) = &mut self.hosts[id.0].process else { return };
        process.resumed = self.shared.lock().now;
        let (backlog, unsent) = (process.backlog.take(), process.unsent.take());
        self.hosts[id.0].vanished = false;
        unsent.into_iter().flatten().for_each(|(delay, action)| self.schedule(delay, action));
        self.poll(id);
        for delivery in backlog.into_iter().flatten() {
            self.deliver(id, delivery);
            self.poll_woken();
        }
    }

    /// Runs until a node reports the result of the operation with this ticket.
    pub(in crate::sim) fn run_until_done(
        &mut self,
        id: NodeId,
        ticket: Ticket,
    ) -> Result<Outcome, Error> {
        self.awaited = Some((id, ticket));
        self.poll_woken();
        loop {
            if let Some(outcome) = self.outcome.take() {
                self.awaited = None;
                return outcome;
            }
            self.step(Time::NEVER);
        }
    }

    /// Schedules `action`, unless it is sent by a stalled process, which keeps it until it resumes.
    fn schedule(&mut self, delay: Duration, action: Action) {
        if let Action::Datagram { from: sender, .. }
        | Action::Connect { dialler: StreamEnd { node: sender, .. }, .. }
        | Action::Segment(Segment { from: StreamEnd { node: sender, .. }, .. }) = action
            && let Some(unsent) = self.process(sender).and_then(|process| process.unsent.as_mut())
        {
            return unsent.push((delay, action));
        }
        self.schedule.push(self.clock() + delay, action);
    }

    /// Schedules `action` after so many crossings of the network.
    fn schedule_after_hops(&mut self, hops: usize, action: Action) {
        let delay = self.crossings(hops);
        self.schedule(delay, action);
    }

    fn crossings(&mut self, hops: usize) -> Duration {
        (0..hops).map(|_| self.network.delay(&mut self.rng)).sum()
    }

    fn deliver_after_hops(&mut self, hops: usize, to: StreamEnd, delivery: Delivery) {
        self.schedule_after_hops(hops, Action::Deliver(to.node, to.life, delivery));
    }

    /// Performs the next action, or else moves the clock to `end` and returns false.
    pub(in crate::sim) fn step(&mut self, end: Time) -> bool {
        self.poll_woken();
        let Some((time, action)) = self.schedule.pop_due(end) else {
            self.shared.lock().now = end;
            return false;
        };
        self.shared.lock().now = time;
        self.check_for_leaks(time);
        match action {
            Action::Alarm(id) if self.process(id).is_some_and(|process| process.alarm == time) => {
                self.process(id).expect("just seen").alarm = Time::NEVER;
                self.poll(id);
            }
            Action::Alarm(_) => {}
            Action::Datagram { from, to, bytes } => {
                let route = self.network.route_datagram(from, self.hosts[from.0].addr, to);
                if let Some((to, from)) = route
                    .filter(|(to, _)| bytes.len() <= self.network.mtu && !self.hosts[to.0].vanished)
                {
                    self.deliver(to, Delivery::Datagram { from, bytes });
                }
            }
            Action::Connect { dialler, to, request } => self.connect(dialler, to, &request),
            Action::Segment(segment) => self.on_segment(segment),
            Action::Deliver(id, life, delivery) if self.hosts[id.0].life == life => {
                self.deliver(id, delivery)
            }
            Action::Deliver(..) => {}
        }
        self.poll_woken();
        true
    }

    fn process(&mut self, id: NodeId) -> Option<&mut Process> {
        self.hosts[id.0].process.as_mut()
    }

    /// Polls every node that has asked for it, until none has.
    pub(in crate::sim) fn poll_woken(&mut self) {
        loop {
            let Some(id) = self.shared.lock().woken.pop_front() else { break };
            self.poll(id);
        }
        let untraced = self.shared.lock().untraced.as_mut().map(std::mem::take);
        for observation in untraced.iter().flatten() {
            trace::event(&self.hosts[observation.node.0].name, observation);
        }
    }

    /// Performs a node's outputs and sets its alarm, unless it is paused or not running.
    fn poll(&mut self, id: NodeId) {
        let Some(process) =
            self.hosts[id.0].process.as_mut().filter(|p| p.backlog.is_none() || p.unsent.is_some())
        else {
            return;
        };
        let node = process.node.clone();
        let (outputs, deadline) = node.poll(&mut self.datagrams);
        let now = self.shared.lock().now;
        let alarm = (process.started + (deadline - Time::ZERO)).max(now);
        if std::mem::replace(&mut process.alarm, alarm) != alarm {
            self.schedule(alarm - now, Action::Alarm(id));
        }
        self.send_datagrams(id, &node);
        for output in outputs {
            self.perform(id, &node, output);
        }
    }

    fn send_datagrams(&mut self, from: NodeId, node: &Node) {
        let datagrams = std::mem::take(&mut self.datagrams);
        for (to, hints, plain) in datagrams.iter() {
            let mut bytes = Vec::with_capacity(plain.len() + 8);
            node.wrap(plain, hints, &mut self.scratch, &mut bytes);
            let (rate, now) = (self.network.bandwidth, self.clock());
            let Some(wait) = self.hosts[from.0].uplink.send_datagram(rate, now, bytes.len()) else {
                node.with(|swim| swim.handle_congestion(to));
                continue;
            };
            self.network.traffic.count(Protocol::Udp, now, &bytes);
            trace::bytes(self.elapsed(), "datagram", node, Some(to), &bytes);
            let wait: Duration = wait + self.network.distance_to(from, to);
            let [first, second] = self.network.datagram_delays(&mut self.rng, from);
            if let Some(delay) = second {
                self.schedule(wait + delay, Action::Datagram { from, to, bytes: bytes.clone() });
            }
            if let Some(delay) = first {
                self.schedule(wait + delay, Action::Datagram { from, to, bytes });
            }
        }
        self.datagrams = datagrams;
    }

    fn perform(&mut self, id: NodeId, node: &Node, output: Output) {
        let life = self.hosts[id.0].life;
        let end = |ticket: Ticket| StreamEnd { node: id, life, ticket };
        match output {
            Output::Dial { ticket, class, to, frame, timeout } => {
                self.dial(end(ticket), class, to, frame, timeout)
            }
            Output::HangUp { ticket } => self.hang_up(end(ticket)),
            Output::Respond { ticket, frame } => self.respond(end(ticket), node, frame),
            Output::Signal { ticket, signal } => self.signal(end(ticket), node, signal),
            Output::Resolve { ticket, lookup, .. } => {
                let addrs = match lookup {
                    Lookup::Host { host, port } => self
                        .network
                        .dns
                        .get(&host)
                        .map(|ips| ips.iter().map(|ip| SocketAddr::new(*ip, port)).collect()),
                    Lookup::Service(_) => None,
                };
                let result = addrs.ok_or_else(|| "no such name".to_owned());
                self.deliver_after_hops(2, end(ticket), Delivery::Resolved(ticket, result));
            }
            Output::Call(call) => self.delegates(id).run(call),
            Output::Done { ticket, result } if self.awaited == Some((id, ticket)) => {
                self.outcome = Some(result)
            }
            Output::Warn { counter, text } => {
                let (at, node, kind) = (self.elapsed(), &*node.name, counter.name());
                tracing::debug!(target: "swimlist::sim", ?at, node, kind, "{text}");
            }
            Output::Done { ticket, result } => node.finish(ticket, result),
        }
    }

    fn delegates(&mut self, id: NodeId) -> Arc<Delegates> {
        self.process(id).expect("only a running node has outputs").delegates.clone()
    }

    /// Gives an input to a node, or adds it to the backlog of one that is paused or stalled.
    fn deliver(&mut self, id: NodeId, delivery: Delivery) {
        let Some(process) = self.process(id) else { return };
        if let Some(backlog) = &mut process.backlog {
            let from_outside =
                matches!(delivery, Delivery::Datagram { .. } | Delivery::Request { .. });
            if backlog.len() < BACKLOG || !from_outside {
                backlog.push(delivery);
            }
            return;
        }
        let node = process.node.clone();
        match delivery {
            Delivery::Datagram { from, bytes } => {
                node.receive(from, &bytes, &mut self.scratch, &mut self.datagrams);
                self.send_datagrams(id, &node);
            }
            Delivery::Request { dialler, bytes } => {
                node.counters.bump(Counter::StreamsAccepted);
                let from = self.hosts[dialler.node.0].addr;
                if !node.with(|swim| swim.admits_source(from)) {
                    return self.reply(dialler, Err(Cause::Closed));
                }
                let request = self.read_frame(&node, bytes, Side::Dialler);
                let ticket = node.with(|swim| swim.handle_request(from, request));
                let accepted = (dialler, self.clock());
                self.process(id).expect("just seen").streams.accepted.insert(ticket, accepted);
            }
            Delivery::Reply { ticket, result } => self.on_reply(id, &node, ticket, result),
            Delivery::Connected(ticket) => node.with(|swim| swim.handle_connected(ticket)),
            Delivery::SlowArrival(dial) => node.with(|swim| swim.handle_slow_arrival(dial)),
            Delivery::Link(ticket, event) => node.with(|swim| swim.handle_link(ticket, event)),
            Delivery::Closed(ticket) => node.with(|swim| swim.handle_closed(ticket)),
            Delivery::Resolved(ticket, result) => {
                node.with(|swim| swim.handle_resolved(ticket, result))
            }
        }
    }

    fn read_frame(
        &mut self,
        reader: &Node,
        bytes: Vec<u8>,
        writer: Side,
    ) -> Result<Frame, WireError> {
        reader.counters.add(Counter::StreamBytesReceived, bytes.len());
        let len =
            Framer::new(writer).advance(&reader.envelope, &bytes)?.ok_or(WireError::Truncated)?;
        reader.envelope.open_frame(Bytes::from(bytes).slice(..len), writer, &mut self.scratch)
    }
}
