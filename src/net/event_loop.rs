//! The task that runs the protocol's timers and performs its outputs.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{sleep_until, timeout};

use super::abort::AbortGroup;
use super::address::resolver::DynResolver;
use super::address::watch::AddressWatch;
use super::callbacks::delegate_queues::DelegateQueues;
use super::clock::Clock;
use super::sender::DatagramSender;
use super::stream::Streams;
use super::telemetry::Telemetry;
use super::tracked::Tracked;
use super::transport::Transport;
use crate::node::Node;
use crate::seed::Lookup;
use crate::swim::{Output, Ticket};
use crate::time::Clocks;

/// Everything that an output can need. Dropping it ends the dials and closes the delegates' queues.
pub(super) struct EventLoop<T> {
    pub(super) node: Arc<Node>,
    pub(super) clock: Arc<Clock>,
    pub(super) transport: Arc<Tracked<T>>,
    pub(super) port_holders: Arc<AbortGroup>,
    pub(super) streams: Arc<Streams>,
    pub(super) resolver: Arc<dyn DynResolver>,
    pub(super) address: Option<Arc<AddressWatch>>,
    pub(super) delegates: DelegateQueues,
    pub(super) telemetry: Telemetry,
}

impl<T: Transport> EventLoop<T> {
    pub(super) async fn run(mut self) {
        let (mut sender, mut tasks) = (DatagramSender::new(), TicketTasks::default());
        let mut timer = pin!(sleep_until(self.clock.instant(self.clock.now())));
        loop {
            let (outputs, deadline) = self.node.poll(&mut sender.datagrams);
            sender.flush(&self.node, &**self.transport).await;
            outputs.into_iter().for_each(|output| self.perform(&mut tasks, output));
            tasks.reap();
            let sleep: Duration = deadline - self.clock.now();
            self.delegates.flush(sleep);
            self.telemetry.on_wake();
            if sleep.is_zero() {
                // A long merge goes in batches. Let the other tasks answer pings in between.
                tokio::task::yield_now().await;
                continue;
            }
            // A timer that is `reset` to a later time still wakes the runtime at the earlier one.
            if timer.deadline() != self.clock.instant(deadline) || timer.is_elapsed() {
                timer.set(sleep_until(self.clock.instant(deadline)));
            }
            tokio::select! {
                () = self.clock.woken() => {}
                () = &mut timer => {}
            }
        }
    }

    fn perform(&mut self, tasks: &mut TicketTasks, output: Output) {
        match output {
            Output::Dial { ticket, class, to, frame, timeout } => {
                if let Some(Err(cause)) =
                    self.address.as_ref().map(|own| own.ensure_presentable(to))
                {
                    return self.node.with(|swim| swim.handle_reply(ticket, Err(cause), None));
                }
                let (streams, transport) = (self.streams.clone(), self.transport.clone());
                let dial = async move {
                    streams.dial(&**transport, (ticket, class), to, frame, timeout).await;
                };
                tasks.spawn(ticket, self.port_holders.add(dial));
            }
            Output::Resolve { ticket, lookup, timeout } => {
                tasks.spawn(ticket, self.resolve(ticket, lookup, timeout));
            }
            Output::HangUp { ticket } => tasks.abort(ticket),
            Output::Respond { ticket, frame } => self.streams.respond(ticket, frame),
            Output::Signal { ticket, signal } => self.streams.signal(ticket, signal),
            Output::Done { ticket, result } => self.node.finish(ticket, result),
            Output::Call(call) => self.delegates.push(call),
            Output::Warn { counter, text } => {
                let (node, total) = (&*self.node.name, self.node.counters.get(counter));
                tracing::warn!(target: "swimlist", node, kind = counter.name(), total, "{text}");
            }
        }
    }

    fn resolve(
        &self,
        ticket: Ticket,
        lookup: Lookup,
        limit: Duration,
    ) -> impl Future<Output = ()> + use<T> {
        let (node, resolver, address) =
            (self.node.clone(), self.resolver.clone(), self.address.clone());
        // In a task of its own, so that a panic in the user's resolver is only a failure.
        let mut attempt = JoinSet::new();
        attempt.spawn(async move { timeout(limit, resolver.look_up(&lookup)).await });
        async move {
            let addrs = match attempt.join_next().await {
                Some(Ok(Ok(addrs))) => addrs.map_err(|error| error.to_string()),
                Some(Ok(Err(_))) => Err(format!("no answer within {limit:?}")),
                _ => Err("the resolver panicked".to_owned()),
            };
            if let (Some(address), Ok(addrs)) = (address, &addrs) {
                address.review(addrs.iter().copied());
            }
            node.with(|swim| swim.handle_resolved(ticket, addrs));
        }
    }
}

/// The dials and lookups in progress. Dropping it aborts them.
#[derive(Default)]
struct TicketTasks {
    tasks: JoinSet<Ticket>,
    aborts: HashMap<Ticket, AbortHandle>,
}

impl TicketTasks {
    fn spawn(&mut self, ticket: Ticket, task: impl Future<Output = ()> + Send + 'static) {
        let abort = self.tasks.spawn(async move {
            task.await;
            ticket
        });
        self.aborts.insert(ticket, abort);
    }

    fn abort(&mut self, ticket: Ticket) {
        self.aborts.remove(&ticket).iter().for_each(AbortHandle::abort);
    }

    /// Forgets the tasks that have ended.
    fn reap(&mut self) {
        while let Some(ended) = self.tasks.try_join_next() {
            match ended {
                Ok(ticket) => drop(self.aborts.remove(&ticket)),
                // Only a user's transport can have panicked. The protocol would wait for that dial
                // for ever, so the node must stop.
                Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
                Err(_) => {}
            }
        }
    }
}
