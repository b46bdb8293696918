//! A view as a stream.

use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_core::Stream;
use tokio::sync::watch;

use super::snapshot::{Change, Snapshot};

type Receiver = watch::Receiver<Snapshot>;

/// Gives the receiver back once it has a new snapshot, or `None` if there will be no more.
type Wait = Pin<Box<dyn Future<Output = Option<Receiver>> + Send + Sync>>;

/// The stream that [`View::changes`](super::View::changes) returns. Each item is one update of the
/// view, with its removals first, and is never empty.
///
/// A slow reader gets one update that leads to the present members. When the node stops, the stream
/// removes every member and ends.
#[must_use = "a stream does nothing unless it is read"]
pub struct Changes {
    told: Snapshot,
    /// `None` once the stream has ended.
    wait: Option<Wait>,
}

fn wait_on(mut receiver: Receiver) -> Wait {
    Box::pin(async move { receiver.changed().await.ok().map(|()| receiver) })
}

impl Changes {
    pub(super) fn new(mut receiver: Receiver) -> Changes {
        receiver.mark_changed();
        Changes { told: Snapshot::default(), wait: Some(wait_on(receiver)) }
    }

    /// Waits for the next update. Cancelling the wait loses none.
    pub async fn next(&mut self) -> Option<Vec<Change>> {
        poll_fn(|cx| Pin::new(&mut *self).poll_next(cx)).await
    }

    /// The members, as the updates that have been read so far describe them.
    pub fn members(&self) -> &Snapshot {
        &self.told
    }
}

impl Stream for Changes {
    type Item = Vec<Change>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Vec<Change>>> {
        while let Some(wait) = &mut self.wait {
            let Some(mut receiver) = ready!(wait.as_mut().poll(cx)) else { break };
            let latest: Snapshot = receiver.borrow_and_update().clone();
            let changes: Vec<Change> = latest.changes_since(&self.told);
            *self = Changes { told: latest, wait: Some(wait_on(receiver)) };
            if !changes.is_empty() {
                return Poll::Ready(Some(changes));
            }
        }
        self.wait = None;
        Poll::Ready(None)
    }
}

impl fmt::Debug for Changes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Changes").field("members", &self.told).finish_non_exhaustive()
    }
}
