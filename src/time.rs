//! The protocol's notion of time, which a driver supplies.

use std::ops::{Add, Sub};
use std::time::{Duration, SystemTime};

/// A point on a driver's monotonic clock, in nanoseconds. All arithmetic saturates.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Time(u64);

impl Time {
    pub(crate) const ZERO: Time = Time(0);
    pub(crate) const NEVER: Time = Time(u64::MAX);

    /// How long it is from `now` until this time, unless it never comes.
    pub(crate) fn left(self, now: Time) -> Option<Duration> {
        (self != Time::NEVER).then(|| self - now)
    }
}

impl Add<Duration> for Time {
    type Output = Time;

    fn add(self, span: Duration) -> Time {
        Time(self.0.saturating_add(u64::try_from(span.as_nanos()).unwrap_or(u64::MAX)))
    }
}

impl Sub for Time {
    type Output = Duration;

    fn sub(self, earlier: Time) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

/// One node's clocks.
pub(crate) trait Clocks: Send + Sync {
    /// Monotonic, from zero when the node starts.
    fn now(&self) -> Time;
    fn wall_clock(&self) -> SystemTime;
}
