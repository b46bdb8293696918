//! Builds outgoing datagrams.

use std::net::SocketAddr;

use super::Swim;
use super::claims::claim_of;
use crate::member::{Incarnation, Member, MemberState, Record};
use crate::stats::Counter;
use crate::wire::{Dialect, Hints, Message, NameTag, Ping, SeqNo};

/// Where a datagram goes, and what its receiver understands.
#[derive(Clone, Copy, Debug)]
pub(super) struct Route {
    pub(super) addr: SocketAddr,
    pub(super) addressee: NameTag,
    pub(super) dialect: Dialect,
    pub(super) checksum: bool,
}

impl Swim {
    /// Whether we may use the extensions with this member.
    pub(super) fn is_fellow(&self, record: &Record) -> bool {
        self.config.wire_extensions && record.is_extended()
    }

    pub(super) fn route(&self, to: &Record) -> Route {
        let dialect = match (self.config.wire_extensions, to.is_extended()) {
            (false, _) => Dialect::Plain,
            (true, false) => Dialect::Marked,
            (true, true) => Dialect::Extended,
        };
        let checksum = to.versions().reads_checksums();
        Route { addr: to.addr(), addressee: NameTag::of(to.name_bytes()), dialect, checksum }
    }

    /// A route that works whichever implementation now runs at the member's address.
    pub(super) fn cautious_route(&self, to: &Record) -> Route {
        let route = self.route(to);
        let dialect =
            if route.dialect == Dialect::Plain { Dialect::Plain } else { Dialect::Marked };
        Route { dialect, ..route }
    }

    /// On the wire, port 0 stands for the receiver's own port.
    pub(super) fn with_default_port(&self, addr: SocketAddr) -> SocketAddr {
        if addr.port() == 0 { SocketAddr::new(addr.ip(), self.local.addr().port()) } else { addr }
    }

    /// Starts a datagram in `self.packet`.
    pub(super) fn begin(&mut self, route: Route) {
        self.packet.start(route.dialect, route.addressee);
    }

    /// Queues the datagram in `self.packet`, unless it is empty.
    pub(super) fn dispatch(&mut self, route: Route) {
        if self.packet.is_empty() {
            return;
        }
        if self.datagrams.is_full() {
            return self.warn(
                Counter::QueueDrops,
                format_args!("the transport is behind; dropped a packet"),
            );
        }
        let hints =
            Hints { checksum: route.checksum, compress: route.dialect != Dialect::Extended };
        self.datagrams.push(route.addr, hints, &self.packet);
    }

    /// Sends one message on its own.
    pub(super) fn send(&mut self, route: Route, message: &Message<'_>) {
        self.begin(route);
        self.packet.push(message);
        self.dispatch(route);
    }

    /// Adds the claim that `member` is as the snapshot says.
    pub(super) fn push_claim(&mut self, member: &Member) {
        self.packet.push(&Message::Claim(claim_of(member, &self.local.name)));
    }

    /// Starts a datagram with a ping for `name` or, given its address, a request to ping it.
    pub(super) fn begin_ping(
        &mut self,
        route: Route,
        seq: SeqNo,
        name: &str,
        indirect: Option<(SocketAddr, bool)>,
    ) {
        self.begin(route);
        // A swimlist node answers to the datagram's source, which saves 30 bytes.
        let source_addr = (route.dialect != Dialect::Extended).then(|| self.local.addr());
        let ping = Ping { seq, node: name, source_addr, source_node: &self.local.name };
        self.packet.push(&match indirect {
            None => Message::Ping(ping),
            Some((target, nack)) => Message::IndirectPing { ping, target, nack },
        });
    }

    /// Adds what we hold against `name`, if anything, so that it can refute at once.
    pub(super) fn push_grievance(&mut self, name: &str) {
        if !self.config.safeguards.tell_suspects
            || self.suspicions.len() + self.graveyard.len() == 0
        {
            return;
        }
        let accused = self.lookup(name).filter(|member| {
            member.state != MemberState::Alive && member.incarnation >= Incarnation::FIRST
        });
        if let Some(member) = accused {
            self.push_claim(&member);
        }
    }

    /// Lifeguard's buddy system: a suspect should not have to wait for gossip to reach it. The ack
    /// to the ping brings its refutation back.
    pub(super) fn tell_suspect(&mut self, suspect: &Record) {
        if self.config.safeguards.tell_suspects {
            let (route, seq) = (self.cautious_route(suspect), self.next_seq());
            self.begin_ping(route, seq, suspect.name(), None);
            self.push_grievance(suspect.name());
            self.dispatch(route);
        }
    }
}
