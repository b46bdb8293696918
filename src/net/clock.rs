//! Tokio's clock, as the protocol sees it.

use std::time::SystemTime;

use tokio::sync::Notify;
use tokio::time::Instant;

use crate::node::Runtime;
use crate::time::{Clocks, Time};

/// Counts from the node's start, and wakes the event loop when the protocol has new work.
#[derive(Debug)]
pub(crate) struct Clock {
    start: Instant,
    wake: Notify,
}

impl Clock {
    pub(crate) fn new() -> Clock {
        Clock { start: Instant::now(), wake: Notify::new() }
    }

    pub(super) fn instant(&self, time: Time) -> Instant {
        self.start + (time - Time::ZERO)
    }

    /// Waits for a call to [`Runtime::wake`]. One that came since the last wait counts.
    pub(super) async fn woken(&self) {
        self.wake.notified().await;
    }
}

impl Clocks for Clock {
    fn now(&self) -> Time {
        Time::ZERO + self.start.elapsed()
    }

    fn wall_clock(&self) -> SystemTime {
        SystemTime::now()
    }
}

impl Runtime for Clock {
    fn wake(&self) {
        self.wake.notify_one();
    }
}
