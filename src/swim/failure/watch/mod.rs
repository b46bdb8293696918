//! Crash detection: finds a crash in a few round trips, and probes a silent member promptly.
//!
//! Each node keeps a TCP connection, called a *link*, to each of the members that watch it, its
//! [`watchers`]. It accepts one from each member that it watches, its [`subjects`]. When a process
//! dies, its kernel closes its links, and a [`crash`] check follows. When a heartbeat is
//! overdue, the member is probed out of turn. With `host_timeout`, a probe that gets no response
//! from the host leads to a [`host`] check. Both checks consult [`witnesses`]. When most links close
//! at once, a [`roll_call`] follows.
//!
//! This component sends no ping and changes no member: it returns [`WatchStep`]s.

mod crash;
mod host;
mod roll_call;
mod step;
mod subjects;
#[cfg(test)]
mod tests;
mod watchers;
mod witnesses;

use std::net::SocketAddr;
use std::time::Duration;

pub(crate) use step::{CheckPing, LinkEvent, WatchStep};

use self::crash::{CrashChecks, LinkSide};
use self::host::HostChecks;
use self::roll_call::RollCalls;
use self::subjects::Subjects;
use self::watchers::Watchers;
use crate::member::{Record, canonical};
use crate::swim::Ctx;
use crate::swim::io::{Env, NetworkQuality, Route, Ticket};
use crate::swim::membership::{Evidence, TableEntry};
use crate::time::Time;
use crate::wire::{Message, SeqNo, Signal, StreamMessage, Testimony};

/// A *review* updates the links to match the ring. Member changes cause at most this many in a
/// probe interval, so that few short-lived links are dialled while a large cluster forms.
const REVIEWS_PER_INTERVAL: u32 = 4;

/// This node's links, and its checks. Without crash detection it has none, and is never due.
#[derive(Debug)]
pub(crate) struct CrashWatch {
    pub(crate) watchers: Watchers,
    pub(crate) subjects: Subjects,
    crashes: CrashChecks,
    hosts: HostChecks,
    roll_calls: RollCalls,
    next_beat: Time,
    next_review: Time,
    /// No review is due before this.
    earliest_review: Time,
    /// When to tell the ring neighbours that this node is running, after one of its links closed.
    next_notice: Time,
}

impl CrashWatch {
    pub(crate) fn new(env: &Env, own_addr: SocketAddr, first_beat: Time) -> CrashWatch {
        let if_on = |time: Time| if env.config.watches() { time } else { Time::NEVER };
        CrashWatch {
            watchers: Watchers::new(own_addr),
            subjects: Subjects::default(),
            crashes: CrashChecks::default(),
            hosts: HostChecks::default(),
            roll_calls: RollCalls::default(),
            next_beat: if_on(first_beat),
            next_review: Time::NEVER,
            earliest_review: if_on(Time::ZERO),
            next_notice: Time::NEVER,
        }
    }

    pub(crate) fn next_due(&self) -> Time {
        let links = self.watchers.next_due().min(self.subjects.next_due());
        let checks = self.crashes.next_due().min(self.hosts.next_due());
        self.next_beat.min(self.next_review).min(self.next_notice).min(links).min(checks)
    }

    /// Brings the next heartbeat forward to now. An early one does no harm.
    pub(crate) fn beat_now(&mut self, env: &Env) {
        if env.config.watches() {
            self.next_beat = env.now();
        }
    }

    /// Schedules a review, since a change to any member may change the ring.
    pub(crate) fn on_member_changed(&mut self) {
        self.next_review = self.earliest_review;
    }

    /// Updates the links to match the ring. After a leave, it closes them all.
    pub(crate) fn review(&mut self, ctx: &mut Ctx<'_>) {
        if ctx.env.config.watches() {
            self.watchers.review(ctx);
            self.subjects.review(ctx.out, ctx.members);
            self.next_review = Time::NEVER;
        }
    }

    /// Does what is due, up to the first thing that another component must do. Call it until it
    /// returns `None`.
    pub(crate) fn poll(&mut self, ctx: &mut Ctx<'_>, network: NetworkQuality) -> Option<WatchStep> {
        let (now, interval) = (ctx.env.now(), ctx.env.config.probe_interval);
        if now < self.next_due() {
            return None;
        }
        if now >= self.next_review {
            self.earliest_review = now + interval / REVIEWS_PER_INTERVAL;
            self.review(ctx);
        }
        if now >= self.next_beat {
            self.next_beat = now + interval;
            // This periodic review also catches changes to this node and to members' versions.
            self.review(ctx);
            self.watchers.beat(ctx, network);
        }
        if now >= self.next_notice {
            self.next_notice = Time::NEVER;
            announce_running(ctx);
        }
        self.watchers.poll(ctx);
        self.crashes.poll(ctx);
        self.hosts.expire(ctx.env);
        self.subjects.poll(ctx).map(WatchStep::Probe)
    }

    /// Answers a request to watch the node `name` at `addr`. A plain ack declines it.
    pub(crate) fn on_request(
        &mut self,
        ctx: &mut Ctx<'_>,
        ticket: Ticket,
        (name, addr): (&str, SocketAddr),
        interval: Duration,
    ) -> StreamMessage {
        // Match the address too, so that a node with a duplicate name cannot take a member's link.
        let member = ctx.members.table().get(name).filter(|it| it.record.addr() == canonical(addr));
        let is_admitted = member.is_some_and(|member| {
            self.on_sign_of_life(ctx, name);
            ctx.env.config.watches()
                && !ctx.members.has_left()
                && self.subjects.admit(ctx, &member.record, ticket, interval)
        });
        if is_admitted {
            StreamMessage::Watching
        } else {
            StreamMessage::Ack { seq: SeqNo::default() }
        }
    }

    /// Handles an event on a link. `round_trip` is a high estimate of the round-trip time.
    pub(crate) fn on_link_event(
        &mut self,
        ctx: &mut Ctx<'_>,
        (ticket, event): (Ticket, LinkEvent),
        round_trip: Duration,
    ) -> Option<WatchStep> {
        let (member, side) = match self.subjects.on_event(ctx, ticket, event) {
            Some(subject) => (subject, LinkSide::Inbound),
            None => (self.watchers.on_event(ctx.env, ticket, event)?, LinkSide::Outbound),
        };
        match (event, side) {
            (LinkEvent::Closed, _) => {
                // Delay the notice, since this process may be the next of several being killed.
                if matches!(side, LinkSide::Outbound) {
                    let due = ctx.env.now() + crash::earliest_query(&ctx.env.config);
                    self.next_notice = self.next_notice.min(due);
                }
                self.crashes.on_closed(ctx, &member, side, round_trip)
            }
            // No heartbeat can be missed any more, so a probe takes its place.
            (LinkEvent::Broken, LinkSide::Inbound) => Some(WatchStep::Probe(member)),
            (LinkEvent::Signal(Signal::Heartbeat(_)), _) => {
                self.hosts.on_sign_of_life(ctx.out, member.name());
                None
            }
            (LinkEvent::Broken | LinkEvent::Signal(Signal::Goodbye), _) => None,
        }
    }

    /// We have heard from the process of this name directly.
    pub(crate) fn on_sign_of_life(&mut self, ctx: &mut Ctx<'_>, name: &str) {
        self.subjects.on_sign_of_life(name);
        self.crashes.on_sign_of_life(ctx.env, name);
        self.hosts.on_sign_of_life(ctx.out, name);
    }

    /// Starts a host check, because our probe got no response from this member's host.
    pub(crate) fn on_host_silent(
        &mut self,
        ctx: &mut Ctx<'_>,
        seen: &TableEntry,
    ) -> Option<WatchStep> {
        if self.is_tcp_dropped(ctx.env, seen.record.name()) {
            return None;
        }
        self.hosts.on_silence(ctx, seen)
    }

    /// Counts the result of a crash check toward a roll call. Call it before
    /// [`on_checked`](Self::on_checked).
    pub(crate) fn count_loss(
        &mut self,
        ctx: &Ctx<'_>,
        target: &Record,
        check: Ticket,
        evidence: &Evidence,
    ) -> Option<WatchStep> {
        let is_loss: bool =
            matches!(evidence, Evidence::Rejected) && self.crashes.awaits(target.name(), check);
        (is_loss && self.roll_calls.on_loss(ctx, target.name())).then_some(WatchStep::RollCall)
    }

    /// The ping that a [`CheckPing`] asked for has ended.
    pub(crate) fn on_checked(
        &mut self,
        ctx: &mut Ctx<'_>,
        target: &Record,
        check: Ticket,
        evidence: &Evidence,
    ) -> Option<WatchStep> {
        let name = target.name();
        if self.crashes.awaits(name, check) {
            let is_linked = self.is_linked(name);
            return self.crashes.on_checked(ctx, name, evidence, is_linked);
        }
        self.hosts.on_checked(ctx, name, check, evidence)
    }

    /// Takes a heartbeat, a query or a testimony from the node at `peer`, and ignores any other message.
    pub(crate) fn on_message(
        &mut self,
        ctx: &mut Ctx<'_>,
        peer: Route,
        message: Message<'_>,
    ) -> Option<WatchStep> {
        let (seq, node, testimony) = match message {
            _ if !ctx.env.config.watches() => return None,
            Message::Heartbeat { from, intervals } => {
                let member: &Record = self.subjects.on_datagram(ctx.env, from, intervals)?;
                self.hosts.on_sign_of_life(ctx.out, member.name());
                return None;
            }
            Message::CrashQuery { seq, node } if self.is_linked(node) => {
                (seq, node, Testimony::Objection)
            }
            Message::CrashQuery { seq, node } => (seq, node, self.crashes.testimony(node)?),
            Message::HostQuery { seq, node, .. } if self.is_tcp_dropped(ctx.env, node) => {
                (seq, node, Testimony::Objection)
            }
            Message::HostQuery { seq, node, span } => {
                return self.hosts.on_query(ctx, (peer, seq), ctx.members.table().get(node)?, span);
            }
            Message::Testimony { node, testimony: Testimony::Running, .. } => {
                self.on_sign_of_life(ctx, node);
                return None;
            }
            Message::Testimony { seq, node, testimony } => {
                self.crashes.on_testimony(node, seq, testimony);
                return self.hosts.on_testimony(ctx.out, ctx.members, node, seq, testimony);
            }
            _ => return None,
        };
        ctx.out.send(peer, &Message::Testimony { seq, node, testimony });
        None
    }

    /// Whether TCP with this member had stopped working before it fell silent. A pause of its
    /// process then cannot be told from the loss of its host.
    fn is_tcp_dropped(&self, env: &Env, name: &str) -> bool {
        self.watchers.gets_no_answer(env, name) || self.subjects.is_link_stalled(name)
    }

    fn is_linked(&self, name: &str) -> bool {
        self.watchers.holds_link_to(name) || self.subjects.holds_link_from(name)
    }
}

/// Tells this node's ring neighbours that it is running. If a proxy in front of a watcher closed
/// our link, that watcher is asking them about us, and our own proxy may be blocking their pings.
fn announce_running(ctx: &mut Ctx<'_>) {
    let (seq, node, testimony) = (SeqNo::default(), &**ctx.env.name(), Testimony::Running);
    for neighbour in ctx.members.table().ring_neighbours(&ctx.members.local().record) {
        ctx.out.send(
            Route::to(&neighbour, &ctx.env.config),
            &Message::Testimony { seq, node, testimony },
        );
    }
}
