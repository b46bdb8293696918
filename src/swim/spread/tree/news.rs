//! Sends a join or a change of metadata down a tree, just ahead of its gossip.
//!
//! Gossip brings each node a dozen copies, and on busy hosts they delay the first. The tree brings
//! one. Nothing repairs it here, so the gossip still follows in full.

use super::branches::Branches;
use crate::member::{Incarnation, Member, NodeName};
use crate::swim::Ctx;
use crate::swim::io::Env;
use crate::swim::membership::{Audience, Membership};
use crate::swim::spread::burst;
use crate::util::{DeadlineMap, TokenBucket};
use crate::wire::{Claim, Message, NameTag};

/// A claim is small, so its tree can be wider than a batch's: 273 members are two hops away.
const FANOUT: usize = 16;

/// Whether news takes the tree, which it does only where that reaches every member.
pub(crate) fn carries_news(env: &Env, members: &Membership) -> bool {
    let table = members.table();
    env.config.eager_gossip
        && env.config.wire_extensions
        && !table.is_empty()
        && table.tree_len() == table.len(Audience::Everyone)
}

#[derive(Debug, Default)]
pub(super) struct News {
    /// One token for each claim that goes by. A storm is left to gossip, which batches it.
    budget: TokenBucket,
    /// The claims that are on their way down a tree. One may wait for the delegates before it is
    /// applied.
    in_flight: DeadlineMap<NodeName, Incarnation>,
}

impl News {
    pub(super) fn is_in_flight(&self, member: &Member) -> bool {
        self.in_flight.get(member.name()) == Some(&member.incarnation)
    }

    /// Passes an alive claim on to the members up to `last`.
    pub(super) fn spread(
        &mut self,
        ctx: &mut Ctx<'_>,
        branches: &mut Branches,
        (claim, last): (Claim<'_>, NameTag),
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
        for (route, last) in branches.split(ctx.env, ctx.members, last, FANOUT) {
            let mut datagram = ctx.out.datagram(route);
            datagram.push(&Message::Claim(claim));
            datagram.push(&Message::Subtree(last));
            datagram.send();
        }
    }

    pub(super) fn expire(&mut self, env: &Env) {
        while self.in_flight.pop_due(env.now()).is_some() {}
    }
}
