//! Times a stream out when it stops making progress, and not just because its link is slow.

use std::pin::pin;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, timeout_at};

/// In bytes a second.
const SLOWEST_TRANSFER: usize = 4 << 10;

/// These first bytes earn no time, so that a short exchange has exactly its limit.
const UNCOUNTED: usize = 4 << 10;

/// What has been written can wait unseen in the kernel or in a proxy, for up to this long.
const LONGEST_IN_BUFFERS: Duration = Duration::from_secs(32);

/// A deadline that each byte moves on, by the time that it would take at [`SLOWEST_TRANSFER`]. A
/// quick start earns nothing for later: the deadline is never far beyond the latest byte.
pub(super) struct ProgressDeadline {
    limit: Duration,
    /// The deadline, and how many bytes have moved.
    state: Mutex<(Instant, usize)>,
}

impl ProgressDeadline {
    pub(super) fn new(limit: Duration) -> ProgressDeadline {
        ProgressDeadline { limit, state: Mutex::new((Instant::now() + limit, 0)) }
    }

    pub(super) fn on_read(&self, len: usize) {
        self.extend(len, self.limit);
    }

    pub(super) fn on_written(&self, len: usize) {
        self.extend(len, self.limit + LONGEST_IN_BUFFERS);
    }

    /// How many bytes have been read and written.
    pub(super) fn bytes_moved(&self) -> usize {
        self.state.lock().1
    }

    fn extend(&self, len: usize, furthest: Duration) {
        let (deadline, moved) = &mut *self.state.lock();
        *moved += len;
        let counted: usize = len.min(moved.saturating_sub(UNCOUNTED));
        let earned = Duration::from_secs_f64(counted as f64 / SLOWEST_TRANSFER as f64);
        *deadline = (*deadline + earned).min(Instant::now() + furthest).max(*deadline);
    }

    /// Runs `transfer`, or returns `None` at the deadline.
    pub(super) async fn bound<R>(&self, transfer: impl Future<Output = R>) -> Option<R> {
        let mut transfer = pin!(transfer);
        loop {
            let deadline: Instant = self.state.lock().0;
            match timeout_at(deadline, &mut transfer).await {
                Ok(result) => return Some(result),
                Err(_) if self.state.lock().0 == deadline => return None,
                Err(_) => {}
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The seconds until a stream is given up that reads so many bytes in each of 100 seconds.
    async fn lasts(per_second: usize) -> u64 {
        let (deadline, start) = (ProgressDeadline::new(Duration::from_secs(10)), Instant::now());
        let read_and_stall = async {
            for _ in 0..100 {
                tokio::time::sleep(Duration::from_secs(1)).await;
                deadline.on_read(per_second);
            }
            std::future::pending::<()>().await
        };
        assert_eq!(deadline.bound(read_and_stall).await, None);
        start.elapsed().as_secs()
    }

    #[tokio::test(start_paused = true)]
    async fn progress_keeps_a_stream_and_a_trickle_does_not() {
        assert_eq!([lasts(100).await, lasts(5000).await, lasts(1 << 20).await], [10, 110, 110]);
    }
}
