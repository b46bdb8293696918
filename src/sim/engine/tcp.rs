//! The simulator's TCP: streams of one request and one answer, and the links that some become.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::Simulator;
use crate::error::Cause;
use crate::node::Node;
use crate::sim::network::Protocol;
use crate::sim::node_id::NodeId;
use crate::sim::schedule::{Action, Delivery, Segment, StreamEnd};
use crate::sim::trace;
use crate::stats::Counter;
use crate::swim::{DialClass, LinkEvent, Ticket};
use crate::wire::{Frame, Side, Signal};

/// A lost packet on a link is sent again after this long, which doubles each time, as on Linux.
const FIRST_RETRY: Duration = Duration::from_millis(200);
const MAX_RETRIES: u32 = 8;

/// A message that takes longer than this to send is a slow one.
const SLOW_AFTER: Duration = Duration::from_millis(100);

impl Simulator {
    pub(super) fn dial(
        &mut self,
        dialler: StreamEnd,
        class: DialClass,
        to: SocketAddr,
        frame: Frame,
        timeout: Duration,
    ) {
        self.process(dialler.node).expect("it runs").streams.dials.insert(dialler.ticket, class);
        self.network.traffic.tcp_connections += 1;
        let delay =
            self.network.distance_to(dialler.node, to) + self.crossings(1) + class.silence(timeout);
        self.schedule(delay, Action::Connect { dialler, to, request: Box::new(frame) });
        // This is dropped if an answer has come first.
        let timed_out =
            Delivery::Reply { ticket: dialler.ticket, result: Err(Cause::TimedOut(timeout)) };
        self.schedule(timeout, Action::Deliver(dialler.node, dialler.life, timed_out));
    }

    /// Ends a dial without a reply. If its answer is on the way and has opened a link, that closes.
    pub(super) fn hang_up(&mut self, dialler: StreamEnd) {
        self.process(dialler.node).map(|process| process.streams.remove_dial(dialler.ticket));
        if self.links.is_open(dialler) {
            self.send_on_link(dialler, LinkEvent::Closed);
        }
    }

    /// Gives a node the end of its dial, unless that has ended already.
    pub(super) fn on_reply(
        &mut self,
        id: NodeId,
        node: &Node,
        ticket: Ticket,
        result: Result<Option<Vec<u8>>, Cause>,
    ) {
        let (now, life) = (self.clock(), self.hosts[id.0].life);
        if let Err(Cause::TimedOut(_)) = result
            && let Some(extra) =
                self.process(id).and_then(|it| it.streams.extra_time.remove(&ticket))
        {
            return self
                .schedule(extra, Action::Deliver(id, life, Delivery::Reply { ticket, result }));
        }
        let memory = self.process(id).and_then(|process| process.streams.end_dial(ticket, now));
        // An answer that comes too late, or a timeout that comes first, leaves no link open.
        if memory.is_some() != result.is_ok() {
            self.hang_up(StreamEnd { node: id, life, ticket });
        }
        let Some(memory) = memory else { return };
        let read = |bytes| self.read_frame(node, bytes, Side::Listener).map_err(|it| it.cause());
        let reply = result.and_then(|bytes| bytes.map(read).transpose());
        node.with(|swim| swim.handle_reply(ticket, reply, memory));
    }

    /// Handles a connection attempt at its destination. If it gets no answer, the dial times out.
    pub(super) fn connect(&mut self, dialler: StreamEnd, addr: SocketAddr, frame: &Frame) {
        let is_same_life: bool = self.hosts[dialler.node.0].life == dialler.life;
        let Some(process) = self.process(dialler.node).filter(|_| is_same_life) else { return };
        let Some(&class) = process.streams.dials.get(&dialler.ticket) else { return };
        let sender: Arc<Node> = process.node.clone();
        if self.network.balancers.get(&addr).is_some_and(Vec::is_empty) {
            let is_patient: bool = class == DialClass::PatientPing;
            let cause = if is_patient { DialClass::hung_up_unasked() } else { Cause::Closed };
            return self.reply(dialler, Err(cause));
        }
        let Some(to) = self.network.route_connection(&mut self.rng, addr) else { return };
        if self.hosts[dialler.node.0].rejects_own_tcp || self.network.resets_tcp(dialler.node, to) {
            return self.reply(dialler, Err(Cause::Refused));
        }
        let host = &self.hosts[to.0];
        let is_lost =
            [dialler.node, to].into_iter().any(|it| self.network.is_lost_by(&mut self.rng, it));
        if host.vanished || is_lost || !self.network.carries_tcp(dialler.node, to) {
            return;
        }
        if host.process.is_none() || host.rejects_tcp {
            return self.reply(dialler, Err(Cause::Refused));
        }
        let life = host.life;
        if class == DialClass::Ping {
            self.deliver_after_hops(1, dialler, Delivery::Connected(dialler.ticket));
        }
        let bytes = sender.envelope.wrap_frame(frame, Side::Dialler, &mut self.scratch);
        trace::bytes(self.elapsed(), "request", &sender, Some(addr), &bytes);
        if bytes.len() <= self.network.mtu {
            self.count_stream_bytes(&sender, &bytes);
            sender.read(|swim| swim.count_if_cross_zone(addr, bytes.len()));
            // The SYN-ACK crosses the network, and then the request does.
            let sending: Duration = self.time_to_send(dialler.node, bytes.len());
            self.note_transfer(dialler, (to, life, None), sending);
            let delay = sending + self.crossings(2) + self.network.distance(dialler.node, to) * 2;
            self.schedule(delay, Action::Deliver(to, life, Delivery::Request { dialler, bytes }));
        }
    }

    pub(super) fn respond(&mut self, listener: StreamEnd, node: &Node, frame: Option<Frame>) {
        let opens_link = frame.as_ref().is_some_and(Frame::opens_link);
        let bytes =
            frame.map(|frame| node.envelope.wrap_frame(&frame, Side::Listener, &mut self.scratch));
        if let Some(bytes) = &bytes {
            self.count_stream_bytes(node, bytes);
            trace::bytes(self.elapsed(), "response", node, None, bytes);
        }
        let fits = bytes.as_ref().is_none_or(|bytes| bytes.len() <= self.network.mtu);
        let StreamEnd { node: id, ticket, .. } = listener;
        let dialler = self.process(id).and_then(|it| Some(it.streams.accepted.remove(&ticket)?.0));
        if let Some(dialler) = dialler.filter(|it| fits && self.network.carries_tcp(id, it.node)) {
            let (addr, len) = (self.hosts[id.0].addr, bytes.as_ref().map_or(0, Vec::len));
            if let Some(process) = self.process(dialler.node) {
                process.node.read(|swim| swim.count_if_cross_zone(addr, len));
            }
            let host = &self.hosts[dialler.node.0];
            if opens_link && host.life == dialler.life && host.process.is_some() {
                self.links.open(dialler, listener, self.clock());
            }
            let sending: Duration = self.time_to_send(id, bytes.as_ref().map_or(0, Vec::len));
            self.note_transfer(
                dialler,
                (dialler.node, dialler.life, Some(dialler.ticket)),
                sending,
            );
            let delay = sending + self.crossings(1) + self.network.distance(id, dialler.node);
            let reply = Delivery::Reply { ticket: dialler.ticket, result: Ok(bytes) };
            self.schedule(delay, Action::Deliver(dialler.node, dialler.life, reply));
        }
        self.deliver_after_hops(2, listener, Delivery::Closed(ticket));
    }

    pub(super) fn reply(&mut self, dialler: StreamEnd, result: Result<Option<Vec<u8>>, Cause>) {
        self.deliver_after_hops(1, dialler, Delivery::Reply { ticket: dialler.ticket, result });
    }

    fn time_to_send(&mut self, sender: NodeId, len: usize) -> Duration {
        let (rate, now) = (self.network.bandwidth, self.clock());
        self.hosts[sender.0].uplink.send_message(rate, now, len)
    }

    /// Does what the real driver does for a message that takes `span` to send: it gives the dial
    /// that much longer, and keeps telling the receiver that the message is arriving.
    fn note_transfer(
        &mut self,
        dialler: StreamEnd,
        (receiver, life, dial): (NodeId, u32, Option<Ticket>),
        span: Duration,
    ) {
        let reports = (0..).map(|second| SLOW_AFTER + Duration::from_secs(second));
        for delay in reports.take_while(|delay| *delay < span) {
            self.schedule(delay, Action::Deliver(receiver, life, Delivery::SlowArrival(dial)));
        }
        let is_same_life: bool = self.hosts[dialler.node.0].life == dialler.life;
        if let Some(process) =
            self.process(dialler.node).filter(|_| is_same_life && span > SLOW_AFTER)
        {
            process.streams.extend_dial(dialler.ticket, span);
        }
    }

    fn count_stream_bytes(&mut self, sender: &Node, bytes: &[u8]) {
        sender.counters.add(Counter::StreamBytesSent, bytes.len());
        self.network.traffic.count(Protocol::Tcp, self.clock(), bytes);
    }

    pub(super) fn signal(&mut self, from: StreamEnd, node: &Node, signal: Signal) {
        self.network.traffic.signals += 1;
        self.count_stream_bytes(node, &[signal.to_byte()]);
        trace::bytes(self.elapsed(), "signal", node, None, &[signal.to_byte()]);
        self.send_on_link(from, LinkEvent::Signal(signal));
    }

    /// Closes those of a host's links that `which` picks, given whether the host accepted them. Both
    /// ends see an orderly close, if they still run and the host is still there.
    pub(in crate::sim) fn close_links(&mut self, host: NodeId, which: impl Fn(bool) -> bool) {
        for (end, _) in
            self.links.ends_at(host).into_iter().filter(|(_, accepted)| which(*accepted))
        {
            if self.hosts[host.0].vanished {
                self.links.close(end);
            } else {
                self.send_on_link(end, LinkEvent::Closed);
                self.deliver_after_hops(0, end, Delivery::Link(end.ticket, LinkEvent::Closed));
            }
        }
    }

    /// Makes a host's links stop working, without a word to either end.
    pub(in crate::sim) fn cut_links(&mut self, host: NodeId) {
        self.links.ends_at(host).into_iter().for_each(|(end, _)| self.links.cut(end));
    }

    fn send_on_link(&mut self, from: StreamEnd, event: LinkEvent) {
        if let Some(to) = self.links.route(from, self.clock(), self.network.idle_timeout) {
            let delay = self.network.distance(from.node, to.node) + self.crossings(1);
            self.schedule(delay, Action::Segment(Segment { from, to, event, retries: 0 }));
        }
        if is_last(event) {
            self.links.close(from);
        }
    }

    pub(super) fn on_segment(&mut self, segment: Segment) {
        let Segment { from, to, event, retries } = segment;
        let is_lost = self.hosts[to.node.0].vanished
            || self.network.is_blocked(from.node, to.node, Protocol::Tcp)
            || self.network.loses_packet(&mut self.rng, from.node);
        if self.network.resets_tcp(from.node, to.node) || !(is_lost || self.links.is_open(to)) {
            self.links.close(from);
            self.deliver_after_hops(1, from, Delivery::Link(from.ticket, LinkEvent::Broken));
        } else if retries > 0 && self.hosts[from.node.0].vanished {
            // No kernel is left to send it again.
        } else if !is_lost {
            if is_last(event) {
                self.links.close(to);
            }
            self.deliver(to.node, Delivery::Link(to.ticket, event));
        } else if retries < MAX_RETRIES {
            let again = Segment { retries: retries + 1, ..segment };
            self.schedule(FIRST_RETRY * (1 << retries), Action::Segment(again));
        }
    }
}

fn is_last(event: LinkEvent) -> bool {
    !matches!(event, LinkEvent::Signal(Signal::Heartbeat(_)))
}
