//! Waiting on conditions, with deadlines that only a failure reaches.

use std::fmt::Debug;
use std::time::Duration;

use tokio::task::LocalSet;
use tokio::time::{Instant, sleep, timeout};

/// Long enough for a loaded machine. A passing test never waits it out.
pub(crate) const PATIENCE: Duration = Duration::from_secs(60);

const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// Awaits `future`, and fails the test if it takes longer than [`PATIENCE`].
pub(crate) async fn in_time<T>(what: &str, future: impl Future<Output = T>) -> T {
    timeout(PATIENCE, future).await.unwrap_or_else(|_| panic!("timed out waiting for {what}"))
}

/// Waits until `find` gives something.
pub(crate) async fn until_some<T>(what: &str, mut find: impl FnMut() -> Option<T>) -> T {
    let poll = async {
        loop {
            match find() {
                Some(found) => return found,
                None => sleep(POLL_INTERVAL).await,
            }
        }
    };
    in_time(what, poll).await
}

/// Waits until `condition` holds.
pub(crate) async fn until(what: &str, mut condition: impl FnMut() -> bool) {
    until_some(what, || condition().then_some(())).await;
}

/// Waits until `observe` gives `expected`. A failure shows the last observation.
pub(crate) async fn until_eq<T, U>(what: &str, expected: U, mut observe: impl AsyncFnMut() -> T)
where
    T: PartialEq<U> + Debug,
    U: Debug,
{
    let deadline = Instant::now() + PATIENCE;
    loop {
        let seen = observe().await;
        if seen == expected {
            return;
        }
        assert!(Instant::now() < deadline, "{what}: still {seen:?}, expected {expected:?}");
        sleep(POLL_INTERVAL).await;
    }
}

/// Runs `check` again and again for `period`, where lasting that long is the thing tested.
pub(crate) async fn throughout(period: Duration, mut check: impl FnMut()) {
    let end = Instant::now() + period;
    while Instant::now() < end {
        check();
        sleep(period / 100).await;
    }
    check();
}

/// Runs `test` on every case at once, and names the case that fails.
pub(crate) async fn for_each_case<C, F>(cases: impl IntoIterator<Item = C>, test: impl Fn(C) -> F)
where
    C: Debug,
    F: Future<Output = ()> + 'static,
{
    let tasks = LocalSet::new();
    let start = |case| (format!("{case:?}"), tasks.spawn_local(test(case)));
    let running: Vec<_> = cases.into_iter().map(start).collect();
    for (case, task) in running {
        assert!(tasks.run_until(task).await.is_ok(), "failed for {case}");
    }
}
