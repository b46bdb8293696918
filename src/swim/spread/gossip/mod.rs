//! Gossip: spreads claims and application messages by sending each a limited number of times.
//!
//! A message goes out in a burst as soon as it is queued, on the gossip ticker, and piggybacked on
//! pings and acks. A failure is also sent directly to a few members, as [`verdicts`] explains.

mod backlog;
mod held;
#[cfg(test)]
mod tests;
mod verdicts;

use std::mem;
use std::time::Duration;

use bytes::Bytes;

pub(super) use backlog::QueuedMessage;

use self::backlog::{Backlog, QueueId, transmit_limit};
use self::held::HeldClaims;
use self::verdicts::Verdicts;
use super::burst;
use crate::delegate::Channel;
use crate::error::Error;
use crate::member::Member;
use crate::stats::Counter;
use crate::swim::Ctx;
use crate::swim::io::{Datagram, Env, NameHasher, Outbox, Route};
use crate::swim::membership::{Audience, Membership};
use crate::time::Time;
use crate::util::TokenBucket;
use crate::wire::Dialect;

/// How many claims may be queued beyond one for each live member.
const DEPARTURE_CAPACITY: usize = 4096;

/// How many datagrams go out in each step of the drain before a leave or shutdown. A step every 2
/// ms makes 5 MB a second, and one step easily fits a receiver's smallest socket buffer.
const DRAIN_DATAGRAMS: usize = 8;

/// A `sent_fewer_than` value that admits every message.
const ANY_TRANSMITS: u32 = u32::MAX;

/// What waits to be gossiped, and when it goes out. The ticker runs exactly while something is
/// queued that some node could receive, so an idle node does not wake for it.
#[derive(Debug)]
pub(crate) struct Gossip {
    backlog: Backlog,
    held: HeldClaims,
    verdicts: Verdicts,
    next_tick: Time,
    ticking: bool,

    /// The audiences for which something was queued since the last burst.
    fresh: Vec<Audience>,
    burst_budget: TokenBucket,
    /// Whether the next burst goes out even if the budget is spent.
    urgent: bool,
}

impl Gossip {
    pub(crate) fn new(hasher: NameHasher, first_tick: Time) -> Gossip {
        Gossip {
            backlog: Backlog::new(hasher),
            held: HeldClaims::default(),
            verdicts: Verdicts::default(),
            next_tick: first_tick,
            ticking: false,
            fresh: Vec::new(),
            burst_budget: TokenBucket::default(),
            urgent: false,
        }
    }

    pub(crate) fn next_due(&self) -> Time {
        self.tick_due().min(self.held.next_due())
    }

    fn tick_due(&self) -> Time {
        if self.ticking { self.next_tick } else { Time::NEVER }
    }

    pub(crate) fn queued_claims(&self) -> usize {
        self.backlog.claim_count() + self.held.len()
    }

    /// How many of the application's messages wait, cluster-wide broadcasts included.
    pub(crate) fn queued_messages(&self) -> usize {
        self.backlog.message_count(|_| true)
    }

    pub(crate) fn queued_on(&self, channel: Channel) -> usize {
        self.backlog.message_count(|id| id == QueueId::Channel(channel))
    }

    /// How many queued messages on `channel` some live member could receive. Cluster-wide
    /// broadcasts count toward the shared channel.
    pub(crate) fn sendable_on(&self, members: &Membership, channel: Channel) -> usize {
        self.backlog
            .message_count(|id| id.channel() == channel && members.table().len(id.audience()) > 0)
    }

    /// Sends some application messages ahead of the ticker, because this node is about to exit.
    pub(crate) fn send_for_drain(&mut self, ctx: &mut Ctx<'_>) {
        for audience in [Audience::Swimlist, Audience::Everyone] {
            let waiting = |backlog: &Backlog| backlog.message_count(|id| id.audience() == audience);
            if waiting(&self.backlog) == 0 {
                continue;
            }
            let routes = random_routes(ctx, audience, DRAIN_DATAGRAMS);
            for route in routes.into_iter().cycle().take(DRAIN_DATAGRAMS) {
                if waiting(&self.backlog) > 0 {
                    self.send(ctx, route, ANY_TRANSMITS);
                }
            }
        }
    }

    /// Queues a claim of this member's state, replacing any older claim about it.
    pub(crate) fn push_claim(&mut self, out: &mut Outbox, members: &Membership, member: Member) {
        self.held.remove(&member);
        self.verdicts.note(&member);
        self.backlog.push_claim(member);
        self.mark_fresh(Audience::Everyone);
        if self.backlog.claim_count() > members.cluster_size() + DEPARTURE_CAPACITY {
            self.backlog.drop_most_sent_claim();
            out.warn(Counter::QueueDrops, "members churn faster than gossip can tell");
        }
    }

    /// Like [`push_claim`](Self::push_claim), after a short delay.
    pub(crate) fn hold_claim(&mut self, env: &Env, member: Member) {
        self.backlog.remove_claim(&member);
        self.held.insert(env, member);
    }

    /// Stops sending any claim about this member.
    pub(crate) fn retract_claim(&mut self, member: &Member) {
        self.held.remove(member);
        self.backlog.remove_claim(member);
    }

    /// Queues this node's current claim about itself, replacing the previous one.
    pub(crate) fn announce(&mut self, out: &mut Outbox, members: &Membership) {
        match members.announcement() {
            Some(local) => self.push_claim(out, members, local.clone()),
            None => self.retract_claim(members.local()),
        }
    }

    /// Like [`announce`](Self::announce), for a refutation or a leave, which must not wait for the
    /// burst budget.
    pub(crate) fn announce_urgently(&mut self, out: &mut Outbox, members: &Membership) {
        self.announce(out, members);
        self.urgent = true;
    }

    /// Drops the broadcasts, and the claims about others, when no member is left to receive them.
    /// They would otherwise wait until a peer appeared, and be out of date by then.
    pub(crate) fn drop_news_if_alone(&mut self, ctx: &mut Ctx<'_>) {
        if receivers(ctx.env, ctx.members, Audience::Swimlist) == 0 {
            self.backlog.clear_broadcasts();
        }
        let is_alone = receivers(ctx.env, ctx.members, Audience::Everyone) == 0;
        if is_alone && self.backlog.has_claim_besides(ctx.members.local()) {
            self.backlog.clear_claims();
            self.announce(ctx.out, ctx.members);
        }
    }

    /// Queues a delegate's message, in place of the one with the same key.
    pub(crate) fn push_message(
        &mut self,
        out: &Outbox,
        channel: Channel,
        key: Option<&[u8]>,
        payload: &[u8],
    ) -> Result<(), Error> {
        Error::check_len("a broadcast", payload.len(), out.max_message_len())?;
        self.enqueue(key, QueuedMessage::User { channel, payload: Bytes::copy_from_slice(payload) })
    }

    pub(crate) fn ensure_broadcast_room(&self) -> Result<(), Error> {
        self.backlog.ensure_room(QueueId::Broadcasts)
    }

    pub(super) fn enqueue(
        &mut self,
        key: Option<&[u8]>,
        message: QueuedMessage,
    ) -> Result<(), Error> {
        let audience = message.queue_id().audience();
        self.backlog.push_message(key, message)?;
        self.mark_fresh(audience);
        Ok(())
    }

    fn mark_fresh(&mut self, audience: Audience) {
        if !self.fresh.contains(&audience) {
            self.fresh.push(audience);
        }
    }

    /// Fills the rest of a ping's or an ack's datagram with whatever is queued.
    pub(crate) fn fill(
        &mut self,
        env: &mut Env,
        members: &Membership,
        datagram: &mut Datagram<'_>,
    ) {
        self.backlog.fill(env, members, datagram, ANY_TRANSMITS);
    }

    /// The gossip ticker: sends what is queued to a few random members.
    pub(crate) fn poll_tick(&mut self, ctx: &mut Ctx<'_>) {
        while let Some(member) = self.held.pop_due(ctx.env) {
            self.push_claim(ctx.out, ctx.members, member);
        }
        if ctx.env.now() < self.tick_due() {
            return;
        }
        self.next_tick = ctx.env.now() + ctx.env.config.gossip_interval;
        self.verdicts.pass_on(ctx);
        let mut swimlist_targets = ctx.env.config.gossip_nodes;
        if self.can_send(ctx.env, ctx.members, Audience::Everyone) {
            for route in random_routes(ctx, Audience::Everyone, ctx.env.config.gossip_nodes) {
                swimlist_targets -= usize::from(route.dialect == Dialect::Extended);
                self.send(ctx, route, ANY_TRANSMITS);
            }
        }
        // Among many Go nodes, the picks above would seldom include a swimlist node.
        if swimlist_targets > 0 && self.can_send(ctx.env, ctx.members, Audience::Swimlist) {
            for route in random_routes(ctx, Audience::Swimlist, swimlist_targets) {
                self.send(ctx, route, ANY_TRANSMITS);
            }
        }
    }

    /// Sends what has just been queued, and starts or stops the ticker. Call it after every input.
    pub(crate) fn flush(&mut self, ctx: &mut Ctx<'_>) {
        let urgent = mem::take(&mut self.urgent);
        while let Some(audience) = self.fresh.pop() {
            if ctx.env.config.eager_gossip && self.backlog.has_any_for(audience) {
                self.burst(ctx, audience, urgent);
            }
        }
        let pending = self.can_send(ctx.env, ctx.members, Audience::Everyone)
            || self.can_send(ctx.env, ctx.members, Audience::Swimlist)
            || !self.verdicts.is_empty();
        if pending && !self.ticking && self.next_tick < ctx.env.now() {
            // The ticker keeps the phase that it would have had if it had never stopped.
            let interval = ctx.env.config.gossip_interval;
            let into_tick = (ctx.env.now() - self.next_tick).as_nanos() % interval.as_nanos();
            self.next_tick = ctx.env.now() + (interval - Duration::from_nanos(into_tick as u64));
        }
        self.ticking = pending;
    }

    /// Spends three quarters of the new messages' transmissions at once, so that news takes a few
    /// network hops and not a few ticks. The rest go out on ticks, in case the burst was lost.
    fn burst(&mut self, ctx: &mut Ctx<'_>, audience: Audience, urgent: bool) {
        let limit = transmit_limit(ctx.env, ctx.members.table(), audience) as usize;
        let count = (limit - limit / 4).min(receivers(ctx.env, ctx.members, audience));
        if urgent || burst::take(&mut self.burst_budget, ctx.env, count as u32) {
            for (nth, route) in (1..).zip(random_routes(ctx, audience, count)) {
                self.send(ctx, route, nth);
            }
        }
    }

    /// Sends a datagram of the messages that have been sent fewer than `sent_fewer_than` times.
    fn send(&mut self, ctx: &mut Ctx<'_>, route: Route, sent_fewer_than: u32) {
        let mut datagram = ctx.out.datagram(route);
        self.backlog.fill(ctx.env, ctx.members, &mut datagram, sent_fewer_than);
        datagram.send();
    }

    fn can_send(&self, env: &Env, members: &Membership, audience: Audience) -> bool {
        self.backlog.has_any_for(audience) && receivers(env, members, audience) > 0
    }
}

/// How many nodes could get gossip for this audience. Failed members get none, since their
/// addresses may have passed to another cluster. One that is alive learns of its death from the
/// acks to its own pings.
fn receivers(env: &Env, members: &Membership, audience: Audience) -> usize {
    match audience {
        Audience::Swimlist if !env.config.wire_extensions => 0,
        _ => members.table().len(audience),
    }
}

fn random_routes(ctx: &mut Ctx<'_>, audience: Audience, count: usize) -> Vec<Route> {
    let picks = ctx.members.table().sample(&mut ctx.env.rng, audience, count, |_| true);
    picks.iter().map(|entry| Route::to(&entry.record, &ctx.env.config)).collect()
}
