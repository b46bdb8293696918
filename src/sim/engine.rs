//! The simulator's driver: it performs the nodes' outputs on the virtual network, in order of time.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use rand::{RngExt, SeedableRng};

use super::host::{Host, Process};
use super::network::{Network, Protocol};
use super::node_id::NodeId;
use super::observation::Observation;
use super::runtime::{SharedState, VirtualRuntime};
use super::schedule::{Action, Delivery, DiallingEnd, Schedule};
use super::trace;
use crate::config::Config;
use crate::delegate::Delegate;
use crate::error::{Cause, Error};
use crate::node::{Delegates, Node, NodeParts, Panics};
use crate::seed::Lookup;
use crate::stats::Counter;
use crate::swim::{Datagrams, Outcome, Output, Rng, Ticket};
use crate::time::Time;
use crate::wire::{Frame, Framer, Scratch, Side, StreamMessage, WireError};

/// How many datagrams and connections the kernel holds for a paused process.
const BACKLOG: usize = 1024;

/// The hosts, the network between them, and the clock.
///
/// Invariant: the clock moves only in [`step`](Self::step), and all randomness comes from `rng`, so
/// the seed and the calls made decide the whole run.
pub(super) struct Simulator {
    /// Indexed by [`NodeId`].
    pub(super) hosts: Vec<Host>,
    pub(super) network: Network,
    rng: Rng,
    shared: Arc<Mutex<SharedState>>,
    schedule: Schedule,
    /// Buffers that all the nodes use in turn.
    scratch: Scratch,
    datagrams: Datagrams,
    /// The operation that [`run_until_done`](Self::run_until_done) waits for, and then its result.
    awaited: Option<(NodeId, Ticket)>,
    outcome: Option<Result<Outcome, Error>>,
}

impl Simulator {
    pub(super) fn new(seed: u64) -> Simulator {
        let mut rng = Rng::seed_from_u64(seed);
        let shared =
            SharedState { untraced: trace::is_on().then(Vec::new), ..SharedState::default() };
        Simulator {
            hosts: Vec::new(),
            network: Network::default(),
            scratch: Scratch::new(rng.random()),
            rng,
            shared: Arc::new(Mutex::new(shared)),
            schedule: Schedule::default(),
            datagrams: Datagrams::default(),
            awaited: None,
            outcome: None,
        }
    }

    pub(super) fn rng(&mut self) -> &mut Rng {
        &mut self.rng
    }

    pub(super) fn clock(&self) -> Time {
        self.shared.lock().now
    }

    pub(super) fn elapsed(&self) -> Duration {
        self.clock() - Time::ZERO
    }

    pub(super) fn record_events(&mut self) {
        self.shared.lock().observations.get_or_insert_default();
    }

    pub(super) fn take_events(&mut self) -> Vec<Observation> {
        self.shared.lock().observations.as_mut().map(std::mem::take).unwrap_or_default()
    }

    /// Starts a process on a host, in place of any that runs there.
    pub(super) fn start_process(
        &mut self,
        id: NodeId,
        config: Arc<Config>,
        delegates: Vec<Arc<dyn Delegate>>,
    ) -> Result<(), Error> {
        let (addr, started) = (self.hosts[id.0].addr, self.clock());
        let host = &mut self.hosts[id.0];
        host.process = None;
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
        let (delegates, diallers) = (Arc::new(delegates), BTreeMap::new());
        host.process = Some(Process {
            node,
            delegates,
            started,
            alarm: Time::NEVER,
            backlog: None,
            unsent: None,
            diallers,
        });
        host.life += 1;
        host.vanished = false;
        self.network.hosts.insert(addr, id);
        self.poll(id);
        Ok(())
    }

    /// Ends a process, after letting it act on any calls that were made on it.
    pub(super) fn kill(&mut self, id: NodeId) {
        self.poll_woken();
        self.hosts[id.0].process = None;
    }

    /// Stops polling a process, and holds back what arrives for it.
    pub(super) fn pause(&mut self, id: NodeId) {
        self.poll_woken();
        if let Some(process) = &mut self.hosts[id.0].process {
            process.backlog.get_or_insert_default();
        }
    }

    /// Holds back what a process sends and receives, but goes on polling it.
    pub(super) fn stall(&mut self, id: NodeId) {
        self.pause(id);
        if let Some(process) = &mut self.hosts[id.0].process {
            process.unsent.get_or_insert_default();
        }
        self.poll(id);
    }

    /// Ends a pause or a stall, and releases what was held back.
    pub(super) fn resume(&mut self, id: NodeId) {
        let Some(process) = &mut self.hosts[id.0].process else { return };
        let (backlog, unsent) = (process.backlog.take(), process.unsent.take());
        unsent.into_iter().flatten().for_each(|(delay, action)| self.schedule(delay, action));
        self.poll(id);
        for delivery in backlog.into_iter().flatten() {
            self.deliver(id, delivery);
            self.poll_woken();
        }
    }

    /// Runs until a node reports the result of the operation with this ticket.
    pub(super) fn run_until_done(&mut self, id: NodeId, ticket: Ticket) -> Result<Outcome, Error> {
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
        | Action::Connect { dialler: DiallingEnd { node: sender, .. }, .. } = action
            && let Some(unsent) = self.process(sender).and_then(|process| process.unsent.as_mut())
        {
            return unsent.push((delay, action));
        }
        self.schedule.push(self.clock() + delay, action);
    }

    /// Schedules `action` after so many crossings of the network.
    fn schedule_after_hops(&mut self, hops: usize, action: Action) {
        let delay = (0..hops).map(|_| self.network.delay(&mut self.rng)).sum();
        self.schedule(delay, action);
    }

    /// Performs the next action, or else moves the clock to `end` and returns false.
    pub(super) fn step(&mut self, end: Time) -> bool {
        self.poll_woken();
        let Some((time, action)) = self.schedule.pop_due(end) else {
            self.shared.lock().now = end;
            return false;
        };
        self.shared.lock().now = time;
        match action {
            Action::Alarm(id) if self.process(id).is_some_and(|process| process.alarm == time) => {
                self.process(id).expect("just seen").alarm = Time::NEVER;
                self.poll(id);
            }
            Action::Alarm(_) => {}
            Action::Datagram { from, to, bytes } => {
                let route = self.network.route_datagram(from, self.hosts[from.0].addr, to);
                if let Some((to, from)) = route.filter(|_| bytes.len() <= self.network.mtu) {
                    self.deliver(to, Delivery::Datagram { from, bytes });
                }
            }
            Action::Connect { dialler, to, request } => self.connect(dialler, to, &request),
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
    pub(super) fn poll_woken(&mut self) {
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
            self.network.traffic.count(Protocol::Udp, self.clock(), &bytes);
            trace::bytes(self.elapsed(), "datagram", node, Some(to), &bytes);
            let [first, second] = self.network.datagram_delays(&mut self.rng);
            if let Some(delay) = second {
                self.schedule(delay, Action::Datagram { from, to, bytes: bytes.clone() });
            }
            if let Some(delay) = first {
                self.schedule(delay, Action::Datagram { from, to, bytes });
            }
        }
        self.datagrams = datagrams;
    }

    fn perform(&mut self, id: NodeId, node: &Node, output: Output) {
        let life = self.hosts[id.0].life;
        let to_self = |delivery: Delivery| Action::Deliver(id, life, delivery);
        match output {
            Output::Dial { ticket, to, frame, timeout } => {
                self.network.traffic.tcp_connections += 1;
                let request = Box::new(frame);
                self.schedule_after_hops(
                    1,
                    Action::Connect {
                        dialler: DiallingEnd { node: id, life, ticket },
                        to,
                        request,
                    },
                );
                // The node ignores this if an answer has come first.
                self.schedule(
                    timeout,
                    to_self(Delivery::Reply { ticket, result: Err(Cause::TimedOut(timeout)) }),
                );
            }
            Output::Respond { ticket, frame } => {
                let bytes = frame.map(|frame| {
                    node.envelope.wrap_frame(&frame, Side::Listener, &mut self.scratch)
                });
                if let Some(bytes) = &bytes {
                    self.count_stream_bytes(node, bytes);
                    trace::bytes(self.elapsed(), "response", node, None, bytes);
                }
                let fits = bytes.as_ref().is_none_or(|bytes| bytes.len() <= self.network.mtu);
                let dialler = self.process(id).and_then(|process| process.diallers.remove(&ticket));
                if let Some(dialler) =
                    dialler.filter(|dialler| fits && self.network.carries_tcp(id, dialler.node))
                {
                    self.reply(dialler, Ok(bytes));
                }
                self.schedule_after_hops(2, to_self(Delivery::Closed(ticket)));
            }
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
                self.schedule_after_hops(2, to_self(Delivery::Resolved(ticket, result)));
            }
            Output::Notify { channel, notice } => self.delegates(id).notify(channel, notice),
            Output::Ask { ticket, channel, question } => {
                self.delegates(id).ask(channel, ticket, question)
            }
            Output::Done { ticket, result } if self.awaited == Some((id, ticket)) => {
                self.outcome = Some(result)
            }
            Output::Warn { counter, text } => {
                let (at, node, kind) = (self.elapsed(), &*node.name, counter.name());
                tracing::debug!(target: "swimlist::sim", ?at, node, kind, "{text}");
            }
            Output::HangUp { .. } | Output::Done { .. } => {}
        }
    }

    fn delegates(&mut self, id: NodeId) -> Arc<Delegates> {
        self.process(id).expect("only a running node has outputs").delegates.clone()
    }

    fn count_stream_bytes(&mut self, sender: &Node, bytes: &[u8]) {
        sender.counters.add(Counter::StreamBytesSent, bytes.len());
        self.network.traffic.count(Protocol::Tcp, self.clock(), bytes);
    }

    fn reply(&mut self, dialler: DiallingEnd, result: Result<Option<Vec<u8>>, Cause>) {
        let delivery = Delivery::Reply { ticket: dialler.ticket, result };
        self.schedule_after_hops(1, Action::Deliver(dialler.node, dialler.life, delivery));
    }

    /// Handles a connection attempt at its destination. If it gets no answer, the dial times out.
    fn connect(&mut self, dialler: DiallingEnd, addr: SocketAddr, frame: &Frame) {
        let Some(to) = self.network.route_connection(&mut self.rng, addr) else { return };
        let host = &self.hosts[to.0];
        if host.vanished || !self.network.carries_tcp(dialler.node, to) {
            return;
        }
        if host.process.is_none() || host.rejects_tcp {
            return self.reply(dialler, Err(Cause::Refused));
        }
        let life = host.life;
        let Some(sender) = self.process(dialler.node).map(|process| process.node.clone()) else {
            return;
        };
        if matches!(frame.message, StreamMessage::Ping { .. }) {
            let connected = Delivery::Connected(dialler.ticket);
            self.schedule_after_hops(1, Action::Deliver(dialler.node, dialler.life, connected));
        }
        let bytes = sender.envelope.wrap_frame(frame, Side::Dialler, &mut self.scratch);
        trace::bytes(self.elapsed(), "request", &sender, Some(addr), &bytes);
        if bytes.len() <= self.network.mtu {
            self.count_stream_bytes(&sender, &bytes);
            // The SYN-ACK crosses the network, and then the request does.
            let request = Delivery::Request { dialler, bytes };
            self.schedule_after_hops(2, Action::Deliver(to, life, request));
        }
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
                self.process(id).expect("just seen").diallers.insert(ticket, dialler);
            }
            Delivery::Reply { ticket, result } => {
                let read = |bytes: Vec<u8>| {
                    self.read_frame(&node, bytes, Side::Listener).map_err(|error| error.cause())
                };
                let reply = result.and_then(|bytes| bytes.map(read).transpose());
                node.with(|swim| swim.handle_reply(ticket, reply));
            }
            Delivery::Connected(ticket) => node.with(|swim| swim.handle_connected(ticket)),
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
