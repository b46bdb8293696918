//! The probe ticker: one member at a time is pinged, directly and then by every other means.

use std::net::SocketAddr;

use bytes::Bytes;

use super::packets::Origin;
use super::roster::Slot;
use super::rtt::RoundTrips;
use super::table::Audience;
use super::{Notice, Swim};
use crate::delegate::Channel;
use crate::member::{MemberState, Record};
use crate::stats::Counter;
use crate::time::Time;
use crate::wire::{Accusation, Message, SeqNo};

/// How many members are asked to see for themselves. Some may be down too.
const WITNESSES: usize = 5;

/// How many of them must be refused before a crash counts as proven.
const QUORUM: usize = 3;

#[derive(Debug)]
pub(super) struct Prober {
    next_round: Time,
    round: Option<Round>,
    round_trips: RoundTrips,
}

#[derive(Debug)]
struct Round {
    target: Slot,
    seq: SeqNo,
    started: Time,
    /// When silence becomes suspicion.
    ends: Time,
    phase: Phase,
}

#[derive(Debug)]
enum Phase {
    /// Waiting for the target's own ack.
    Direct { until: Time },
    /// Others are pinging it for us, and so is TCP.
    Indirect(Indirect),
}

#[derive(Debug)]
struct Indirect {
    expected_nacks: u32,
    nacks: u32,
    /// When to ping directly once more. Until then an ack still gives a clean round-trip time.
    retry: Option<Time>,
    tcp: Tcp,
}

#[derive(Debug)]
enum Tcp {
    Silent,
    Acked,
    /// A refusal, unlike silence, comes from a live host with no process behind the port.
    Refused {
        waiting_for: Vec<SocketAddr>,
        missing: usize,
    },
}

impl Prober {
    pub(super) fn new(first_round: Time) -> Prober {
        Prober { next_round: first_round, round: None, round_trips: RoundTrips::default() }
    }

    pub(super) fn next_due(&self) -> Time {
        let Some(round) = &self.round else { return self.next_round };
        match round.phase {
            Phase::Direct { until } => until,
            Phase::Indirect(Indirect { retry, .. }) => retry.unwrap_or(round.ends),
        }
    }

    pub(super) fn awaits(&self, seq: SeqNo) -> bool {
        self.round.as_ref().is_some_and(|round| round.seq == seq)
    }

    pub(super) fn abandon_round(&mut self) {
        self.round = None;
    }

    pub(super) fn count_nack(&mut self, seq: SeqNo) {
        if let Some(indirect) = self.indirect(seq) {
            indirect.nacks = indirect.nacks.saturating_add(1);
        }
    }

    fn indirect(&mut self, seq: SeqNo) -> Option<&mut Indirect> {
        match &mut self.round.as_mut().filter(|round| round.seq == seq)?.phase {
            Phase::Indirect(indirect) => Some(indirect),
            Phase::Direct { .. } => None,
        }
    }
}

impl Swim {
    pub(super) fn poll_probe(&mut self) {
        while self.now >= self.prober.next_due() {
            let Some(mut round) = self.prober.round.take() else { return self.start_round() };
            match &mut round.phase {
                Phase::Direct { .. } => round.phase = Phase::Indirect(self.ask_for_help(&round)),
                Phase::Indirect(indirect) if indirect.retry.is_none() => {
                    self.end_round(&round.target, round.seq, indirect);
                    continue;
                }
                Phase::Indirect(indirect) => {
                    indirect.retry = None;
                    self.ping_target(&round.target.record, round.seq);
                }
            }
            self.prober.round = Some(round);
        }
    }

    fn start_round(&mut self) {
        self.prober.next_round = self.now + self.config.probe_interval;
        if self.has_left() {
            return;
        }
        let Some(target) = self.table.next_to_probe(&mut self.rng).cloned() else { return };
        let seq = self.next_seq();
        self.counters.bump(Counter::Probes);
        self.ping_target(&target.record, seq);
        let timeout = match self.config.adaptive_timeout {
            true => self.prober.round_trips.timeout(self.config.probe_timeout),
            false => self.config.probe_timeout,
        };
        self.prober.round = Some(Round {
            target,
            seq,
            started: self.now,
            ends: self.now + self.awareness.scale(self.config.probe_interval),
            phase: Phase::Direct { until: self.now + timeout },
        });
    }

    fn ping_target(&mut self, target: &Record, seq: SeqNo) {
        let route = self.route(target);
        self.begin_ping(route, seq, target.name(), None);
        self.packet.push(&Message::Digest(self.digest()));
        self.push_grievance(target.name());
        self.piggyback();
        self.dispatch(route);
    }

    fn ask_for_help(&mut self, round: &Round) -> Indirect {
        self.counters.bump(Counter::IndirectProbes);
        let target = &round.target.record;
        let mut expected_nacks = 0;
        for helper in self.bystanders(target, Audience::Everyone, self.config.indirect_checks) {
            let (route, nack) =
                (self.route(&helper.record), helper.record.versions().sends_nacks());
            expected_nacks += u32::from(nack);
            self.begin_ping(route, round.seq, target.name(), Some((target.profile().addr, nack)));
            self.piggyback();
            self.dispatch(route);
        }
        self.ping_over_tcp(target, round.seq, round.ends - self.now);
        // The time that an adaptive timeout saved pays for a second try.
        let usual = round.started + self.config.probe_timeout;
        Indirect {
            expected_nacks,
            nacks: 0,
            retry: (usual > self.now).then_some(usual),
            tcp: Tcp::Silent,
        }
    }

    /// Random members in good standing, other than `target`.
    fn bystanders(&mut self, target: &Record, audience: Audience, count: usize) -> Vec<Slot> {
        self.table.sample(&mut self.rng, audience, count, |slot| {
            !slot.suspect && slot.record.name_bytes() != target.name_bytes()
        })
    }

    /// An ack came over UDP, from the target or through a helper.
    pub(super) fn probe_acked(&mut self, origin: Origin, payload: &[u8]) {
        let Some(round) = self.prober.round.take() else { return };
        self.awareness.improve();
        let target = &round.target.record;
        let direct = match &round.phase {
            Phase::Direct { .. } => true,
            Phase::Indirect(indirect) => {
                if matches!(indirect.tcp, Tcp::Refused { .. }) {
                    self.note_rejects_tcp(target);
                }
                origin.addr == target.addr()
            }
        };
        if !direct {
            return;
        }
        self.note_contact(target.name(), origin);
        let rtt = self.now - round.started;
        if rtt > self.config.probe_timeout && self.config.adaptive_timeout {
            // It may answer the second ping, so it says only that the first took too long.
            return self.prober.round_trips.record(self.config.probe_timeout);
        }
        self.prober.round_trips.record(rtt);
        for index in 0..self.channels.len() {
            let channel = self.channels[index];
            let payload = if channel == Channel::SHARED { payload } else { &[] };
            let (member, payload) = (round.target.member(), Bytes::copy_from_slice(payload));
            self.notify(channel, Notice::Ack { member, rtt, payload });
        }
    }

    /// The round goes on, to find out whether UDP works at all.
    pub(super) fn probe_acked_over_tcp(&mut self, seq: SeqNo) {
        if let Some(indirect) = self.prober.indirect(seq) {
            indirect.tcp = Tcp::Acked;
        }
    }

    /// The target's host refused our TCP ping. If it refuses others too, its process is gone.
    pub(super) fn probe_refused(&mut self, seq: SeqNo) {
        let Some(target) = self.prober.round.as_ref().map(|round| round.target.clone()) else {
            return;
        };
        let mut waiting_for = Vec::new();
        if self.config.crash_detection && !target.rejects_tcp {
            waiting_for = self.call_witnesses(&target.record, seq);
        }
        let missing = waiting_for.len().min(QUORUM);
        if let Some(indirect) = self.prober.indirect(seq) {
            indirect.tcp = Tcp::Refused { waiting_for, missing };
        }
        if missing > 0
            && let Some(round) = &mut self.prober.round
        {
            // Witnesses take one probe timeout to answer.
            round.ends = round.ends.max(self.now + self.config.probe_timeout * 3 / 2);
        }
    }

    fn call_witnesses(&mut self, target: &Record, seq: SeqNo) -> Vec<SocketAddr> {
        let count = if self.config.wire_extensions { WITNESSES } else { 0 };
        let witnesses = self.bystanders(target, Audience::Swimlist, count);
        for witness in &witnesses {
            self.send(self.route(&witness.record), &Message::Witness { seq, node: target.name() });
        }
        witnesses.iter().map(|witness| witness.record.addr()).collect()
    }

    /// A witness was refused too, and had no ack.
    pub(super) fn count_refusal(&mut self, seq: SeqNo, witness: SocketAddr) {
        let Some(Indirect { tcp: Tcp::Refused { waiting_for, missing }, .. }) =
            self.prober.indirect(seq)
        else {
            return;
        };
        let Some(position) = waiting_for.iter().position(|asked| *asked == witness) else { return };
        waiting_for.swap_remove(position);
        *missing -= 1;
        if *missing == 0
            && let Some(round) = self.prober.round.take()
        {
            self.counters.bump(Counter::FailedProbes);
            self.report(MemberState::Failed, &round.target);
        }
    }

    fn end_round(&mut self, target: &Slot, seq: SeqNo, indirect: &Indirect) {
        if matches!(indirect.tcp, Tcp::Acked) {
            self.awareness.improve();
            let name = target.record.name();
            let text =
                format_args!("{name:?} answers over TCP but not UDP; check for a firewall or loss");
            return self.warn(Counter::TcpOnlyProbes, text);
        }
        // Helpers that answer, even with a nack, show that our own network and scheduling are fine.
        self.awareness.worsen(match indirect.expected_nacks {
            0 => 1,
            expected => expected.saturating_sub(indirect.nacks),
        });
        self.counters.bump(Counter::FailedProbes);
        let is_suspect =
            |swim: &Swim| swim.table.at(&target.record).is_some_and(|slot| slot.suspect);
        let was_suspect = is_suspect(self);
        self.report(MemberState::Suspect, target);
        if !was_suspect && is_suspect(self) {
            self.tell_suspect(&target.record);
            self.call_witnesses(&target.record, seq);
        }
    }

    /// Accuses a member on this node's own evidence, gathered when it was as `seen` says.
    pub(super) fn report(&mut self, state: MemberState, seen: &Slot) {
        if self.table.at(&seen.record).is_some() {
            let from = self.local.name.clone();
            let accusation =
                Accusation { incarnation: seen.incarnation, node: seen.record.name(), from: &from };
            self.accuse(state, accusation, true);
        }
    }

    pub(super) fn note_rejects_tcp(&mut self, target: &Record) {
        if let Some(slot) = self.table.at(target).cloned() {
            self.table.put(Slot { rejects_tcp: true, ..slot });
        }
    }
}
