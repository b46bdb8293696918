//! Sends news of a join or of changed metadata (an alive claim) down a tree, ahead of its gossip.
//!
//! Gossip brings each node a dozen copies, which on busy hosts delay the first. The tree brings
//! one, but a lost claim is not repaired as a batch is, so the gossip still follows in full.

use super::branches::Branches;
use crate::member::{Incarnation, Member, NodeName};
use crate::swim::Ctx;
use crate::swim::io::Env;
use crate::swim::membership::{Audience, Membership};
use crate::swim::spread::burst;
use crate::util::{DeadlineMap, TokenBucket};
use crate::wire::{Claim, Message, Segment};

/// A claim is small, so its tree can be wider than a batch's: 273 members are two hops away.
const FANOUT: usize = 16;

/// Whether alive claims are sent down a tree, which requires that every member supports it.
pub(crate) fn carries_news(env: &Env, members: &Membership) -> bool {
    let table = members.table();
    env.config.eager_gossip
        && env.config.wire_extensions
        && !table.is_empty()
        && table.tree_len() == table.len(Audience::Everyone)
}

#[derive(Debug, Default)]
pub(super) struct News {
    /// Each claim costs one token. A storm of claims is left to gossip, which batches them.
    budget: TokenBucket,
    /// The claims that are on their way down a tree. They are remembered for a while because a
    /// claim may have to wait for the delegates' approval before it is applied and gossiped.
    in_flight: DeadlineMap<NodeName, Incarnation>,
}

impl News {
    pub(super) fn is_in_flight(&self, member: &Member) -> bool {
        self.in_flight.get(member.name()) == Some(&member.incarnation)
    }

    /// Passes an alive claim on to the members of a segment, or to all.
    pub(super) fn spread(
        &mut self,
        ctx: &mut Ctx<'_>,
        branches: &mut Branches,
        (claim, segment): (Claim<'_>, Option<Segment>),
    ) {
        let Claim::Alive(incarnation, profile) = claim else { return };
        if !burst::take(&mut self.budget, ctx.env, 1) {
            return;
        }
        self.in_flight.insert(
            profile.name.into(),
            ctx.env.now() + ctx.env.config.gossip_interval,
            incarnation,
        );
        for (route, part) in branches.split(ctx.env, ctx.members, segment, FANOUT) {
            let mut datagram = ctx.out.datagram(route);
            datagram.push(&Message::Claim(claim));
            datagram.push(&Message::Subtree(part));
            datagram.send();
        }
    }

    pub(super) fn expire(&mut self, env: &Env) {
        while self.in_flight.pop_due(env.now()).is_some() {}
    }
}
