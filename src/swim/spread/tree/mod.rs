//! The broadcast tree: delivers each broadcast to each member exactly once, in its origin's order.
//!
//! A *series* is what one process, its *origin*, broadcasts on one channel. Its id includes a
//! random number, the *life*, so a restart begins a new series. Its broadcasts are numbered from
//! zero by *serial*, and travel in *batches* of consecutive serials. A node's *end* in a series is
//! the first serial that it still needs, and a *gap* is a range of serials that it is missing.
//!
//! The origin forms batches ([`drafts`]) and sends each down a spanning tree ([`push`], [`pace`],
//! [`forward`], [`branches`], [`receipts`], [`patience`]). Every node keeps recent batches ([`log`], [`series`]),
//! fills its gaps from peers ([`adverts`], [`wants`], [`repair`], [`search`], [`supply`]), and delivers
//! in order ([`deliveries`]). Before a node exits, a peer must have all that it has ([`confirm`],
//! [`handoff`]). Membership [`news`] takes the same trees.

mod adverts;
mod branches;
mod confirm;
mod deliveries;
mod drafts;
mod forward;
mod handoff;
mod join_state;
mod log;
mod news;
mod pace;
mod parcel;
mod patience;
mod peers;
mod push;
mod receipts;
mod repair;
mod search;
mod series;
mod supply;
mod wants;

use std::time::Duration;

pub(crate) use news::carries_news;

use self::adverts::Adverts;
use self::branches::Scope;
use self::confirm::Confirmation;
use self::deliveries::{Chunk, Deliveries};
use self::drafts::Drafts;
use self::forward::Forwarder;
use self::join_state::JoinState;
use self::log::Log;
use self::news::News;
use self::parcel::{Parcel, Update};
use self::push::Pusher;
use self::repair::GapRepair;
use self::series::{InOrder, KeptBatch, Mark};
use crate::delegate::Channel;
use crate::error::Error;
use crate::member::{Member, Record};
use crate::stats::Counter;
use crate::swim::Ctx;
use crate::swim::io::NetworkQuality;
use crate::swim::io::{DialReply, Env, Moment, Outbox, Route, Ticket};
use crate::swim::membership::Membership;
use crate::time::Time;
use crate::wire::{
    Batch, Claim, Digest, Fetch, Frame, Message, Segment, SeqNo, SeriesId, StreamMessage, Supply,
};

const NOT_JOINED: &str =
    "some broadcasts reached only this node, which has not found its cluster yet";

/// The tree's outstanding work on one channel, which is checked before the node exits.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct BroadcastLoad {
    /// Broadcasts ever queued for its delegate, and how many of them it has handled.
    pub(crate) queued: u64,
    pub(crate) handled: u64,
    /// This node's own broadcasts that have yet to go out.
    pub(crate) unsent: usize,
    /// Whether no peer has yet confirmed that it has the recent broadcasts.
    pub(crate) is_unconfirmed: bool,
    /// Whether no peer could take the recent broadcasts, although a member may come back for them.
    pub(crate) is_stranded: bool,
}

#[derive(Debug)]
pub(crate) struct Tree {
    join_state: JoinState,
    drafts: Drafts,
    pusher: Pusher,
    forwarder: Forwarder,
    log: Log,
    adverts: Adverts,
    repair: GapRepair,
    deliveries: Deliveries,
    confirmation: Confirmation,
    news: News,
    /// When the next batch can go, as of the last [`flush`](Self::flush).
    next_push: Time,
}

impl Tree {
    pub(crate) fn new(env: &Env) -> Tree {
        Tree {
            join_state: JoinState::Alone { dialled: None },
            drafts: Drafts::default(),
            pusher: Pusher::default(),
            forwarder: Forwarder::new(env),
            log: Log::new(),
            adverts: Adverts::default(),
            repair: GapRepair::default(),
            deliveries: Deliveries::default(),
            confirmation: Confirmation::default(),
            news: News::default(),
            next_push: Time::NEVER,
        }
    }

    pub(crate) fn next_due(&self) -> Time {
        let due = [self.adverts.next_due(), self.repair.next_due(), self.confirmation.next_due()];
        due.into_iter().fold(self.next_push.min(self.forwarder.next_due()), Time::min)
    }

    /// How many broadcasts wait to be sent or relayed.
    pub(crate) fn queued(&self) -> usize {
        self.drafts.len() + self.pusher.len()
    }

    pub(crate) fn kept_bytes(&self) -> usize {
        self.log.size()
    }

    /// The log digest to put in a ping, so that the receiver can tell whether it lacks broadcasts.
    pub(crate) fn digest(&self) -> Option<Digest> {
        Some(self.log.digest()).filter(|digest| *digest != Digest::default())
    }

    pub(crate) fn on_dialling_seed(&mut self, env: &Env) {
        self.join_state.on_dialling_seed(env);
    }

    pub(crate) fn on_member_changed(&mut self, ctx: &mut Ctx<'_>, member: &Member) {
        self.on_first_peer(ctx.env);
        self.forwarder.branches.on_member_changed(ctx.members, member);
    }

    /// Called whenever this node hears of, or from, another member. Only the first call acts.
    fn on_first_peer(&mut self, env: &Env) {
        if let Some(since) = self.join_state.on_first_peer(env) {
            self.log.raise_deliver_from(since);
            // Peers skip broadcasts from before their join, so date the queued ones from here.
            self.drafts.reset_timestamps(env);
        }
    }

    pub(crate) fn ensure_room(&self, env: &Env, channel: Channel) -> Result<(), Error> {
        if !self.join_state.is_alone() {
            self.drafts.ensure_room(channel)?;
        }
        self.deliveries.ensure_room(env, channel)
    }

    /// Starts a broadcast, once [`ensure_room`](Self::ensure_room) has passed. `is_joining` says
    /// whether the node is looking for its cluster.
    pub(crate) fn broadcast(
        &mut self,
        ctx: &mut Ctx<'_>,
        (channel, payload): (Channel, &[u8]),
        is_joining: impl FnOnce(&Env) -> bool,
    ) {
        self.deliver(ctx, channel, &ctx.env.name().clone(), payload);
        let has_receivers = match self.join_state.is_alone() {
            true => is_joining(ctx.env),
            // A member that is held as failed may only be cut off, and then comes back for it.
            false => !ctx.members.table().is_empty() || ctx.members.departed().failed_len() > 0,
        };
        if has_receivers && self.drafts.ensure_room(channel).is_ok() {
            self.drafts.push(ctx.env, channel, payload, ctx.out.max_broadcast_len());
        } else if has_receivers {
            ctx.out.warn(Counter::QueueDrops, NOT_JOINED);
        }
    }

    /// Hands the delegate on `channel` a broadcast that did not come by the tree.
    pub(crate) fn deliver(
        &mut self,
        ctx: &mut Ctx<'_>,
        channel: Channel,
        origin: &str,
        payload: &[u8],
    ) {
        if ctx.out.channels().contains(&channel) {
            self.deliveries.push(
                ctx,
                channel,
                Chunk::single(origin.into(), payload, Moment::now(ctx.env)),
            );
        }
    }

    pub(crate) fn on_handled(&mut self, out: &mut Outbox, channel: Channel) {
        self.deliveries.on_handled(out, channel);
    }

    /// Handles a batch from a datagram, and relays it to the ring `segment`. Returns whether to give a
    /// receipt.
    pub(crate) fn on_batch(
        &mut self,
        ctx: &mut Ctx<'_>,
        batch: &Batch<'_>,
        segment: Option<Segment>,
    ) -> bool {
        self.on_first_peer(ctx.env);
        self.drafts.on_batch(ctx.env);
        self.accept(ctx, batch);
        // A joiner can be given a branch before it has the member list.
        let mut can_relay: bool = !ctx.members.table().is_empty();
        // Relay even a batch that a repair delivered first, since the subtree still needs it.
        if let Some(segment) = segment.filter(|it| !self.forwarder.branches.is_leaf(*it))
            && let Some(batch) = self.log.take_for_relay(batch.series(), batch.serials.0)
        {
            can_relay &= self.pusher.relay(ctx.out, batch, segment);
        }
        self.release(ctx);
        can_relay
    }

    /// Puts a peer's batch in the log, unless it is there or is no longer needed.
    fn accept(&mut self, ctx: &mut Ctx<'_>, batch: &Batch<'_>) {
        let (series, (first, end)) = (batch.series(), batch.serials);
        if self.drafts.is_own(series) || self.log.get(series).is_some_and(|it| !it.lacks(first)) {
            return ctx.out.count_many(Counter::DuplicateBroadcasts, (end - first) as usize);
        }
        if self.repair.has_asked_for(series, first) {
            ctx.out.count_many(Counter::FetchedBroadcasts, (end - first) as usize);
        }
        self.keep(ctx, batch);
    }

    fn keep(&mut self, ctx: &mut Ctx<'_>, batch: &Batch<'_>) {
        let (series, now) = (batch.series(), Moment::now(ctx.env));
        let end = Mark::from_wire((batch.serials.1, batch.age), now);
        let origin = self.log.open(series, batch.origin, batch.channel);
        self.log.insert(KeptBatch::from_wire(batch, origin, now), now);
        self.adverts.note(ctx.env, series);
        self.repair.note(ctx.env, &self.log, (series, end), None);
    }

    /// Handles an advert: `peer` knows that the series reaches this serial, and probably has all of it.
    pub(crate) fn on_advert(
        &mut self,
        env: &Env,
        peer: Option<&str>,
        (series, serial): (SeriesId, u32),
    ) {
        self.on_first_peer(env);
        if !self.drafts.is_own(series) {
            let end = Mark { serial, made: Moment::now(env) };
            self.repair.note(env, &self.log, (series, end), peer);
        }
    }

    pub(crate) fn on_digest(&mut self, ctx: &mut Ctx<'_>, digest: (&str, Digest)) {
        self.repair.on_digest(ctx, &self.log, digest);
    }

    /// Answers the wants among a datagram's `messages`. The batches go to `peer`'s address in the
    /// member table, so that a forged source address cannot aim them at a third party.
    pub(crate) fn on_wants(&mut self, ctx: &mut Ctx<'_>, peer: &str, messages: &[Message<'_>]) {
        if let Some(entry) = ctx.members.table().get(peer) {
            let peer = Route::to(&entry.record, &ctx.env.config);
            supply::answer_wants(ctx, (&self.log, &mut self.forwarder.pace), peer, messages);
        }
    }

    pub(crate) fn on_fetch(
        &mut self,
        ctx: &mut Ctx<'_>,
        peer: Option<&str>,
        fetch: &Fetch,
    ) -> Supply {
        for (series, gap) in fetch.gaps.iter().filter(|(_, gap)| gap.is_empty()) {
            self.on_advert(ctx.env, peer, (*series, gap.end));
        }
        // If the peer's datagrams are lost, its fetch is the only sign that its log differs.
        let theirs = Digest(fetch.buckets.iter().fold(0, |all, bucket| all ^ bucket.0));
        if theirs != Digest::default() && theirs != self.log.digest() {
            self.repair.compare(ctx, &self.log, peer);
        }
        let membership_age: Duration = self.membership_age(ctx.env);
        supply::answer_fetch(ctx.env, &self.log, &mut self.forwarder.pace, fetch, membership_age)
    }

    /// Keeps the batches of a peer that exits, and returns the receipt.
    pub(crate) fn on_handoff(&mut self, ctx: &mut Ctx<'_>, handoff: &Supply) -> Supply {
        self.confirmation.on_handoff();
        for batch in handoff.batches() {
            if self.log.get(batch.series()).is_none_or(|it| it.can_keep(batch.serials.0)) {
                self.keep(ctx, &batch);
            }
        }
        self.release(ctx);
        Supply::new(self.membership_age(ctx.env))
    }

    /// As a supply gives it: zero exactly if this node is about to exit.
    fn membership_age(&self, env: &Env) -> Duration {
        match self.confirmation.has_started() {
            true => Duration::ZERO,
            false => Duration::from_millis(1).max(Moment::now(env) - self.log.deliver_from()),
        }
    }

    pub(crate) fn on_reply(&mut self, ctx: &mut Ctx<'_>, reply: DialReply) {
        let ticket: Ticket = reply.ticket;
        let supply: Option<&Supply> = match &reply.result {
            Ok(Some(Frame { message: StreamMessage::Supply(supply), .. })) => Some(supply),
            _ => None,
        };
        if supply.is_none() {
            ctx.out.count(Counter::FailedFetches);
        }
        if self.confirmation.awaits(ticket) {
            return self.confirmation.on_reply(ctx.env, ticket, supply, self.repair.grace(ctx.env));
        }
        for batch in supply.into_iter().flat_map(Supply::batches) {
            self.accept(ctx, &batch);
        }
        let peer: &str = reply.peer.name().unwrap_or_default();
        for head in supply.iter().flat_map(|supply| &supply.heads) {
            if !self.drafts.is_own(head.series()) {
                self.repair.on_head(ctx, &mut self.log, (ticket, peer), head);
            }
        }
        self.repair.on_ended(ctx, &reply);
        self.release(ctx);
    }

    /// The transport had no room for a datagram.
    pub(crate) fn on_congestion(&mut self, env: &Env) {
        self.forwarder.pace.on_congestion(env);
    }

    /// Sends the batches that the rate limit allows. Call it after every input.
    pub(crate) fn flush(&mut self, ctx: &mut Ctx<'_>) {
        // If another member may hold this node's name, peers would attribute our broadcasts to it.
        let may_send_own = !ctx.members.has_rival() && !self.join_state.is_alone();
        loop {
            let own_due = if may_send_own { self.drafts.next_due(ctx.env) } else { Time::NEVER };
            self.next_push = if self.pusher.is_empty() { own_due } else { Time::ZERO };
            if self.next_push != Time::NEVER {
                self.next_push = self.next_push.max(self.forwarder.pace.next_free(ctx.env));
            }
            if self.next_push > ctx.env.now() {
                return;
            }
            let own = may_send_own.then_some(&mut self.drafts);
            let (batch, segment) = self.pusher.pop(ctx.env, own).expect("one is due");
            self.forwarder.send(ctx, &Parcel::Batch(batch.clone()), Scope::of(segment));
            if segment.is_none() {
                self.keep_own(ctx, batch);
            }
        }
    }

    fn keep_own(&mut self, ctx: &mut Ctx<'_>, batch: KeptBatch) {
        self.confirmation.on_own_batch(&batch);
        self.adverts.note_own(ctx.env, batch.series);
        self.log.open(batch.series, ctx.env.name(), batch.channel);
        self.log.insert(batch, Moment::now(ctx.env));
        // The local delegate already got these broadcasts when they were made.
        self.log.take_releases().for_each(drop);
        self.release(ctx);
    }

    /// Trims the log to its limits, and passes what it has released to the delegates.
    fn release(&mut self, ctx: &mut Ctx<'_>) {
        if self.log.trim(&ctx.env.config) {
            ctx.out.warn(
                Counter::QueueDrops,
                "forgot the quieter origins of broadcasts: there are too many",
            );
        }
        for release in self.log.take_releases() {
            match release {
                InOrder::Batch(batch) => {
                    let (count, made) = (batch.count(), batch.end.made);
                    let chunk =
                        Chunk { origin: batch.origin, payloads: batch.payloads, count, made };
                    self.deliveries.push(ctx, batch.channel, chunk);
                }
                InOrder::Missed { origin, channel, count } => {
                    self.deliveries.push_missed(ctx.out, channel, origin, count);
                }
            }
        }
    }

    /// Runs the timers that are due.
    pub(crate) fn poll(&mut self, ctx: &mut Ctx<'_>, network: NetworkQuality) {
        self.repair.set_round_trip(network.round_trip);
        self.forwarder.poll(ctx);
        self.adverts.poll(ctx, &self.log, &mut self.forwarder.branches, network.is_lossy);
        self.repair.poll(ctx, &mut self.log);
        self.confirmation.poll(ctx, &self.log, self.repair.grace(ctx.env));
        self.release(ctx);
    }

    /// Call this about once a second.
    pub(crate) fn on_tick(&mut self, ctx: &mut Ctx<'_>) {
        self.log.expire(&ctx.env.config, Moment::now(ctx.env));
        if self.join_state.is_alone()
            && self.drafts.drop_older_than(ctx.env, ctx.env.config.tcp_timeout / 2) > 0
        {
            ctx.out.warn(Counter::QueueDrops, NOT_JOINED);
        }
        self.forwarder.branches.expire(ctx.env);
        self.news.expire(ctx.env);
        self.repair.on_tick(ctx, &self.log);
        self.release(ctx);
    }

    /// Starts asking peers to confirm the recent broadcasts, because this node is about to exit.
    pub(crate) fn start_drain(&mut self, env: &Env) {
        self.confirmation.start(env, &self.log, |series| self.drafts.is_own(series));
    }

    /// `is_joining` says whether the node is looking for its cluster.
    pub(crate) fn load(
        &self,
        members: &Membership,
        channel: Channel,
        is_joining: bool,
    ) -> BroadcastLoad {
        let (queued, handled) = self.deliveries.counts(channel);
        let was_never_sent = is_joining && self.drafts.has_dropped(channel);
        BroadcastLoad {
            queued,
            handled,
            unsent: self.drafts.len_on(channel),
            is_unconfirmed: self.confirmation.is_pending(channel),
            is_stranded: self.confirmation.is_stranded(channel)
                || (was_never_sent && members.table().is_empty()),
        }
    }

    /// Sends a member's own claim down a tree that starts here, if that reaches every member.
    pub(crate) fn start_news(&mut self, ctx: &mut Ctx<'_>, member: &Member) {
        if let Some(update) =
            Update::of_member(member).filter(|_| carries_news(ctx.env, ctx.members))
        {
            self.news.spread(ctx, &mut self.forwarder, (update, None));
        }
    }

    /// Passes on a claim that came down a tree for this `segment`. Returns whether it has.
    pub(crate) fn on_tree_claim(
        &mut self,
        ctx: &mut Ctx<'_>,
        claim: Claim<'_>,
        segment: Segment,
    ) -> bool {
        // A node that has left may be gone before it could stand in for a silent relay.
        let may_relay: bool = !ctx.members.has_left() && carries_news(ctx.env, ctx.members);
        let update: Option<Update> = Update::of_claim(claim).filter(|_| may_relay);
        update.is_some_and(|it| self.news.spread(ctx, &mut self.forwarder, (it, Some(segment))))
    }

    pub(crate) fn on_round_trip(&mut self, member: &Record, round_trip: Duration) {
        self.forwarder.receipts.patience.record(member, round_trip);
    }

    pub(crate) fn on_receipt(&mut self, env: &Env, number: SeqNo) {
        self.forwarder.receipts.on_receipt(env, number);
    }

    /// Whether some relay has yet to confirm a claim that this node gave it.
    pub(crate) fn is_sending_news(&self) -> bool {
        self.forwarder.receipts.awaits_news()
    }

    /// Whether the claim of this member's state is on its way down a tree.
    pub(crate) fn carries(&self, member: &Member) -> bool {
        self.news.is_in_flight(member)
    }
}
