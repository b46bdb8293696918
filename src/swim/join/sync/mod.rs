//! State sync: exchanges member lists and delegates' states with a peer, over a stream.
//!
//! An [`exchange`] happens on a join, on a reconnection, on the push/pull ticker, and as a
//! [`repair`] when a digest shows a gap. It catches whatever gossip missed. This component changes
//! no member: it returns the members to merge.

mod buckets;
mod exchange;
mod lists;
mod repair;
#[cfg(test)]
mod tests;
mod turns;
mod versions;
mod vetting;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::vec;

use self::exchange::{Exchange, Next};
use self::lists::SyncReason;
use self::repair::TableRepair;
use self::turns::{PutOff, Turns};
use super::seed_answer::{SeedAnswer, SeedMerged};
use crate::delegate::Peer;
use crate::error::{Cause, Error};
use crate::member::{Member, NodeName, Record};
use crate::stats::Counter;
use crate::swim::io::{
    Answer, Contact, Dial, DialClass, DialOwner, DialReply, Questions, Rng, Ticket, refusal,
};
use crate::swim::membership::{Audience, ClaimPolicy, Membership, SenderStatus, TableEntry};
use crate::swim::{Ctx, scale};
use crate::time::Time;
use crate::wire::{Digest, Frame, StreamMessage};

/// A *slice* is this many members, which are checked, hashed or merged in one go. Between slices
/// the node's lock is free, so that acks are not delayed.
const SLICE: usize = 1024;

/// Joins are refused while this many state exchanges are being dialled.
const MAX_DIALS: usize = 4096;

/// How many members a busy node suggests in its place.
const REDIRECTS: usize = 3;

/// What another component must do for an exchange.
#[derive(Debug)]
#[must_use]
pub(crate) enum SyncStep {
    /// Merge these, call [`MergeBatch::finish`], and pass the batch to [`StateSync::on_merged`].
    Merge(MergeBatch),
    /// An exchange with a seed is over.
    SeedAnswered(SeedAnswer),
}

/// Part of a peer's list.
#[derive(Debug)]
pub(crate) struct MergeBatch {
    members: vec::IntoIter<Member>,
    digest_before: Digest,
    size_before: usize,
    exchange: Box<Exchange>,
}

impl MergeBatch {
    pub(crate) fn next(&mut self, rng: &mut Rng) -> Option<(Member, ClaimPolicy)> {
        Some((self.members.next()?, self.exchange.policy.for_next_entry(rng)))
    }

    /// The name of the peer that sent the list, if it gave one.
    pub(crate) fn peer_name(&self) -> Option<&str> {
        self.exchange.peer.name()
    }

    /// Call this once the batch is merged. Returns a report if it was the last of a seed's list.
    pub(crate) fn finish(&mut self, members: &Membership) -> Option<SeedMerged> {
        let exchange = &mut self.exchange;
        exchange.learned |= members.digest() != self.digest_before;
        exchange.gained_members |= members.cluster_size() > self.size_before;
        let SyncReason::Join(join) = exchange.reason else { return None };
        let Exchange { ref peer, gained_members, is_direct, was_separate, .. } = **exchange;
        let merged =
            SeedMerged { join, seed: peer.clone(), gained_members, is_direct, was_separate };
        (!exchange.has_members_to_merge()).then_some(merged)
    }
}

/// The exchanges in progress. Each is in exactly one of `turns`, `asking`, `dialling` and
/// `working`, or is held by a [`MergeBatch`].
#[derive(Debug)]
pub(crate) struct StateSync {
    next_push_pull: Time,
    repair: TableRepair,
    turns: Turns,
    asking: Questions<Box<Exchange>>,
    dialling: BTreeMap<Ticket, Box<Exchange>>,
    /// These have more slices to do, and take turns.
    working: VecDeque<Box<Exchange>>,
    /// The streams of exchanges that peers started, until they close.
    serving: BTreeSet<Ticket>,
}

impl StateSync {
    pub(crate) fn new(first_push_pull: Time) -> StateSync {
        StateSync {
            next_push_pull: first_push_pull,
            repair: TableRepair::default(),
            turns: Turns::default(),
            asking: Questions::default(),
            dialling: BTreeMap::new(),
            working: VecDeque::new(),
            serving: BTreeSet::new(),
        }
    }

    pub(crate) fn next_due(&self) -> Time {
        if !self.working.is_empty() {
            return Time::ZERO;
        }
        let due = [self.repair.next_due(), self.turns.next_due(), self.asking.next_due()];
        due.into_iter().fold(self.next_push_pull, Time::min)
    }

    /// Fails if too many exchanges are being dialled to accept another join from the user.
    pub(crate) fn ensure_room(&self) -> Result<(), Error> {
        if self.dialling.len() + self.turns.waiting() < MAX_DIALS {
            return Ok(());
        }
        Err(Error::QueueFull { queue: "list of outgoing streams", limit: MAX_DIALS })
    }

    pub(crate) fn awaits(&self, question: Ticket) -> bool {
        self.asking.is_open(question)
    }

    /// The push/pull ticker: starts an exchange with one random member. With a Go node it sends
    /// the whole table, and with a swimlist node a digest. The delegates' states go with either.
    pub(crate) fn poll_push_pull(&mut self, ctx: &mut Ctx<'_>) {
        if ctx.env.now() < self.next_push_pull {
            return;
        }
        self.next_push_pull =
            ctx.env.now() + scale::push_pull_interval(&ctx.env.config, ctx.members.cluster_size());
        if !self.turns.is_taken(ctx.env)
            && let Some(peer) =
                ctx.members.table().pick_unsuspected(&mut ctx.env.rng, Audience::Everyone)
        {
            let exchange = Exchange::with_member(ctx.env, ctx.members, &peer, SyncReason::Periodic);
            self.start(ctx, exchange);
        }
    }

    pub(crate) fn poll_repair(&mut self, ctx: &mut Ctx<'_>) {
        if let Some(peer) = self.repair.poll(ctx) {
            let exchange = Exchange::with_member(ctx.env, ctx.members, &peer, SyncReason::Repair);
            self.start(ctx, exchange);
        }
    }

    /// Schedules a repair for when the news that is now on its way will have reached the others.
    pub(crate) fn repair_soon(&mut self, ctx: &mut Ctx<'_>) {
        self.repair.schedule(ctx, ctx.env.now() + ctx.env.config.gossip_interval / 4);
    }

    /// Starts an exchange with a seed. Unless the join is over first, it ends in
    /// [`SyncStep::SeedAnswered`].
    pub(crate) fn join(
        &mut self,
        ctx: &mut Ctx<'_>,
        seed: SocketAddr,
        former_holder: Option<NodeName>,
        join: Ticket,
    ) {
        let exchange = Exchange::with_seed(ctx.env, seed, former_holder, join);
        self.start(ctx, exchange);
    }

    /// Starts an exchange with a member that answers again after it was thought to be gone.
    pub(crate) fn reconnect(&mut self, ctx: &mut Ctx<'_>, peer: &Record) {
        let exchange = Exchange::with_member(ctx.env, ctx.members, peer, SyncReason::Reconnect);
        self.start(ctx, exchange);
    }

    /// The reply to this dial is arriving slowly. If another is too, this one is put off.
    pub(crate) fn on_slow_reply(&mut self, ctx: &mut Ctx<'_>, dial: Ticket) {
        if self.dialling.contains_key(&dial)
            && !self.turns.take(ctx.env, dial)
            && let Some(exchange) = self.dialling.remove(&dial)
        {
            ctx.out.hang_up(dial);
            self.put_off(ctx, exchange);
        }
    }

    /// Starts the exchanges that were put off, if it is their turn. Call it until it returns `None`.
    pub(crate) fn poll_turns(&mut self, ctx: &mut Ctx<'_>) -> Option<SyncStep> {
        loop {
            let PutOff { mut exchange, was_with_stranger } = self.turns.poll(ctx.env)?;
            // The list that came meanwhile has this seed in it, so the seed's own would be the same.
            if matches!(exchange.reason, SyncReason::Join(_))
                && was_with_stranger
                && is_with_member(ctx, &exchange)
            {
                return self.end(ctx, *exchange, Ok(()));
            }
            exchange.ticket = ctx.env.next_ticket();
            self.start(ctx, exchange);
        }
    }

    fn put_off(&mut self, ctx: &Ctx<'_>, exchange: Box<Exchange>) {
        let was_with_stranger: bool = !is_with_member(ctx, &exchange);
        self.turns.put_off(PutOff { exchange, was_with_stranger });
    }

    fn start(&mut self, ctx: &mut Ctx<'_>, mut exchange: Box<Exchange>) {
        if self.turns.is_taken(ctx.env) {
            return self.put_off(ctx, exchange);
        }
        let next = exchange.gather(ctx);
        let step = self.advance(ctx, exchange, next);
        debug_assert!(step.is_none(), "nothing comes of an exchange before the peer replies");
    }

    /// Drops a finished join's exchanges that have not dialled yet. The others continue, since they
    /// may lead to another part of the cluster.
    pub(crate) fn drop_undialled(&mut self, join: Ticket) {
        self.turns.retain(|exchange| exchange.reason != SyncReason::Join(join));
        self.asking.retain(|exchange| {
            exchange.reason != SyncReason::Join(join) || !exchange.is_gathering()
        });
    }

    /// Drops a cancelled join's exchanges that have no reply yet.
    pub(crate) fn cancel(&mut self, ctx: &mut Ctx<'_>, join: Ticket) {
        self.drop_undialled(join);
        self.dialling.retain(|ticket, exchange| {
            let cancelled = exchange.reason == SyncReason::Join(join);
            if cancelled {
                ctx.out.hang_up(*ticket);
                self.turns.on_ended(ctx.env, *ticket);
            }
            !cancelled
        });
    }

    /// Takes part in the exchange that a peer asks for, or turns it away if too many are open.
    pub(crate) fn on_request(
        &mut self,
        ctx: &mut Ctx<'_>,
        ticket: Ticket,
        peer: Peer,
        request: Frame,
    ) -> Option<SyncStep> {
        if self.serving.len() + self.uncounted_work() >= ctx.env.config.max_streams {
            turn_away(ctx, ticket, peer.addr);
            return None;
        }
        self.serving.insert(ticket);
        let header = request.header.clone();
        let mut exchange = Exchange::requested(ticket, peer, request);
        if let Some(header) = header.filter(|_| exchange.is_summary()) {
            self.repair.on_digest(ctx, &header.sender, header.digest);
        }
        let next = exchange.review(ctx);
        self.advance(ctx, exchange, next)
    }

    /// How many exchanges in `working` are not already counted in `serving`.
    fn uncounted_work(&self) -> usize {
        self.working.iter().filter(|exchange| !self.serving.contains(&exchange.ticket)).count()
    }

    pub(crate) fn on_closed(&mut self, ticket: Ticket) {
        self.serving.remove(&ticket);
    }

    pub(crate) fn on_reply(&mut self, ctx: &mut Ctx<'_>, reply: DialReply) -> Option<SyncStep> {
        let mut exchange = self.dialling.remove(&reply.ticket)?;
        self.turns.on_ended(ctx.env, reply.ticket);
        exchange.memory = reply.memory;
        let next = match reply.result.and_then(|frame| frame.ok_or(Cause::Closed)) {
            Ok(frame) => {
                if let Some(header) = frame.header.as_ref().filter(|_| exchange.is_summary())
                    && let StreamMessage::Delta(_) | StreamMessage::PushPull { .. } = frame.message
                {
                    self.repair.on_digest(ctx, &header.sender, header.digest);
                }
                exchange.on_reply(ctx, frame)
            }
            Err(cause) => Next::End(Err(cause)),
        };
        self.advance(ctx, exchange, next)
    }

    pub(crate) fn on_answer(
        &mut self,
        ctx: &mut Ctx<'_>,
        question: Ticket,
        answer: Answer,
    ) -> Option<SyncStep> {
        let (mut exchange, answer) = self.asking.on_answer(question, answer)?;
        let next = exchange.on_answer(ctx, answer);
        self.advance(ctx, exchange, next)
    }

    /// Goes on with the exchanges whose delegates did not answer in time. Call it until it returns
    /// `None`.
    pub(crate) fn poll_questions(&mut self, ctx: &mut Ctx<'_>) -> Option<SyncStep> {
        loop {
            let (mut exchange, answer) = self.asking.pop_expired(ctx.env, ctx.out)?;
            let next = exchange.on_answer(ctx, answer);
            if let Some(step) = self.advance(ctx, exchange, next) {
                return Some(step);
            }
        }
    }

    /// Runs the next slice of a long task. Call it only once for each timeout, so that other input
    /// is handled between slices.
    pub(crate) fn poll_slice(&mut self, ctx: &mut Ctx<'_>) -> Option<SyncStep> {
        let mut exchange = self.working.pop_front()?;
        let next = exchange.resume(ctx);
        self.advance(ctx, exchange, next)
    }

    pub(crate) fn on_merged(
        &mut self,
        ctx: &mut Ctx<'_>,
        MergeBatch { mut exchange, .. }: MergeBatch,
    ) -> Option<SyncStep> {
        if exchange.has_members_to_merge() {
            self.working.push_back(exchange);
            return None;
        }
        let next = exchange.deliver(ctx.out);
        self.advance(ctx, exchange, next)
    }

    /// Schedules a repair if a swimlist node that we heard from directly knows what we do not. If
    /// it has restarted, a full exchange starts at once.
    pub(crate) fn on_contact(
        &mut self,
        ctx: &mut Ctx<'_>,
        name: &str,
        contact: Contact,
        status: SenderStatus,
    ) {
        match (status, contact.digest) {
            // A whole exchange shows it our entry, and needs no UDP.
            (SenderStatus::Restarted(earlier_run), _) => self.reconnect(ctx, &earlier_run),
            (SenderStatus::Member, Some(digest)) => self.repair.on_digest(ctx, name, digest),
            (SenderStatus::Unknown, Some(_)) => {
                self.repair.request(Record::bare(name, contact.addr))
            }
            (_, None) => {}
        }
    }

    /// Starts what the exchange waits for next, and stores it in the matching collection.
    fn advance(
        &mut self,
        ctx: &mut Ctx<'_>,
        exchange: Box<Exchange>,
        next: Next,
    ) -> Option<SyncStep> {
        match next {
            Next::Ask(questions) => self.asking.ask(ctx.env, ctx.out, questions, exchange),
            Next::Dial(frame) => {
                let (ticket, peer) = (exchange.ticket, exchange.peer.clone());
                let (owner, class) = (DialOwner::Sync, DialClass::Exchange);
                let timeout = ctx.env.config.tcp_timeout;
                ctx.out.dial(Dial { ticket, owner, class, peer, frame, timeout });
                self.dialling.insert(exchange.ticket, exchange);
            }
            Next::Redial => {
                if let SyncReason::Join(join) = exchange.reason {
                    self.join(ctx, exchange.peer.addr, None, join);
                }
            }
            Next::Slice => self.working.push_back(exchange),
            Next::Merge => return Some(next_batch(ctx.members, exchange)),
            Next::End(result) => return self.end(ctx, *exchange, result),
            Next::Abandon => {}
        }
        None
    }

    fn end(
        &mut self,
        ctx: &mut Ctx<'_>,
        exchange: Exchange,
        result: Result<(), Cause>,
    ) -> Option<SyncStep> {
        let Exchange { reason, peer: Peer { addr, .. }, learned, redirect, .. } = exchange;
        match (&result, reason) {
            (Ok(()), _) => ctx.out.count(Counter::Syncs),
            // A join reports its own failures, and reaching oneself through a seed is normal.
            (Err(Cause::Itself), _) | (Err(_), SyncReason::Join(_)) => {
                ctx.out.count(Counter::FailedSyncs);
            }
            (Err(cause), _) => {
                ctx.out.warn(
                    Counter::FailedSyncs,
                    format_args!("state exchange with {addr} failed: {cause}"),
                );
            }
        }
        if reason == SyncReason::Repair {
            self.repair.on_ended(ctx, learned);
        }
        let SyncReason::Join(join) = reason else { return None };
        let runs_swimlist = exchange.peer_runs_swimlist;
        let answer = SeedAnswer { join, addr, result, redirect, runs_swimlist, learned };
        Some(SyncStep::SeedAnswered(answer))
    }
}

fn next_batch(members: &Membership, mut exchange: Box<Exchange>) -> SyncStep {
    let batch = exchange.take_batch().into_iter();
    let (digest_before, size_before) = (members.digest(), members.cluster_size());
    SyncStep::Merge(MergeBatch { members: batch, digest_before, size_before, exchange })
}

/// Tells a dialler that we are busy, and which members to try instead.
fn turn_away(ctx: &mut Ctx<'_>, ticket: Ticket, from: SocketAddr) {
    ctx.out.warn(Counter::ShedStreams, format_args!("turned {from} away: max_streams is reached"));
    let others =
        ctx.members
            .table()
            .sample(&mut ctx.env.rng, Audience::Everyone, REDIRECTS, |entry| !entry.suspect);
    let redirect = others.iter().map(|entry| entry.record.addr()).collect();
    let busy = StreamMessage::Error { text: refusal::text_of(&Cause::Busy), redirect };
    ctx.out.respond(ticket, Some(ctx.members.frame(ctx.env, "", busy)));
}

fn is_with_member(ctx: &Ctx<'_>, exchange: &Exchange) -> bool {
    ctx.members.table().iter().any(|entry: &TableEntry| entry.record.addr() == exchange.peer.addr)
}
