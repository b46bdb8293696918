//! Starts and stops a node's tasks.

use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout, timeout_at};

use super::abort::AbortGroup;
use super::address::peers_file;
use super::address::resolver::DynResolver;
use super::address::watch::AddressWatch;
use super::callbacks::delegate_queues::{CallbackWatch, DelegateQueues};
use super::clock::Clock;
use super::event_loop::EventLoop;
use super::listen;
use super::stream::Streams;
use super::telemetry::Telemetry;
use super::tracked::{DropSignal, Tracked};
use super::transport::Transport;
use super::transport::context::TransportContext;
use crate::error::Error;
use crate::node::{CallbackGate, Delegates, Node};
use crate::seed::Seed;
use crate::swim::{Outcome, Swim, Ticket};

/// After a drain that ran out of time, the delegates have this long to hear what was not delivered.
/// The transport has as long to send what it has queued, and so has the last report of metrics.
const LAST_CALLS: Duration = Duration::from_millis(250);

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
    address: Option<Arc<AddressWatch>>,
    stop: Notify,
    port: DropSignal,
    port_holders: Arc<AbortGroup>,
    transport_tasks: DropSignal,
    callbacks: CallbackWatch,
    gate: Arc<CallbackGate>,
    telemetry: Telemetry,
    pub(crate) runtime: Handle,
}

impl Driver {
    pub(crate) fn launch<T: Transport>(transport: T, launch: Launch) -> Arc<Driver> {
        let Launch { node, delegates, clock, resolver } = launch;
        let address = AddressWatch::new(&node, transport.local_addr());
        let (context, transport_tasks) = TransportContext::new(node.clone());
        transport.on_start(&context);
        let (transport, port) = Tracked::new(transport);
        let gate = delegates.gate();
        let (delegates, callbacks) = DelegateQueues::new(delegates);
        let streams = Arc::new(Streams::new(node.clone()));
        let port_holders: Arc<AbortGroup> = Arc::default();
        let driver = Arc::new(Driver {
            node: node.clone(),
            address: address.clone(),
            stop: Notify::new(),
            port,
            port_holders: port_holders.clone(),
            transport_tasks,
            callbacks,
            gate,
            telemetry: Telemetry::new(&node),
            runtime: Handle::current(),
        });

        let mut tasks = JoinSet::new();
        tasks.spawn(port_holders.add(listen::receive_datagrams(node.clone(), transport.clone())));
        let accept = listen::accept_streams(node.clone(), streams.clone(), transport.clone());
        tasks.spawn(port_holders.add(accept));
        if let Some(address) = address.clone() {
            tasks.spawn(address.run());
        }
        let event_loop = EventLoop {
            node,
            clock,
            transport,
            port_holders,
            streams,
            resolver,
            address,
            delegates,
            telemetry: driver.telemetry.clone(),
        };
        tasks.spawn(driver.port_holders.add(event_loop.run()));
        if let Some(path) = driver.node.config.peers_file.clone() {
            tasks.spawn(peers_file::run(driver.node.clone(), path));
        }
        driver.telemetry.spawn(&mut tasks);
        let running = Running(driver.clone());
        tokio::spawn(async move {
            tokio::select! {
                () = running.0.stop.notified() => {}
                // No task ends unless it panics, or the runtime shuts down. Without any one of them
                // the node would look alive and not work, so the others are stopped too.
                Some(Err(error)) = tasks.join_next() => if error.is_panic() {
                    tracing::error!(%error, "a task died; the node stops");
                }
            }
            tokio::spawn(running.0.telemetry.clone().report());
        });
        driver
    }

    /// Starts something that ends later, and waits for it. Dropping the future cancels it.
    pub(crate) async fn call(
        &self,
        begin: impl FnOnce(&mut Swim) -> Result<Ticket, Error>,
    ) -> Result<Outcome, Error> {
        self.node.begin(begin)?.await
    }

    /// Reads a user's seeds, and picks the address that routes to them before they are dialled.
    pub(crate) fn take_seeds(
        &self,
        texts: impl IntoIterator<Item = impl ToString>,
    ) -> Result<Vec<Seed>, Error> {
        let seeds = Seed::parse_all(texts, self.node.config.default_port())?;
        if let Some(address) = &self.address {
            address.review(seeds.iter().filter_map(Seed::addr));
        }
        Ok(seeds)
    }

    /// Stops the tasks, without waiting for them.
    fn stop(&self) {
        self.node.stop();
        self.stop.notify_one();
    }

    /// Stops the node as a crash would. The port is free when this returns, unless the user's
    /// transport is blocking a task.
    pub(crate) fn kill(&self) {
        // The transport's destructor may use the runtime. A thread that is ending cannot enter it.
        let is_ending = Handle::try_current().is_err_and(|error| error.is_thread_local_destroyed());
        let _entered = (!is_ending).then(|| self.runtime.enter());
        self.stop();
        self.port_holders.abort();
    }

    pub(crate) async fn leave(&self) -> Result<Outcome, Error> {
        let caller = self.callbacks.calling_channel();
        self.call(|swim| Ok(swim.leave(caller))).await
    }

    /// Drains the node and stops it, waits for the delegates' last calls, and frees the port. If
    /// the future is dropped, the node stops at once.
    pub(crate) async fn shutdown(self: &Arc<Driver>) {
        let deadline = Instant::now() + self.node.config.drain_timeout;
        let (caller, finished) = (self.callbacks.calling_channel(), self.callbacks.finished());
        let running = Running(self.clone());
        let _stopped_already = self.call(|swim| Ok(swim.prepare_shutdown(caller))).await;
        drop(running);
        let deadline = deadline.max(Instant::now() + LAST_CALLS);
        // The timer is on the node's runtime, since the caller may be outside any.
        let _stuck = self.runtime.spawn(async move { timeout_at(deadline, finished).await }).await;
        self.gate.close(caller);
        self.port.clone().wait().await;
        let sent = self.transport_tasks.clone().wait();
        let _stuck = self.runtime.spawn(async move { timeout(LAST_CALLS, sent).await }).await;
        let reported = self.telemetry.clone().report();
        let _stuck = self.runtime.spawn(async move { timeout(LAST_CALLS, reported).await }).await;
    }
}

/// Stops the node when the future that holds it ends for any reason, the runtime's shutdown included.
struct Running(Arc<Driver>);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.stop();
    }
}
