//! Failure detection: finds out whether nodes answer, and answers their pings in turn.
//!
//! The [`probe`] ticker checks each member in turn. One-off [`pings`] answer particular questions,
//! for other components or for other nodes. The detector changes no member: it reports
//! [`Finding`]s.

mod awareness;
mod finding;
mod pings;
mod probe;
mod reply;
mod tcp;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::net::SocketAddr;

use bytes::Bytes;

pub(crate) use finding::{Finding, PathTest, PingPurpose};
pub(crate) use probe::{ProbePing, ProbeStep, call_witnesses};
pub(crate) use reply::ReplyRoutes;

use self::pings::{OneOffPing, OneOffPings};
use self::probe::Prober;
use crate::config::Config;
use crate::delegate::Channel;
use crate::error::{Cause, Error};
use crate::member::{Record, ZoneName};
use crate::swim::Ctx;
use crate::swim::io::{Contact, Datagram, DialReply, Env, Outbox, Route};
use crate::swim::membership::{Evidence, Membership};
use crate::time::Time;
use crate::wire::{Frame, Header, Message, Packet, Ping, SeqNo, StreamMessage};

/// The probe round and the one-off pings that await an ack, which is matched by sequence number.
#[derive(Debug)]
pub(crate) struct Detector {
    /// An input that concerns only the probes goes straight to it.
    pub(crate) prober: Prober,
    one_offs: OneOffPings,
    /// The payload that each delegate attaches to this node's acks. Empty ones are not stored.
    ack_payloads: BTreeMap<Channel, Bytes>,
}

impl Detector {
    pub(crate) fn new(config: &Config, first_round: Time) -> Detector {
        Detector {
            prober: Prober::new(config, first_round),
            one_offs: OneOffPings::default(),
            ack_payloads: BTreeMap::new(),
        }
    }

    pub(crate) fn next_due(&self) -> Time {
        self.prober.next_due().min(self.one_offs.next_due())
    }

    /// If an incoming ping is one that this node sent to its own name, the address that it went to.
    pub(crate) fn own_ping_target(
        &self,
        members: &Membership,
        ping: &Ping<'_>,
    ) -> Option<SocketAddr> {
        ping.source_addr
            .filter(|source| ping.source_node == ping.node && *source == members.local().addr())?;
        self.one_offs
            .target_of(ping.seq)
            .filter(|target| target.name() == ping.node)
            .map(Record::addr)
    }

    pub(crate) fn set_ack_payload(
        &mut self,
        out: &Outbox,
        channel: Channel,
        payload: &[u8],
    ) -> Result<(), Error> {
        const ACK_FIELDS: usize = 24;
        const ITEM_FIELDS: usize = 8;
        if payload.is_empty() {
            self.ack_payloads.remove(&channel);
            return Ok(());
        }
        let others = self.ack_payloads.iter().filter(|(other, _)| **other != channel);
        let taken: usize = others.map(|(_, payload)| ITEM_FIELDS + payload.len()).sum();
        let room: usize = out.max_message_len().saturating_sub(ACK_FIELDS + taken);
        Error::check_len("an ack payload", payload.len(), room)?;
        self.ack_payloads.insert(channel, Bytes::copy_from_slice(payload));
        Ok(())
    }

    /// Fails if too many pings are open to accept another from the user.
    pub(crate) fn ensure_room(&self) -> Result<(), Error> {
        self.one_offs.ensure_room()
    }

    /// Starts a one-off ping, or queues it if it is paced.
    pub(crate) fn ping(&mut self, ctx: &mut Ctx<'_>, target: Record, purpose: PingPurpose) {
        match self.one_offs.add(ctx.out, ctx.members, OneOffPing::new(target, purpose)) {
            Some(ping) => self.open(ctx, ping),
            None => self.open_waiting(ctx),
        }
    }

    /// Opens the waiting pings that there is room for. Call it after acting on a [`Finding`], which
    /// may have made some of them unnecessary.
    pub(crate) fn open_waiting(&mut self, ctx: &mut Ctx<'_>) {
        while let Some(ping) = self.one_offs.next_to_open(ctx.members) {
            self.open(ctx, ping);
        }
    }

    fn open(&mut self, ctx: &mut Ctx<'_>, mut ping: OneOffPing) {
        let mut seq = ctx.env.next_seq();
        while self.one_offs.is_open(seq) || self.prober.awaits(seq) {
            seq = ctx.env.next_seq();
        }
        ping.started = ctx.env.now();
        self.attempt(ctx, seq, ping);
    }

    fn attempt(&mut self, ctx: &mut Ctx<'_>, seq: SeqNo, mut ping: OneOffPing) {
        let attempts = ping.purpose.attempts(&ctx.env.config);
        ping.send(ctx, seq);
        if attempts.tcp_with.contains(&ping.attempts_made) {
            let timeout = (ping.started + attempts.span) - ctx.env.now();
            tcp::ping(ctx, &ping.target, seq, timeout);
        }
        ping.attempts_made += 1;
        self.one_offs.await_ack(seq, ctx.env.now() + attempts.span / attempts.count, ping);
    }

    /// Repeats the one-off pings that are due, up to the first that has run out of attempts. Call
    /// it until it returns `None`.
    pub(crate) fn poll_pings(&mut self, ctx: &mut Ctx<'_>) -> Option<Option<Finding>> {
        while let Some(repeat) = self.one_offs.pop_deferred(ctx.env.now()) {
            self.ping(ctx, repeat.target, repeat.purpose);
        }
        loop {
            let (seq, ping) = self.one_offs.pop_due(ctx.env.now())?;
            if ping.attempts_made >= ping.purpose.attempts(&ctx.env.config).count {
                self.one_offs.release(&ping);
                return Some(ping.end(ctx, None));
            }
            self.attempt(ctx, seq, ping);
        }
    }

    /// Starts the datagram that answers a ping. With `accused`, the ping's datagram said that this
    /// node is suspect or gone, and the ack carries our answer to that.
    pub(crate) fn write_ack<'a>(
        &self,
        env: &Env,
        out: &'a mut Outbox,
        members: &Membership,
        route: Route,
        (contact, ping): (Contact, &Ping<'_>),
        accused: bool,
    ) -> Datagram<'a> {
        let mut datagram = out.datagram(route);
        let payload: &[u8] = self.ack_payloads.get(&Channel::SHARED).map_or(&[], |payload| payload);
        if contact.is_short && payload.is_empty() {
            datagram.push(&Message::ShortAck(ping.seq));
        } else {
            datagram.push(&Message::Ack { seq: ping.seq, payload });
        }
        let is_implied: bool = contact.is_short && contact.digest == Some(members.digest());
        if datagram.is_extended() && !is_implied {
            datagram.push(&Message::Digest(members.digest()));
        }
        members.append_identity(&mut datagram, ping, contact);
        if let Some(local) = members.announcement().filter(|_| accused) {
            datagram.push_claim(local);
        }
        if !env.is_own_name(ping.source_node) {
            members.append_accusation(env, &mut datagram, ping.source_node);
        }
        for (channel, payload) in self.ack_payloads.iter().filter(|(it, _)| **it != Channel::SHARED)
        {
            datagram.push(&Message::AckPayload(*channel, payload));
        }
        datagram
    }

    /// Another node asks us, as its helper, to ping a node at `target`.
    pub(crate) fn on_indirect_ping(
        &mut self,
        ctx: &mut Ctx<'_>,
        from: Contact,
        ping: &Ping<'_>,
        target: SocketAddr,
        nack: bool,
    ) {
        let Some(ReplyRoutes { main: requester, .. }) = ReplyRoutes::of(ctx, from, ping) else {
            return;
        };
        let target = ctx.members.with_default_port(target);
        if ctx.out.vet_address(ctx.env, target) {
            let purpose = PingPurpose::Relay { requester, seq: ping.seq, nack };
            self.ping(ctx, Record::bare(ping.node, target), purpose);
        }
    }

    /// Another node asks us to check the member `name` for ourselves.
    pub(crate) fn on_witness_request(
        &mut self,
        ctx: &mut Ctx<'_>,
        requester: Route,
        seq: SeqNo,
        name: &str,
    ) {
        let Some(seen) = ctx.members.table().get(name).cloned() else {
            return ctx.members.tell_of_departure(ctx.out, Some(requester), name);
        };
        let target = seen.record.clone();
        self.ping(ctx, target, PingPurpose::Witness { requester, seq, seen });
    }

    pub(crate) fn on_ack(
        &mut self,
        ctx: &mut Ctx<'_>,
        contact: Contact,
        seq: SeqNo,
        packet: &Packet<'_>,
    ) -> Option<Finding> {
        if self.prober.awaits(seq) {
            return self.prober.on_ack(ctx, contact, packet);
        }
        self.one_offs.on_ack(&ctx.env.config, seq)?.end(ctx, Some((contact, packet.former_addrs())))
    }

    /// The target's host has accepted the connection of the TCP ping with this number.
    pub(crate) fn on_connected(&mut self, ctx: &mut Ctx<'_>, seq: SeqNo) -> Option<Finding> {
        self.on_host_answered(ctx, seq, Evidence::Paused)
    }

    fn on_host_answered(
        &mut self,
        ctx: &mut Ctx<'_>,
        seq: SeqNo,
        evidence: Evidence,
    ) -> Option<Finding> {
        self.prober.on_host_answered(seq);
        self.one_offs.on_evidence(seq, evidence)?.end(ctx, None)
    }

    /// The TCP ping with this number has ended.
    pub(crate) fn on_reply(
        &mut self,
        ctx: &mut Ctx<'_>,
        seq: SeqNo,
        reply: DialReply,
    ) -> Option<Finding> {
        let header: Option<Header> = match reply.result {
            Ok(Some(Frame { header, message })) if message == (StreamMessage::Ack { seq }) => {
                header
            }
            Ok(_) | Err(Cause::Refused | Cause::Closed) => {
                return self.on_host_answered(ctx, seq, Evidence::Rejected);
            }
            Err(_) => return None,
        };
        let contact = Contact {
            digest: header.as_ref().map(|header| header.digest),
            generation: header.as_ref().and_then(|header| header.generation),
            zone: header.as_ref().map_or(ZoneName::NONE, |header| header.zone),
            ..Contact::new(reply.peer.addr, header.is_some())
        };
        if !self.prober.awaits(seq) {
            return self.on_ack(ctx, contact, seq, &Packet::default());
        }
        self.prober.on_tcp_ack(seq);
        Some(Finding::Heard { name: reply.peer.name?, contact })
    }
}
