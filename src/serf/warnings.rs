//! Rate-limited warnings.

use std::fmt;

use crate::Context;
use crate::time::Time;
use crate::util::Throttle;

/// Counts every warning, but keeps the text of only the first since the last log line.
#[derive(Debug, Default)]
pub(super) struct Warnings {
    waiting: Option<String>,
    total: u64,
    throttle: Throttle,
}

impl Warnings {
    pub(super) fn add(&mut self, text: fmt::Arguments<'_>) {
        self.total += 1;
        self.waiting.get_or_insert_with(|| text.to_string());
    }

    /// The warning to log, if the rate limit allows one, and the total count so far.
    pub(super) fn take(&mut self, cx: &Context) -> Option<(String, u64)> {
        let text: String =
            self.waiting.take_if(|_| self.throttle.admit(Time::ZERO + cx.uptime()))?;
        Some((text, self.total))
    }
}
