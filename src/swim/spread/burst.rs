//! Limits how much gossip goes out ahead of the ticks, so that a storm of news cannot multiply the
//! traffic.

use std::time::Duration;

use crate::time::Time;

/// How many datagrams can go out early at once.
const CAPACITY: u32 = 64;

/// How many more can for each gossip interval that passes.
const REFILL_PER_TICK: u32 = 3;

/// A token bucket, kept as the time at which it will be full again.
#[derive(Debug, Default)]
pub(crate) struct BurstBudget {
    full_at: Time,
}

impl BurstBudget {
    /// Takes tokens for all of `datagrams`, or returns false and takes none.
    pub(crate) fn take(&mut self, datagrams: u32, now: Time, tick: Duration) -> bool {
        let per_datagram = tick / REFILL_PER_TICK;
        let full_at = self.full_at.max(now) + per_datagram * datagrams;
        let granted = full_at - now <= per_datagram * CAPACITY.max(datagrams);
        if granted {
            self.full_at = full_at;
        }
        granted
    }
}
