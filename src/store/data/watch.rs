//! Queues changes for watchers until they read them.
//!
//! A watcher has at most one pending change for each key, so however slowly it reads, its queue is
//! bounded by the keys that it has been told of plus the keys that exist.

use std::collections::{BTreeMap, BTreeSet, HashMap};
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
    /// The new entry for `Set`, and otherwise the entry that was removed or expired.
    pub fn info(&self) -> &Info {
        let (Change::Set(info) | Change::Removed(info) | Change::Expired(info)) = self;
        info
    }
}

/// The queues of all watches, by prefix. A change costs one lookup for each distinct prefix length,
/// however many watches there are.
#[derive(Debug, Default)]
pub(crate) struct Watchers {
    by_prefix: HashMap<Box<[u8]>, Vec<Weak<Mutex<ChangeQueue>>>>,
    /// The length of every prefix in `by_prefix`. Lengths of removed ones stay until a sweep.
    lengths: BTreeSet<usize>,
    /// How many more watches can be added before the dropped ones are swept out.
    until_sweep: usize,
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
    pub(crate) fn is_empty(&self) -> bool {
        self.by_prefix.is_empty()
    }

    pub(crate) fn add(&mut self, prefix: &str, present: impl Iterator<Item = Info>) -> Watch {
        let mut queue = ChangeQueue { prefix: prefix.to_owned(), ..ChangeQueue::default() };
        present.for_each(|info| queue.post(Change::Set(info), false));
        let queue = Arc::new(Mutex::new(queue));
        self.until_sweep = self.until_sweep.checked_sub(1).unwrap_or_else(|| self.sweep());
        self.by_prefix.entry(prefix.as_bytes().into()).or_default().push(Arc::downgrade(&queue));
        self.lengths.insert(prefix.len());
        Watch { queue, store: None }
    }

    /// Forgets the watches that were dropped, and returns how many are left.
    fn sweep(&mut self) -> usize {
        self.by_prefix.retain(|_, queues| {
            queues.retain(|queue| queue.strong_count() > 0);
            !queues.is_empty()
        });
        self.lengths = self.by_prefix.keys().map(|prefix| prefix.len()).collect();
        self.by_prefix.values().map(Vec::len).sum()
    }

    /// Queues a change for every watch that covers its key. `was_set` says whether the key had a
    /// visible value before.
    pub(crate) fn post(&mut self, change: &Change, was_set: bool) {
        let key = change.info().entry.key_bytes();
        for prefix in self.lengths.range(..=key.len()).map(|len| &key[..*len]) {
            let Some(queues) = self.by_prefix.get_mut(prefix) else { continue };
            queues.retain(|queue| {
                let Some(queue) = queue.upgrade() else { return false };
                let mut queue = queue.lock();
                queue.post(change.clone(), was_set);
                self.wakers.extend(queue.waker.take());
                true
            });
            if queues.is_empty() {
                self.by_prefix.remove(prefix);
            }
        }
    }

    pub(crate) fn take_wakers(&mut self) -> Vec<Waker> {
        std::mem::take(&mut self.wakers)
    }
}

impl Drop for Watchers {
    fn drop(&mut self) {
        for queue in self.by_prefix.values().flatten().filter_map(Weak::upgrade) {
            let mut queue = queue.lock();
            queue.closed = true;
            self.wakers.extend(queue.waker.take());
        }
        self.take_wakers().into_iter().for_each(Waker::wake);
    }
}

/// The stream that [`InfoStore::watch`](crate::store::InfoStore::watch) returns. It ends when the
/// store's node has stopped and every handle to the store is dropped.
///
/// A reader that falls behind gets only the latest change to each key. Applying the changes in
/// order to an empty map always ends at the store's true contents.
#[must_use = "a watch does nothing unless it is read"]
pub struct Watch {
    queue: Arc<Mutex<ChangeQueue>>,
    store: Option<Weak<dyn Expiry>>,
}

/// Lets a watch ask its store to expire entries.
pub(crate) trait Expiry: Send + Sync {
    /// Expires a bounded number of overdue entries. Does nothing if the store is locked.
    fn expire_some(&self);
}

impl Watch {
    pub(crate) fn with_expiry(self, store: Weak<dyn Expiry>) -> Watch {
        Watch { store: Some(store), ..self }
    }

    /// Waits for the next change. Cancelling the wait loses none.
    pub async fn next(&mut self) -> Option<Change> {
        std::future::poll_fn(|cx| Pin::new(&mut *self).poll_next(cx)).await
    }

    /// The next change, if one is waiting.
    pub fn try_next(&mut self) -> Option<Change> {
        let take = || self.queue.lock().take();
        // `get_info` hides a value as soon as its TTL ends, so do not wait for a tick to report it.
        take().or_else(|| {
            self.store.as_ref()?.upgrade()?.expire_some();
            take()
        })
    }
}

impl Stream for Watch {
    type Item = Change;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Change>> {
        let mut waker = Some(cx.waker().clone());
        let mut queue = self.queue.lock();
        match queue.take() {
            None if !queue.closed => {
                // Dropping a waker runs user code, so the old one is dropped after the unlock.
                std::mem::swap(&mut queue.waker, &mut waker);
                Poll::Pending
            }
            change => Poll::Ready(change),
        }
    }
}

impl fmt::Debug for Watch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let prefix = self.queue.lock().prefix.clone();
        f.debug_struct("Watch").field("prefix", &prefix).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::testing::{empty_replica, entry};

    #[test]
    fn a_change_reaches_exactly_the_watches_whose_prefix_it_has() {
        let mut replica = empty_replica();
        let mut watches =
            ["", "a", "a", "ab", "abc", "abcd", "b", "aé"].map(|it| replica.watch(it));
        let written = entry(&mut replica, "writer", 0, "abc", b"");
        replica.apply(written);
        let told = watches.each_mut().map(|watch| watch.try_next().is_some());
        assert_eq!(told, [true, true, true, true, true, false, false, false]);
    }

    #[test]
    fn dropped_watches_do_not_pile_up() {
        let mut watchers = Watchers::default();
        let _kept = watchers.add("kept", [].into_iter());
        for round in 0..1000 {
            drop(watchers.add(&"x".repeat(round), [].into_iter()));
        }
        assert!(watchers.by_prefix.len() <= 3 && watchers.lengths.len() <= 3);
        assert!(watchers.by_prefix.contains_key(b"kept".as_slice()));
    }
}
