//! This node's own standing: announcing it, refuting untrue claims, and leaving.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;

use super::check::Purpose;
use super::table::Audience;
use super::{Farewell, Outcome, Swim, Ticket, scale};
use crate::error::Error;
use crate::event::Event;
use crate::member::{Incarnation, MAX_META_LEN, Member, MemberState, NodeName, Profile, Record};
use crate::stats::Counter;
use crate::time::Time;
use crate::wire::NameTag;

/// How many members are told directly that this node leaves.
const FAREWELLS: usize = 8;

/// The longest probation, as a power of two of probe intervals.
const MAX_PROBATION_LOG2: u32 = 5;

/// After this many probe intervals without a fatal pause, earlier ones no longer count.
const FORGIVEN_AFTER: u32 = 300;

#[derive(Debug)]
pub(super) struct Local {
    pub(super) name: NodeName,
    pub(super) tag: NameTag,
    pub(super) ack_payload: Bytes,
    member: Member,
    /// The highest untrue claim about us that is still unanswered.
    unanswered: Option<Incarnation>,
    probation: Probation,
    farewells: Farewells,
}

/// Keeps a node that keeps freezing from flapping between failed and alive: from its second pause
/// that was long enough to be fatal, it has to stay awake for a while before it claims to be back.
#[derive(Debug, Default)]
struct Probation {
    fatal_pauses: u32,
    last_pause: Time,
    until: Time,
}

#[derive(Debug, Default)]
struct Farewells {
    callers: Vec<Ticket>,
    unanswered: usize,
    result: Option<Farewell>,
}

impl Local {
    pub(super) fn new(record: Record) -> Local {
        Local {
            name: record.name().into(),
            tag: NameTag::of(record.name_bytes()),
            ack_payload: Bytes::new(),
            member: Member::new(record, Incarnation::FIRST, MemberState::Alive),
            unanswered: None,
            probation: Probation::default(),
            farewells: Farewells::default(),
        }
    }

    pub(super) fn member(&self) -> &Member {
        &self.member
    }

    pub(super) fn addr(&self) -> SocketAddr {
        self.member.addr()
    }

    pub(super) fn next_due(&self) -> Time {
        self.unanswered.map_or(Time::NEVER, |_| self.probation.until)
    }
}

impl Swim {
    pub(crate) fn local_member(&self) -> Member {
        self.local.member.clone()
    }

    pub(super) fn has_left(&self) -> bool {
        self.local.member.state == MemberState::Left
    }

    pub(super) fn ensure_not_left(&self) -> Result<(), Error> {
        if self.has_left() { Err(Error::Left) } else { Ok(()) }
    }

    /// Gossips this node's present standing.
    pub(super) fn announce(&mut self) {
        self.pass_on(self.local_member());
    }

    pub(crate) fn set_meta(&mut self, meta: &[u8]) -> Result<(), Error> {
        Error::check_len("metadata", meta.len(), MAX_META_LEN)?;
        self.ensure_not_left()?;
        let member = &mut self.local.member;
        if member.meta() != meta {
            member.record = Record::new(Profile { meta, ..member.record.profile() });
            member.incarnation = member.incarnation.next();
            self.events.push(Event::Updated(member.clone()));
            self.announce();
        }
        Ok(())
    }

    pub(crate) fn set_ack_payload(&mut self, payload: &[u8]) -> Result<(), Error> {
        const ACK_FIELDS: usize = 24;
        Error::check_len("an ack payload", payload.len(), self.packet.max_payload() - ACK_FIELDS)?;
        self.local.ack_payload = Bytes::copy_from_slice(payload);
        Ok(())
    }

    /// Someone says that we are alive. If that is not quite us, it is an earlier life or a rival.
    pub(super) fn hear_alive_about_self(&mut self, claimed: Member) {
        let ours = &self.local.member;
        if claimed.addr() != ours.addr() {
            return self.start_check(claimed.record.clone(), Purpose::Rival(claimed));
        }
        let spelling = claimed.record.profile().addr;
        if spelling != claimed.addr()
            && spelling != ours.record.profile().addr
            && claimed.incarnation >= ours.incarnation
        {
            // We replace a Go node that wrote this IPv4 address in 16 bytes. Its peers compare
            // addresses byte for byte, and would take the short form for a rival.
            self.local.member.record =
                Record::new(Profile { addr: spelling, ..ours.record.profile() });
            return self.outbid(claimed.incarnation);
        }
        // A Go node's push/pull drops the extension version. That makes a claim poorer, not untrue.
        let same = claimed.record.profile().looks_like(&ours.record.profile())
            && claimed.record.versions().extension <= ours.record.versions().extension;
        if !same || claimed.incarnation > ours.incarnation {
            self.outbid(claimed.incarnation);
        }
    }

    /// Someone says that we are suspect or gone.
    pub(super) fn hear_accusation_of_self(&mut self, incarnation: Incarnation) {
        if incarnation >= self.local.member.incarnation && self.local.unanswered.is_none() {
            self.awareness.worsen(1);
        }
        self.outbid(incarnation);
    }

    /// Makes sure that our own word outranks a claim at `incarnation`.
    pub(super) fn outbid(&mut self, incarnation: Incarnation) {
        if incarnation >= self.local.member.incarnation && self.config.safeguards.refutation {
            self.local.unanswered = self.local.unanswered.max(Some(incarnation));
            self.poll_refutation();
        }
    }

    pub(super) fn poll_refutation(&mut self) {
        if self.now < self.local.probation.until {
            return;
        }
        let Some(claimed) = self.local.unanswered.take() else { return };
        let member = &mut self.local.member;
        if member.state == MemberState::Alive && claimed.next() > member.incarnation {
            member.incarnation = claimed.next();
            self.counters.bump(Counter::Refutations);
            self.announce();
            self.gossip.allow_burst();
        }
    }

    pub(super) fn note_own_pause(&mut self, pause: Duration) {
        let interval = self.config.probe_interval;
        if pause < scale::suspicion_floor(&self.config, self.cluster_size()) + interval {
            return;
        }
        let probation = &mut self.local.probation;
        if self.now - probation.last_pause > interval * FORGIVEN_AFTER {
            probation.fatal_pauses = 0;
        }
        if probation.fatal_pauses > 0 {
            probation.until = self.now + interval * (1 << probation.fatal_pauses);
        }
        probation.fatal_pauses = (probation.fatal_pauses + 1).min(MAX_PROBATION_LOG2);
        probation.last_pause = self.now;
    }

    /// Tells the cluster that this node is leaving. It ends within one probe interval.
    pub(crate) fn leave(&mut self) -> Ticket {
        let ticket = self.next_ticket();
        self.local.farewells.callers.push(ticket);
        if !self.has_left() {
            let member = &mut self.local.member;
            member.state = MemberState::Left;
            member.incarnation = member.incarnation.max(self.local.unanswered.unwrap_or_default());
            self.events.push(Event::Left(member.clone()));
            self.announce();
            self.gossip.allow_burst();
            self.abandon_joins();

            let peers = self.table.sample(&mut self.rng, Audience::Everyone, FAREWELLS, |_| true);
            self.local.farewells.unanswered = peers.len();
            self.local.farewells.result = peers.is_empty().then_some(Farewell::Alone);
            for peer in peers {
                self.start_check(peer.record, Purpose::Farewell);
            }
        }
        self.report_farewell();
        ticket
    }

    pub(super) fn farewell_answered(&mut self, heard: bool) {
        let farewells = &mut self.local.farewells;
        farewells.unanswered -= 1;
        if heard {
            farewells.result = Some(Farewell::Heard);
        } else if farewells.unanswered == 0 {
            farewells.result.get_or_insert(Farewell::Unheard);
        }
        self.report_farewell();
    }

    fn report_farewell(&mut self) {
        let Some(result) = self.local.farewells.result else { return };
        for ticket in std::mem::take(&mut self.local.farewells.callers) {
            self.finish(ticket, Ok(Outcome::Left(result)));
        }
    }
}
