//! Finds out whether other members can reach this node.
//!
//! In any cluster a node is pinged about once in each probe interval. When it is accused, or has not
//! been pinged for a long while, it asks some members to ping it. If it hears from the cluster round
//! after round and still no ping arrives, its address does not work. The first ping proves otherwise.

use std::net::SocketAddr;

use crate::exclusion::Exclusion;
use crate::swim::Ctx;
use crate::swim::io::{Env, Outbox, Route};
use crate::swim::membership::{Audience, Membership};
use crate::time::Time;
use crate::wire::{Message, SeqNo};

/// How many probe intervals without a ping give cause for doubt. By chance, that is one gap in
/// three million.
const QUIET_INTERVALS: u32 = 15;

/// How many members are asked in each round.
const HELPERS: usize = 3;

/// How many rounds must pass with traffic but no ping.
const ROUNDS_IN_VAIN: u32 = 4;

#[derive(Debug)]
pub(crate) struct Reachability {
    next_round: Time,
    /// When the latest round began, if there was one since the last ping.
    last_round: Option<Time>,
    rounds_in_vain: u32,
}

impl Reachability {
    pub(crate) fn new(env: &Env) -> Reachability {
        let next_round = env.now() + env.config.probe_interval * QUIET_INTERVALS;
        Reachability { next_round, last_round: None, rounds_in_vain: 0 }
    }

    pub(crate) fn next_due(&self) -> Time {
        self.next_round
    }

    /// A ping for `name` has arrived. Returns whether that shows that this node is reachable again.
    /// One without a name shows nothing, since it may not have gone to the advertised address.
    pub(crate) fn on_pinged(&mut self, env: &Env, name: &str) -> bool {
        !name.is_empty()
            && std::mem::replace(self, Reachability::new(env)).rounds_in_vain >= ROUNDS_IN_VAIN
    }

    /// Another node's probe of this one has failed.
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
            self.rounds_in_vain = self.rounds_in_vain.saturating_add(1);
        }
        self.next_round = ctx.env.now() + ctx.env.config.probe_interval;
        for helper in
            ctx.members.table().sample(&mut ctx.env.rng, Audience::Everyone, HELPERS, |_| true)
        {
            ask_for_ping(
                ctx.out,
                ctx.members,
                Route::to(&helper.record, &ctx.env.config),
                ctx.env.next_seq(),
            );
        }
        Some(self.rounds_in_vain >= ROUNDS_IN_VAIN)
    }
}

/// Asks a node, of any implementation, to ping this one at its advertised address and to pass the
/// ack back under `seq`.
pub(crate) fn ask_for_ping(out: &mut Outbox, members: &Membership, helper: Route, seq: SeqNo) {
    let local = members.local();
    let target: SocketAddr = local.addr();
    let mut datagram = out.datagram(helper);
    let ping = datagram.make_ping(seq, local.name(), local);
    datagram.push(&Message::IndirectPing { ping, target, nack: false });
    datagram.send();
}
