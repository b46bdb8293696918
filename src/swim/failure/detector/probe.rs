//! The probe ticker: SWIM's failure detector.
//!
//! In each round one member is pinged. Without an ack by the probe timeout, *helpers* are asked to
//! ping it indirectly, and it is pinged over TCP. Without any ack by the end of the round, the
//! probe fails. The [watch](crate::swim::failure::watch) can ask for a round out of turn.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;

use super::awareness::Awareness;
use super::finding::Finding;
use super::tcp;
use crate::config::Config;
use crate::member::Record;
use crate::stats::Counter;
use crate::swim::Ctx;
use crate::swim::io::{Contact, Datagram, Env, NetworkQuality, Notice, Outbox, Route};
use crate::swim::membership::{Audience, Membership, TableEntry};
use crate::time::Time;
use crate::util::RoundTrips;
use crate::wire::{Digest, Message, Packet, SeqNo};

/// For how many probe intervals an unanswered ping counts as a sign that the network loses packets.
const LOSS_MEMORY: u32 = 30;

/// How many members are asked to check a member for themselves. Some of them may be down too.
const WITNESSES: usize = 5;

#[derive(Debug)]
pub(crate) enum ProbeStep {
    /// A new round is due, and needs a target.
    RoundDue,
    /// Send these, with gossip piggybacked on each.
    Send(Vec<ProbePing>),
    Found(Finding),
}

/// A probe's ping, or its request that a helper ping the target.
#[derive(Debug)]
pub(crate) struct ProbePing {
    target: Record,
    seq: SeqNo,
    helper: Option<Record>,
    is_short: bool,
}

impl ProbePing {
    /// Starts the datagram that carries it.
    pub(crate) fn write<'a>(
        &self,
        env: &Env,
        out: &'a mut Outbox,
        members: &Membership,
    ) -> Datagram<'a> {
        let receiver = self.helper.as_ref().unwrap_or(&self.target);
        let mut datagram = out.datagram(Route::to(receiver, &env.config));
        let mut ping = datagram.make_ping(self.seq, self.target.name(), members.local());
        // Without an address, the receiver would take the ping for one from the holder of our name.
        if members.has_rival() {
            ping.source_addr = Some(members.local().addr());
        }
        if let Some(helper) = &self.helper {
            let (target, nack) = (self.target.profile().addr, helper.versions().sends_nacks());
            datagram.push(&Message::IndirectPing { ping, target, nack });
            return datagram;
        }
        let (seq, digest) = (self.seq, members.digest());
        if self.is_short {
            datagram.push(&Message::ShortPing { seq, digest, from: ping.source_node });
        } else {
            datagram.push(&Message::Ping(ping));
            datagram.push(&Message::Digest(digest));
        }
        members.append_accusation(env, &mut datagram, self.target.name());
        datagram
    }
}

/// At most one round is open, and the next does not start until it has ended.
#[derive(Debug)]
pub(crate) struct Prober {
    next_round: Time,
    round: Option<Round>,
    /// The members to probe out of turn, each at most once.
    urgent: VecDeque<Record>,
    round_trips: RoundTrips,
    /// Like `round_trips`, but without lost or late pings, which say nothing about latency.
    timely_trips: RoundTrips,
    awareness: Awareness,
    /// Until when a ping that went unanswered still counts as a sign of loss.
    lossy_until: Time,
}

#[derive(Debug)]
struct Round {
    /// The member as it was when the round began.
    target: TableEntry,
    seq: SeqNo,
    started: Time,
    ends: Time,
    phase: Phase,
    /// The digest that went with its first ping, if that was a short one.
    short_digest: Option<Digest>,
}

#[derive(Debug)]
enum Phase {
    /// We are waiting for the target's own ack.
    Direct { until: Time },
    /// Helpers are pinging it for us, and we are pinging it over TCP.
    Indirect(Indirect),
}

#[derive(Debug)]
struct Indirect {
    expected_nacks: u32,
    nacks: u32,
    /// When to ping directly once more. Until then, a direct ack can only answer the first ping, so
    /// it gives a true round-trip time.
    second_ping: Option<Time>,
    /// When to report the target's host as silent, unless it responds first.
    host_deadline: Option<Time>,
    acked_over_tcp: bool,
}

impl Round {
    fn ping(&self, helper: Option<Record>) -> ProbePing {
        ProbePing { target: self.target.record.clone(), seq: self.seq, helper, is_short: false }
    }

    /// Moves on to the indirect phase, and returns the requests to the helpers.
    fn ask_helpers(&mut self, ctx: &mut Ctx<'_>, has_dialled: bool) -> Vec<ProbePing> {
        let count = ctx.env.config.indirect_checks;
        let helpers = pick_others(ctx, &self.target.record, Audience::Everyone, count);
        // If the adaptive timeout ended the direct phase early, the target gets a second ping when
        // the configured timeout is up.
        let configured_timeout = self.started + ctx.env.config.probe_timeout;
        let checks_host = has_dialled && ctx.env.config.active_host_timeout().is_some();
        self.phase = Phase::Indirect(Indirect {
            expected_nacks: helpers.iter().filter(|h| h.versions().sends_nacks()).count() as u32,
            nacks: 0,
            second_ping: (configured_timeout > ctx.env.now()).then_some(configured_timeout),
            host_deadline: checks_host
                .then(|| self.ends.min(ctx.env.now() + ctx.env.config.probe_timeout / 2)),
            acked_over_tcp: false,
        });
        helpers.into_iter().map(|helper| self.ping(Some(helper))).collect()
    }
}

impl Prober {
    pub(super) fn new(config: &Config, first_round: Time) -> Prober {
        Prober {
            next_round: first_round,
            round: None,
            urgent: VecDeque::new(),
            round_trips: RoundTrips::default(),
            timely_trips: RoundTrips::default(),
            lossy_until: Time::ZERO,
            awareness: Awareness::new(config.awareness_max_mult),
        }
    }

    pub(super) fn next_due(&self) -> Time {
        let Some(round) = &self.round else {
            return if self.urgent.is_empty() { self.next_round } else { Time::ZERO };
        };
        match &round.phase {
            Phase::Direct { until } => *until,
            Phase::Indirect(indirect) => [indirect.second_ping, indirect.host_deadline]
                .into_iter()
                .flatten()
                .fold(round.ends, Time::min),
        }
    }

    /// Whether [`poll`](Self::poll) is about to start a round in turn.
    pub(crate) fn is_round_due(&self, env: &Env) -> bool {
        self.round.is_none() && self.urgent.is_empty() && env.now() >= self.next_round
    }

    pub(crate) fn health_score(&self) -> u32 {
        self.awareness.score()
    }

    /// A high estimate of the round-trip time to members.
    pub(crate) fn round_trip_bound(&self, config: &Config) -> Duration {
        self.round_trips.bound(config.probe_timeout)
    }

    /// Queues `member` to be probed out of turn, unless it is queued or being probed already.
    pub(crate) fn probe_soon(&mut self, member: Record) {
        let probed = self.round.iter().map(|round| &round.target.record);
        if self.urgent.iter().chain(probed).all(|other| other.name_bytes() != member.name_bytes()) {
            self.urgent.push_back(member);
        }
    }

    pub(crate) fn network_quality(&self, env: &Env) -> NetworkQuality {
        let round_trip = self.timely_trips.estimate(env.config.probe_timeout).unwrap_or_default();
        NetworkQuality { round_trip, is_lossy: self.has_seen_loss(env) }
    }

    /// Whether a probe has lately gone without a direct ack.
    pub(crate) fn has_seen_loss(&self, env: &Env) -> bool {
        env.now() < self.lossy_until
    }

    pub(super) fn awaits(&self, seq: SeqNo) -> bool {
        self.round.as_ref().is_some_and(|round| round.seq == seq)
    }

    /// Runs up to the next thing that the ticker needs. Call it until it returns `None`.
    pub(crate) fn poll(&mut self, ctx: &mut Ctx<'_>) -> Option<ProbeStep> {
        while ctx.env.now() >= self.next_due() {
            let Some(round) = &mut self.round else {
                if let Some(member) = self.urgent.pop_front() {
                    let entry =
                        ctx.members.table().get_if_same_process(&member).filter(|it| !it.suspect);
                    let Some(target) = entry.filter(|_| !ctx.members.has_left()) else { continue };
                    return Some(ProbeStep::Send(vec![self.start_round(ctx, target.clone())]));
                }
                self.next_round = ctx.env.now() + ctx.env.config.probe_interval;
                return (!ctx.members.has_left()).then_some(ProbeStep::RoundDue);
            };
            let Phase::Indirect(indirect) = &mut round.phase else {
                ctx.out.count(Counter::IndirectProbes);
                self.lossy_until = ctx.env.now() + ctx.env.config.probe_interval * LOSS_MEMORY;
                let timeout = round.ends - ctx.env.now();
                let dialled = tcp::ping(ctx, &round.target.record, round.seq, timeout);
                return Some(ProbeStep::Send(round.ask_helpers(ctx, dialled)));
            };
            if indirect.second_ping.take_if(|due| *due <= ctx.env.now()).is_some() {
                return Some(ProbeStep::Send(vec![round.ping(None)]));
            }
            if indirect.host_deadline.take().is_some() {
                return Some(ProbeStep::Found(Finding::HostSilent(round.target.clone())));
            }
            if let Some(failure) = self.end_round(ctx) {
                return Some(ProbeStep::Found(failure));
            }
        }
        None
    }

    /// Starts the round that [`ProbeStep::RoundDue`] announced.
    pub(crate) fn start_round(&mut self, ctx: &mut Ctx<'_>, target: TableEntry) -> ProbePing {
        ctx.out.count(Counter::Probes);
        let (seq, now, config) = (ctx.env.next_seq(), ctx.env.now(), &ctx.env.config);
        let timeout = match config.adaptive_timeout {
            true => self.round_trips.timeout(config.probe_timeout),
            false => config.probe_timeout,
        };
        let ends = now + self.awareness.scale(config.probe_interval);
        let phase = Phase::Direct { until: now + timeout };
        // After a loss the standard form is used, in case it was the short one that went unread.
        let is_short: bool = ctx.env.uses_extensions_with(&target.record)
            && target.record.versions().reads_short_forms()
            && !(ctx.members.has_rival() || self.has_seen_loss(ctx.env));
        let short_digest: Option<Digest> = is_short.then(|| ctx.members.digest());
        let round = Round { target, seq, started: now, ends, phase, short_digest };
        ProbePing { is_short, ..self.round.insert(round).ping(None) }
    }

    /// Ends a round that had no ack over UDP. It has failed unless TCP brought one.
    fn end_round(&mut self, ctx: &mut Ctx<'_>) -> Option<Finding> {
        let Round { target, seq, phase: Phase::Indirect(indirect), .. } = self.round.take()? else {
            return None;
        };
        if indirect.acked_over_tcp {
            self.awareness.improve();
            ctx.out.warn(
                Counter::TcpOnlyProbes,
                explain_tcp_only(ctx.env, ctx.members, &target.record),
            );
            return None;
        }
        // A nack shows that our own network and scheduling work, so only missing ones count
        // against our health.
        self.awareness.worsen(match indirect.expected_nacks {
            0 => 1,
            expected => expected.saturating_sub(indirect.nacks),
        });
        ctx.out.count(Counter::FailedProbes);
        Some(Finding::ProbeFailed { target, seq })
    }

    /// The open round's ack came over UDP, from the target or through a helper.
    pub(super) fn on_ack(
        &mut self,
        ctx: &mut Ctx<'_>,
        mut contact: Contact,
        packet: &Packet<'_>,
    ) -> Option<Finding> {
        let Round { target, started, phase, short_digest, .. } = self.round.take()?;
        self.awareness.improve();
        if matches!(phase, Phase::Indirect(_)) && contact.addr != target.record.addr() {
            return short_digest.map(|_| Finding::IgnoredShortPing(target.record));
        }
        contact.digest = contact.digest.or(short_digest.filter(|_| contact.runs_swimlist));
        let rtt = ctx.env.now() - started;
        if rtt > ctx.env.config.probe_timeout && ctx.env.config.adaptive_timeout {
            // The ack may answer the second ping, so we know only that the first took too long.
            self.round_trips.record(ctx.env.config.probe_timeout);
            return Some(Finding::Heard { name: target.record.name().into(), contact });
        }
        self.round_trips.record(rtt);
        self.timely_trips.record(rtt);
        ctx.out.notify_all(|channel| {
            let payload = Bytes::copy_from_slice(packet.ack_payload(channel));
            Notice::Ack { member: target.member(), rtt, payload }
        });
        Some(Finding::Timed { target: target.record, contact, round_trip: rtt })
    }

    pub(crate) fn on_nack(&mut self, seq: SeqNo) {
        if let Some(indirect) = self.indirect(seq) {
            indirect.nacks = indirect.nacks.saturating_add(1);
        }
    }

    /// The round stays open after an ack over TCP, to find out whether UDP works at all.
    pub(super) fn on_tcp_ack(&mut self, seq: SeqNo) {
        if let Some(indirect) = self.indirect(seq) {
            (indirect.acked_over_tcp, indirect.host_deadline) = (true, None);
        }
    }

    /// Something has accepted or refused the connection of the TCP ping with this number.
    pub(super) fn on_host_answered(&mut self, seq: SeqNo) {
        if let Some(indirect) = self.indirect(seq) {
            indirect.host_deadline = None;
        }
    }

    /// Being suspected is a sign that this node is slow.
    pub(crate) fn on_accused(&mut self) {
        self.awareness.worsen(1);
    }

    /// A round that spans a pause of our own says nothing about its target, so it is dropped.
    pub(crate) fn on_pause(&mut self) {
        self.awareness.worsen(1);
        self.round = None;
    }

    fn indirect(&mut self, seq: SeqNo) -> Option<&mut Indirect> {
        match &mut self.round.as_mut().filter(|round| round.seq == seq)?.phase {
            Phase::Indirect(indirect) => Some(indirect),
            Phase::Direct { .. } => None,
        }
    }
}

/// The likely reason why `target` answers TCP pings and no datagram.
fn explain_tcp_only(env: &Env, members: &Membership, target: &Record) -> String {
    let name = target.name();
    if env.config.datagrams_use_streams {
        let advice = "it may be unable to connect to this node";
        return format!("{name:?} answers streams but not packets; {advice}");
    }
    let advice = match (target.addr().is_ipv4(), members.local().addr().is_ipv4()) {
        (false, true) => "it has IPv6 and this node IPv4, so both must be bound to a wildcard",
        (true, false) => "it has IPv4 and this node IPv6, so both must be bound to a wildcard",
        _ => "check for a firewall or loss",
    };
    format!("{name:?} answers over TCP but not UDP; {advice}")
}

/// Asks some swimlist members to check `target` for themselves.
pub(crate) fn call_witnesses(ctx: &mut Ctx<'_>, target: &Record, seq: SeqNo) {
    let count = if ctx.env.config.wire_extensions { WITNESSES } else { 0 };
    for witness in pick_others(ctx, target, Audience::Swimlist, count) {
        ctx.out.send(
            Route::to(&witness, &ctx.env.config),
            &Message::Witness { seq, node: target.name() },
        );
    }
}

/// Random members that are not suspected, other than `target`.
fn pick_others(
    ctx: &mut Ctx<'_>,
    target: &Record,
    audience: Audience,
    count: usize,
) -> Vec<Record> {
    let others = ctx.members.table().sample(&mut ctx.env.rng, audience, count, |entry| {
        !entry.suspect && entry.record.name_bytes() != target.name_bytes()
    });
    others.into_iter().map(|entry| entry.record).collect()
}
