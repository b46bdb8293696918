//! Queues changes for watchers until they read them.
//!
//! A watcher has at most one pending change for each key, so however slowly it reads, its queue is
//! bounded by the keys that it has been told of plus the keys that exist.

use std::collections::BTreeMap;
use std::fmt;
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker};

use futures_core::Stream;
use parking_lot::Mutex;

use super::info::Info;

/// A change to one key.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Change {
    /// The key has this value: it is new, was overwritten, or was there when the watch began.
    Set(Info),
    /// This entry was removed, or was ephemeral and its origin is gone.
    Removed(Info),
    /// This entry's TTL ran out.
    Expired(Info),
}

impl Change {
    /// The entry: the new one for `Set`, and otherwise the last.
    pub fn info(&self) -> &Info {
        let (Change::Set(info) | Change::Removed(info) | Change::Expired(info)) = self;
        info
    }
}

/// The store's end of every watch.
#[derive(Debug, Default)]
pub(super) struct Watchers {
    queues: Vec<Weak<Mutex<ChangeQueue>>>,
    /// Readers to wake once the store's lock is released.
    wakers: Vec<Waker>,
}

/// The unread changes of one watch.
///
/// Invariant: `positions` has exactly the keys of the changes in `pending`.
#[derive(Debug, Default)]
struct ChangeQueue {
    prefix: String,
    /// The changes, in the order in which their keys first changed. Each comes with whether the
    /// reader believes that its key has a value.
    pending: BTreeMap<u64, (Change, bool)>,
    /// Where each key's change is in `pending`.
    positions: BTreeMap<Box<str>, u64>,
    next_position: u64,
    waker: Option<Waker>,
    closed: bool,
}

impl ChangeQueue {
    fn post(&mut self, change: Change, was_set: bool) {
        let key = change.info().key();
        let earlier = self
            .positions
            .remove_entry(key)
            .map(|(key, position)| (key, position, self.pending.remove(&position)));
        let (key, position, reader_has_it) = match earlier {
            Some((key, position, pending)) => {
                (key, position, pending.is_some_and(|(_, has_it)| has_it))
            }
            None => (key.into(), self.next_position, was_set),
        };
        self.next_position += 1;
        // If a key was set and removed before the reader saw it, the reader is told of neither.
        if reader_has_it || matches!(change, Change::Set(_)) {
            self.positions.insert(key, position);
            self.pending.insert(position, (change, reader_has_it));
        }
    }

    fn take(&mut self) -> Option<Change> {
        let (_, (change, _)) = self.pending.pop_first()?;
        self.positions.remove(change.info().key());
        Some(change)
    }
}

impl Watchers {
    pub(super) fn is_empty(&self) -> bool {
        self.queues.is_empty()
    }

    pub(super) fn add(&mut self, prefix: &str, present: impl Iterator<Item = Info>) -> Watch {
        let mut queue = ChangeQueue { prefix: prefix.to_owned(), ..ChangeQueue::default() };
        present.for_each(|info| queue.post(Change::Set(info), false));
        let queue = Arc::new(Mutex::new(queue));
        self.queues.retain(|queue| queue.strong_count() > 0);
        self.queues.push(Arc::downgrade(&queue));
        Watch(queue)
    }

    /// Queues a change for every watch that covers its key. `was_set` says whether the key had a
    /// visible value before.
    pub(super) fn post(&mut self, change: &Change, was_set: bool) {
        self.queues.retain(|queue| {
            let Some(queue) = queue.upgrade() else { return false };
            let mut queue = queue.lock();
            if change.info().entry.key_bytes().starts_with(queue.prefix.as_bytes()) {
                queue.post(change.clone(), was_set);
                self.wakers.extend(queue.waker.take());
            }
            true
        });
    }

    pub(super) fn take_wakers(&mut self) -> Vec<Waker> {
        std::mem::take(&mut self.wakers)
    }
}

impl Drop for Watchers {
    fn drop(&mut self) {
        for queue in self.queues.iter().filter_map(Weak::upgrade) {
            let mut queue = queue.lock();
            queue.closed = true;
            self.wakers.extend(queue.waker.take());
        }
        self.take_wakers().into_iter().for_each(Waker::wake);
    }
}

/// The stream that [`InfoStore::watch`](super::InfoStore::watch) returns. It ends when the store's
/// node has stopped and every handle to the store is dropped.
///
/// A reader that falls behind gets only the latest change to each key. Applying the changes in
/// order to an empty map always ends at the store's true contents.
#[must_use = "a watch does nothing unless it is read"]
pub struct Watch(Arc<Mutex<ChangeQueue>>);

impl Watch {
    /// Waits for the next change. Cancelling the wait loses none.
    pub async fn next(&mut self) -> Option<Change> {
        std::future::poll_fn(|cx| Pin::new(&mut *self).poll_next(cx)).await
    }

    /// The next change, if one is waiting.
    pub fn try_next(&mut self) -> Option<Change> {
        self.0.lock().take()
    }
}

impl Stream for Watch {
    type Item = Change;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Change>> {
        let mut waker = Some(cx.waker().clone());
        let mut queue = self.0.lock();
        match queue.take() {
            None if !queue.closed => {
                // Swapped, so that the old waker is dropped after the lock.
                std::mem::swap(&mut queue.waker, &mut waker);
                Poll::Pending
            }
            change => Poll::Ready(change),
        }
    }
}

impl fmt::Debug for Watch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let prefix = self.0.lock().prefix.clone();
        f.debug_struct("Watch").field("prefix", &prefix).finish_non_exhaustive()
    }
}
