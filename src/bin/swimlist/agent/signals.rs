//! The signals that ask the agent to stop.

use std::io;
use std::time::Duration;

use tokio::time::Instant;

/// A wrapper such as `timeout` signals both its child and its process group, so one request to stop
/// can arrive twice within this time.
const ECHO: Duration = Duration::from_millis(250);

/// Waits for a second request to stop, just after the first. `next` waits for any signal.
pub(super) async fn second_request(mut next: impl AsyncFnMut()) {
    let first: Instant = Instant::now();
    while first.elapsed() < ECHO {
        next().await;
    }
}

/// Listens from its creation on, so that a signal during start-up is not fatal.
#[cfg(unix)]
pub(super) struct StopSignals([tokio::signal::unix::Signal; 2]);

#[cfg(unix)]
impl StopSignals {
    pub(super) fn new() -> io::Result<StopSignals> {
        use tokio::signal::unix::{SignalKind, signal};
        Ok(StopSignals([signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?]))
    }

    pub(super) async fn next(&mut self) {
        let [interrupt, terminate] = &mut self.0;
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    }
}

#[cfg(windows)]
pub(super) struct StopSignals(tokio::signal::windows::CtrlC);

#[cfg(windows)]
impl StopSignals {
    pub(super) fn new() -> io::Result<StopSignals> {
        tokio::signal::windows::ctrl_c().map(StopSignals)
    }

    pub(super) async fn next(&mut self) {
        self.0.recv().await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn signals_right_after_the_first_are_no_second_request() {
        let start = Instant::now();
        let mut signals = [0, 3, 200, 2000, 5000].map(Duration::from_millis).into_iter();
        second_request(async || tokio::time::sleep_until(start + signals.next().unwrap()).await)
            .await;
        assert_eq!(start.elapsed(), Duration::from_secs(2));
    }
}
