//! Notices that most of the cluster may have died at once, and calls for a ping to every member.
//!
//! A crash check needs a living witness, and probes take one member at a time and slow down while
//! they fail. So after a mass kill the survivors would need minutes. But ring neighbours are a random
//! sample of the members. If most of them close their links and refuse connections, a *roll call*
//! finds the others that do. It only starts suspicions, since a refusal proves no death.

use crate::member::NodeName;
use crate::swim::Ctx;
use crate::swim::membership::{Audience, WATCHERS};
use crate::time::Time;
use crate::util::DeadlineMap;

/// At least this many neighbours must be lost, and three quarters of them.
const FEWEST_LOSSES: usize = 3;

/// For how many probe intervals a lost neighbour counts.
const LOSS_INTERVALS: u32 = 5;

/// The fewest probe intervals between two roll calls.
const PAUSE_INTERVALS: u32 = 30;

#[derive(Debug, Default)]
pub(super) struct RollCalls {
    /// The neighbours that were lost lately, each due when it no longer counts.
    losses: DeadlineMap<NodeName, ()>,
    earliest_next: Time,
}

impl RollCalls {
    /// A neighbour's link has closed, and its port refuses us. Returns whether a roll call is due.
    pub(super) fn on_loss(&mut self, ctx: &Ctx<'_>, name: &str) -> bool {
        let (now, interval) = (ctx.env.now(), ctx.env.config.probe_interval);
        while self.losses.pop_due(now).is_some() {}
        self.losses.insert(name.into(), now + interval * LOSS_INTERVALS, ());
        let neighbours: usize = ctx.members.table().len(Audience::Swimlist).min(2 * WATCHERS);
        let is_due: bool = now >= self.earliest_next
            && self.losses.len() >= FEWEST_LOSSES.max((3 * neighbours).div_ceil(4));
        if is_due {
            self.earliest_next = now + interval * PAUSE_INTERVALS;
        }
        is_due
    }
}
