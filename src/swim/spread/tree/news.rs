//! Sends news of a join, of changed metadata or of a leave down a tree.
//!
//! Gossip brings each node a dozen copies, and the tree brings one. A node that loses its copy finds
//! out from the table digest in its next probe or ack.

use super::branches::Scope;
use super::forward::Forwarder;
use super::parcel::{Parcel, Update};
use crate::member::{Incarnation, Member, MemberState, NodeName};
use crate::swim::Ctx;
use crate::swim::io::Env;
use crate::swim::membership::Membership;
use crate::swim::spread::burst;
use crate::util::{DeadlineMap, TokenBucket};
use crate::wire::Segment;

/// How many claims about others a node passes on at once, and then in each gossip interval.
const RELAY_BURST: u32 = 512;
const RELAYS_PER_TICK: u32 = 32;

/// Whether claims are sent down a tree. That needs every member to give receipts.
pub(crate) fn carries_news(env: &Env, members: &Membership) -> bool {
    env.config.eager_gossip
        && env.config.wire_extensions
        && !members.table().is_empty()
        && members.table().is_all_version_3()
}

/// Claims that are over a budget are left to gossip, which sends only the latest about each member.
#[derive(Debug, Default)]
pub(super) struct News {
    own_budget: TokenBucket,
    relay_budget: TokenBucket,
    /// The claims that are on their way down a tree. They are remembered for a while because a
    /// claim may have to wait for the delegates' approval before it is applied.
    in_flight: DeadlineMap<NodeName, InFlight>,
}

#[derive(Debug, PartialEq)]
struct InFlight {
    state: (MemberState, Incarnation),
    /// The segment that this node has served, or `None` if the tree starts here.
    segment: Option<Segment>,
}

impl News {
    pub(super) fn is_in_flight(&self, member: &Member) -> bool {
        let state: (MemberState, Incarnation) = (member.state, member.incarnation);
        self.in_flight.get(member.name()).is_some_and(|it| it.state == state)
    }

    /// Passes a claim on to the members of a segment, or to all. Returns false if it is over budget.
    pub(super) fn spread(
        &mut self,
        ctx: &mut Ctx<'_>,
        forwarder: &mut Forwarder,
        (update, segment): (Update, Option<Segment>),
    ) -> bool {
        let entry = InFlight { state: update.state(), segment };
        if self.in_flight.get(update.name()) == Some(&entry) {
            return true;
        }
        let is_leaf: bool = segment.is_some_and(|it| forwarder.branches.is_leaf(it));
        if !(is_leaf || self.spend(ctx.env, &update)) {
            return false;
        }
        let forget_at = ctx.env.now() + ctx.env.config.gossip_interval;
        self.in_flight.insert(update.name().into(), forget_at, entry);
        forwarder.send(ctx, &Parcel::News(update), Scope::of(segment));
        true
    }

    fn spend(&mut self, env: &Env, update: &Update) -> bool {
        if env.is_own_name(update.name()) {
            return burst::take(&mut self.own_budget, env, 1);
        }
        let each = env.config.gossip_interval / RELAYS_PER_TICK;
        self.relay_budget.try_spend(env.now(), each, each * RELAY_BURST)
    }

    pub(super) fn expire(&mut self, env: &Env) {
        while self.in_flight.pop_due(env.now()).is_some() {}
    }
}
