//! Events and queries on their way to the application.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::task::{self, Poll};
use std::time::Duration;

use futures_core::Stream;
use tokio::sync::mpsc;

use super::error::SerfError;
use super::sender::ReturnAddress;
use super::{Serf, Signal};
use crate::Bytes;

/// How many items can be queued for one subscriber.
const CAPACITY: usize = 16_384;

/// One item of a [`Subscription`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Incoming {
    /// A member, perhaps this node, has [sent an event](Serf::send_event).
    #[non_exhaustive]
    Event {
        /// The event's name.
        name: String,
        /// Its payload.
        payload: Bytes,
    },
    /// A member, perhaps this node, has asked a query whose filters this node passes.
    Query(IncomingQuery),
    /// This many events and queries were lost: this subscriber fell 16,384 behind, or on a named
    /// channel its node [missed](crate::Delegate::on_missed_broadcasts) them.
    Missed(u64),
}

/// A query that this node may answer. Only one answer can be sent, however many clones there are.
#[derive(Clone)]
pub struct IncomingQuery(pub(super) Arc<ReceivedQuery>);

pub(super) struct ReceivedQuery {
    pub(super) serf: Serf,
    pub(super) name: String,
    pub(super) payload: Bytes,
    pub(super) asker: ReturnAddress,
    pub(super) is_answered: AtomicBool,
}

impl IncomingQuery {
    /// The query's name.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// Its payload.
    pub fn payload(&self) -> &Bytes {
        &self.0.payload
    }

    /// The name of the node that asks. Serf gives none before version 0.9.
    pub fn asker(&self) -> &str {
        &self.0.asker.name
    }

    /// A random number that the asker chose for it.
    pub fn id(&self) -> u32 {
        self.0.asker.id
    }

    /// How long is left to answer.
    pub fn time_left(&self) -> Duration {
        self.0.serf.context().map_or(Duration::ZERO, |cx| self.0.asker.time_left(&cx))
    }

    /// Sends this node's answer.
    ///
    /// # Errors
    ///
    /// [`SerfError::QueryClosed`]; [`Error::TooLarge`](crate::Error::TooLarge) over about 950
    /// bytes, after which a shorter answer can still be sent.
    pub fn respond(&self, answer: impl Into<Bytes>) -> Result<(), SerfError> {
        let ReceivedQuery { serf, asker, is_answered, .. } = &*self.0;
        let (answer, cx): (Bytes, _) = (answer.into(), serf.context()?);
        if asker.time_left(&cx).is_zero() || is_answered.swap(true, Relaxed) {
            return Err(SerfError::QueryClosed);
        }
        let sent = serf.0.engine.lock().answer(&cx, asker, answer);
        is_answered.store(sent.is_ok(), Relaxed);
        Ok(sent?)
    }
}

impl fmt::Debug for IncomingQuery {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("IncomingQuery")
            .field("name", &self.name())
            .field("asker", &self.asker())
            .field("payload", self.payload())
            .finish_non_exhaustive()
    }
}

/// The delegate's end of every subscription.
#[derive(Debug, Default)]
pub(super) struct Subscribers(Vec<(mpsc::Sender<Incoming>, Arc<AtomicU64>)>);

impl Subscribers {
    /// `stopped` must complete when the node stops.
    pub(super) fn add(&mut self, stopped: Signal) -> Subscription {
        let ((sender, receiver), missed) = (mpsc::channel(CAPACITY), Arc::<AtomicU64>::default());
        self.0.retain(|(sender, _)| !sender.is_closed());
        self.0.push((sender, missed.clone()));
        Subscription { receiver, missed, stopped: Some(stopped) }
    }

    pub(super) fn publish(&self, item: &Incoming) {
        for (sender, missed) in &self.0 {
            if sender.try_send(item.clone()).is_err() {
                missed.fetch_add(
                    if let Incoming::Missed(count) = item { *count } else { 1 },
                    Relaxed,
                );
            }
        }
    }
}

/// The stream that [`Serf::subscribe`] returns. It ends when the node stops.
#[must_use = "a subscription does nothing unless it is read"]
pub struct Subscription {
    receiver: mpsc::Receiver<Incoming>,
    missed: Arc<AtomicU64>,
    /// `None` once the node has stopped.
    stopped: Option<Signal>,
}

impl Subscription {
    /// Waits for the next item. Cancelling the wait loses none.
    pub async fn next(&mut self) -> Option<Incoming> {
        std::future::poll_fn(|cx| Pin::new(&mut *self).poll_next(cx)).await
    }

    /// The next item, if one is waiting.
    pub fn try_next(&mut self) -> Option<Incoming> {
        self.take_missed().or_else(|| self.receiver.try_recv().ok())
    }

    fn take_missed(&self) -> Option<Incoming> {
        Some(self.missed.swap(0, Relaxed)).filter(|count| *count > 0).map(Incoming::Missed)
    }
}

impl Stream for Subscription {
    type Item = Incoming;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<Option<Incoming>> {
        if let Some(missed) = self.take_missed() {
            return Poll::Ready(Some(missed));
        }
        if self.stopped.as_mut().is_some_and(|stopped| stopped.as_mut().poll(cx).is_ready()) {
            self.stopped = None;
            self.receiver.close();
        }
        self.receiver.poll_recv(cx)
    }
}

impl fmt::Debug for Subscription {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Subscription").finish_non_exhaustive()
    }
}
