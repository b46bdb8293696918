//! Decides whether a link was closed because a member's process has died.
//!
//! A proxy that stops closes its connections just as a kernel does, so one closed link proves
//! nothing. Each node that sees one pings the member for a few round trips, and asks the member's
//! other neighbours. The member has crashed only if all of this holds:
//!
//! - a link that the member itself dialled was closed, which a proxy in front of it cannot cause;
//! - another node saw a link close too, which a proxy in front of this node cannot cause;
//! - nobody still holds a link with it or has heard from it, and its kernel takes no connection.

use std::time::Duration;

use super::step::{CheckPing, WatchStep};
use super::witnesses::Witnesses;
use crate::config::Config;
use crate::member::{FailureCause, NodeName, Record};
use crate::stats::Counter;
use crate::swim::Ctx;
use crate::swim::io::{Env, Ticket};
use crate::swim::membership::{Evidence, TableEntry};
use crate::time::Time;
use crate::util::DeadlineMap;
use crate::wire::{Message, SeqNo, Testimony};

/// A check lasts at least the probe timeout divided by this, since a busy host delays an ack by far
/// more than a LAN does.
const SHORTEST_SPAN_DIVISOR: u32 = 6;

/// A check lasts at least this many round trips. The witnesses are asked after the first and again
/// after the second, when the closing of their own links has had time to reach them.
const ROUND_TRIPS: u32 = 3;
const QUERIES: u32 = 2;

/// For how many probe intervals a result is kept, to answer a node whose own link closes late
/// because a packet was lost.
const KEPT_INTERVALS: u32 = 2;

/// The least time from the closing of a link to the first query about it.
pub(super) fn earliest_query(config: &Config) -> Duration {
    shortest_span(config) / ROUND_TRIPS
}

fn shortest_span(config: &Config) -> Duration {
    config.probe_timeout / SHORTEST_SPAN_DIVISOR
}

/// Who dialled a link, as this node sees it.
#[derive(Clone, Copy, Debug)]
pub(super) enum LinkSide {
    Inbound,
    Outbound,
}

/// The members with which a link has recently closed. Each entry is due at its next query or, once
/// its check has ended, when it expires.
#[derive(Debug, Default)]
pub(super) struct CrashChecks(DeadlineMap<NodeName, LinkLoss>);

#[derive(Debug, Default)]
struct LinkLoss {
    /// When each link closed, if it has since the member's last sign of life.
    inbound_closed: Option<Time>,
    outbound_closed: Option<Time>,
    running: Option<Check>,
}

#[derive(Debug)]
struct Check {
    ticket: Ticket,
    seen: TableEntry,
    witnesses: Witnesses,
    queries_left: u32,
    between_queries: Duration,
}

impl CrashChecks {
    pub(super) fn next_due(&self) -> Time {
        self.0.next_due()
    }

    /// A link with `member` was closed without a goodbye.
    pub(super) fn on_closed(
        &mut self,
        ctx: &mut Ctx<'_>,
        member: &Record,
        side: LinkSide,
        round_trip: Duration,
    ) -> Option<WatchStep> {
        let seen = ctx.members.table().get_if_same_process(member)?.clone();
        let name = NodeName::from(member.name());
        let mut ping = None;
        if self.0.get(&name).is_none_or(|loss| loss.running.is_none()) {
            let span = shortest_span(&ctx.env.config).max(round_trip * ROUND_TRIPS);
            let (ticket, between_queries) = (ctx.env.next_ticket(), span / ROUND_TRIPS);
            let witnesses = Witnesses::new(ctx.env, ctx.members, member);
            let running =
                Some(Check { ticket, seen, witnesses, queries_left: QUERIES, between_queries });
            let loss = LinkLoss { running, ..self.0.remove(&name).unwrap_or_default() };
            self.0.insert(name.clone(), ctx.env.now() + between_queries, loss);
            ping = Some(CheckPing { target: member.clone(), check: ticket, span });
        }
        let loss = self.0.get_mut(&name)?;
        match side {
            LinkSide::Inbound => loss.inbound_closed = Some(ctx.env.now()),
            LinkSide::Outbound => loss.outbound_closed = Some(ctx.env.now()),
        }
        ping.map(WatchStep::PingProcess)
    }

    /// Sends the queries that are due, and forgets old results.
    pub(super) fn poll(&mut self, ctx: &mut Ctx<'_>) {
        while let Some((name, mut loss)) = self.0.pop_due(ctx.env.now()) {
            let Some(check) = &mut loss.running else { continue };
            check.witnesses.ask(ctx.out, |seq| Message::CrashQuery { seq, node: &name });
            check.queries_left -= 1;
            // After the last query no timer is needed, since the check's ping always ends.
            let due = if check.queries_left > 0 {
                ctx.env.now() + check.between_queries
            } else {
                Time::NEVER
            };
            self.0.insert(name, due, loss);
        }
    }

    pub(super) fn on_sign_of_life(&mut self, env: &Env, name: &str) {
        if self.0.remove(name).is_some() {
            self.keep(env, name, LinkLoss::default());
        }
    }

    fn keep(&mut self, env: &Env, name: &str, loss: LinkLoss) {
        self.0.insert(name.into(), env.now() + env.config.probe_interval * KEPT_INTERVALS, loss);
    }

    /// This node's answer to a crash query about `name`, if it has recently seen a link close.
    pub(super) fn testimony(&self, name: &str) -> Option<Testimony> {
        self.0.get(name).map(|loss| match (loss.inbound_closed, loss.outbound_closed) {
            (Some(_), _) => Testimony::InboundLinkClosed,
            (None, Some(_)) => Testimony::OutboundLinkClosed,
            (None, None) => Testimony::Objection,
        })
    }

    pub(super) fn on_testimony(&mut self, name: &str, seq: SeqNo, testimony: Testimony) {
        if let Some(check) = self.0.get_mut(name).and_then(|loss| loss.running.as_mut()) {
            check.witnesses.on_testimony(seq, testimony);
        }
    }

    /// Whether the check with this ticket is still running.
    pub(super) fn awaits(&self, name: &str, ticket: Ticket) -> bool {
        self.0
            .get(name)
            .and_then(|loss| loss.running.as_ref())
            .is_some_and(|it| it.ticket == ticket)
    }

    /// Ends the check that [awaits](Self::awaits) this evidence. `is_linked` says whether this node
    /// still holds a link with the member. If the check is inconclusive, the member is probed.
    pub(super) fn on_checked(
        &mut self,
        ctx: &mut Ctx<'_>,
        name: &str,
        evidence: &Evidence,
        is_linked: bool,
    ) -> Option<WatchStep> {
        if matches!(evidence, Evidence::Acked(_) | Evidence::Paused) {
            self.on_sign_of_life(ctx.env, name);
            return None;
        }
        let mut loss = self.0.remove(name)?;
        let Check { seen, witnesses, .. } = loss.running.take()?;
        let has_crashed = !is_linked && loss.proves_crash(&ctx.env.config, &witnesses);
        self.keep(ctx.env, name, loss);
        if !has_crashed {
            return Some(WatchStep::Probe(seen.record));
        }
        ctx.out.count(Counter::Crashes);
        Some(WatchStep::Failed(seen, FailureCause::Crash))
    }
}

impl LinkLoss {
    fn proves_crash(&self, config: &Config, witnesses: &Witnesses) -> bool {
        if witnesses.len() == 0 {
            // With nobody to ask, the second link takes the place of a witness. A crash closes
            // both at once, unlike two proxies that stop in turn.
            let times = self.inbound_closed.zip(self.outbound_closed);
            return times.is_some_and(|(a, b)| a.max(b) - a.min(b) <= shortest_span(config));
        }
        let inbound = witnesses.count(Testimony::InboundLinkClosed);
        let outbound = witnesses.count(Testimony::OutboundLinkClosed);
        witnesses.count(Testimony::Objection) == 0
            && (inbound > 0 || (self.inbound_closed.is_some() && outbound > 0))
    }
}
