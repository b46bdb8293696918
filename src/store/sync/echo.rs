//! Detects whether the store receives broadcasts, by waiting for the *echo* of one of its own.
//!
//! A user's delegate may wrap the store and forward only `on_message`, which is enough with version
//! 1 of swimlist's protocol extensions. A node delivers broadcasts to itself too, so such a store
//! sees no echo. Its peers probably run the same program, so it also gossips its writes.

use std::time::Duration;

use crate::time::Time;

/// How long to wait for the echo before concluding that the store receives no broadcasts.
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
