//! Keeps a repeated warning from flooding the log.

use std::time::Duration;

use crate::time::Time;

const INTERVAL: Duration = Duration::from_secs(10);

/// Lets one warning through, and then none for ten seconds.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Throttle {
    next: Time,
}

impl Throttle {
    pub(crate) fn admit(&mut self, now: Time) -> bool {
        let is_due: bool = now >= self.next;
        if is_due {
            self.next = now + INTERVAL;
        }
        is_due
    }
}
