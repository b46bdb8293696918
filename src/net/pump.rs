//! The task that runs the protocol's timers and performs its outputs.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::Arc;

use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{sleep_until, timeout};

use super::driver::{Driver, Network};
use super::lane::Lane;
use super::sender::Sender;
use super::{DynResolver, Transport};
use crate::delegate::Channel;
use crate::node::Delegates;
use crate::stats::Counter;
use crate::swim::{Notice, Output, Question, Ticket};
use crate::time::Clocks;

/// Questions answered at once. With more than one, a callback can itself wait for a join.
const QUESTION_THREADS: usize = 4;

struct Pump<T> {
    driver: Arc<Driver>,
    network: Arc<Network<T>>,
    resolver: Arc<dyn DynResolver>,
    /// One for each delegate, so that a stuck one holds up only itself.
    notices: HashMap<Channel, Lane<Notice>>,
    /// Apart from `states`, so that a delegate stuck on its state cannot keep members out.
    reviews: Lane<(Ticket, Question)>,
    states: Lane<(Ticket, Question)>,
    /// Dials and lookups, each returning its ticket.
    errands: JoinSet<Ticket>,
    aborts: HashMap<Ticket, AbortHandle>,
}

pub(super) async fn run<T: Transport>(
    driver: Arc<Driver>,
    network: Arc<Network<T>>,
    delegates: Delegates,
    resolver: Arc<dyn DynResolver>,
) {
    let mut pump = Pump::new(driver.clone(), network.clone(), Arc::new(delegates), resolver);
    let (node, clock) = (&driver.node, &driver.clock);
    let mut sender = Sender::new();
    let mut timer = pin!(sleep_until(clock.instant(clock.now())));
    loop {
        let (outputs, deadline) = node.poll(&mut sender.datagrams);
        sender.flush(node, &network.transport).await;
        outputs.into_iter().for_each(|output| pump.perform(output));
        pump.reap();
        if deadline <= clock.now() {
            // A long merge goes in batches. Let the other tasks answer pings in between.
            tokio::task::yield_now().await;
            continue;
        }
        timer.as_mut().reset(clock.instant(deadline));
        tokio::select! {
            () = clock.bell.notified() => {}
            () = &mut timer => {}
        }
    }
}

impl<T: Transport> Pump<T> {
    fn new(
        driver: Arc<Driver>,
        network: Arc<Network<T>>,
        delegates: Arc<Delegates>,
        resolver: Arc<dyn DynResolver>,
    ) -> Pump<T> {
        // The threads enter the runtime, so that callbacks can spawn tasks or block on futures.
        let runtime = tokio::runtime::Handle::current();
        let notice_lane = |channel: Channel| {
            let (delegates, runtime) = (delegates.clone(), runtime.clone());
            let run = move |notice: Notice| {
                let _entered = runtime.enter();
                delegates.notify(channel, notice);
            };
            (channel, Lane::new(1, run))
        };
        let notices = delegates.attached_channels().map(notice_lane).collect();
        let [reviews, states] = [(); 2].map(|()| {
            let (delegates, runtime) = (delegates.clone(), runtime.clone());
            Lane::new(QUESTION_THREADS, move |(ticket, question)| {
                let _entered = runtime.enter();
                delegates.ask(ticket, question);
            })
        });
        Pump {
            driver,
            network,
            resolver,
            notices,
            reviews,
            states,
            errands: JoinSet::new(),
            aborts: HashMap::new(),
        }
    }

    fn perform(&mut self, output: Output) {
        match output {
            Output::Dial { ticket, to, frame, timeout } => {
                let (driver, network) = (self.driver.clone(), self.network.clone());
                self.spawn(ticket, async move {
                    let reply = driver.dial(&network.transport, to, frame, timeout).await;
                    driver.node.with(|swim| swim.handle_reply(ticket, reply));
                });
            }
            Output::Resolve { ticket, lookup, timeout: limit } => {
                let (node, resolver) = (self.driver.node.clone(), self.resolver.clone());
                // In a task of its own, so that a panic in the user's resolver is only a failure.
                let mut attempt = JoinSet::new();
                attempt.spawn(async move { timeout(limit, resolver.look_up(&lookup)).await });
                self.spawn(ticket, async move {
                    let addrs = match attempt.join_next().await {
                        Some(Ok(Ok(addrs))) => addrs.map_err(|error| error.to_string()),
                        Some(Ok(Err(_))) => Err(format!("no answer within {limit:?}")),
                        _ => Err("the resolver panicked".to_owned()),
                    };
                    node.with(|swim| swim.handle_resolved(ticket, addrs));
                });
            }
            Output::HangUp { ticket } => {
                self.aborts.remove(&ticket).iter().for_each(AbortHandle::abort)
            }
            Output::Respond { ticket, frame } => self.driver.responses.deliver(ticket, frame),
            Output::Done { ticket, result } => self.driver.calls.deliver(ticket, result),
            Output::Notify { channel, notice } => {
                let bytes = notice.size_hint();
                if !self.notices.get(&channel).is_some_and(|lane| lane.push(notice, bytes)) {
                    self.note_overflow();
                }
            }
            Output::Ask { ticket, question } => {
                let bytes = question.size_hint();
                let lane = if matches!(question, Question::Review { .. }) {
                    &self.reviews
                } else {
                    &self.states
                };
                if !lane.push((ticket, question), bytes) {
                    self.note_overflow();
                }
            }
            Output::Warn { counter, text } => {
                let (node, total) =
                    (&*self.driver.node.name, self.driver.node.counters.get(counter));
                tracing::warn!(target: "swimlist", node, kind = counter.name(), total, "{text}");
            }
        }
    }

    fn spawn(&mut self, ticket: Ticket, errand: impl Future<Output = ()> + Send + 'static) {
        let abort = self.errands.spawn(async move {
            errand.await;
            ticket
        });
        self.aborts.insert(ticket, abort);
    }

    fn reap(&mut self) {
        while let Some(ended) = self.errands.try_join_next() {
            match ended {
                Ok(ticket) => drop(self.aborts.remove(&ticket)),
                // Only a user's transport can have done that, and the protocol still waits for it.
                Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
                Err(_) => {}
            }
        }
    }

    fn note_overflow(&self) {
        self.driver.node.with(|swim| {
            swim.warn(
                Counter::DelegateDrops,
                format_args!("a delegate is too far behind; dropped a call"),
            );
        });
    }
}
