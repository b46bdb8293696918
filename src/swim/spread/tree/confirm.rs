//! Makes sure, before this node exits, that it does not hold the only copy of any broadcast.
//!
//! The node sends random peers its end in each series that it still keeps, as a fetch of empty
//! gaps, until one answers with ends as high. A peer that is behind fetches from this node.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::log::Log;
use super::series::Mark;
use super::{peers, repair};
use crate::delegate::Channel;
use crate::member::NodeName;
use crate::swim::Ctx;
use crate::swim::io::{Env, Moment, Ticket};
use crate::swim::membership::TableEntry;
use crate::time::Time;
use crate::wire::{Fetch, SeriesId, Supply, limit};

/// A peer that is also exiting, or that joined after the last broadcast, may not pass broadcasts
/// on. Such unreliable peers suffice only if this many confirm, or all tree members do.
const ENOUGH_UNRELIABLE: usize = 8;

/// The most fetches that may be in flight.
const MAX_OPEN: usize = 16;

/// How many grace periods to wait for an answer before asking another peer.
const ANSWER_WAIT_MULT: u32 = 8;

#[derive(Debug, Default)]
pub(super) struct Confirmation {
    has_started: bool,
    /// The end of each series that a peer has yet to confirm.
    marks: BTreeMap<SeriesId, (Channel, Mark)>,
    /// The peers that have confirmed and cannot be relied on.
    unreliable: BTreeSet<NodeName>,
    open: BTreeMap<Ticket, NodeName>,
    next_question: Time,
}

impl Confirmation {
    pub(super) fn next_due(&self) -> Time {
        let may_ask = !self.marks.is_empty() && self.open.len() < MAX_OPEN;
        if may_ask { self.next_question } else { Time::NEVER }
    }

    /// Whether this node has begun to leave or shut down.
    pub(super) fn has_started(&self) -> bool {
        self.has_started
    }

    pub(super) fn is_pending(&self, channel: Channel) -> bool {
        self.marks.values().any(|(other, _)| *other == channel)
    }

    pub(super) fn awaits(&self, ticket: Ticket) -> bool {
        self.open.contains_key(&ticket)
    }

    /// Selects the series to confirm: those with batches in the log, or the latest if there are too
    /// many. This node's own are included even without batches, since it may be the only node that
    /// can tell the others what they have missed.
    pub(super) fn start(&mut self, log: &Log, is_own: impl Fn(SeriesId) -> bool) {
        if std::mem::replace(&mut self.has_started, true) {
            return;
        }
        let kept = log.iter_from(SeriesId(0)).filter(|(id, series)| {
            series.has_batches() || (is_own(*id) && series.end().made >= log.deliver_from())
        });
        let mut marks: Vec<_> =
            kept.map(|(id, series)| (id, (series.channel, series.end()))).collect();
        marks.retain(|(_, (_, end))| end.serial > 0);
        marks.sort_unstable_by_key(|(_, (_, end))| end.made);
        // Leave half of the limit for the series that this node may still add.
        self.marks = marks.into_iter().rev().take(limit::SERIES / 2).collect();
    }

    /// This node has sent another batch of its own, which ends at `end`.
    pub(super) fn on_own_batch(&mut self, series: SeriesId, channel: Channel, end: Mark) {
        if self.has_started {
            self.marks.insert(series, (channel, end));
            self.unreliable.clear();
        }
    }

    pub(super) fn poll(&mut self, ctx: &mut Ctx<'_>, log: &Log, grace: Duration) {
        if ctx.env.now() < self.next_due() {
            return;
        }
        let present = self.unreliable.iter().filter(|name| ctx.members.table().get(name).is_some());
        if present.count() >= ctx.members.table().tree_len()
            || self.unreliable.len() >= ENOUGH_UNRELIABLE
        {
            return self.marks.clear();
        }
        self.next_question = ctx.env.now() + grace * ANSWER_WAIT_MULT;
        let is_new = |entry: &TableEntry| !self.unreliable.contains(entry.record.name());
        if let Some(peer) = peers::sample(ctx, 1, is_new).pop() {
            let gaps =
                self.marks.iter().map(|(id, (_, end))| (*id, end.serial..end.serial)).collect();
            let fetch = Fetch { gaps, ..repair::empty_fetch(ctx.env, log) };
            self.open.insert(repair::dial(ctx, &peer, fetch), peer.name().into());
        }
    }

    pub(super) fn on_reply(
        &mut self,
        env: &Env,
        ticket: Ticket,
        supply: Option<&Supply>,
        grace: Duration,
    ) {
        let Some(peer) = self.open.remove(&ticket) else { return };
        self.next_question = self.next_question.min(env.now() + grace);
        let Some(supply) = supply else { return };
        let ends: BTreeMap<SeriesId, u32> =
            supply.heads.iter().map(|it| (it.series(), it.end.0)).collect();
        if self.marks.iter().any(|(id, (_, end))| ends.get(id) < Some(&end.serial)) {
            return;
        }
        let joined = Moment::now(env).minus(supply.membership_age);
        if !supply.membership_age.is_zero()
            && self.marks.values().any(|(_, end)| joined <= end.made)
        {
            self.marks.clear();
        } else {
            self.unreliable.insert(peer);
            self.next_question = env.now();
        }
    }
}
