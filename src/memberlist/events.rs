//! A subscriber's stream of events.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_core::Stream;

use crate::event::Event;
use crate::node::{Node, Subscription};

/// The stream that [`Memberlist::subscribe`](crate::Memberlist::subscribe) returns. It ends when
/// the node stops, and does not keep it running.
///
/// A slow reader never holds the node up. Once it is 1,024 events behind, later ones are replaced
/// by at most two for each member, which still show a restart and lead to the present members.
/// [`Stats::subscriber_lags`](crate::Stats::subscriber_lags) counts it.
#[must_use = "a subscription does nothing unless it is read"]
pub struct Events(Subscription);

impl Events {
    pub(crate) fn new(node: &Arc<Node>) -> Events {
        Events(Subscription::new(node, None))
    }

    /// Waits for the next event. Cancelling the wait loses none.
    pub async fn next(&mut self) -> Option<Event> {
        std::future::poll_fn(|cx| self.0.poll_next(Some(cx.waker()))).await
    }

    /// The next event, if one is waiting.
    pub fn try_next(&mut self) -> Option<Event> {
        self.0.try_next()
    }
}

impl Stream for Events {
    type Item = Event;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Event>> {
        self.0.poll_next(Some(cx.waker()))
    }
}

impl fmt::Debug for Events {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Events").finish_non_exhaustive()
    }
}
