//! Asks peers for the batches that the tree did not deliver.
//!
//! A gap is revealed quickly by a later batch or an advert, and reliably by a differing log digest.
//!
//! A *want* asks for a gap by datagram, which is quick and copes with heavy loss. If that fails or
//! the gap is long, a *fetch* asks on a stream too, which moves megabytes and needs no UDP. The
//! answer, a *supply*, has batches and *heads*: the peer's end in a series, and how far it has
//! dropped batches. A *comparison* is a fetch that sends bucket digests to get only heads.

use std::collections::BTreeMap;
use std::time::Duration;

use super::log::{Log, SERIES_LIFETIME};
use super::series::Mark;
use super::wants::Wants;
use super::{peers, supply};
use crate::config::Config;
use crate::error::Cause;
use crate::member::Record;
use crate::swim::Ctx;
use crate::swim::io::{DialClass, DialOwner, DialReply, Env, Moment, Route, Ticket};
use crate::time::Time;
use crate::wire::{Digest, Fetch, Frame, Head, Message, SeriesId, StreamMessage};

/// The most fetches that may be in flight.
const MAX_OPEN: usize = 16;

/// After this many probe intervals without a ping from a tree member, start a digest comparison.
const QUIET_INTERVALS: u32 = 10;

/// The grace period is at least this fraction of a gossip interval: 10 ms on a LAN.
const GRACE_DIVISOR: u32 = 20;

/// How many round trips it may take a batch to come down a tree.
const GRACE_ROUND_TRIPS: u32 = 2;

#[derive(Debug, Default)]
pub(super) struct GapRepair {
    wants: Wants,
    /// When each open fetch was sent, and the series that it asks for.
    open: BTreeMap<Ticket, (Time, Vec<SeriesId>)>,
    next_fetch: Time,
    next_comparison: Time,
    last_digest: Time,
    round_trip: Duration,
}

impl GapRepair {
    pub(super) fn next_due(&self) -> Time {
        self.wants.next_due().max(self.next_fetch)
    }

    pub(super) fn set_round_trip(&mut self, round_trip: Duration) {
        self.round_trip = round_trip;
    }

    /// The grace period: how long to wait for the tree to deliver a batch before asking for it.
    pub(super) fn grace(&self, env: &Env) -> Duration {
        grace_for(&env.config, self.round_trip)
    }

    /// Notes that the series extends to this mark. `informant` is a peer that said so.
    pub(super) fn note(
        &mut self,
        env: &Env,
        log: &Log,
        end: (SeriesId, Mark),
        informant: Option<&str>,
    ) {
        self.wants.note(env, log, end, informant, self.grace(env));
    }

    /// Requests the gaps whose grace period has passed.
    pub(super) fn poll(&mut self, ctx: &mut Ctx<'_>, log: &mut Log) {
        if ctx.env.now() < self.next_due() {
            return;
        }
        let grace = self.grace(ctx.env);
        let overdue = self.wants.poll(ctx, log, grace);
        if overdue.gaps.is_empty() {
            return;
        }
        self.next_fetch = ctx.env.now() + 2 * grace;
        let fetch = Fetch { gaps: overdue.gaps, ..empty_fetch(ctx.env, log) };
        let peer: Option<Record> = match overdue.informant.as_deref() {
            None if !overdue.may_cross_zones => peers::sample_near(ctx, 1, |it| !it.suspect).pop(),
            informant => peers::pick(ctx, informant),
        };
        if let Some(peer) = peer {
            send_wants(ctx, &peer, &fetch);
        }
        if let Some(peer) = overdue.stream_to.filter(|_| self.open.len() < MAX_OPEN) {
            self.fetch(ctx, &peer, fetch);
        }
    }

    pub(super) fn has_asked_for(&self, series: SeriesId, serial: u32) -> bool {
        self.wants.has_asked_for(series, serial)
    }

    pub(super) fn on_digest(
        &mut self,
        ctx: &mut Ctx<'_>,
        log: &Log,
        (peer, theirs): (&str, Digest),
    ) {
        if !ctx.members.table().get(peer).is_some_and(|entry| entry.record.versions().has_tree()) {
            return;
        }
        self.last_digest = ctx.env.now();
        if theirs != Digest::default() && theirs != log.digest() {
            self.compare(ctx, log, Some(peer));
        }
    }

    /// Call this about once a second.
    pub(super) fn on_tick(&mut self, ctx: &mut Ctx<'_>, log: &Log) {
        if ctx.members.table().tree_len() == 0 {
            self.last_digest = ctx.env.now();
        } else if ctx.env.now()
            >= self.last_digest + ctx.env.config.probe_interval * QUIET_INTERVALS
        {
            self.last_digest = ctx.env.now();
            self.compare(ctx, log, None);
        }
    }

    /// Asks a peer where its log differs from ours, at most once in a probe interval.
    pub(super) fn compare(&mut self, ctx: &mut Ctx<'_>, log: &Log, peer: Option<&str>) {
        let may_start = ctx.env.now() >= self.next_comparison && self.open.len() < MAX_OPEN;
        if may_start
            && !ctx.members.has_left()
            && let Some(peer) = peers::pick(ctx, peer)
        {
            self.next_comparison = ctx.env.now() + ctx.env.config.probe_interval;
            self.fetch(
                ctx,
                &peer,
                Fetch { buckets: log.own_buckets(), ..empty_fetch(ctx.env, log) },
            );
        }
    }

    fn fetch(&mut self, ctx: &mut Ctx<'_>, peer: &Record, fetch: Fetch) {
        let mut series: Vec<SeriesId> = fetch.gaps.iter().map(|(series, _)| *series).collect();
        series.dedup();
        self.open.insert(dial(ctx, peer, fetch), (ctx.env.now(), series));
    }

    /// Handles one head of the supply that `peer` sent for the fetch with this ticket. Call it after
    /// the supply's batches are in the log.
    pub(super) fn on_head(
        &mut self,
        Ctx { env, members, .. }: &Ctx<'_>,
        log: &mut Log,
        (ticket, peer): (Ticket, &str),
        head: &Head,
    ) {
        let (series, now) = (head.series(), Moment::now(env));
        let [end, dropped] = [head.end, head.dropped].map(|mark| Mark::from_wire(mark, now));
        if end.serial <= log.end_of(series) || head.end.1 >= SERIES_LIFETIME {
            return;
        }
        log.open(series, &head.origin, head.channel);
        if let Some(&before_join) =
            [end, dropped].iter().find(|mark| mark.made < log.deliver_from())
        {
            log.skip_to(series, before_join);
        }
        let is_denied = dropped.serial > log.end_of(series);
        // After a fetch of batches another peer is asked, which spreads the work of a long repair.
        let is_comparison: bool =
            self.open.get(&ticket).is_some_and(|(_, series)| series.is_empty());
        self.note(env, log, (series, end), (is_comparison && !is_denied).then_some(peer));
        // Every peer drops batches of that age, so asking another is pointless.
        let has_expired = now - dropped.made >= env.config.broadcast_retention();
        if is_denied
            && (has_expired || self.wants.on_denied(series, peer, members.table().tree_len()))
        {
            log.skip_to(series, dropped);
        }
    }

    pub(super) fn on_ended(&mut self, Ctx { env, members, .. }: &Ctx<'_>, reply: &DialReply) {
        let Some((sent, asked_for)) = self.open.remove(&reply.ticket) else { return };
        let peer: &str = reply.peer.name().unwrap_or_default();
        let is_empty_handed: bool = match &reply.result {
            // The peer works out our join time from the age in the fetch. A delayed fetch makes that
            // too late, so an empty answer proves nothing.
            Ok(_) if env.now() - sent > supply::MARGIN => false,
            // A peer that lists other members than we do may know of one that has the batches. An
            // older release, which has no generation, also sends none when it is over its rate.
            Ok(Some(Frame { header: Some(header), message: StreamMessage::Supply(supply) })) => {
                supply.batches().next().is_none()
                    && header.digest == members.digest()
                    && header.generation.is_some()
            }
            Ok(Some(Frame { message: StreamMessage::Error { .. }, .. })) => false,
            // A refusal alone proves no death, but this member has been declared failed as well.
            Ok(_) | Err(Cause::Refused | Cause::Closed) => members.table().get(peer).is_none(),
            Err(_) => false,
        };
        if asked_for.is_empty() && reply.result.is_err() {
            // The comparison has failed, so make another at the next tick unless a ping comes first.
            self.last_digest = Time::ZERO;
        }
        for series in asked_for {
            self.wants.on_stream_ended(series, is_empty_handed.then_some(peer));
        }
    }
}

pub(super) fn grace_for(config: &Config, round_trip: Duration) -> Duration {
    (config.gossip_interval / GRACE_DIVISOR).max(round_trip * GRACE_ROUND_TRIPS)
}

/// Asks for as many of the fetch's gaps as fit one datagram.
fn send_wants(ctx: &mut Ctx<'_>, peer: &Record, Fetch { gaps, membership_age, .. }: &Fetch) {
    let mut datagram = ctx.out.datagram(Route::to(peer, &ctx.env.config));
    for (series, gap) in gaps.iter().filter(|(_, gap)| !gap.is_empty()) {
        let (series, serials, membership_age) = (*series, (gap.start, gap.end), *membership_age);
        if !datagram.push(&Message::Want { series, serials, membership_age }) {
            break;
        }
    }
    datagram.send();
}

pub(super) fn empty_fetch(env: &Env, log: &Log) -> Fetch {
    Fetch { membership_age: Moment::now(env) - log.deliver_from(), ..Fetch::default() }
}

pub(super) fn dial(ctx: &mut Ctx<'_>, peer: &Record, fetch: Fetch) -> Ticket {
    ctx.dial(DialOwner::Tree, DialClass::Exchange, peer, StreamMessage::Fetch(fetch))
}
