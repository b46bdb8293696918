//! Tells systemd how the agent is doing, if it was started with `Type=notify`.

use std::env;
use std::time::Duration;

use sd_notify::NotifyState;
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};

use crate::node::Node;
use crate::text::plain;

/// How often to look at the node until it is first ready, and after that.
const STARTING_INTERVAL: Duration = Duration::from_millis(100);
const RUNNING_INTERVAL: Duration = Duration::from_secs(1);

/// How long the leave waits for systemd to take the news of it.
const STOPPING_TIMEOUT: Duration = Duration::from_millis(200);

/// Sends the status, readiness and the watchdog's pings. It runs beside the node's own tasks and takes
/// their lock, so the pings stop if the node hangs.
pub(super) async fn report(node: Node) {
    if env::var_os("NOTIFY_SOCKET").is_none() {
        return;
    }
    let watchdog: Option<Duration> = sd_notify::watchdog_enabled();
    let (mut has_been_ready, mut last_status) = (false, String::new());
    loop {
        let reason: Option<String> = node.unready_reason();
        let readiness: String =
            reason.as_ref().map_or("ready".into(), |it| format!("not ready: {it}"));
        let status: String =
            plain(format!("{readiness}; members: {}", node.list.stats().members()));
        let is_first_ready: bool = reason.is_none() && !has_been_ready;
        let new_status: Option<String> = (status != last_status).then(|| status.clone());
        let send = spawn_blocking(move || {
            let news = [
                is_first_ready.then_some(NotifyState::Ready),
                new_status.as_deref().map(NotifyState::Status),
                watchdog.map(|_| NotifyState::Watchdog),
            ];
            notify(&Vec::from_iter(news.into_iter().flatten()));
        });
        let _is_shutting_down = send.await;
        (has_been_ready, last_status) = (has_been_ready || is_first_ready, status);
        let usual: Duration = if has_been_ready { RUNNING_INTERVAL } else { STARTING_INTERVAL };
        sleep(watchdog.map_or(usual, |limit| usual.min(limit / 4))).await;
    }
}

pub(super) async fn report_stopping() {
    let send = spawn_blocking(|| notify(&[NotifyState::Stopping]));
    let _systemd_is_stuck = timeout(STOPPING_TIMEOUT, send).await;
}

/// Blocks while systemd does not read its socket, so it must not run on a thread of the node.
fn notify(states: &[NotifyState<'_>]) {
    static WARNING: std::sync::Once = std::sync::Once::new();
    if !states.is_empty()
        && let Err(error) = sd_notify::notify(states)
    {
        WARNING.call_once(|| tracing::warn!(%error, "cannot write to systemd's NOTIFY_SOCKET"));
    }
}
