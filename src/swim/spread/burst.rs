//! Rate-limits bursts, the gossip that is sent at once instead of on the next gossip tick, so that
//! a storm of membership changes cannot multiply the traffic.

use crate::swim::io::Env;
use crate::util::TokenBucket;

/// The size of the token bucket, in datagrams.
const CAPACITY: u32 = 64;

/// How many tokens are added in each gossip interval.
const REFILL_PER_TICK: u32 = 3;

/// Takes tokens for all of `datagrams`, or returns false and takes none.
pub(super) fn take(budget: &mut TokenBucket, env: &Env, datagrams: u32) -> bool {
    let each = env.config.gossip_interval / REFILL_PER_TICK;
    budget.try_spend(env.now(), each * datagrams, each * CAPACITY)
}
