//! Collects what the components produce until the driver takes it.

use std::fmt::Display;
use std::mem;
use std::net::SocketAddr;
use std::sync::Arc;

use super::call_backlog::CallBacklog;
use super::delegate_calls::{DelegateCall, Notice, Question};
use super::dials::{Dial, Dials};
use super::env::Env;
use super::output::{Datagrams, Outcome, Output};
use super::route::Route;
use super::ticket::Ticket;
use crate::config::Config;
use crate::delegate::Channel;
use crate::error::Error;
use crate::event::Event;
use crate::member::{Member, MemberState, NodeName};
use crate::stats::{Counter, Counters};
use crate::time::Time;
use crate::util::Throttle;
use crate::wire::{
    Accusation, Claim, Dialect, Envelope, Frame, Hints, Message, PacketBuilder, Ping, SeqNo, Signal,
};

/// Datagrams, dials, events, delegate calls and warnings, each in the order that they were added.
#[derive(Debug)]
pub(crate) struct Outbox {
    local_name: NodeName,
    /// The channels that have a delegate.
    channels: Vec<Channel>,
    pub(crate) dials: Dials,
    pub(crate) backlog: CallBacklog,
    /// The buffers of the one [`Datagram`] that can be under construction.
    packet: PacketBuilder,
    datagrams: Datagrams,
    outputs: Vec<Output>,
    events: Vec<Event>,
    corrected: Vec<NodeName>,
    counters: Arc<Counters>,
    now: Time,
    /// Rate-limits the log lines of each kind of warning. The counters still count every one.
    throttles: [Throttle; Counter::COUNT],
}

impl Outbox {
    pub(crate) fn new(
        config: &Config,
        local_name: &str,
        channels: Vec<Channel>,
        counters: Arc<Counters>,
    ) -> Outbox {
        Outbox {
            local_name: local_name.into(),
            channels,
            packet: PacketBuilder::new(local_name, Envelope::packet_capacity(config)),
            dials: Dials::new(),
            backlog: CallBacklog::default(),
            datagrams: Datagrams::default(),
            outputs: Vec::new(),
            events: Vec::new(),
            corrected: Vec::new(),
            counters,
            now: Time::ZERO,
            throttles: [Throttle::default(); Counter::COUNT],
        }
    }

    /// Sets the current time, for the deadlines of dials and the rate limit on warnings.
    pub(crate) fn set_time(&mut self, now: Time) {
        self.now = now;
    }

    /// Starts an empty datagram.
    pub(crate) fn datagram(&mut self, route: Route) -> Datagram<'_> {
        self.packet.start(route.dialect, route.addressee);
        Datagram { outbox: self, route }
    }

    /// Sends one message in a datagram of its own.
    pub(crate) fn send(&mut self, route: Route, message: &Message<'_>) {
        let mut datagram = self.datagram(route);
        datagram.push(message);
        datagram.send();
    }

    /// Like [`send`](Self::send), for a message that may be over the packet size.
    pub(crate) fn send_unbounded(&mut self, route: Route, message: &Message<'_>) {
        let capacity: usize = self.packet.set_capacity(usize::MAX);
        self.send(route, message);
        self.packet.set_capacity(capacity);
    }

    /// Sends `member`'s state and incarnation as a claim, in a datagram of its own.
    pub(crate) fn send_claim(&mut self, route: Route, member: &Member) {
        let mut datagram = self.datagram(route);
        datagram.push_claim(member);
        datagram.send();
    }

    /// Fails while the driver is so far behind that datagrams are being dropped.
    pub(crate) fn ensure_datagram_room(&self) -> Result<(), Error> {
        if !self.datagrams.is_full() {
            return Ok(());
        }
        Err(Error::QueueFull { queue: "send buffer, in bytes,", limit: Datagrams::MAX_BYTES })
    }

    /// The maximum length of a delegate's message in one datagram.
    pub(crate) fn max_message_len(&self) -> usize {
        self.packet.max_payload()
    }

    /// The longest cluster-wide broadcast that one datagram carries.
    pub(crate) fn max_broadcast_len(&self) -> usize {
        self.packet.max_broadcast_payload()
    }

    /// Opens a stream and sends a request on it, as soon as the limit on open streams allows.
    pub(crate) fn dial(&mut self, dial: Dial) {
        if let Some(opened) = self.dials.add(dial, self.now) {
            self.open(opened);
        }
        self.open_dials();
    }

    /// Cancels a dial. Its owner gets no reply.
    pub(crate) fn hang_up(&mut self, ticket: Ticket) {
        self.outputs.extend(self.dials.hang_up(ticket));
    }

    /// Opens as many queued dials as the limits allow. Call it after every input.
    pub(crate) fn open_dials(&mut self) {
        while let Some(opened) = self.dials.open_next(self.now) {
            self.open(opened);
        }
    }

    fn open(&mut self, dial: Output) {
        self.count(Counter::StreamsOpened);
        self.push(dial);
    }

    /// Answers the request with this ticket, or closes its stream without an answer.
    pub(crate) fn respond(&mut self, ticket: Ticket, frame: Option<Frame>) {
        self.push(Output::Respond { ticket, frame });
    }

    pub(crate) fn signal(&mut self, ticket: Ticket, signal: Signal) {
        self.push(Output::Signal { ticket, signal });
    }

    /// Completes the public API call with this ticket.
    pub(crate) fn finish(&mut self, ticket: Ticket, result: Result<Outcome, Error>) {
        self.push(Output::Done { ticket, result });
    }

    pub(crate) fn push(&mut self, output: Output) {
        self.outputs.push(output);
    }

    pub(crate) fn publish(&mut self, event: Event) {
        self.events.push(event);
    }

    /// Notes that a member's extension version, generation or zone was learned late, which is no event.
    pub(crate) fn note_correction(&mut self, member: &str) {
        self.corrected.push(member.into());
    }

    /// The channels that have a delegate.
    pub(crate) fn channels(&self) -> &[Channel] {
        &self.channels
    }

    pub(crate) fn has_delegates(&self) -> bool {
        !self.channels.is_empty()
    }

    /// Hands a notice to the delegate on `channel`, if there is one.
    pub(crate) fn notify(&mut self, channel: Channel, notice: Notice) {
        if self.channels.contains(&channel) {
            self.call(channel, DelegateCall::Notify(notice));
        }
    }

    /// Asks the delegate on `channel`. If the question is dropped, no answer comes.
    pub(crate) fn ask(&mut self, channel: Channel, ticket: Ticket, question: Question) {
        self.call(channel, DelegateCall::Ask(ticket, question));
    }

    fn call(&mut self, channel: Channel, call: DelegateCall) {
        match self.backlog.admit(channel, call) {
            Some(call) => self.push(Output::Call(call)),
            None => {
                self.warn(Counter::DelegateDrops, "a delegate is too far behind; dropped a call")
            }
        }
    }

    /// Hands every delegate the notice that `notice` makes for its channel.
    pub(crate) fn notify_all(&mut self, notice: impl Fn(Channel) -> Notice) {
        for index in 0..self.channels.len() {
            let channel = self.channels[index];
            self.notify(channel, notice(channel));
        }
    }

    pub(crate) fn count(&self, counter: Counter) {
        self.counters.bump(counter);
    }

    pub(crate) fn count_many(&self, counter: Counter, amount: usize) {
        self.counters.add(counter, amount);
    }

    /// Counts a fault, and logs it unless the rate limit for its counter suppresses that.
    pub(crate) fn warn(&mut self, counter: Counter, text: impl Display) {
        self.count(counter);
        self.log(counter, text);
    }

    /// Like [`warn`](Self::warn), for something that has been counted already.
    pub(crate) fn log(&mut self, counter: Counter, text: impl Display) {
        if self.throttles[counter as usize].admit(self.now) {
            self.push(Output::Warn { counter, text: text.to_string() });
        }
    }

    /// Whether `addr` is within `allowed_networks`. If not, that is counted and logged.
    pub(crate) fn vet_address(&mut self, env: &Env, addr: SocketAddr) -> bool {
        let allowed = env.allows(addr);
        if !allowed {
            self.warn(
                Counter::NotAllowed,
                format_args!("ignored {addr}: it is outside allowed_networks"),
            );
        }
        allowed
    }

    /// Lets the next warning of this kind through, however recent the last was.
    pub(crate) fn allow_warning(&mut self, counter: Counter) {
        self.throttles[counter as usize] = Throttle::default();
    }

    pub(crate) fn has_work(&self) -> bool {
        !(self.datagrams.is_empty() && self.outputs.is_empty())
    }

    /// Swaps the waiting datagrams into `into`, whose old contents are dropped.
    pub(crate) fn take_datagrams(&mut self, into: &mut Datagrams) {
        into.clear();
        mem::swap(&mut self.datagrams, into);
    }

    pub(crate) fn take_outputs(&mut self) -> Vec<Output> {
        mem::take(&mut self.outputs)
    }

    pub(crate) fn take_corrected(&mut self) -> Vec<NodeName> {
        mem::take(&mut self.corrected)
    }

    pub(crate) fn take_events(&mut self) -> Vec<Event> {
        mem::take(&mut self.events)
    }
}

/// A datagram under construction. Dropping it sends nothing.
#[derive(Debug)]
#[must_use = "a datagram goes out only when `send` is called"]
pub(crate) struct Datagram<'a> {
    outbox: &'a mut Outbox,
    route: Route,
}

impl Datagram<'_> {
    /// Whether the receiver reads the messages that exist only in swimlist's extensions.
    pub(crate) fn is_extended(&self) -> bool {
        self.route.dialect == Dialect::Extended
    }

    /// About how many bytes it has so far.
    pub(crate) fn len(&self) -> usize {
        self.outbox.packet.len()
    }

    /// Adds a message. Returns false if it does not fit, or if the receiver could not read it.
    pub(crate) fn push(&mut self, message: &Message<'_>) -> bool {
        self.outbox.packet.push(message)
    }

    /// Adds `member`'s state and incarnation as a claim.
    pub(crate) fn push_claim(&mut self, member: &Member) -> bool {
        let Outbox { packet, local_name, .. } = self.outbox;
        let generation = member.generation().filter(|_| self.route.dialect != Dialect::Plain);
        let accusation = |from| Accusation { generation, ..Accusation::of(member, from) };
        let reporter = member.reported_by().unwrap_or(local_name);
        packet.push(&Message::Claim(match member.state {
            MemberState::Alive => Claim::Alive(member.incarnation, member.record.profile()),
            MemberState::Suspect => Claim::Suspect(accusation(reporter)),
            MemberState::Failed => Claim::Dead(accusation(reporter)),
            MemberState::Left => Claim::Dead(accusation(member.name())),
        }))
    }

    /// Builds a ping from `local` to the node named `target`, in the form that the receiver needs.
    pub(crate) fn make_ping<'p>(&self, seq: SeqNo, target: &'p str, local: &'p Member) -> Ping<'p> {
        // A swimlist node finds the address in its table, and leaving it out saves 30 bytes.
        let source_addr = (!self.is_extended()).then(|| local.addr());
        Ping { seq, node: target, source_addr, source_node: local.name() }
    }

    /// Queues the datagram for the driver, unless it is empty.
    pub(crate) fn send(self) {
        let compress = !self.is_extended();
        self.queue(compress);
    }

    /// Like [`send`](Self::send), but padded to the maximum packet size, to test the path's MTU.
    pub(crate) fn send_at_full_size(self) {
        self.outbox.packet.pad();
        self.queue(false);
    }

    fn queue(self, compress: bool) {
        let hints = Hints { checksum: self.route.checksum, compress };
        let outbox = self.outbox;
        if outbox.packet.is_empty() {
            return;
        }
        if outbox.datagrams.is_full() {
            return outbox.warn(Counter::QueueDrops, "the transport is behind; dropped a packet");
        }
        outbox.datagrams.push(self.route.addr, hints, &outbox.packet);
    }
}
