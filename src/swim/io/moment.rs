//! When a broadcast was made, which may be before this node started.

use std::ops::Sub;
use std::time::Duration;

use super::env::Env;

/// Microseconds since this node started. Unlike the protocol's clock, it runs on through pauses,
/// because broadcasts grow older meanwhile.
///
/// An age on the wire is rounded down and leaves out the time in transit. So a node may take a
/// broadcast to be younger than it is, and never older.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Moment(i64);

impl Moment {
    /// Before any broadcast that a node would want.
    pub(crate) const LONG_AGO: Moment = Moment(i64::MIN / 2);

    pub(crate) fn at(uptime: Duration) -> Moment {
        Moment(uptime.as_micros() as i64)
    }

    pub(crate) fn now(env: &Env) -> Moment {
        Moment::at(env.uptime())
    }

    pub(crate) fn minus(self, age: Duration) -> Moment {
        Moment(self.0.saturating_sub(age.as_micros() as i64))
    }

    pub(crate) fn just_after(self) -> Moment {
        Moment(self.0 + 1)
    }
}

impl Sub for Moment {
    type Output = Duration;

    /// Zero if `earlier` is in fact later.
    fn sub(self, earlier: Moment) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0).max(0) as u64)
    }
}
