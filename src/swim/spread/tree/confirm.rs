//! Makes sure, before this node exits, that it does not hold the only copy of any broadcast.
//!
//! The node sends random peers its end in each series that it still keeps, as a fetch of empty
//! gaps, until one answers with ends as high. A peer that is behind fetches from this node. If
//! no peer that was there for the broadcasts remains, a newer one gets them as a [`Handoff`].

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::handoff::{Handoff, Progress};
use super::log::Log;
use super::series::{KeptBatch, Series};
use super::{peers, repair};
use crate::delegate::Channel;
use crate::member::{Member, NodeName};
use crate::swim::Ctx;
use crate::swim::io::{Env, Moment, Ticket};
use crate::swim::membership::{Membership, Table, TableEntry};
use crate::time::Time;
use crate::wire::{Fetch, SeriesId, Supply, limit};

/// A peer that is also exiting may not pass broadcasts on, and one that joined after them does not
/// keep them. When this many such unreliable peers have confirmed, or all, no more are asked.
/// While a member may come back for the broadcasts and there is no recipient, every peer is asked.
const ENOUGH_UNRELIABLE: usize = 8;

/// The most absent members that a recipient is told of.
const MAX_ABSENT: usize = 64;

/// The most fetches that may be in flight.
const MAX_OPEN: usize = 16;

/// How many grace periods to wait for an answer before asking another peer.
const ANSWER_WAIT_MULT: u32 = 8;

#[derive(Debug, Default)]
pub(super) struct Confirmation {
    has_started: bool,
    /// Whether a peer has ever left a handoff to this node.
    is_recipient: bool,
    unconfirmed: BTreeMap<SeriesId, Holding>,
    /// The channels with broadcasts that a member may lack, and that no reliable peer has.
    stranded: BTreeSet<Channel>,
    asked: BTreeSet<NodeName>,
    /// The peers that have confirmed and cannot be relied on.
    unreliable: BTreeSet<NodeName>,
    open: BTreeMap<Ticket, NodeName>,
    next_question: Time,
    handoff: Handoff,
}

/// What this node has of one series.
#[derive(Clone, Copy, Debug)]
struct Holding {
    channel: Channel,
    end: u32,
    /// When the oldest batch within `broadcast_history` was made, if there is one.
    oldest: Option<Moment>,
}

impl Confirmation {
    pub(super) fn next_due(&self) -> Time {
        let may_ask = !self.unconfirmed.is_empty()
            && self.open.len() < MAX_OPEN
            && self.handoff.open().is_none();
        if may_ask { self.next_question } else { Time::NEVER }
    }

    /// Whether this node has begun to leave or shut down.
    pub(super) fn has_started(&self) -> bool {
        self.has_started
    }

    pub(super) fn is_pending(&self, channel: Channel) -> bool {
        self.unconfirmed.values().any(|holding| holding.channel == channel)
    }

    pub(super) fn is_stranded(&self, channel: Channel) -> bool {
        self.stranded.contains(&channel)
    }

    pub(super) fn awaits(&self, ticket: Ticket) -> bool {
        self.open.contains_key(&ticket) || self.handoff.open() == Some(ticket)
    }

    /// Selects the series to confirm: those with recent batches, or the latest if there are too
    /// many. This node's own are included even without batches, since it may be the only node that
    /// can tell the others what they have missed.
    pub(super) fn start(&mut self, env: &Env, log: &Log, is_own: impl Fn(SeriesId) -> bool) {
        if std::mem::replace(&mut self.has_started, true) {
            return;
        }
        let cutoff: Moment = Moment::now(env).minus(env.config.broadcast_history);
        let holding = |(id, series): (SeriesId, &Series)| {
            let (channel, end) = (series.channel, series.end());
            let oldest = series.batches_since(0..end.serial, cutoff).next().map(|it| it.end.made);
            let is_needed = oldest.is_some() || (is_own(id) && end.made >= log.deliver_from());
            is_needed.then_some((end.made, id, Holding { channel, end: end.serial, oldest }))
        };
        let mut holdings: Vec<_> = log.iter_from(SeriesId(0)).filter_map(holding).collect();
        holdings.sort_unstable_by_key(|(made, ..)| *made);
        // Leave half of the limit for the series that this node may still add.
        let latest = holdings.into_iter().rev().take(limit::SERIES / 2);
        self.unconfirmed = latest.map(|(_, id, holding)| (id, holding)).collect();
    }

    pub(super) fn on_handoff(&mut self) {
        self.is_recipient = true;
    }

    /// This node has sent another batch of its own.
    pub(super) fn on_own_batch(&mut self, KeptBatch { series, channel, end, .. }: &KeptBatch) {
        if self.has_started {
            let oldest = self.unconfirmed.get(series).and_then(|it| it.oldest).or(Some(end.made));
            self.unconfirmed
                .insert(*series, Holding { channel: *channel, end: end.serial, oldest });
            (self.unreliable, self.handoff) = Default::default();
        }
    }

    pub(super) fn poll(&mut self, ctx: &mut Ctx<'_>, log: &Log, grace: Duration) {
        if ctx.env.now() < self.next_due() {
            return;
        }
        let table: &Table = ctx.members.table();
        let is_everyone = |names: &BTreeSet<NodeName>| {
            names.iter().filter(|name| table.get(name).is_some()).count() >= table.tree_len()
        };
        let have_all_confirmed: bool = is_everyone(&self.unreliable);
        // A recipient also spares us the wait for a member that does not answer.
        let is_recipient_needed: bool = self.handoff.has_recipient() && is_everyone(&self.asked);
        if have_all_confirmed || is_recipient_needed || self.unreliable.len() >= ENOUGH_UNRELIABLE {
            match self.hand_off(ctx, log) {
                Progress::Sending => return,
                Progress::Done => return self.unconfirmed.clear(),
                Progress::NoRecipient if have_all_confirmed => {
                    let stranded = std::mem::take(&mut self.unconfirmed).into_values();
                    return self.stranded.extend(stranded.map(|holding| holding.channel));
                }
                Progress::NoRecipient => {}
            }
        }
        self.next_question = ctx.env.now() + grace * ANSWER_WAIT_MULT;
        let is_new = |entry: &TableEntry| !self.unreliable.contains(entry.record.name());
        if let Some(peer) = peers::sample(ctx, 1, is_new).pop() {
            let gaps = self.unconfirmed.iter().map(|(id, it)| (*id, it.end..it.end)).collect();
            let fetch = Fetch { gaps, ..repair::empty_fetch(ctx.env, log) };
            self.asked.insert(peer.name().into());
            self.open.insert(repair::dial(ctx, &peer, fetch), peer.name().into());
        }
    }

    /// Goes on without a reliable peer. Only those broadcasts still matter that a member may come
    /// back for: all while one is out of touch, and otherwise those that were handed off to us.
    fn hand_off(&mut self, ctx: &mut Ctx<'_>, log: &Log) -> Progress {
        let absent: Vec<Member> = self.absent(ctx.members);
        let matters =
            |made: Moment| !absent.is_empty() || (self.is_recipient && made < log.deliver_from());
        self.unconfirmed.retain(|_, holding| holding.oldest.is_some_and(matters));
        if self.unconfirmed.is_empty() {
            return Progress::Done;
        }
        let series = self.unconfirmed.iter().filter_map(|(id, it)| Some((*id, it.oldest?)));
        self.handoff.advance(ctx, log, series, absent)
    }

    /// The members of the tree that are out of touch: suspect, silent when asked, or failed.
    fn absent(&self, members: &Membership) -> Vec<Member> {
        let is_silent = |name: &str| self.asked.contains(name) && !self.unreliable.contains(name);
        let live = members.table().iter().filter(|it| it.suspect || is_silent(it.record.name()));
        let absent = live.map(TableEntry::member).chain(members.departed().failed().cloned());
        absent.filter(|member| member.record.versions().has_tree()).take(MAX_ABSENT).collect()
    }

    pub(super) fn on_reply(
        &mut self,
        env: &Env,
        ticket: Ticket,
        supply: Option<&Supply>,
        grace: Duration,
    ) {
        let is_staying: bool = supply.is_some_and(|supply| !supply.membership_age.is_zero());
        let Some(peer) = self.open.remove(&ticket) else {
            return self.handoff.on_reply(is_staying);
        };
        self.next_question = self.next_question.min(env.now() + grace);
        let Some(supply) = supply else { return };
        let ends: BTreeMap<SeriesId, u32> =
            supply.heads.iter().map(|it| (it.series(), it.end.0)).collect();
        if self.unconfirmed.iter().any(|(id, holding)| ends.get(id) < Some(&holding.end)) {
            return;
        }
        let joined = Moment::now(env).minus(supply.membership_age);
        if is_staying {
            self.handoff.add_recipient(peer.clone());
            self.unconfirmed.retain(|_, holding| holding.oldest.is_some_and(|made| made < joined));
        }
        if !self.unconfirmed.is_empty() {
            self.unreliable.insert(peer);
            self.next_question = env.now();
        }
    }
}
