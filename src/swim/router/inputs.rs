//! The driver's side of [`Swim`]: routes timeouts, datagrams, streams and delegates' answers.

use std::fmt::Display;
use std::net::SocketAddr;
use std::time::Duration;

use super::{HOUSEKEEPING_INTERVAL, Swim, screen};
use crate::delegate::{Channel, Peer};
use crate::error::Cause;
use crate::event::Event;
use crate::member::{Member, NodeName};
use crate::stats::Counter;
use crate::swim::direct::messages;
use crate::swim::failure::detector::{ProbePing, ProbeStep, ReplyRoutes};
use crate::swim::io::{
    Answer, Contact, Datagrams, DialOwner, Notice, Outcome, Output, ReplyMemory, Ticket,
};
use crate::swim::membership::ClaimPolicy;
use crate::swim::{Ctx, LinkEvent};
use crate::time::Time;
use crate::wire::{Claim, Frame, Message, Packet, Ping, Segment, State, StreamMessage, WireError};

const NO_TURN: &str = "this node never dialled, since too many of its streams stayed open";

impl Swim {
    /// Runs `input` at the driver's time `now`, which never goes back. Every change goes through
    /// here, so that new gossip leaves at once and the deadline stays true.
    pub(crate) fn at<R>(&mut self, now: Time, input: impl FnOnce(&mut Swim) -> R) -> R {
        self.advance_clock(now);
        let result = input(self);
        self.poll_goodbye();
        self.requests.flush(ctx!(self));
        self.spread.flush(ctx!(self));
        self.out.open_dials();
        self.update_deadline();
        result
    }

    fn advance_clock(&mut self, now: Time) {
        let pause = self.env.advance(now, self.deadline);
        self.out.set_time(self.env.now());
        if let Some(pause) = pause {
            self.out.warn(
                Counter::Pauses,
                format_args!("this node was paused or starved for {pause:.1?}"),
            );
            self.detector.prober.on_pause();
            self.members.on_pause(&self.env, pause);
        }
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due, on the driver's clock.
    pub(crate) fn poll_timeout(&self) -> Time {
        self.env.driver_time(self.deadline)
    }

    /// Does whatever is due. Calling it early is harmless.
    pub(crate) fn handle_timeout(&mut self) {
        self.poll_refutation();
        self.poll_exclusion();
        while let Some(dial) = self.out.dials.first_overdue(self.env.now()) {
            self.handle_reply(dial, Err(Cause::Io(NO_TURN.to_owned())), None);
        }
        self.align_tickers();
        let network = self.detector.prober.network_quality(&self.env);
        while let Some(step) = self.watch.poll(ctx!(self), network) {
            self.on_watch_step(Some(step));
        }
        self.poll_probe_ticker();
        while let Some(found) = self.detector.poll_pings(ctx!(self)) {
            self.on_ping_result(found);
        }
        while let Some(applied) = self.members.poll_suspicions(&self.env, &mut self.out) {
            self.on_applied(applied);
        }
        self.spread.poll(ctx!(self), network);
        self.sync.poll_push_pull(ctx!(self));
        self.admission.expire(ctx!(self));
        self.poll_exchanges();
        self.poll_discovery();
        self.messenger.poll(ctx!(self));
        self.requests.poll(ctx!(self));
        while let Some((ticket, ())) = self.sleepers.pop_due(self.env.now()) {
            self.out.finish(ticket, Ok(Outcome::Slept));
        }
        self.poll_drain();
        self.poll_housekeeping();
    }

    /// Has the other tickers run with a probe, so that an idle node wakes once for all of them.
    fn align_tickers(&mut self) {
        if self.detector.prober.is_round_due(&self.env) {
            self.watch.beat_now(&self.env);
            if self.env.config.probe_interval >= HOUSEKEEPING_INTERVAL {
                let now: Time = self.env.now();
                let is_near: bool = self.next_housekeeping - now <= HOUSEKEEPING_INTERVAL / 2;
                self.next_housekeeping = if is_near { now } else { now + HOUSEKEEPING_INTERVAL };
            }
        }
    }

    fn poll_exclusion(&mut self) {
        if let Some(applied) = self.members.poll_rival(&self.env) {
            self.on_applied(applied);
        }
        self.listing_check.poll(ctx!(self));
        if let Some(unreachable) = self.reachability.poll(ctx!(self)) {
            self.set_unreachable(unreachable);
        }
    }

    fn on_pinged(&mut self, name: &str) {
        self.listing_check.on_pinged(&self.env);
        if self.reachability.on_pinged(&self.env, name) {
            self.set_unreachable(false);
        }
    }

    fn poll_probe_ticker(&mut self) {
        while let Some(step) = self.detector.prober.poll(ctx!(self)) {
            match step {
                ProbeStep::RoundDue => {
                    if let Some(target) = self.members.next_to_probe(&mut self.env.rng) {
                        let ping = self.detector.prober.start_round(ctx!(self), target);
                        self.send_with_gossip(&ping);
                    }
                }
                ProbeStep::Send(pings) => pings.iter().for_each(|ping| self.send_with_gossip(ping)),
                ProbeStep::Found(finding) => self.on_finding(finding),
            }
        }
    }

    fn send_with_gossip(&mut self, ping: &ProbePing) {
        let mut datagram = ping.write(&self.env, &mut self.out, &self.members);
        self.spread.fill_probe(&mut self.env, &self.members, &mut datagram);
        datagram.send();
    }

    fn poll_exchanges(&mut self) {
        while let Some(step) = self.sync.poll_questions(ctx!(self)) {
            self.on_sync_step(Some(step));
        }
        while let Some(step) = self.sync.poll_turns(ctx!(self)) {
            self.on_sync_step(Some(step));
        }
        let step = self.sync.poll_slice(ctx!(self));
        self.on_sync_step(step);
        self.sync.poll_repair(ctx!(self));
    }

    fn poll_discovery(&mut self) {
        while let Some(steps) = self.discovery.poll_seeds(ctx!(self)) {
            self.on_discovery_steps(steps);
        }
        while let Some(steps) = self.discovery.poll_joins(ctx!(self)) {
            self.on_discovery_steps(steps);
        }
        let steps = self.discovery.poll_reconnect(ctx!(self));
        self.on_discovery_steps(steps);
    }

    fn poll_housekeeping(&mut self) {
        if self.env.now() < self.next_housekeeping {
            return;
        }
        self.next_housekeeping = self.env.now() + HOUSEKEEPING_INTERVAL;
        self.members.expire(&self.env);
        self.listing_check.report(ctx!(self));
        self.spread.on_tick(ctx!(self));
        self.requests.responder.expire(&self.env);
        self.out.notify_all(|_| Notice::Tick);
    }

    /// Whether `from` is within `allowed_networks`. If not, that is counted and logged.
    pub(crate) fn admits_source(&mut self, from: SocketAddr) -> bool {
        self.out.vet_address(&self.env, from)
    }

    pub(crate) fn handle_packet(
        &mut self,
        from: SocketAddr,
        packet: Result<&Packet<'_>, &WireError>,
    ) {
        let Some((packet, contact)) = screen::packet(&self.env, &mut self.out, from, packet) else {
            return;
        };
        self.members.on_traffic(&self.env);
        // Claims go first, so that the ack to a ping can carry the refutation of an accusation.
        let subtree: Option<Segment> = packet.subtree();
        let mut has_taken_subtree: bool = self.handle_claims(from, packet, subtree);
        let accused = packet.accusation_of(self.members.local());
        let (sender, back) = (packet.sender, contact.reply_route(""));
        if let Some(peer) = sender {
            self.spread.tree.on_wants(ctx!(self), peer, &packet.messages);
        }
        for message in &packet.messages {
            match *message {
                Message::Ping(ping) => self.handle_ping(contact, &ping, packet, accused.is_some()),
                Message::ShortPing { seq, from, .. } => {
                    let name: NodeName = self.env.name().clone();
                    let ping = Ping { seq, node: &name, source_addr: None, source_node: from };
                    self.handle_ping(contact, &ping, packet, accused.is_some());
                }
                Message::IndirectPing { ping, target, nack } => {
                    self.detector.on_indirect_ping(ctx!(self), contact, &ping, target, nack);
                }
                Message::Ack { seq, .. } | Message::ShortAck(seq) => {
                    self.members.answer_accusation(&mut self.out, back, accused);
                    let finding = self.detector.on_ack(ctx!(self), contact, seq, packet);
                    self.on_ping_result(finding);
                }
                Message::Nack { seq } => self.detector.prober.on_nack(seq),
                Message::Witness { seq, node } => {
                    self.detector.on_witness_request(ctx!(self), back, seq, node)
                }
                Message::Heartbeat { .. }
                | Message::CrashQuery { .. }
                | Message::HostQuery { .. }
                | Message::Testimony { .. } => {
                    let step = self.watch.on_message(ctx!(self), back, *message);
                    self.on_watch_step(step);
                }
                Message::User { channel, payload } => {
                    messages::deliver_datagram(&mut self.out, (from, sender), channel, payload);
                }
                Message::Broadcast(it) => self.spread.on_gossiped_broadcast(ctx!(self), it),
                Message::Batch(batch) => {
                    has_taken_subtree = self.spread.tree.on_batch(ctx!(self), &batch, subtree);
                }
                Message::ReceiptAsked(number) if has_taken_subtree => {
                    self.out.send(back, &Message::Receipt(number));
                }
                Message::Receipt(number) => self.spread.tree.on_receipt(&self.env, number),
                Message::Advert { series, end } => {
                    self.spread.tree.on_advert(&self.env, sender, (series, end))
                }
                Message::Request(head, payload) => {
                    let from = (contact, sender.unwrap_or_default());
                    self.requests.on_datagram_request(ctx!(self), from, head, payload);
                }
                Message::Response(head, payload) => {
                    self.requests.on_datagram_response(ctx!(self), head, payload)
                }
                Message::Claim(_)
                | Message::AckPayload(..)
                | Message::Digest(_)
                | Message::FormerAddr(_)
                | Message::Generation(..)
                | Message::Subtree(_)
                | Message::ReceiptAsked(_)
                | Message::Want { .. }
                | Message::LogDigest(_) => {}
            }
        }
    }

    /// Returns whether a claim was passed on to the `subtree`.
    fn handle_claims(
        &mut self,
        from: SocketAddr,
        packet: &Packet<'_>,
        subtree: Option<Segment>,
    ) -> bool {
        let (mut candidates, mut is_passed_on): (Vec<Member>, bool) = (Vec::new(), false);
        for claim in packet.claims() {
            if let Claim::Alive(_, profile) = claim
                && !self.members.is_routable(&mut self.out, from, &profile)
            {
                continue;
            }
            if let Some(segment) = subtree {
                is_passed_on |= self.spread.tree.on_tree_claim(ctx!(self), claim, segment);
            }
            let applied =
                self.members.apply_gossip(&self.env, &mut self.out, claim, &mut candidates);
            self.on_applied(applied);
        }
        if !candidates.is_empty() {
            self.admission.ask(ctx!(self), candidates);
        }
        is_passed_on
    }

    fn handle_ping(
        &mut self,
        contact: Contact,
        ping: &Ping<'_>,
        packet: &Packet<'_>,
        accused: bool,
    ) {
        self.spread.tree.on_digest(ctx!(self), (ping.source_node, packet.log_digest()));
        match self.detector.own_ping_target(&self.members, ping) {
            Some(addr) => self.members.on_own_ping(addr),
            None => self.on_pinged(ping.node),
        }
        // Only a probe names its sender and leaves the address out, and only members are probed.
        if contact.runs_swimlist && ping.source_addr.is_none() && !ping.source_node.is_empty() {
            self.listing_check.on_proof(&self.env, &self.members);
        }
        let Swim { env, out, members, detector, spread, .. } = self;
        let Some(ReplyRoutes { main: route, copy }) =
            ReplyRoutes::of(&mut Ctx { env, out, members }, contact, ping)
        else {
            return;
        };
        if let Some(copy) = copy {
            detector.write_ack(env, out, members, copy, (contact, ping), accused).send();
        }
        let mut datagram = detector.write_ack(env, out, members, route, (contact, ping), accused);
        spread.gossip.fill(env, members, &mut datagram);
        datagram.send();
        // A Go node's ping has no digest, so there is nothing to learn from it.
        if contact.runs_swimlist && !ping.source_node.is_empty() {
            self.on_contact(ping.source_node, Contact { addr: route.addr, ..contact });
        }
    }

    /// A peer has sent a request on a stream, or bytes that are not one. [`Output::Respond`]
    /// follows with the returned ticket, and the driver then calls
    /// [`handle_closed`](Self::handle_closed).
    pub(crate) fn handle_request(
        &mut self,
        from: SocketAddr,
        request: Result<Frame, WireError>,
    ) -> Ticket {
        let Swim { env, out, members, inbox, drain, .. } = self;
        let ticket = env.next_ticket();
        let frame = match screen::request(env, out, from, request) {
            Ok(frame) => frame,
            Err(answer) => {
                out.respond(ticket, answer.map(|answer| members.frame(env, "", answer)));
                return ticket;
            }
        };
        members.on_traffic(env);
        let peer = Peer { addr: from, name: frame.header.as_ref().map(|it| it.sender.clone()) };
        let answer = match frame.message {
            StreamMessage::PushPull { .. } | StreamMessage::Pull { .. } => {
                let step = self.sync.on_request(ctx!(self), ticket, peer, frame);
                self.on_sync_step(step);
                return ticket;
            }
            StreamMessage::Ping { seq, node } => {
                self.on_pinged(&node);
                Some(StreamMessage::Ack { seq })
            }
            StreamMessage::Forget(forgotten) => {
                self.apply_forget(&forgotten, peer.name().unwrap_or_default());
                Some(StreamMessage::Delta(State::default()))
            }
            StreamMessage::User { channel, payload, sender_retries } => {
                let accepted = drain.ensure_open(out, channel).and_then(|()| {
                    inbox.accept(
                        &mut Ctx { env, out, members },
                        peer,
                        channel,
                        payload,
                        sender_retries,
                    )
                });
                messages::receipt(out, from, accepted, frame.header.is_some(), sender_retries)
            }
            StreamMessage::Watch { addr, interval } => {
                let subject = (peer.name().unwrap_or_default(), addr);
                Some(self.watch.on_request(ctx!(self), ticket, subject, interval))
            }
            StreamMessage::Fetch(fetch) => {
                let supply = self.spread.tree.on_fetch(ctx!(self), peer.name(), &fetch);
                Some(StreamMessage::Supply(supply))
            }
            StreamMessage::Handoff(handoff, absent) => {
                for member in absent {
                    if members.remember_as_failed(env, out, member.record, member.incarnation) {
                        self.discovery.retry_soon(env);
                    }
                }
                Some(StreamMessage::Supply(self.spread.tree.on_handoff(ctx!(self), &handoff)))
            }
            StreamMessage::Request(head, payload) => {
                self.requests.on_stream_request(ctx!(self), (ticket, peer), head, payload);
                return ticket;
            }
            StreamMessage::Ack { .. }
            | StreamMessage::Response(..)
            | StreamMessage::Supply(_)
            | StreamMessage::Error { .. }
            | StreamMessage::Delta(_)
            | StreamMessage::Watching => {
                out.warn(
                    Counter::Malformed,
                    format_args!("dropped a stream from {from}: not a request"),
                );
                None
            }
        };
        self.out.respond(ticket, answer.map(|answer| self.members.frame(&self.env, "", answer)));
        ticket
    }

    /// The stream of a request has closed.
    pub(crate) fn handle_closed(&mut self, ticket: Ticket) {
        self.sync.on_closed(ticket);
    }

    /// A TCP ping's connection has been accepted, perhaps only by the peer's kernel.
    pub(crate) fn handle_connected(&mut self, ticket: Ticket) {
        if let Some(DialOwner::Detector(seq)) = self.out.dials.owner_of(ticket) {
            let finding = self.detector.on_connected(ctx!(self), seq);
            self.on_ping_result(finding);
        }
    }

    /// A long message is arriving slowly: the reply to `dial`, or else a peer's request. The driver
    /// repeats this at least once a second while its bytes keep coming.
    pub(crate) fn handle_slow_arrival(&mut self, dial: Option<Ticket>) {
        match dial {
            Some(dial) => self.sync.on_slow_reply(ctx!(self), dial),
            None => self.inbox.on_slow_arrival(&self.env),
        }
    }

    /// Handles an event on a link. Events on a link that the protocol has closed are ignored.
    pub(crate) fn handle_link(&mut self, ticket: Ticket, event: LinkEvent) {
        let round_trip = self.detector.prober.round_trip_bound(&self.env.config);
        let step = self.watch.on_link_event(ctx!(self), (ticket, event), round_trip);
        self.on_watch_step(step);
    }

    /// A dial is over. `Ok(None)` means that the peer read it and closed without an answer.
    pub(crate) fn handle_reply(
        &mut self,
        ticket: Ticket,
        result: Result<Option<Frame>, Cause>,
        memory: ReplyMemory,
    ) {
        let Some(reply) = self.out.dials.end(ticket, result, memory) else { return };
        self.checkups.on_any_reply(ctx!(self), &reply);
        self.members.on_any_reply(&self.env, &reply);
        self.listing_check.on_any_reply(&self.env, &self.members, &reply);
        let step = self.discovery.on_any_reply(&self.env, &reply);
        self.on_discovery_steps(step);
        match reply.owner {
            DialOwner::Detector(seq) => {
                let finding = self.detector.on_reply(ctx!(self), seq, reply);
                self.on_ping_result(finding);
            }
            DialOwner::Sync => {
                let step = self.sync.on_reply(ctx!(self), reply);
                self.on_sync_step(step);
            }
            DialOwner::Watch => self.watch.watchers.on_reply(ctx!(self), reply),
            DialOwner::Tree => self.spread.tree.on_reply(ctx!(self), reply),
            DialOwner::Messenger => self.messenger.on_reply(ctx!(self), reply),
            DialOwner::Asker(request) => self.requests.asker.on_reply(ctx!(self), request, reply),
            DialOwner::Checkup => {
                let step = self.checkups.on_reply(ctx!(self), reply);
                self.on_checkup_steps(step);
            }
            DialOwner::ListingCheck => self.listing_check.on_reply(ctx!(self), reply),
            DialOwner::Forget(call) => self.forgetting.on_reply(ctx!(self), call, reply),
        }
    }

    pub(crate) fn handle_resolved(
        &mut self,
        lookup: Ticket,
        result: Result<Vec<SocketAddr>, String>,
    ) {
        let steps = self.discovery.on_resolved(ctx!(self), lookup, result);
        self.on_discovery_steps(steps);
    }

    /// Whether the work behind a question for the delegates still waits for the answer.
    pub(crate) fn awaits_answer(&self, question: Ticket) -> bool {
        self.admission.awaits(question) || self.sync.awaits(question) || self.drain.awaits(question)
    }

    pub(crate) fn handle_answer(&mut self, question: Ticket, answer: Answer) {
        let Swim { env, out, members, sync, admission, drain, .. } = self;
        if let Answer::HandedOver(handover) = answer {
            return drain.on_answer(env, question, handover);
        }
        if sync.awaits(question) {
            let step = sync.on_answer(&mut Ctx { env, out, members }, question, answer);
            return self.on_sync_step(step);
        }
        for member in admission.on_answer(out, question, answer) {
            let applied =
                self.members.apply_alive(&self.env, &mut self.out, member, ClaimPolicy::FRESH);
            self.on_applied(applied);
        }
    }

    /// The delegate on `channel` has handled a [`Notice::Reliable`] of `len` bytes.
    pub(crate) fn handle_delivered(&mut self, channel: Channel, len: usize, took: Duration) {
        self.inbox.on_handled(channel, len, took);
    }

    /// The delegate on `channel` has handled a [`Notice::Broadcasts`].
    pub(crate) fn handle_broadcasts_done(&mut self, channel: Channel) {
        self.spread.tree.on_handled(&mut self.out, channel);
    }

    /// The transport had no room for a datagram to `to`.
    pub(crate) fn handle_congestion(&mut self, to: SocketAddr) {
        self.spread.tree.on_congestion(&self.env);
        self.out.warn(
            Counter::QueueDrops,
            format_args!("cannot send to {to}: the send buffer is full"),
        );
    }

    /// Logs, at a limited rate, a fault that `counter` has already counted.
    pub(crate) fn log(&mut self, counter: Counter, text: impl Display) {
        self.out.log(counter, text);
    }

    /// Counts a fault in the driver, and logs it at a limited rate.
    pub(crate) fn warn(&mut self, counter: Counter, text: impl Display) {
        self.out.warn(counter, text);
    }

    /// The transport's handshake with a peer has failed, for the reason in `text`.
    pub(crate) fn handle_failed_handshake(&mut self, text: &str) {
        self.checkups.on_failed_handshake(ctx!(self), text);
    }

    /// The transport has checked its own credentials, and found `fault` or none.
    pub(crate) fn handle_credentials(&mut self, fault: Option<&str>) {
        self.members.set_bad_certificate(fault.is_some());
        self.checkups.on_credentials(&mut self.out, fault);
    }

    /// The transport's own credentials run out after this time.
    #[cfg(feature = "tls-no-provider")]
    pub(crate) fn handle_credentials_left(&mut self, left: Duration) {
        self.checkups.set_credentials_left(&self.env, left);
    }

    /// Hands a notice to the delegate on `channel`, if there is one.
    pub(crate) fn notify(&mut self, channel: Channel, notice: Notice) {
        self.out.notify(channel, notice);
    }

    pub(crate) fn has_work(&self) -> bool {
        self.out.has_work()
    }

    /// Swaps the waiting datagrams into `into`, whose old contents are dropped.
    pub(crate) fn take_datagrams(&mut self, into: &mut Datagrams) {
        self.out.take_datagrams(into);
    }

    pub(crate) fn take_outputs(&mut self) -> Vec<Output> {
        self.out.take_outputs()
    }

    pub(crate) fn take_events(&mut self) -> Vec<Event> {
        self.out.take_events()
    }

    /// The live members whose records have been corrected without an event, as they are now.
    pub(crate) fn take_corrected(&mut self) -> Vec<Member> {
        let names = self.out.take_corrected().into_iter();
        names.filter_map(|name| Some(self.members.table().get(&name)?.member())).collect()
    }
}
