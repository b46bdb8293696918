//! Starts and stops a node's tasks.

use std::sync::Arc;

use tokio::sync::Notify;
use tokio::task::JoinSet;

use super::clock::Clock;
use super::delegate_threads::DelegateThreads;
use super::event_loop::EventLoop;
use super::port::{PortRelease, SharedTransport};
use super::resolver::DynResolver;
use super::streams::Streams;
use super::transport::Transport;
use super::waiters::Waiters;
use super::{listen, peers_file, telemetry};
use crate::error::Error;
use crate::node::{Delegates, Node};
use crate::swim::{Outcome, Swim, Ticket};

/// What [`Driver::launch`] needs besides a transport.
pub(crate) struct Launch {
    pub(crate) node: Arc<Node>,
    pub(crate) delegates: Delegates,
    pub(crate) clock: Arc<Clock>,
    pub(crate) resolver: Arc<dyn DynResolver>,
}

/// A running node's tasks, as the user's handle sees them.
pub(crate) struct Driver {
    pub(crate) node: Arc<Node>,
    calls: Arc<Waiters<Result<Outcome, Error>>>,
    stop: Notify,
    port: PortRelease,
}

impl Driver {
    pub(crate) fn launch<T: Transport>(transport: T, launch: Launch) -> Arc<Driver> {
        let Launch { node, delegates, clock, resolver } = launch;
        let (transport, port) = SharedTransport::new(transport);
        let (streams, calls) = (Arc::new(Streams::new(node.clone())), Arc::new(Waiters::default()));
        let driver = Arc::new(Driver {
            node: node.clone(),
            calls: calls.clone(),
            stop: Notify::new(),
            port,
        });

        let mut tasks = JoinSet::new();
        tasks.spawn(listen::receive_datagrams(node.clone(), transport.clone()));
        tasks.spawn(listen::accept_streams(node.clone(), streams.clone(), transport.clone()));
        let delegates = DelegateThreads::new(delegates);
        tasks
            .spawn(EventLoop { node, clock, transport, streams, resolver, delegates, calls }.run());
        if let Some(path) = driver.node.config.peers_file.clone() {
            tasks.spawn(peers_file::run(driver.node.clone(), path));
        }
        telemetry::spawn(&driver.node, &mut tasks);
        let running = Running(driver.clone());
        tokio::spawn(async move {
            tokio::select! {
                () = running.0.stop.notified() => {}
                // No task ends unless it panics. Without any one of them the node would look alive
                // and not work, so the others are stopped too.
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
        self.port.wait().await;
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
