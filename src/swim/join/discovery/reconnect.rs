//! Retries failed members, which is how a partition heals.
//!
//! A node tries only a few at a time, so its cost does not grow with the cluster. A try is a ping
//! that names the member, and state is sent only after that name has answered.

use std::time::Duration;

use rand::RngExt;
use rand::seq::IteratorRandom;

use crate::member::{Member, Record};
use crate::swim::Ctx;
use crate::swim::io::{Env, Rng};
use crate::swim::membership::{Cursor, Departed};
use crate::time::Time;
use crate::util::Backoff;

/// In each round, about this many nodes of the whole cluster try any one failed member.
const TRIES_PER_MEMBER: usize = 3;

/// Only the members that saw a failure retry it, so each leave since then raises this node's share
/// of the tries, by up to this factor.
const MAX_SHARE_MULT: usize = 8;

/// The most failed members that one node tries in a round.
const TRIES_PER_NODE: usize = 3;

/// Half of all tries go to this many of the most recent failures, weighted toward the newest.
const LATEST: usize = 16;

/// Rounds run while any member is failed, at intervals that double up to `reconnect_ceiling`.
#[derive(Debug, Default)]
pub(super) struct Reconnect {
    next_round: Option<Time>,
    backoff: Backoff,
    cursor: Cursor,
    next_exchange: Time,
}

impl Reconnect {
    pub(super) fn next_due(&self) -> Time {
        self.next_round.unwrap_or(Time::NEVER)
    }

    /// Starts the backoff again from its shortest interval.
    pub(super) fn retry_soon(&mut self, env: &mut Env) {
        self.backoff.reset();
        let pause: Duration = self.next_pause(env);
        self.next_round = Some(env.jittered(pause).min(self.next_due()));
    }

    fn next_pause(&mut self, env: &Env) -> Duration {
        self.backoff.next(env.config.probe_interval, env.config.reconnect_ceiling)
    }

    /// The failed members to ping now.
    pub(super) fn poll(&mut self, ctx: &mut Ctx<'_>) -> Vec<Record> {
        if ctx.env.now() < self.next_due() {
            return Vec::new();
        }
        let (failed, size) = (ctx.members.departed().failed_len(), ctx.members.cluster_size());
        let pause: Duration = self.next_pause(ctx.env);
        self.next_round = (failed > 0).then(|| ctx.env.jittered(pause));
        // This node's share of the cluster's tries, rounded up or down at random.
        let triers = size
            - ctx.members.departed().leaves_since_failure(size - size.div_ceil(MAX_SHARE_MULT));
        let share = (TRIES_PER_MEMBER * failed + ctx.env.rng.random_range(0..triers)) / triers;
        (0..share.min(failed).min(TRIES_PER_NODE))
            .filter_map(|_| self.pick(&mut ctx.env.rng, ctx.members.departed()))
            .map(|member| member.record.clone())
            .collect()
    }

    /// Every failed member gets a turn, but thousands of long-dead ones must not hide the few that
    /// a partition has just cut off.
    fn pick<'a>(&mut self, rng: &mut Rng, departed: &'a Departed) -> Option<&'a Member> {
        if departed.failed_len() > 1 && rng.random() {
            let among = 1 << rng.random_range(0..=LATEST.ilog2());
            return departed.failed().take(among).choose(rng);
        }
        departed.next_failed(&mut self.cursor)
    }

    /// A failed member has answered. Returns whether to exchange state with it. When many answer
    /// together, as after a restart, the first one's table is enough.
    pub(super) fn on_answered(&mut self, env: &Env) -> bool {
        let due = env.now() >= self.next_exchange;
        if due {
            self.next_exchange = env.now() + env.config.probe_timeout;
        }
        due
    }
}
