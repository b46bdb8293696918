//! The task that keeps a view up to date.

use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::task::{Poll, ready};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use super::config::ViewConfig;
use super::selection::Selection;
use super::snapshot::Snapshot;
use crate::event::Event;
use crate::member::Member;
use crate::node::Subscription;
use crate::time::Time;

/// Reads a node's events and publishes snapshots, until the node stops or the view is dropped.
pub(super) struct Follower<F> {
    events: Subscription,
    filter: F,
    selection: Selection,
    published: watch::Sender<Snapshot>,
    batch: Duration,
    /// The earliest time for the next snapshot.
    next_batch: Time,
    start: Instant,
}

impl<F: FnMut(&Member) -> bool> Follower<F> {
    /// Publishes the present members before it returns.
    pub(super) fn new(
        events: Subscription,
        config: &ViewConfig,
        filter: F,
        published: watch::Sender<Snapshot>,
    ) -> Follower<F> {
        let mut follower = Follower {
            events,
            filter,
            selection: Selection::new(config.hold_down),
            published,
            batch: config.batch,
            next_batch: Time::ZERO,
            start: Instant::now(),
        };
        if follower.catch_up().is_pending() {
            follower.published.send_replace(follower.selection.snapshot(Time::ZERO));
        }
        follower
    }

    pub(super) async fn run(mut self) {
        loop {
            let wait: Option<Duration> = self.next_due().left(self.now());
            tokio::select! {
                () = self.published.closed() => return,
                () = sleep(wait.unwrap_or_default()), if wait.is_some() => {}
                event = poll_fn(|cx| self.events.poll_next(Some(cx.waker()))) => match event {
                    Some(event) => self.apply(&event),
                    None => return,
                },
            }
            if self.catch_up().is_ready() {
                return;
            }
            if self.next_due() <= self.now() {
                self.publish();
            }
        }
    }

    fn now(&self) -> Time {
        Time::ZERO + self.start.elapsed()
    }

    fn next_due(&self) -> Time {
        self.selection.next_due().max(self.next_batch)
    }

    /// Applies the waiting events, so that those which came together make one snapshot. It is ready
    /// once the node has stopped.
    fn catch_up(&mut self) -> Poll<()> {
        while let Some(event) = ready!(self.events.poll_next(None)) {
            self.apply(&event);
        }
        Poll::Ready(())
    }

    fn apply(&mut self, event: &Event) {
        let now: Time = self.now();
        let filter = |member: &Member| {
            catch_unwind(AssertUnwindSafe(|| (self.filter)(member))).unwrap_or_else(|_| {
                let member: &str = member.name();
                tracing::error!(target: "swimlist", member, "a view's filter panicked, so the member is left out");
                false
            })
        };
        self.selection.on_event(event, filter, now);
    }

    fn publish(&mut self) {
        let now: Time = self.now();
        let snapshot: Snapshot = self.selection.snapshot(now);
        if !snapshot.is_same_as(&self.published.borrow()) {
            self.next_batch = now + self.batch;
            self.published.send_replace(snapshot);
        }
    }
}

/// A view that nothing updates any more would go on showing members that have gone.
impl<F> Drop for Follower<F> {
    fn drop(&mut self) {
        self.published.send_replace(Snapshot::default());
    }
}
