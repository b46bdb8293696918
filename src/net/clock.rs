//! Tokio's clock, as the protocol sees it.

use std::sync::{LazyLock, mpsc};
use std::time::{Duration, SystemTime};

use tokio::sync::Notify;
use tokio::time::Instant;

use crate::node::Runtime;
use crate::time::{Clocks, Time};

/// The most real time for which one piece of work holds a test's clock. The work may itself be
/// waiting for a timer.
const LONGEST_HOLD: Duration = Duration::from_secs(1);

/// Nearly all work is done this soon, and blocking the runtime for it is cheaper than a blocking task.
const SHORT_HOLD: Duration = Duration::from_micros(500);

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
        // One pair for the whole process, so that the nodes of a test agree.
        static ANCHOR: LazyLock<(SystemTime, std::time::Instant)> =
            LazyLock::new(|| (SystemTime::now(), std::time::Instant::now()));
        let Some(now) = test_clock() else { return SystemTime::now() };
        let (wall, anchor) = *ANCHOR;
        wall + now.saturating_duration_since(anchor) - anchor.saturating_duration_since(now)
    }
}

impl Runtime for Clock {
    fn wake(&self) {
        self.wake.notify_one();
    }
}

/// Keeps a paused clock, as in `#[tokio::test(start_paused = true)]`, from jumping ahead until the
/// result is dropped. On a real clock it does nothing.
///
/// Tokio jumps to the next timer whenever it has no task to run and no blocking task in progress. It
/// does not know of the delegates' threads, so every call on them would seem to take for ever.
pub(super) fn hold_test_clock() -> Option<impl Send + use<>> {
    test_clock().map(|_| {
        let (hold, released) = mpsc::channel::<()>();
        tokio::spawn(async move {
            if released.recv_timeout(SHORT_HOLD) == Err(mpsc::RecvTimeoutError::Timeout) {
                tokio::task::spawn_blocking(move || released.recv_timeout(LONGEST_HOLD));
            }
        });
        hold
    })
}

/// The time on tokio's clock, if a test has paused that and so parted it from the real one.
fn test_clock() -> Option<std::time::Instant> {
    let (before, now, after) =
        (std::time::Instant::now(), Instant::now().into_std(), std::time::Instant::now());
    (!(before..=after).contains(&now)).then_some(now)
}
