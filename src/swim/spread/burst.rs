//! Limits how much gossip goes out ahead of the ticks, so that a storm of news cannot multiply the
//! traffic.

use crate::swim::io::Env;
use crate::util::TokenBucket;

/// How many datagrams can go out early at once.
const CAPACITY: u32 = 64;

/// How many more can for each gossip interval that passes.
const REFILL_PER_TICK: u32 = 3;

/// Takes tokens for all of `datagrams`, or returns false and takes none.
pub(super) fn take(budget: &mut TokenBucket, env: &Env, datagrams: u32) -> bool {
    let each = env.config.gossip_interval / REFILL_PER_TICK;
    budget.try_spend(env.now(), each * datagrams, each * CAPACITY)
}
