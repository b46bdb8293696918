//! Detects a partition by the absence of a key that some central node keeps writing.

use std::time::Duration;

use crate::store::data::Replica;
use crate::time::Time;

/// The shortest time between attempts to rejoin.
const REJOIN_INTERVAL: Duration = Duration::from_secs(10);

/// Limits how often the node retries its seeds while the sentinel key is missing.
#[derive(Debug, Default)]
pub(crate) struct Sentinel {
    next_rejoin: Time,
}

impl Sentinel {
    /// Returns true, at most once in each [`REJOIN_INTERVAL`], if the node should try to rejoin.
    pub(crate) fn poll_rejoin(&mut self, replica: &Replica) -> bool {
        let due = replica.now() >= self.next_rejoin && is_missing(replica);
        if due {
            self.next_rejoin = replica.now() + REJOIN_INTERVAL;
        }
        due
    }
}

/// Whether a sentinel key is configured and has no value.
pub(crate) fn is_missing(replica: &Replica) -> bool {
    replica.config().sentinel.as_ref().is_some_and(|key| replica.get(key).is_none())
}
