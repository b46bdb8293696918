//! Warnings, at a limited rate.

use std::fmt;

use crate::Context;
use crate::time::Time;
use crate::util::Throttle;

/// Keeps the first warning since the last that was logged, and counts them all.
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

    /// What to log now, and how many there have been in all.
    pub(super) fn take(&mut self, cx: &Context) -> Option<(String, u64)> {
        let text: String =
            self.waiting.take_if(|_| self.throttle.admit(Time::ZERO + cx.uptime()))?;
        Some((text, self.total))
    }
}
