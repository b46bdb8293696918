//! Tasks that tell the application's logs and metrics what the node sees.

use std::future::poll_fn;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::task::JoinSet;
use tracing::Level;

use crate::event::Event;
use crate::node::{Node, Subscription};
#[cfg(feature = "metrics")]
use crate::{Stats, export::Exporter};

/// How often to report metrics.
const INTERVAL: Duration = Duration::from_secs(1);

const TARGET: &str = "swimlist::membership";

/// Logs a node's membership changes and, with the feature `metrics`, reports its figures.
#[derive(Clone)]
pub(super) struct Telemetry {
    node: Arc<Node>,
    /// Tells the task that logs that someone has begun to listen.
    log_wanted: Arc<Notify>,
    #[cfg(feature = "metrics")]
    exporter: Arc<Exporter>,
}

impl Telemetry {
    pub(super) fn new(node: &Arc<Node>) -> Telemetry {
        Telemetry {
            node: node.clone(),
            log_wanted: Arc::default(),
            #[cfg(feature = "metrics")]
            exporter: Arc::new(Exporter::new("swimlist", Stats::describe, &[("node", &node.name)])),
        }
    }

    pub(super) fn spawn(&self, tasks: &mut JoinSet<()>) {
        tasks.spawn(log_changes(self.node.clone(), self.log_wanted.clone()));
        if cfg!(feature = "metrics") {
            let this: Telemetry = self.clone();
            tasks.spawn(async move {
                loop {
                    this.clone().report().await;
                    tokio::time::sleep(INTERVAL).await;
                }
            });
        }
    }

    /// Call this when the node is awake anyway, which spares the log a timer of its own.
    pub(super) fn on_wake(&self) {
        if is_log_wanted() {
            self.log_wanted.notify_one();
        }
    }

    /// Reports from another thread, where a recorder that is slow or panics costs only this report.
    pub(super) async fn report(self) {
        #[cfg(feature = "metrics")]
        {
            let stats: Stats = self.node.stats();
            let report = move || self.exporter.report(stats.counters(), stats.gauges());
            let _panicked = tokio::task::spawn_blocking(report).await;
        }
    }
}

fn is_log_wanted() -> bool {
    tracing::enabled!(target: TARGET, Level::DEBUG)
}

/// Subscribes only while the log is wanted, so that an event otherwise wakes no task.
async fn log_changes(node: Arc<Node>, log_wanted: Arc<Notify>) {
    loop {
        if is_log_wanted() {
            let mut events = Subscription::new(&node, None);
            while is_log_wanted()
                && let Some(event) = poll_fn(|cx| events.poll_next(Some(cx.waker()))).await
            {
                log(&node.name, &event);
                // A large join is thousands of events, and pings must be answered in between.
                tokio::task::yield_now().await;
            }
        }
        log_wanted.notified().await;
    }
}

fn log(node: &str, event: &Event) {
    let (change, member) = match event {
        Event::Joined(member) => ("joined", member),
        Event::Updated(member) => ("updated", member),
        Event::Suspected(member) => ("suspected", member),
        Event::Recovered(member) => ("recovered", member),
        Event::Left(member) => ("left", member),
        Event::Failed(member) => ("failed", member),
        Event::Conflict { other, .. } => ("conflict", other),
    };
    tracing::debug!(
        target: TARGET,
        node,
        change,
        member = member.name(),
        addr = %member.addr(),
        incarnation = member.incarnation.0,
        reported_by = member.reported_by(),
        cause = member.failure_cause().map(tracing::field::display),
        "membership changed",
    );
}
