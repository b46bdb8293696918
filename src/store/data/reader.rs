//! Answers the user's reads without the store's lock.

use std::sync::Arc;

use parking_lot::RwLock;

use super::entry::Entry;
use super::index::KeyIndex;
use super::info::Info;
use crate::Context;
use crate::time::Time;

/// The replica's monotonic clock. It follows the node's uptime, and carries on across nodes.
#[derive(Clone, Debug)]
pub(crate) struct StoreClock {
    cx: Context,
    /// The replica's time when that node started.
    started: Time,
}

impl StoreClock {
    pub(crate) fn new(cx: Context, started: Time) -> StoreClock {
        StoreClock { cx, started }
    }

    pub(crate) fn now(&self) -> Time {
        self.started + self.cx.uptime()
    }
}

/// Reads entries from the shared index. A value is hidden from the moment that its TTL runs out,
/// even if the replica has not expired it yet.
#[derive(Debug)]
pub(crate) struct Reader {
    index: Arc<KeyIndex>,
    /// `None` until the store is given to a node. Until then it is empty.
    clock: RwLock<Option<StoreClock>>,
}

impl Reader {
    pub(crate) fn new(index: Arc<KeyIndex>) -> Reader {
        Reader { index, clock: RwLock::default() }
    }

    pub(crate) fn set_clock(&self, clock: StoreClock) {
        *self.clock.write() = Some(clock);
    }

    pub(crate) fn get(&self, key: &str) -> Option<Info> {
        let entry = self.index.get(key.as_bytes())?;
        // Reading the clock is a large part of a lookup's cost, so skip it if there is no TTL.
        let now = if entry.deadline == Time::NEVER { Time::ZERO } else { self.now() };
        is_current(&entry, now).then(|| Info::new(entry, now))
    }

    pub(crate) fn list(&self, prefix: &str) -> Vec<Info> {
        let now = self.now();
        let view =
            |entry: &Arc<Entry>| is_current(entry, now).then(|| Info::new(entry.clone(), now));
        self.index.list(prefix.as_bytes(), view)
    }

    fn now(&self) -> Time {
        self.clock.read().as_ref().map(StoreClock::now).unwrap_or_default()
    }
}

fn is_current(entry: &Entry, now: Time) -> bool {
    entry.is_visible() && now < entry.deadline
}
