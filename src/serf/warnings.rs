//! Warnings, at a limited rate.

use std::fmt;
use std::time::Duration;

use crate::Context;

const INTERVAL: Duration = Duration::from_secs(10);

/// Keeps the first warning since the last that was logged, and counts them all.
#[derive(Debug, Default)]
pub(super) struct Warnings {
    waiting: Option<String>,
    total: u64,
    next: Duration,
}

impl Warnings {
    pub(super) fn add(&mut self, text: fmt::Arguments<'_>) {
        self.total += 1;
        self.waiting.get_or_insert_with(|| text.to_string());
    }

    /// What to log now, and how many there have been in all.
    pub(super) fn take(&mut self, cx: &Context) -> Option<(String, u64)> {
        let text: String = self.waiting.take_if(|_| cx.uptime() >= self.next)?;
        self.next = cx.uptime() + INTERVAL;
        Some((text, self.total))
    }
}
