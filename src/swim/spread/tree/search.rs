//! Finds out whether any node still has the batches in a gap, so that what lies beyond it need not
//! wait for as long as batches are kept.

use std::collections::BTreeSet;

use rand::seq::IteratorRandom;

use super::peers;
use super::series::Mark;
use crate::member::{NodeName, Record};
use crate::swim::Ctx;
use crate::time::Time;

/// Live members are sampled until this many nodes have had nothing, and at most this many failed
/// ones are asked. A sample is enough, since batches soon spread to every member that is owed them.
const MAX_ASKED: usize = 16;

/// A search lasts at least this many probe intervals. That is time for a batch that is on its way
/// to arrive, and for a sender that this node does not list yet to become a member.
const SHORTEST_INTERVALS: u32 = 3;

/// Asks one node after another, on streams. Members that failed lately are asked last, since they
/// may only be cut off: such a one keeps the search open until its port refuses connections, or
/// belongs to another node.
#[derive(Debug)]
pub(super) struct GapSearch {
    /// The gaps below this are being looked for.
    limit: Mark,
    /// Who has answered without any of their batches, or is gone.
    empty_handed: BTreeSet<NodeName>,
    /// How many members had ever come, and how many were live. If one comes or goes, it may have passed
    /// batches to a node that was asked before, so all are asked again.
    census: (u64, usize),
    earliest_end: Time,
}

impl GapSearch {
    pub(super) fn new(ctx: &Ctx<'_>, limit: Mark) -> GapSearch {
        let earliest_end: Time = ctx.env.now() + ctx.env.config.probe_interval * SHORTEST_INTERVALS;
        GapSearch { limit, empty_handed: BTreeSet::new(), census: census(ctx), earliest_end }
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
        if candidates.is_empty() {
            let (now, retention) = (ctx.env.now(), ctx.env.config.broadcast_retention());
            let failed = ctx.members.departed().failed_within(now, retention).take(MAX_ASKED);
            candidates.extend(failed.map(|member| member.record.clone()).filter(is_open));
        }
        // Any one may never answer, so none is always first.
        candidates.into_iter().choose(&mut ctx.env.rng)
    }
}

fn census(ctx: &Ctx<'_>) -> (u64, usize) {
    (ctx.members.table().arrivals(), ctx.members.cluster_size())
}
