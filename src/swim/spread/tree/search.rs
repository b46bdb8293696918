//! Finds out whether any node still has the batches in a gap, so that what lies beyond it need not
//! wait for the whole `broadcast_history`.

use std::collections::BTreeSet;

use rand::seq::IteratorRandom;

use super::peers;
use super::series::Mark;
use crate::member::{NodeName, Record};
use crate::swim::Ctx;
use crate::time::Time;

/// How many live members are asked, and how many failed ones. Batches that any member has in order
/// soon reach all the others, so a sample is enough.
const MAX_ASKED: usize = 16;

/// A search lasts at least this many probe intervals. That is time for a batch that is on its way
/// to arrive, and for a sender that this node does not list yet to become a member.
const SHORTEST_INTERVALS: u32 = 3;

/// Asks one node after another, on streams. Members that failed lately are asked too, since they
/// may only be cut off: such a one keeps the search open until its process is known to be gone.
#[derive(Debug)]
pub(super) struct Search {
    /// The gaps below this are being looked for.
    limit: Mark,
    /// Who has answered without any of their batches, or is gone.
    empty_handed: BTreeSet<NodeName>,
    /// How many members were live, and how many departed. If one comes or goes, it may have passed
    /// batches to a node that was asked before, so all are asked again.
    census: (usize, usize),
    earliest_end: Time,
}

impl Search {
    pub(super) fn new(ctx: &Ctx<'_>, limit: Mark) -> Search {
        let earliest_end: Time = ctx.env.now() + ctx.env.config.probe_interval * SHORTEST_INTERVALS;
        Search { limit, empty_handed: BTreeSet::new(), census: census(ctx), earliest_end }
    }

    pub(super) fn limit(&self) -> Mark {
        self.limit
    }

    /// From when the gaps may be given up, if there is nobody left to [ask](Self::next).
    pub(super) fn earliest_end(&self) -> Time {
        self.earliest_end
    }

    pub(super) fn on_empty_handed(&mut self, peer: &str) {
        self.empty_handed.insert(peer.into());
    }

    /// Whom to ask next, or `None` if nobody has the batches. The `likely` members are always asked.
    pub(super) fn next<'a>(
        &mut self,
        ctx: &mut Ctx<'_>,
        likely: impl Iterator<Item = &'a NodeName>,
    ) -> Option<Record> {
        if std::mem::replace(&mut self.census, census(ctx)) != self.census {
            self.empty_handed.clear();
        }
        let is_open =
            |it: &Record| it.versions().has_tree() && !self.empty_handed.contains(it.name());
        let live = likely.filter_map(|name| Some(ctx.members.table().get(name)?.record.clone()));
        let mut candidates: Vec<Record> = live.filter(is_open).collect();
        if self.empty_handed.len() < MAX_ASKED {
            // A sample looks at more members than it returns, and at all of up to `MAX_ASKED`.
            candidates.extend(peers::sample(ctx, MAX_ASKED / 4, |it| is_open(&it.record)).pop());
        }
        let failed = ctx
            .members
            .departed()
            .failed_within(ctx.env.now(), ctx.env.config.broadcast_retention());
        let failed = failed.take(MAX_ASKED).map(|member| &member.record).filter(|it| is_open(it));
        // Any one may never answer, so none is always first.
        candidates.extend(failed.choose(&mut ctx.env.rng).cloned());
        candidates.into_iter().choose(&mut ctx.env.rng)
    }
}

fn census(ctx: &Ctx<'_>) -> (usize, usize) {
    (ctx.members.cluster_size(), ctx.members.departed().len())
}
