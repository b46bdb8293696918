//! Decides whether a member's host has been unreachable for `host_timeout`.
//!
//! A node whose probe gets no response from the host keeps trying it for that long, and asks the
//! member's ring neighbours to do the same. Any answer ends the check, even a refused connection.
//! So a paused process, whose kernel still answers, gets the normal suspicion timeout.

use std::time::Duration;

use super::step::{CheckPing, WatchStep};
use super::witnesses::Witnesses;
use crate::config::MAX_HOST_TIMEOUT;
use crate::member::{FailureCause, NodeName};
use crate::stats::Counter;
use crate::swim::Ctx;
use crate::swim::io::{Env, Outbox, Route, Ticket};
use crate::swim::membership::{Evidence, Membership, TableEntry};
use crate::time::Time;
use crate::util::DeadlineMap;
use crate::wire::{Message, SeqNo, Testimony};

/// How many witnesses must agree with this node. If there are fewer, all of them must.
const QUORUM: usize = 2;

/// How many hosts this node checks at once, and how many nodes may await each check's result.
const MAX_CHECKS: usize = 32;
const MAX_ASKERS: usize = 32;

/// The running host checks. A check has no deadline while its ping runs. After that, one that has
/// witnesses expires when they have had time to answer.
#[derive(Debug, Default)]
pub(super) struct HostChecks(DeadlineMap<NodeName, Check>);

#[derive(Debug)]
struct Check {
    seen: TableEntry,
    /// The ticket of its ping, until that has ended in silence.
    pinging: Option<Ticket>,
    /// The nodes that asked us for the result.
    askers: Vec<(Route, SeqNo)>,
    /// Set if this node's own probe led to the check, so that it must reach a verdict.
    witnesses: Option<Witnesses>,
}

impl Check {
    fn testify(&mut self, out: &mut Outbox, testimony: Testimony) {
        for (route, seq) in self.askers.drain(..) {
            out.send(route, &Message::Testimony { seq, node: self.seen.record.name(), testimony });
        }
    }
}

impl HostChecks {
    pub(super) fn next_due(&self) -> Time {
        self.0.next_due()
    }

    /// Gives up the checks whose witnesses have not agreed in time.
    pub(super) fn expire(&mut self, env: &Env) {
        while self.0.pop_due(env.now()).is_some() {}
    }

    /// Starts a check with witnesses, because our probe got no response from this member's host.
    pub(super) fn on_silence(&mut self, ctx: &mut Ctx<'_>, seen: &TableEntry) -> Option<WatchStep> {
        let (span, node) = (ctx.env.config.active_host_timeout()?, seen.record.name());
        let step = self.start(ctx, seen, span);
        if let Some(check) = self.0.get_mut(node).filter(|check| check.witnesses.is_none()) {
            let witnesses =
                check.witnesses.insert(Witnesses::new(ctx.env, ctx.members, &seen.record));
            witnesses.ask(ctx.out, |seq| Message::HostQuery { seq, node, span });
        }
        step
    }

    /// Another node asks us to try this member's host for `span`. We do so for at least our own
    /// `host_timeout`, and not at all without one, so that one node cannot impose its setting.
    pub(super) fn on_query(
        &mut self,
        ctx: &mut Ctx<'_>,
        asker: (Route, SeqNo),
        seen: &TableEntry,
        span: Duration,
    ) -> Option<WatchStep> {
        let shortest = ctx.env.config.host_timeout?;
        let step = self.start(ctx, seen, span.min(MAX_HOST_TIMEOUT).max(shortest));
        let check = self.0.get_mut(seen.record.name()).filter(|it| it.askers.len() < MAX_ASKERS);
        if let Some(check) = check {
            check.askers.push(asker);
            if check.pinging.is_none() {
                check.testify(ctx.out, Testimony::HostUnreachable);
            }
        }
        step
    }

    /// Starts checking a host, unless a check is already running.
    fn start(&mut self, ctx: &mut Ctx<'_>, seen: &TableEntry, span: Duration) -> Option<WatchStep> {
        let (target, ticket) = (seen.record.clone(), ctx.env.next_ticket());
        if self.0.get(target.name()).is_some() {
            return None;
        }
        if self.0.len() >= MAX_CHECKS {
            ctx.out.warn(Counter::QueueDrops, "too many hosts are silent; skipped one");
            return None;
        }
        let check = Check {
            seen: seen.clone(),
            pinging: Some(ticket),
            askers: Vec::new(),
            witnesses: None,
        };
        self.0.insert(target.name().into(), Time::NEVER, check);
        Some(WatchStep::PingHost(CheckPing { target, check: ticket, span }))
    }

    pub(super) fn on_sign_of_life(&mut self, out: &mut Outbox, name: &str) {
        if let Some(mut check) = self.0.remove(name) {
            check.testify(out, Testimony::Objection);
        }
    }

    pub(super) fn on_checked(
        &mut self,
        ctx: &mut Ctx<'_>,
        name: &str,
        ticket: Ticket,
        evidence: &Evidence,
    ) -> Option<WatchStep> {
        self.0.get(name).filter(|check| check.pinging == Some(ticket))?;
        if *evidence != Evidence::Silent {
            self.on_sign_of_life(ctx.out, name);
            return None;
        }
        let mut check = self.0.remove(name)?;
        check.pinging = None;
        check.testify(ctx.out, Testimony::HostUnreachable);
        check.witnesses.as_ref()?;
        self.0.insert(name.into(), ctx.env.now() + ctx.env.config.probe_timeout, check);
        self.decide(ctx.out, ctx.members, name)
    }

    pub(super) fn on_testimony(
        &mut self,
        out: &mut Outbox,
        members: &Membership,
        name: &str,
        seq: SeqNo,
        testimony: Testimony,
    ) -> Option<WatchStep> {
        self.0.get_mut(name)?.witnesses.as_mut()?.on_testimony(seq, testimony);
        self.decide(out, members, name)
    }

    fn decide(&mut self, out: &Outbox, members: &Membership, name: &str) -> Option<WatchStep> {
        let check = self.0.get(name).filter(|check| check.pinging.is_none())?;
        let witnesses = check.witnesses.as_ref()?;
        // This node decides without a witness only if the cluster has no third member.
        let needed = witnesses.len().min(QUORUM).max(usize::from(members.cluster_size() > 2));
        if witnesses.count(Testimony::Objection) > 0
            || witnesses.count(Testimony::HostUnreachable) < needed
        {
            return None;
        }
        let seen = self.0.remove(name)?.seen;
        members.table().get_if_same_process(&seen.record)?;
        out.count(Counter::HostTimeouts);
        Some(WatchStep::Failed(seen, FailureCause::HostTimeout))
    }
}
