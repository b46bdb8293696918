//! One-off pings outside the probe round. Each asks whether a name answers at an address.
//!
//! Kinds that can come in bursts are *paced*: they are queued, and only a few are open at a time.

use std::collections::{BTreeSet, VecDeque};
use std::net::SocketAddr;

use super::finding::{Finding, PacedKind, PathTest, PingPurpose};
use crate::config::Config;
use crate::error::{Cause, Error};
use crate::member::{Generation, NodeName, Record};
use crate::stats::Counter;
use crate::swim::Ctx;
use crate::swim::io::{Contact, Outbox, Outcome, Route};
use crate::swim::membership::{Audience, Evidence, Membership, Verification};
use crate::time::Time;
use crate::util::DeadlineMap;
use crate::wire::{Message, Ping, SeqNo};

/// How many pings other nodes or the user may have open at once.
const MAX_OPEN: usize = 1024;

/// How many paced pings are open at once. Their acks must fit the socket's buffer.
const MAX_PACED: usize = 64;

/// The search for a swimlist peer ends at the first one found, so it opens only a few pings.
const MAX_SEARCHING: usize = 8;

/// How many paced pings may be queued.
const MAX_WAITING: usize = 16_384;

/// After an ack, the same verification waits until half a probe timeout from its start. The ack can
/// bring a claim that asks for it again, and two nodes would then ping each other without a pause.
const COOLDOWN_DIVISOR: u32 = 2;

/// Identifies a paced ping, so that the same one is not started twice.
type PingKey = (NodeName, SocketAddr, Option<[u8; Generation::LEN]>, PacedKind);

#[derive(Debug)]
pub(super) struct OneOffPing {
    pub(super) target: Record,
    pub(super) purpose: PingPurpose,
    pub(super) started: Time,
    pub(super) attempts_made: u32,
    /// The result to report if no ack comes.
    evidence: Evidence,
}

impl OneOffPing {
    pub(super) fn new(target: Record, purpose: PingPurpose) -> OneOffPing {
        let evidence = Evidence::Silent;
        OneOffPing { target, purpose, started: Time::ZERO, attempts_made: 0, evidence }
    }

    fn key(&self) -> Option<PingKey> {
        let run = self.target.generation().map(Generation::to_bytes);
        Some((self.target.name().into(), self.target.addr(), run, self.purpose.paced_kind()?))
    }

    /// Whether the ping has become unnecessary while it was queued.
    fn is_obsolete(&self, members: &Membership) -> bool {
        match self.purpose.paced_kind() {
            Some(PacedKind::FindSwimlistPeer) => members.table().len(Audience::Swimlist) > 0,
            Some(PacedKind::Unknown | PacedKind::ReportedAlive | PacedKind::Returned) => {
                members.table().get_if_same_process(&self.target).is_some()
            }
            Some(PacedKind::RollCall) => {
                members.table().get_if_same_process(&self.target).is_none()
            }
            _ => false,
        }
    }

    /// Sends one attempt over UDP. The address may have passed to a Go node of another cluster,
    /// which would act on any piggybacked claim. So there is no gossip, and a departed member is
    /// told of its departure only after it has answered there.
    pub(super) fn send(&self, ctx: &mut Ctx<'_>, seq: SeqNo) {
        let (name, route) = (self.target.name(), Route::compatible(&self.target, &ctx.env.config));
        if let PingPurpose::Checkup { test, .. } = self.purpose {
            return self.send_test(ctx, route, seq, test);
        }
        let mut datagram = ctx.out.datagram(route);
        datagram.push(&Message::Ping(datagram.make_ping(seq, name, ctx.members.local())));
        match self.purpose {
            PingPurpose::Farewell => drop(datagram.push_claim(ctx.members.local())),
            PingPurpose::Verify(Verification::Returned) => {
                ctx.members.append_accusation(ctx.env, &mut datagram, name);
            }
            _ if ctx.members.is_suspect(&self.target) => {
                ctx.members.append_accusation(ctx.env, &mut datagram, name);
            }
            _ => {}
        }
        datagram.send();
    }

    fn send_test(&self, ctx: &mut Ctx<'_>, route: Route, seq: SeqNo, test: PathTest) {
        if test == PathTest::ReachBack {
            return ctx.members.ask_for_ping(ctx.out, route, seq);
        }
        // Attempts alternate between asking for the ack at our advertised address and at the
        // datagram's source. Either may be the only one that works.
        let source_addr = self.attempts_made.is_multiple_of(2).then(|| ctx.members.local().addr());
        let (node, mut datagram) = (self.target.name(), ctx.out.datagram(route));
        datagram.push(&Message::Ping(Ping { seq, node, source_addr, source_node: "" }));
        if test == PathTest::LargePing { datagram.send_at_full_size() } else { datagram.send() }
    }

    /// Ends the ping. `ack` is who answered, and the addresses that it has moved away from.
    pub(super) fn end(
        self,
        ctx: &mut Ctx<'_>,
        ack: Option<(Contact, Vec<SocketAddr>)>,
    ) -> Option<Finding> {
        use PingPurpose::*;

        let OneOffPing { target, purpose, started, evidence, .. } = self;
        let (contact, former_addrs) = ack.unzip();
        let (acked, evidence) = (contact.is_some(), former_addrs.map_or(evidence, Evidence::Acked));
        match purpose {
            RoundTrip(ticket) if acked => {
                ctx.out.finish(ticket, Ok(Outcome::RoundTrip(ctx.env.now() - started)))
            }
            RoundTrip(ticket) => {
                let (name, cause) =
                    (target.name().into(), Cause::TimedOut(ctx.env.config.probe_timeout));
                ctx.out.finish(ticket, Err(Error::Unreachable { name, cause }));
            }
            Relay { requester, seq, .. } | Witness { requester, seq, .. } if acked => {
                ctx.out.send(requester, &Message::Ack { seq, payload: &[] });
            }
            Relay { requester, seq, nack: true } => ctx.out.send(requester, &Message::Nack { seq }),
            Relay { .. } => {}
            Witness { seen, .. } => {
                return ctx
                    .members
                    .is_suspect(&target)
                    .then_some(Finding::SuspicionConfirmed(seen));
            }
            // With an ack, its refutation came in the same datagram.
            ReportedDead(seen) => return (!acked).then_some(Finding::DeathPlausible(seen)),
            RollCall { seen, began } => {
                let is_refused: bool = matches!(evidence, Evidence::Rejected);
                return is_refused.then_some(Finding::RefusedRollCall { seen, began });
            }
            CrashCheck { check, .. } | HostCheck { check, .. } => {
                return Some(Finding::Checked { target, check, evidence });
            }
            Verify(verification) => {
                let answered = contact.and_then(|contact| contact.generation);
                let is_other_run: bool = verification.vouches_for_run()
                    && Generation::differ(answered, target.generation());
                let evidence = if is_other_run { Evidence::Rejected } else { evidence };
                return Some(Finding::Verified { target, verification, evidence });
            }
            Checkup { exam, .. } => return Some(Finding::PathTested { exam, acked }),
            Farewell => return Some(Finding::FarewellEnded { acked }),
            Reconnect => return acked.then_some(Finding::Reconnected(target)),
            FindSwimlistPeer | Identify => {
                return Some(Finding::Heard { name: target.name().into(), contact: contact? });
            }
        }
        None
    }
}

/// The one-off pings that are open, and those that wait for their turn.
///
/// `keys` has exactly one entry for each paced ping that is open or waiting.
#[derive(Debug, Default)]
pub(super) struct OneOffPings {
    /// Each is due at its next attempt, or at its end.
    open: DeadlineMap<SeqNo, OneOffPing>,
    waiting: VecDeque<OneOffPing>,
    keys: BTreeSet<PingKey>,
    /// The pings that may not be repeated yet, each with its repeat if one has been asked for.
    cooldowns: DeadlineMap<PingKey, Option<OneOffPing>>,
}

impl OneOffPings {
    pub(super) fn next_due(&self) -> Time {
        self.open.next_due().min(self.cooldowns.next_due())
    }

    pub(super) fn is_open(&self, seq: SeqNo) -> bool {
        self.open.get(&seq).is_some()
    }

    pub(super) fn target_of(&self, seq: SeqNo) -> Option<&Record> {
        self.open.get(&seq).map(|ping| &ping.target)
    }

    pub(super) fn ensure_room(&self) -> Result<(), Error> {
        if self.open.len() < MAX_OPEN {
            return Ok(());
        }
        Err(Error::QueueFull { queue: "list of open pings", limit: MAX_OPEN })
    }

    /// Returns the ping if it is to be opened at once. A paced one waits instead, unless it repeats
    /// another or this node has left.
    pub(super) fn add(
        &mut self,
        out: &mut Outbox,
        members: &Membership,
        ping: OneOffPing,
    ) -> Option<OneOffPing> {
        let kind = ping.purpose.paced_kind();
        let in_bulk = kind.is_some_and(PacedKind::comes_in_bulk);
        let has_room = match (kind, &ping.purpose) {
            (Some(_), _) if in_bulk => self.waiting.len() < MAX_WAITING,
            (Some(_), _) => self.waiting.len() < MAX_WAITING + MAX_OPEN,
            (None, PingPurpose::Relay { .. }) => self.open.len() < MAX_OPEN,
            (None, _) => true,
        };
        if !has_room {
            out.warn(Counter::QueueDrops, "too many pings are open; skipped one");
            return None;
        }
        let Some(key) = ping.key() else { return Some(ping) };
        if let Some(repeat) = self.cooldowns.get_mut(&key) {
            *repeat = Some(ping);
        } else if !members.has_left() && self.keys.insert(key) {
            if in_bulk { self.waiting.push_back(ping) } else { self.waiting.push_front(ping) }
        }
        None
    }

    /// The next waiting ping, if there is room to open it.
    pub(super) fn next_to_open(&mut self, members: &Membership) -> Option<OneOffPing> {
        while let Some(next) = self.waiting.front() {
            let is_search = matches!(next.purpose, PingPurpose::FindSwimlistPeer);
            let limit = if is_search { MAX_SEARCHING } else { MAX_PACED };
            if self.keys.len() - self.waiting.len() >= limit {
                return None;
            }
            let ping = self.waiting.pop_front()?;
            if !ping.is_obsolete(members) {
                return Some(ping);
            }
            self.release(&ping);
        }
        self.waiting.shrink_to(MAX_PACED);
        None
    }

    /// Takes out a repeat whose cooldown is over.
    pub(super) fn pop_deferred(&mut self, now: Time) -> Option<OneOffPing> {
        std::iter::from_fn(|| self.cooldowns.pop_due(now)).find_map(|(_, repeat)| repeat)
    }

    /// Keeps a ping open under `seq` until `due`.
    pub(super) fn await_ack(&mut self, seq: SeqNo, due: Time, ping: OneOffPing) {
        self.open.insert(seq, due, ping);
    }

    /// Takes out a ping whose latest attempt went unanswered. It goes back through
    /// [`await_ack`](Self::await_ack), or is [released](Self::release).
    pub(super) fn pop_due(&mut self, now: Time) -> Option<(SeqNo, OneOffPing)> {
        self.open.pop_due(now)
    }

    /// Ends the ping that this ack answers, and returns it.
    pub(super) fn on_ack(&mut self, config: &Config, seq: SeqNo) -> Option<OneOffPing> {
        let ping: OneOffPing = self.open.remove(&seq)?;
        self.release(&ping);
        if let (PingPurpose::Verify(_), Some(key)) = (&ping.purpose, ping.key()) {
            self.cooldowns.insert(
                key,
                ping.started + config.probe_timeout / COOLDOWN_DIVISOR,
                None,
            );
        }
        Some(ping)
    }

    /// Records that the accompanying TCP ping reached the host but got no ack. That is all that a
    /// host check needs, so such a ping is ended and returned.
    pub(super) fn on_evidence(&mut self, seq: SeqNo, evidence: Evidence) -> Option<OneOffPing> {
        let ping = self.open.get_mut(&seq)?;
        ping.evidence = evidence;
        matches!(ping.purpose, PingPurpose::HostCheck { .. }).then(|| self.open.remove(&seq))?
    }

    /// Frees the slot of a paced ping that has ended.
    pub(super) fn release(&mut self, ping: &OneOffPing) {
        if let Some(key) = ping.key() {
            self.keys.remove(&key);
        }
    }
}
