//! Finds out whether any node still has the batches in a gap, so that what lies beyond it need not
//! wait for the whole `broadcast_history`.

use std::collections::BTreeSet;

use rand::seq::IteratorRandom;

use super::peers;
use crate::member::{NodeName, Record};
use crate::swim::Ctx;
use crate::wire::Digest;

/// How many live members are asked, and how many failed ones. Batches that any member has in order
/// soon reach all the others, so a sample is enough.
const MAX_ASKED: usize = 16;

/// Asks one node after another, on streams. Members that failed lately are asked too, since they
/// may only be cut off: such a one keeps the search open until its process is known to be gone.
#[derive(Debug)]
pub(super) struct Search {
    /// The gaps below this serial are being looked for.
    limit: u32,
    /// Who has answered without any of their batches, or is gone.
    empty_handed: BTreeSet<NodeName>,
    /// The digest of the member table. A member that came or went may have passed batches on.
    members: Digest,
}

impl Search {
    pub(super) fn new(ctx: &Ctx<'_>, limit: u32) -> Search {
        Search { limit, empty_handed: BTreeSet::new(), members: ctx.members.digest() }
    }

    pub(super) fn limit(&self) -> u32 {
        self.limit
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
        if self.members != ctx.members.digest() {
            *self = Search::new(ctx, self.limit);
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
