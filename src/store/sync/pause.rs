//! Pauses pulling after writes were refused as over our limits, since pulling again at once would
//! only fetch and refuse them again.

use std::time::Duration;

use crate::store::data::Replica;
use crate::time::Time;
use crate::util::Backoff;

/// The first pause lasts one second per this many refused bytes, from `SHORTEST` to `LONGEST`.
const REFUSED_BYTES_PER_SECOND: usize = 1 << 20;
const SHORTEST: Duration = Duration::from_secs(2);
const LONGEST: Duration = Duration::from_secs(30);

/// The writes in one pull that were over our limits.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Refused {
    pub(crate) bytes: usize,
    /// The size of our live entries when the first write was refused.
    pub(crate) live_size: usize,
}

/// The pause doubles with each refusal. It ends early if the size of the live entries shrinks.
#[derive(Debug, Default)]
pub(crate) struct RefusalPause {
    backoff: Backoff,
    until: Time,
    /// When it would end if it had not doubled.
    earliest_end: Time,
    live_size: usize,
}

impl RefusalPause {
    pub(crate) fn is_active(&self, replica: &Replica) -> bool {
        replica.now() < self.until && replica.live_size() >= self.live_size
    }

    pub(crate) fn on_refused(&mut self, now: Time, Refused { bytes, live_size }: Refused) {
        let first = Duration::from_secs((bytes / REFUSED_BYTES_PER_SECOND) as u64);
        let first = first.clamp(SHORTEST, LONGEST);
        self.until = now + self.backoff.next(first, LONGEST);
        (self.earliest_end, self.live_size) = (now + first, live_size);
    }

    /// Undoes the doubling, because a peer has new writes, which may be removals that make room.
    pub(crate) fn on_new_writes(&mut self) {
        self.backoff.reset();
        self.until = self.earliest_end;
    }
}
