//! Lifeguard's estimate of this node's own health.
//!
//! A node that misses nacks, gets accused or finds that it was paused is probably the slow one. It
//! then gives its probes longer, so that it accuses fewer healthy members.

use std::time::Duration;

#[derive(Debug)]
pub(super) struct Awareness {
    score: u32,
    worst: u32,
}

impl Awareness {
    pub(super) fn new(max_mult: u32) -> Awareness {
        Awareness { score: 0, worst: max_mult - 1 }
    }

    /// Lifeguard's local health multiplier. 0 is healthy.
    pub(super) fn score(&self) -> u32 {
        self.score
    }

    pub(super) fn improve(&mut self) {
        self.score = self.score.saturating_sub(1);
    }

    pub(super) fn worsen(&mut self, by: u32) {
        self.score = self.score.saturating_add(by).min(self.worst);
    }

    pub(super) fn scale(&self, interval: Duration) -> Duration {
        interval * (self.score + 1)
    }
}
