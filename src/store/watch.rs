//! Changes on their way to watchers.
//!
//! A watcher has at most one pending change for each key, so however slowly it reads, it holds no
//! more than the keys that it knows and the keys that exist.

use std::collections::BTreeMap;
use std::fmt;
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker};

use futures_core::Stream;
use parking_lot::Mutex;

use super::Info;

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
    mailboxes: Vec<Weak<Mutex<Mailbox>>>,
    /// To wake once the store's lock is released.
    wakers: Vec<Waker>,
}

#[derive(Debug, Default)]
struct Mailbox {
    prefix: String,
    /// In the order in which the keys first changed, with whether the reader thinks each is set.
    pending: BTreeMap<u64, (Change, bool)>,
    places: BTreeMap<Box<str>, u64>,
    next_place: u64,
    waker: Option<Waker>,
    closed: bool,
}

impl Mailbox {
    fn post(&mut self, change: Change, was_set: bool) {
        let key = change.info().key();
        let earlier = self
            .places
            .remove_entry(key)
            .map(|(key, place)| (key, place, self.pending.remove(&place)));
        let (key, place, reader_has_it) = match earlier {
            Some((key, place, pending)) => (key, place, pending.is_some_and(|(_, has_it)| has_it)),
            None => (key.into(), self.next_place, was_set),
        };
        self.next_place += 1;
        // A key that came and went unread is no news.
        if reader_has_it || matches!(change, Change::Set(_)) {
            self.places.insert(key, place);
            self.pending.insert(place, (change, reader_has_it));
        }
    }

    fn take(&mut self) -> Option<Change> {
        let (_, (change, _)) = self.pending.pop_first()?;
        self.places.remove(change.info().key());
        Some(change)
    }
}

impl Watchers {
    pub(super) fn is_empty(&self) -> bool {
        self.mailboxes.is_empty()
    }

    pub(super) fn add(&mut self, prefix: &str, present: impl Iterator<Item = Info>) -> Watch {
        let mut mailbox = Mailbox { prefix: prefix.to_owned(), ..Mailbox::default() };
        present.for_each(|info| mailbox.post(Change::Set(info), false));
        let mailbox = Arc::new(Mutex::new(mailbox));
        self.mailboxes.retain(|mailbox| mailbox.strong_count() > 0);
        self.mailboxes.push(Arc::downgrade(&mailbox));
        Watch(mailbox)
    }

    /// `was_set` says whether the key showed a value before.
    pub(super) fn post(&mut self, change: &Change, was_set: bool) {
        self.mailboxes.retain(|mailbox| {
            let Some(mailbox) = mailbox.upgrade() else { return false };
            let mut mailbox = mailbox.lock();
            if change.info().entry.key_bytes().starts_with(mailbox.prefix.as_bytes()) {
                mailbox.post(change.clone(), was_set);
                self.wakers.extend(mailbox.waker.take());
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
        for mailbox in self.mailboxes.iter().filter_map(Weak::upgrade) {
            let mut mailbox = mailbox.lock();
            mailbox.closed = true;
            self.wakers.extend(mailbox.waker.take());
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
pub struct Watch(Arc<Mutex<Mailbox>>);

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
        let mut mailbox = self.0.lock();
        match mailbox.take() {
            None if !mailbox.closed => {
                // Swapped, so that the old waker is dropped after the lock.
                std::mem::swap(&mut mailbox.waker, &mut waker);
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
