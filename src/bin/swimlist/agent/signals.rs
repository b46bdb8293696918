//! The signals that ask the agent to stop or to reload.

use std::io;
use std::time::Duration;

use futures_util::stream::{self, BoxStream, SelectAll, StreamExt};
#[cfg(unix)]
use tokio::signal::unix::{SignalKind, signal};
#[cfg(windows)]
use tokio::signal::windows::{ctrl_break, ctrl_c, ctrl_close, ctrl_shutdown};
use tokio::time::Instant;

/// A wrapper such as `timeout` signals both its child and its process group, so one request to stop
/// can arrive twice within this time.
const DUPLICATE_WINDOW: Duration = Duration::from_millis(250);

/// Waits for a second request to stop, just after the first. `next` waits for any signal.
pub(super) async fn second_request(mut next: impl AsyncFnMut()) {
    let first: Instant = Instant::now();
    while first.elapsed() < DUPLICATE_WINDOW {
        next().await;
    }
}

/// Listens from its creation on, so that a signal during start-up is not fatal.
pub(super) struct Signals(SelectAll<BoxStream<'static, ()>>);

/// Makes a stream of each of tokio's listeners, which share no trait on Windows.
macro_rules! signals {
    ($($listener:expr),*) => {
        Signals(stream::select_all(Vec::from([$({
            let mut listener = $listener?;
            stream::poll_fn(move |cx| listener.poll_recv(cx)).boxed()
        }),*])))
    };
}

#[cfg(unix)]
impl Signals {
    pub(super) fn stop() -> io::Result<Signals> {
        Ok(signals![signal(SignalKind::interrupt()), signal(SignalKind::terminate())])
    }

    pub(super) fn reload() -> io::Result<Signals> {
        Ok(signals![signal(SignalKind::hangup())])
    }
}

#[cfg(windows)]
impl Signals {
    pub(super) fn stop() -> io::Result<Signals> {
        Ok(signals![ctrl_c(), ctrl_break(), ctrl_close(), ctrl_shutdown()])
    }

    pub(super) fn reload() -> io::Result<Signals> {
        Ok(signals![])
    }
}

impl Signals {
    pub(super) async fn next(&mut self) {
        if self.0.next().await.is_none() {
            std::future::pending::<()>().await;
        }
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
