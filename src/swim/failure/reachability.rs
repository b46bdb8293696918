//! Finds out whether other members can reach this node.
//!
//! In any cluster a node is pinged about once in each probe interval. When it is accused, or has
//! not been pinged for long, it asks some members to ping it. If other traffic arrives for several
//! rounds but no ping does, its advertised address is unreachable, until a ping does arrive.

use crate::exclusion::Exclusion;
use crate::swim::Ctx;
use crate::swim::io::{Env, Route};
use crate::swim::membership::Audience;
use crate::time::Time;

/// After this many probe intervals without a ping, start asking for one. A gap that long happens by
/// chance once in three million.
const QUIET_INTERVALS: u32 = 15;

/// How many members are asked in each round.
const HELPERS: usize = 3;

/// After this many rounds with traffic but no ping, this node counts as unreachable.
const UNPINGED_LIMIT: u32 = 4;

#[derive(Debug)]
pub(crate) struct Reachability {
    next_round: Time,
    /// When the latest round began, if there was one since the last ping.
    last_round: Option<Time>,
    unpinged: u32,
}

impl Reachability {
    pub(crate) fn new(env: &Env) -> Reachability {
        let next_round = env.now() + env.config.probe_interval * QUIET_INTERVALS;
        Reachability { next_round, last_round: None, unpinged: 0 }
    }

    pub(crate) fn next_due(&self) -> Time {
        self.next_round
    }

    /// A ping for `name` has arrived. Returns whether that shows that this node is reachable again.
    /// One without a name shows nothing, since it may not have gone to the advertised address.
    pub(crate) fn on_pinged(&mut self, env: &Env, name: &str) -> bool {
        !name.is_empty()
            && std::mem::replace(self, Reachability::new(env)).unpinged >= UNPINGED_LIMIT
    }

    /// Brings the next round forward, because another node's probe of this one has failed.
    pub(crate) fn on_accused(&mut self, env: &Env) {
        self.next_round = self.next_round.min(env.now() + env.config.probe_interval);
    }

    /// Runs a round if one is due, and then returns whether this node is unreachable.
    pub(crate) fn poll(&mut self, ctx: &mut Ctx<'_>) -> Option<bool> {
        if ctx.env.now() < self.next_round {
            return None;
        }
        let lost_name = matches!(ctx.members.exclusion(), Some(Exclusion::NameTaken { .. }));
        if ctx.members.table().is_empty() || ctx.members.has_left() || lost_name {
            // Nobody has a reason to ping it.
            *self = Reachability::new(ctx.env);
            return Some(false);
        }
        let began = self.last_round.replace(ctx.env.now());
        if began.is_some_and(|began| ctx.members.last_heard() > began) {
            self.unpinged = self.unpinged.saturating_add(1);
        }
        self.next_round = ctx.env.now() + ctx.env.config.probe_interval;
        for helper in
            ctx.members.table().sample(&mut ctx.env.rng, Audience::Everyone, HELPERS, |_| true)
        {
            ctx.members.ask_for_ping(
                ctx.out,
                Route::to(&helper.record, &ctx.env.config),
                ctx.env.next_seq(),
            );
        }
        Some(self.unpinged >= UNPINGED_LIMIT)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::swim::fixture::Fixture;

    /// The verdicts of the next five rounds. With `has_traffic`, the cluster is heard before each.
    fn rounds(f: &mut Fixture, it: &mut Reachability, has_traffic: bool) -> [bool; 5] {
        [(); 5].map(|()| {
            f.advance_to(it.next_due());
            has_traffic.then(|| f.members.on_traffic(&f.env));
            it.poll(&mut f.ctx()).unwrap()
        })
    }

    #[test]
    fn traffic_without_pings_makes_it_unreachable_until_a_ping_with_its_name_comes() {
        let mut f = Fixture::new(5);
        let mut reachability = Reachability::new(&f.env);
        assert_eq!(rounds(&mut f, &mut reachability, true), [false, false, false, false, true]);
        assert_eq!((f.env.uptime().as_secs(), f.sent().len()), (19, 5 * HELPERS));
        assert_eq!(
            ["", "m0", "m0"].map(|name| reachability.on_pinged(&f.env, name)),
            [false, true, false]
        );
    }

    #[test]
    fn a_node_that_hears_nothing_or_is_alone_is_not_unreachable() {
        for (peers, has_traffic) in [(5, false), (0, true)] {
            let mut f = Fixture::new(peers);
            let mut reachability = Reachability::new(&f.env);
            assert_eq!(rounds(&mut f, &mut reachability, has_traffic), [false; 5]);
        }
    }

    #[test]
    fn an_accusation_brings_the_first_round_forward() {
        let mut f = Fixture::new(5);
        let mut reachability = Reachability::new(&f.env);
        reachability.on_accused(&f.env);
        assert_eq!(f.advance_to(reachability.next_due()).as_secs(), 1);
    }
}
