//! The simulator's driver: it performs the nodes' outputs on the virtual network, in order of time.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::host::Process;
use super::{Cluster, NodeId, Protocol};
use crate::error::Cause;
use crate::node::{Delegates, Node};
use crate::seed::Lookup;
use crate::stats::Counter;
use crate::swim::{Output, Ticket};
use crate::time::Time;
use crate::wire::{Frame, Framer, Side, WireError};

/// Datagrams and connections that the kernel holds for a paused process.
const BACKLOG: usize = 1024;

/// What will happen, by time and then in the order in which it was scheduled.
#[derive(Default)]
pub(super) struct Schedule {
    actions: BTreeMap<(Time, u64), Action>,
    serial: u64,
}

pub(super) enum Action {
    Alarm(NodeId),
    Datagram {
        from: NodeId,
        to: SocketAddr,
        bytes: Vec<u8>,
    },
    /// A connection attempt reaches its host.
    Connect {
        call: Call,
        to: SocketAddr,
        request: Vec<u8>,
    },
    /// Something reaches one life of one node.
    Deliver(NodeId, u32, Delivery),
}

/// The dialling end of a stream.
#[derive(Clone, Copy, Debug)]
pub(super) struct Call {
    node: NodeId,
    life: u32,
    ticket: Ticket,
}

pub(super) enum Delivery {
    Datagram { from: SocketAddr, bytes: Vec<u8> },
    Request { call: Call, bytes: Vec<u8> },
    Reply { ticket: Ticket, result: Result<Option<Vec<u8>>, Cause> },
    Closed(Ticket),
    Resolved(Ticket, Result<Vec<SocketAddr>, String>),
}

impl Cluster {
    pub(super) fn clock(&self) -> Time {
        self.board.lock().now
    }

    pub(super) fn schedule(&mut self, delay: Duration, action: Action) {
        if let Action::Datagram { from: sender, .. }
        | Action::Connect { call: Call { node: sender, .. }, .. } = action
            && let Some(unsent) = self.process(sender).and_then(|process| process.unsent.as_mut())
        {
            return unsent.push((delay, action));
        }
        self.schedule.serial += 1;
        self.schedule.actions.insert((self.clock() + delay, self.schedule.serial), action);
    }

    /// Schedules `action` after so many crossings of the network.
    fn schedule_after_hops(&mut self, hops: usize, action: Action) {
        let delay = (0..hops).map(|_| self.network.delay(&mut self.rng)).sum();
        self.schedule(delay, action);
    }

    /// Performs the next action, or else moves the clock to `end` and returns false.
    pub(super) fn step(&mut self, end: Time) -> bool {
        self.poll_woken();
        let Some(next) = self.schedule.actions.first_entry().filter(|next| next.key().0 <= end)
        else {
            self.board.lock().now = end;
            return false;
        };
        let ((time, _), action) = next.remove_entry();
        self.board.lock().now = time;
        match action {
            Action::Alarm(id) if self.process(id).is_some_and(|process| process.alarm == time) => {
                self.process(id).expect("just seen").alarm = Time::NEVER;
                self.poll(id);
            }
            Action::Alarm(_) => {}
            Action::Datagram { from, to, bytes } => {
                let to =
                    self.network.hosts.get(&to).filter(|to| self.network.carries_udp(from, **to));
                if let Some(&to) = to {
                    self.deliver(to, Delivery::Datagram { from: self.hosts[from.0].addr, bytes });
                }
            }
            Action::Connect { call, to, request } => self.connect(call, to, request),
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

    pub(super) fn poll_woken(&mut self) {
        loop {
            let Some(id) = self.board.lock().woken.pop_front() else { break };
            self.poll(id);
        }
        self.trace_events();
    }

    pub(super) fn poll(&mut self, id: NodeId) {
        let Some(process) =
            self.hosts[id.0].process.as_mut().filter(|p| p.backlog.is_none() || p.unsent.is_some())
        else {
            return;
        };
        let node = process.node.clone();
        let (outputs, deadline) = node.poll(&mut self.datagrams);
        let now = self.board.lock().now;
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
            self.trace_bytes("datagram", node, Some(to), &bytes);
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
                let request = node.envelope.wrap_frame(&frame, Side::Dialler, &mut self.scratch);
                self.trace_bytes("request", node, Some(to), &request);
                self.schedule_after_hops(
                    1,
                    Action::Connect { call: Call { node: id, life, ticket }, to, request },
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
                    self.trace_bytes("response", node, None, bytes);
                }
                let call = self.process(id).and_then(|process| process.callers.remove(&ticket));
                if let Some(call) = call.filter(|call| self.network.carries_tcp(id, call.node)) {
                    self.reply(call, Ok(bytes));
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
            Output::Ask { ticket, question } => self.delegates(id).ask(ticket, question),
            Output::Done { ticket, result } if self.awaited == Some((id, ticket)) => {
                self.outcome = Some(result)
            }
            Output::Warn { counter, text } => {
                let (at, node, kind) = (self.now(), &*node.name, counter.name());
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

    fn reply(&mut self, call: Call, result: Result<Option<Vec<u8>>, Cause>) {
        let delivery = Delivery::Reply { ticket: call.ticket, result };
        self.schedule_after_hops(1, Action::Deliver(call.node, call.life, delivery));
    }

    fn connect(&mut self, call: Call, to: SocketAddr, request: Vec<u8>) {
        let Some(&to) = self.network.hosts.get(&to) else { return };
        let host = &self.hosts[to.0];
        if host.vanished || !self.network.carries_tcp(call.node, to) {
            return;
        }
        if host.process.is_none() || host.rejects_tcp {
            return self.reply(call, Err(Cause::Refused));
        }
        let life = host.life;
        if let Some(dialler) = self.process(call.node).map(|process| process.node.clone()) {
            self.count_stream_bytes(&dialler, &request);
            // The rest of the handshake, then the request.
            self.schedule_after_hops(
                2,
                Action::Deliver(to, life, Delivery::Request { call, bytes: request }),
            );
        }
    }

    pub(super) fn deliver(&mut self, id: NodeId, delivery: Delivery) {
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
            Delivery::Request { call, bytes } => {
                node.counters.bump(Counter::StreamsAccepted);
                let from = self.hosts[call.node.0].addr;
                if !node.with(|swim| swim.admits_source(from)) {
                    return self.reply(call, Err(Cause::Closed));
                }
                let request = self.read_frame(&node, bytes, Side::Dialler);
                let ticket = node.with(|swim| swim.handle_request(from, request));
                self.process(id).expect("just seen").callers.insert(ticket, call);
            }
            Delivery::Reply { ticket, result } => {
                let read = |bytes: Vec<u8>| {
                    self.read_frame(&node, bytes, Side::Listener).map_err(|error| error.cause())
                };
                let reply = result.and_then(|bytes| bytes.map(read).transpose());
                node.with(|swim| swim.handle_reply(ticket, reply));
            }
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
