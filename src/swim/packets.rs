//! Acts on incoming datagrams.

use std::net::SocketAddr;

use super::Swim;
use super::check::Purpose;
use super::send::Route;
use crate::member::{Member, Record, Versions, canonical};
use crate::stats::Counter;
use crate::wire::{Claim, Dialect, Digest, Message, NameTag, Packet, Ping, SeqNo, WireError};

/// What a datagram or a stream shows about its sender, besides its messages.
#[derive(Clone, Copy, Debug)]
pub(super) struct Origin {
    pub(super) addr: SocketAddr,
    pub(super) runs_swimlist: bool,
    pub(super) digest: Option<Digest>,
}

impl Swim {
    /// Whether to look at traffic from `from` at all.
    pub(crate) fn admits_source(&mut self, from: SocketAddr) -> bool {
        let allowed = self.allow_list.allows(from.ip());
        if !allowed {
            self.warn(
                Counter::NotAllowed,
                format_args!("dropped traffic from {from}: not allowed"),
            );
        }
        allowed
    }

    /// Whether traffic with this tag is ours. If not, we have the address of some former member,
    /// perhaps of another cluster, and acting on it could merge the two.
    pub(super) fn is_addressee(&mut self, from: SocketAddr, addressee: NameTag) -> bool {
        let ours = addressee.admits(self.local.tag);
        if !ours {
            let text =
                format_args!("dropped traffic from {from}: it is for a node of another name");
            self.warn(Counter::WrongName, text);
        }
        ours
    }

    pub(crate) fn handle_packet(
        &mut self,
        from: SocketAddr,
        packet: Result<&Packet<'_>, &WireError>,
    ) {
        if !self.admits_source(from) {
            return;
        }
        let packet = match packet {
            Ok(packet) => packet,
            Err(error) => {
                return self
                    .warn(error.counter(), format_args!("dropped a packet from {from}: {error}"));
            }
        };
        let mut origin =
            Origin { addr: from, runs_swimlist: packet.addressee.is_some(), digest: None };
        let mut addressee = packet.addressee.unwrap_or_default();
        for message in &packet.messages {
            match message {
                Message::Digest(digest) => origin.digest = Some(*digest),
                // Go's gossip names no addressee, but what rides on a ping is for the node it
                // names.
                Message::Ping(ping)
                    if !(ping.node.is_empty() || ping.node == &*self.local.name) =>
                {
                    addressee = NameTag::of(ping.node.as_bytes());
                }
                _ => {}
            }
        }
        if !self.is_addressee(from, addressee) {
            return;
        }
        self.last_heard = self.now;
        if packet.invalid > 0 {
            let text = format_args!(
                "ignored a claim from {from}: bad name, address, versions or metadata"
            );
            self.warn(Counter::RejectedClaims, text);
        }

        // Claims go first, so that the ack to a ping can carry the answer to an accusation.
        let accused = self.hear_claims(packet);
        for message in &packet.messages {
            match *message {
                Message::Ping(ping) => self.answer_ping(origin, ping, accused),
                Message::IndirectPing { ping, target, nack } => {
                    self.relay_ping(origin, ping, target, nack)
                }
                Message::Ack { seq, payload } => self.handle_ack(origin, seq, payload),
                Message::Nack { seq } => self.prober.count_nack(seq),
                Message::User { channel, payload } => {
                    self.deliver(from, packet.sender, channel, payload)
                }
                Message::Flood(flood) => self.handle_flood(flood),
                Message::Witness { seq, node } => {
                    self.bear_witness(reply_route(origin, ""), seq, node)
                }
                Message::Refused { seq } => self.count_refusal(seq, from),
                Message::Claim(_) | Message::Digest(_) => {}
            }
        }
    }

    /// Returns whether any of them accused this node.
    fn hear_claims(&mut self, packet: &Packet<'_>) -> bool {
        let mut candidates: Vec<Member> = Vec::new();
        let mut accused = false;
        for message in &packet.messages {
            let Message::Claim(claim) = *message else { continue };
            if let Claim::Suspect(accusation) | Claim::Dead(accusation) = claim {
                accused |= accusation.node == &*self.local.name;
            }
            self.hear(claim, &mut candidates);
        }
        if !candidates.is_empty() {
            self.ask_to_admit(candidates);
        }
        accused
    }

    fn answer_ping(&mut self, origin: Origin, ping: Ping<'_>, accused: bool) {
        let Some(route) = self.route_back(origin, &ping) else { return };
        self.begin(route);
        self.packet.push(&Message::Ack { seq: ping.seq, payload: &self.local.ack_payload });
        if origin.runs_swimlist {
            self.packet.push(&Message::Digest(self.digest()));
        }
        if accused {
            self.push_claim(&self.local_member());
        }
        if ping.source_node != &*self.local.name {
            self.push_grievance(ping.source_node);
        }
        self.piggyback();
        self.dispatch(route);

        // Pings from Go say nothing reliable about which Go is behind them, and need no follow-up.
        if origin.runs_swimlist && !ping.source_node.is_empty() {
            self.note_contact(ping.source_node, Origin { addr: route.addr, ..origin });
        }
    }

    fn relay_ping(&mut self, origin: Origin, ping: Ping<'_>, target: SocketAddr, nack: bool) {
        let target = self.with_default_port(target);
        if let Some(requester) = self.route_back(origin, &ping)
            && self.admits_source(target)
        {
            let record = Record::bare(ping.node, target);
            self.start_check(record, Purpose::Relay { requester, seq: ping.seq, nack });
        }
    }

    fn route_back(&mut self, origin: Origin, ping: &Ping<'_>) -> Option<Route> {
        let addr = ping.source_addr.map_or(origin.addr, canonical);
        self.admits_source(addr).then(|| reply_route(Origin { addr, ..origin }, ping.source_node))
    }

    fn handle_ack(&mut self, origin: Origin, seq: SeqNo, payload: &[u8]) {
        if self.prober.awaits(seq) {
            self.probe_acked(origin, payload);
        } else {
            self.check_acked(seq, origin);
        }
    }

    /// Learns from hearing `name` itself: which implementation it runs, and whether our tables
    /// differ.
    pub(super) fn note_contact(&mut self, name: &str, origin: Origin) {
        if !self.config.wire_extensions || name == &*self.local.name {
            return;
        }
        let Some(slot) = self.table.get(name) else {
            if origin.digest.is_some() && self.graveyard.get(name).is_none() {
                self.note_difference(Record::bare(name, origin.addr));
            }
            return;
        };
        match (slot.record.is_extended(), origin.runs_swimlist) {
            (true, true) | (false, false) => {}
            _ if slot.record.addr() != origin.addr => return,
            (false, true) => self.set_extension(name, Versions::EXTENSION),
            (true, false) => {
                // A Go node took the name over at the same incarnation. Shown the old claim, it
                // refutes, and that clears the mark on every other node too.
                let member = slot.member();
                let route = self.cautious_route(&member.record);
                self.begin(route);
                self.push_claim(&member);
                self.dispatch(route);
                self.set_extension(name, 0);
            }
        }
        if let Some(theirs) = origin.digest {
            self.compare_digests(name, theirs);
        }
    }
}

fn reply_route(origin: Origin, name: &str) -> Route {
    let (dialect, checksum) =
        if origin.runs_swimlist { (Dialect::Extended, true) } else { (Dialect::Plain, false) };
    Route { addr: origin.addr, addressee: NameTag::of(name.as_bytes()), dialect, checksum }
}
