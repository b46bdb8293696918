//! One node's copy of the data: the latest write to each key, and which writes it has accounted
//! for.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::task::Waker;

use super::entry::{ByDeadline, Entry, OriginId, Stamp, Writer};
use super::hybrid_clock::{HybridClock, MAX_LEAD};
use super::index::KeyIndex;
use super::info::Info;
use super::origin::{MAX_ORIGINS, Origin};
use super::watch::{Change, Watch, Watchers};
use crate::store::config::StoreConfig;
use crate::store::error::StoreError;
use crate::time::Time;

/// The entries, indexed by key, by origin and by deadline. It does no I/O, and tells watchers of
/// every change that a user could see.
///
/// Invariant: each held entry is in `by_key`, in its origin, and, if it is a tombstone or expires,
/// in one of the deadline indexes. Only `replace` and `drop_tombstone` change these and the two
/// sizes.
#[derive(Debug)]
pub(crate) struct Replica {
    config: StoreConfig,
    now: Time,
    pub(crate) clock: HybridClock,
    origins: BTreeMap<OriginId, Origin>,
    watchers: Watchers,
    by_key: Arc<KeyIndex>,
    /// The values that have a TTL.
    expiring: BTreeSet<ByDeadline>,
    tombstones: BTreeSet<ByDeadline>,
    live_size: usize,
    tombstone_size: usize,
}

impl Replica {
    pub(crate) fn new(config: StoreConfig) -> Replica {
        Replica {
            config,
            now: Time::ZERO,
            clock: HybridClock::default(),
            origins: BTreeMap::new(),
            watchers: Watchers::default(),
            by_key: Arc::new(KeyIndex::new()),
            expiring: BTreeSet::new(),
            tombstones: BTreeSet::new(),
            live_size: 0,
            tombstone_size: 0,
        }
    }

    pub(crate) fn config(&self) -> &StoreConfig {
        &self.config
    }

    /// The time of the last [`advance`](Self::advance).
    pub(crate) fn now(&self) -> Time {
        self.now
    }

    /// Every origin, in order of id.
    pub(crate) fn origins(&self) -> impl ExactSizeIterator<Item = &Origin> {
        self.origins.values()
    }

    pub(crate) fn origins_mut(&mut self) -> impl Iterator<Item = &mut Origin> {
        self.origins.values_mut()
    }

    pub(crate) fn origin(&self, id: OriginId) -> Option<&Origin> {
        self.origins.get(&id)
    }

    /// The origin of an entry that is held, or was just applied.
    pub(crate) fn origin_of(&self, entry: &Entry) -> &Origin {
        self.origin(entry.writer.id).expect("an origin outlives its entries")
    }

    pub(crate) fn value_count(&self) -> usize {
        self.by_key.len() - self.tombstones.len()
    }

    pub(crate) fn tombstone_count(&self) -> usize {
        self.tombstones.len()
    }

    pub(crate) fn size(&self) -> usize {
        self.live_size + self.tombstone_size
    }

    /// The size without the tombstones, which is what the limit on writes applies to.
    pub(crate) fn live_size(&self) -> usize {
        self.live_size
    }

    /// A hash that is equal on two replicas that have accounted for the same writes, and agree on
    /// which of them are live.
    pub(crate) fn digest(&self) -> u64 {
        self.origins.values().fold(0, |digest, origin| digest ^ origin.digest())
    }

    /// Like [`digest`](Self::digest), for each of `count` buckets of origins.
    pub(crate) fn bucket_digests(&self, count: usize) -> Vec<u32> {
        let mut digests = vec![0; count];
        for origin in self.origins() {
            digests[origin.bucket(count)] ^= origin.digest() as u32;
        }
        digests
    }

    /// Whether a write is accounted for.
    pub(crate) fn has_seen(&self, id: OriginId, seq: u64) -> bool {
        self.origins.get(&id).is_some_and(|origin| origin.seen.contains(seq))
    }

    /// The latest write to `key`, whether or not users see it.
    pub(crate) fn held(&self, key: &str) -> Option<Arc<Entry>> {
        self.by_key.get(key.as_bytes())
    }

    pub(crate) fn get(&self, key: &str) -> Option<Info> {
        self.visible(&self.held(key)?)
    }

    /// The entries by key, for readers that do not hold the store's lock.
    pub(crate) fn index(&self) -> Arc<KeyIndex> {
        self.by_key.clone()
    }

    pub(crate) fn watch(&mut self, prefix: &str) -> Watch {
        let present = self.by_key.list(prefix.as_bytes(), |entry| self.visible(entry));
        self.watchers.add(prefix, present.into_iter())
    }

    /// The wakers of the watchers that have new changes to read.
    pub(crate) fn take_wakers(&mut self) -> Vec<Waker> {
        self.watchers.take_wakers()
    }

    /// The entry as users see it, or `None` for a tombstone or a hidden ephemeral entry.
    fn visible(&self, entry: &Arc<Entry>) -> Option<Info> {
        entry.is_visible().then(|| Info::new(entry.clone(), self.now))
    }

    /// The origin with this id, which is added if it is new. At the limit, it takes the place of
    /// the empty origin that would be forgotten first.
    pub(crate) fn origin_or_insert(
        &mut self,
        id: OriginId,
        name: &str,
    ) -> Result<&mut Origin, StoreError> {
        if self.origins.len() >= MAX_ORIGINS && !self.origins.contains_key(&id) {
            let emptied = self
                .origins
                .values()
                .filter_map(|origin| Some((origin.forget_at?, origin.writer.id)));
            let (_, oldest) =
                emptied.min().ok_or(StoreError::TooManyWriters { limit: MAX_ORIGINS })?;
            self.origins.remove(&oldest);
        }
        Ok(self.origins.entry(id).or_insert_with(|| Origin::new(Writer::new(name, id))))
    }

    /// Checks a write against the limits, allowing the store to exceed `max_size` by `slack` bytes.
    pub(crate) fn check_limits(
        &self,
        key: &str,
        value: Option<&[u8]>,
        slack: usize,
    ) -> Result<(), StoreError> {
        let StoreConfig { max_key_len, max_value_len, max_size, .. } = self.config;
        StoreError::check("the key", "max_key_len", key.len(), max_key_len)?;
        // A removal must work on a full store. If its tombstone needs room, older ones are dropped.
        let Some(value) = value else { return Ok(()) };
        StoreError::check("the value", "max_value_len", value.len(), max_value_len)?;
        let (size, limit) = (
            self.live_size + Entry::size_of(key.as_bytes(), value),
            max_size.saturating_add(slack),
        );
        if size <= limit {
            return Ok(());
        }
        let replaced = self.held(key).filter(|old| old.is_live()).map_or(0, |old| old.size());
        StoreError::check("the store", "max_size", size - replaced, limit.max(self.live_size))
    }

    /// Accounts for a write that is new here. Holds and returns it, unless a later write to its key
    /// is held. Its origin must already be in the replica.
    pub(crate) fn apply(&mut self, mut entry: Entry) -> Option<Arc<Entry>> {
        self.clock.observe(entry.stamp);
        if !entry.is_live() {
            entry.deadline = self.tombstone_deadline(entry.stamp, entry.deadline);
        }
        self.origin_of_mut(&entry).seen.insert(entry.seq);
        let old = self.held(entry.key());
        if old.as_ref().is_some_and(|old| !entry.beats(old)) {
            return None;
        }
        let entry = Arc::new(entry);
        self.replace(old.as_ref(), &entry, Change::Removed);
        Some(entry)
    }

    /// Replaces a held value with a tombstone of the same number and stamp, and tells watchers
    /// `why`. This is not a new write, so there is nothing to gossip.
    pub(crate) fn replace_with_tombstone(&mut self, entry: &Arc<Entry>, why: fn(Info) -> Change) {
        // The lifetime counts from the expiry, so that a node that was paused drops the tombstone
        // at the same time as the others.
        let deadline = entry.deadline.min(self.now) + self.config.tombstone_lifetime;
        let deadline = self.tombstone_deadline(entry.stamp, deadline);
        self.replace(Some(entry), &Arc::new(entry.to_tombstone(deadline)), why);
    }

    /// A tombstone with a skewed stamp stays until our clock has reached that stamp, or for as long
    /// as a node may be away. Without it, a new write would lose to the removed one on such a node.
    fn tombstone_deadline(&self, stamp: Stamp, usual: Time) -> Time {
        match self.clock.lead(stamp) {
            lead if lead <= MAX_LEAD => usual,
            lead => usual.max(self.now + lead.min(self.config.forget_origins_after)),
        }
    }

    /// Moves time forward, expiring the values and dropping the tombstones that are due.
    pub(crate) fn advance(&mut self, now: Time) {
        self.expire(now, usize::MAX);
        while let Some(entry) = if_due(self.tombstones.first(), self.now) {
            self.drop_tombstone(&entry);
        }
    }

    /// Moves time forward, and expires at most `limit` values. Overdue ones may remain, so call
    /// [`advance`](Self::advance) before using the replica in any other way.
    pub(crate) fn expire(&mut self, now: Time, limit: usize) {
        self.now = self.now.max(now);
        for _ in 0..limit {
            let Some(entry) = if_due(self.expiring.first(), self.now) else { break };
            self.replace_with_tombstone(&entry, Change::Expired);
        }
    }

    /// Shows or hides a writer's ephemeral entries. Hidden ones are kept for a long time: this node
    /// may be the one that is cut off, and audits would later spread its removals to all nodes.
    pub(crate) fn set_present(&mut self, id: OriginId, present: bool) {
        let Some(origin) =
            self.origins.get(&id).filter(|origin| origin.purge_at.is_none() != present)
        else {
            return;
        };
        let (entries, writer) = (origin.ephemerals(), origin.writer.clone());
        let visible = |replica: &Replica| {
            entries.iter().filter_map(|entry| replica.visible(entry)).collect::<Vec<Info>>()
        };
        let before = visible(self);
        let purge_at = (!present).then(|| self.now + self.config.forget_origins_after);
        self.origins.entry(id).and_modify(|origin| origin.purge_at = purge_at);
        writer.set_absent(!present);
        for change in before
            .into_iter()
            .map(Change::Removed)
            .chain(visible(self).into_iter().map(Change::Set))
        {
            self.watchers.post(&change, !present);
        }
    }

    /// Sets a deadline for each origin that has no entries left, and forgets those past it.
    pub(crate) fn forget_empty_origins(&mut self) {
        let (now, forget_at) = (self.now, self.now + self.config.forget_origins_after);
        self.origins.retain(|_, origin| {
            !origin.is_empty() || *origin.forget_at.get_or_insert(forget_at) > now
        });
    }

    /// Holds `new` in place of `old`. If that leaves the key without a visible value, `if_gone`
    /// builds the change that watchers get.
    fn replace(&mut self, old: Option<&Arc<Entry>>, new: &Arc<Entry>, if_gone: fn(Info) -> Change) {
        let watched = !self.watchers.is_empty();
        let before = old.filter(|_| watched).and_then(|old| self.visible(old));
        if let Some(old) = old {
            self.unlink(old);
        }
        self.link(new);
        self.by_key.put(new);
        if watched {
            let was_set = before.is_some();
            if let Some(change) = self.visible(new).map(Change::Set).or(before.map(if_gone)) {
                self.watchers.post(&change, was_set);
            }
        }
        // The `seen` sets keep removed writes from returning even without their tombstones, so a
        // full store can drop the oldest early.
        while self.size() > self.config.max_size
            && let Some(oldest) = if_due(self.tombstones.first(), Time::NEVER)
        {
            self.drop_tombstone(&oldest);
        }
    }

    fn drop_tombstone(&mut self, entry: &Arc<Entry>) {
        self.unlink(entry);
        self.by_key.remove(entry.key_bytes());
    }

    /// Adds an entry to its origin, its deadline index and the size totals.
    fn link(&mut self, entry: &Arc<Entry>) {
        self.origin_of_mut(entry).link(entry);
        if !entry.is_live() {
            self.tombstone_size += entry.size();
            self.tombstones.insert(ByDeadline(entry.clone()));
            return;
        }
        self.live_size += entry.size();
        if entry.deadline != Time::NEVER {
            self.expiring.insert(ByDeadline(entry.clone()));
        }
    }

    fn unlink(&mut self, entry: &Arc<Entry>) {
        self.origin_of_mut(entry).unlink(entry);
        let (size, timers) = match entry.is_live() {
            true => (&mut self.live_size, &mut self.expiring),
            false => (&mut self.tombstone_size, &mut self.tombstones),
        };
        *size -= entry.size();
        timers.remove(&ByDeadline(entry.clone()));
    }

    fn origin_of_mut(&mut self, entry: &Entry) -> &mut Origin {
        self.origins.get_mut(&entry.writer.id).expect("an origin outlives its entries")
    }
}

fn if_due(first: Option<&ByDeadline>, now: Time) -> Option<Arc<Entry>> {
    first.filter(|first| first.0.deadline <= now).map(|first| first.0.clone())
}
