//! Finds out whether the store is given its channel's broadcasts.
//!
//! A delegate of the user's may wrap the store and pass on only `on_message`, which was enough with
//! extension version 1. A node delivers its own broadcasts too, so such a store notices that they never
//! come. Its peers most likely run the same program, and it gossips its writes to them as well.

use std::time::Duration;

use crate::time::Time;

/// A broadcast of our own comes back well within this time.
const ECHO_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, Default)]
pub(crate) enum Echo {
    #[default]
    NothingSent,
    AwaitedUntil(Time),
    Received,
}

impl Echo {
    pub(crate) fn on_sent(&mut self, now: Time) {
        if matches!(self, Echo::NothingSent) {
            *self = Echo::AwaitedUntil(now + ECHO_TIMEOUT);
        }
    }

    pub(crate) fn is_missing(self, now: Time) -> bool {
        matches!(self, Echo::AwaitedUntil(deadline) if now >= deadline)
    }
}
