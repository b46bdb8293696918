//! Starts and stops a node's tasks, and holds what they share.

use std::sync::Arc;
use std::time::SystemTime;

use tokio::sync::{Notify, watch};
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::streams::StreamLimits;
use super::waiters::Waiters;
use super::{DynResolver, Transport, listen, peers_file, pump};
use crate::error::Error;
use crate::node::{Delegates, Node, Runtime};
use crate::swim::{Outcome, Swim, Ticket};
use crate::time::{Clocks, Time};
use crate::wire::Frame;

/// Tokio's clock, and the bell that wakes the pump.
#[derive(Debug)]
pub(crate) struct Clock {
    start: Instant,
    pub(super) bell: Notify,
}

impl Clock {
    pub(crate) fn new() -> Clock {
        Clock { start: Instant::now(), bell: Notify::new() }
    }

    pub(super) fn instant(&self, time: Time) -> Instant {
        self.start + (time - Time::ZERO)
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
        self.bell.notify_one();
    }
}

/// What [`Driver::launch`] needs besides a transport.
pub(crate) struct Launch {
    pub(crate) node: Arc<Node>,
    pub(crate) delegates: Delegates,
    pub(crate) clock: Arc<Clock>,
    pub(crate) resolver: Arc<dyn DynResolver>,
}

/// A running node's tasks, as they and the user's handle see them.
pub(crate) struct Driver {
    pub(crate) node: Arc<Node>,
    pub(super) clock: Arc<Clock>,
    pub(super) calls: Waiters<Result<Outcome, Error>>,
    pub(super) responses: Waiters<Option<Frame>>,
    pub(super) limits: StreamLimits,
    stop: Notify,
    released: watch::Receiver<()>,
}

/// The transport, and a signal that fires once it has been dropped and its port is free.
pub(super) struct Network<T> {
    pub(super) transport: T,
    _released: watch::Sender<()>,
}

impl Driver {
    pub(crate) fn launch<T: Transport>(transport: T, launch: Launch) -> Arc<Driver> {
        let Launch { node, delegates, clock, resolver } = launch;
        let (release, released) = watch::channel(());
        let network = Arc::new(Network { transport, _released: release });
        let driver = Arc::new(Driver {
            node,
            clock,
            calls: Waiters::default(),
            responses: Waiters::default(),
            limits: StreamLimits::default(),
            stop: Notify::new(),
            released,
        });

        let mut tasks = JoinSet::new();
        tasks.spawn(listen::receive_datagrams(driver.clone(), network.clone()));
        tasks.spawn(listen::accept_streams(driver.clone(), network.clone()));
        tasks.spawn(pump::run(driver.clone(), network, delegates, resolver));
        if let Some(path) = driver.node.config.peers_file.clone() {
            tasks.spawn(peers_file::run(driver.node.clone(), path));
        }
        super::telemetry::spawn(&driver.node, &mut tasks);
        let running = Running(driver.clone());
        tokio::spawn(async move {
            tokio::select! {
                () = running.0.stop.notified() => {}
                // None of them ends by itself. A node that ran on without one would only seem
                // alive.
                Some(Err(error)) = tasks.join_next() => {
                    tracing::error!(%error, "a task died; the node stops");
                }
            }
        });
        driver
    }

    /// Starts something that ends later, and waits for it. Dropping the future cancels it.
    pub(crate) async fn call(
        &self,
        begin: impl FnOnce(&mut Swim) -> Result<Ticket, Error>,
    ) -> Result<Outcome, Error> {
        let (ticket, result) = self.node.call(|swim| Ok(self.calls.expect(begin(swim)?)))?;
        let _cancel = CancelOnDrop { driver: self, ticket };
        result.await.unwrap_or(Err(Error::Stopped))
    }

    /// Stops the tasks, without waiting for them.
    pub(crate) fn stop(&self) {
        self.node.stop();
        self.calls.close();
        self.stop.notify_one();
    }

    /// Waits until the transport has been dropped.
    pub(crate) async fn released(&self) {
        // Nothing is ever sent, so this returns when the sender is dropped.
        let _ = self.released.clone().changed().await;
    }
}

/// Marks the node as stopped when its tasks end for any reason, the runtime's shutdown included.
struct Running(Arc<Driver>);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.stop();
    }
}

struct CancelOnDrop<'a> {
    driver: &'a Driver,
    ticket: Ticket,
}

impl Drop for CancelOnDrop<'_> {
    fn drop(&mut self) {
        if self.driver.calls.take(self.ticket).is_some() {
            self.driver.node.with(|swim| swim.cancel(self.ticket));
        }
    }
}
