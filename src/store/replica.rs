//! One node's copy of the data: the latest write to each key, and which writes it has accounted
//! for.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::Arc;

use super::entry::{ByDeadline, ByKey, Entry, Kind, Moment, OriginId, Stamp, Writer};
use super::origin::Origin;
use super::watch::Watchers;
use super::{Change, Info, StoreConfig, StoreError, Watch};

/// Lives of writers that are remembered at once.
pub(super) const MAX_ORIGINS: usize = 65_536;

#[derive(Debug)]
pub(super) struct Replica {
    pub(super) config: StoreConfig,
    pub(super) now: Moment,
    /// The latest stamp issued or seen.
    pub(super) clock: Stamp,
    pub(super) origins: BTreeMap<OriginId, Origin>,
    pub(super) watchers: Watchers,
    by_key: BTreeSet<ByKey>,
    expiring: BTreeSet<ByDeadline>,
    tombstones: BTreeSet<ByDeadline>,
    live_size: usize,
    tombstone_size: usize,
}

impl Replica {
    pub(super) fn new(config: StoreConfig) -> Replica {
        Replica {
            config,
            now: Moment::default(),
            clock: Stamp::default(),
            origins: BTreeMap::new(),
            watchers: Watchers::default(),
            by_key: BTreeSet::new(),
            expiring: BTreeSet::new(),
            tombstones: BTreeSet::new(),
            live_size: 0,
            tombstone_size: 0,
        }
    }

    pub(super) fn value_count(&self) -> usize {
        self.by_key.len() - self.tombstones.len()
    }

    pub(super) fn tombstone_count(&self) -> usize {
        self.tombstones.len()
    }

    pub(super) fn size(&self) -> usize {
        self.live_size + self.tombstone_size
    }

    /// Equal on two replicas when neither has anything to teach the other.
    pub(super) fn digest(&self) -> u64 {
        self.origins.values().fold(0, |digest, origin| digest ^ origin.digest())
    }

    pub(super) fn has_seen(&self, id: OriginId, seq: u64) -> bool {
        self.origins.get(&id).is_some_and(|origin| origin.seen.contains(seq))
    }

    /// The latest write to `key`, whether or not users see it.
    pub(super) fn held(&self, key: &str) -> Option<Arc<Entry>> {
        self.by_key.get(key.as_bytes()).map(|held| held.0.clone())
    }

    pub(super) fn get(&self, key: &str) -> Option<Info> {
        self.shown(&self.by_key.get(key.as_bytes())?.0)
    }

    pub(super) fn list<'a>(&'a self, prefix: &'a str) -> impl Iterator<Item = Info> {
        let from =
            self.by_key.range::<[u8], _>((Bound::Included(prefix.as_bytes()), Bound::Unbounded));
        from.take_while(|entry| entry.0.key_bytes().starts_with(prefix.as_bytes()))
            .filter_map(|entry| self.shown(&entry.0))
    }

    pub(super) fn watch(&mut self, prefix: &str) -> Watch {
        let present: Vec<Info> = self.list(prefix).collect();
        self.watchers.add(prefix, present.into_iter())
    }

    /// The entry as users see it, if they do.
    fn shown(&self, entry: &Arc<Entry>) -> Option<Info> {
        let origin = &self.origins[&entry.writer.id];
        let hidden = entry.kind == Kind::Ephemeral && origin.absent_until.is_some();
        (entry.is_live() && !hidden).then(|| Info {
            entry: entry.clone(),
            ttl: entry.deadline.left(self.now),
            hops: origin.hops(entry),
        })
    }

    /// The origin with this id, which is added if there is room.
    pub(super) fn origin(&mut self, id: OriginId, name: &str) -> Option<&mut Origin> {
        if self.origins.len() >= MAX_ORIGINS && !self.origins.contains_key(&id) {
            let emptied = self
                .origins
                .values()
                .filter_map(|origin| Some((origin.forget_at?, origin.writer.id)));
            let (_, oldest) = emptied.min()?;
            self.origins.remove(&oldest);
        }
        Some(
            self.origins.entry(id).or_insert_with(|| Origin::new(Writer { name: name.into(), id })),
        )
    }

    /// Checks a write against the limits. `slack` is how far it may take the store past its size.
    pub(super) fn check_limits(
        &self,
        key: &str,
        value: Option<&[u8]>,
        slack: usize,
    ) -> Result<(), StoreError> {
        let StoreConfig { max_key_len, max_value_len, max_size, .. } = self.config;
        StoreError::check("the key", "max_key_len", key.len(), max_key_len)?;
        // A removal must work on a full store. Tombstones make room among themselves.
        let Some(value) = value else { return Ok(()) };
        StoreError::check("the value", "max_value_len", value.len(), max_value_len)?;
        let (size, limit) = (
            self.live_size + Entry::size_of(key.as_bytes(), value),
            max_size.saturating_add(slack),
        );
        if size <= limit {
            return Ok(());
        }
        let replaced = self
            .by_key
            .get(key.as_bytes())
            .filter(|old| old.0.is_live())
            .map_or(0, |old| old.0.size());
        StoreError::check("the store", "max_size", size - replaced, limit.max(self.live_size))
    }

    /// Accounts for a write that is new here, and holds it unless a later one is held.
    pub(super) fn apply(&mut self, entry: Entry) -> Option<Arc<Entry>> {
        self.clock = self.clock.max(entry.stamp);
        self.origin_of(&entry).seen.insert(entry.seq);
        let old = self.held(entry.key());
        if old.as_ref().is_some_and(|old| !entry.beats(old)) {
            return None;
        }
        let entry = Arc::new(entry);
        self.replace(old.as_ref(), &entry, Change::Removed);
        Some(entry)
    }

    /// Turns a held value into its own tombstone. That is no new write, so it is not sent as one.
    pub(super) fn bury(&mut self, entry: &Arc<Entry>, why: fn(Info) -> Change) {
        // Counted from the expiry, so that a node that was paused agrees with the others.
        let deadline = entry.deadline.min(self.now).plus(self.config.tombstone_lifetime);
        self.replace(Some(entry), &Arc::new(entry.to_tombstone(deadline)), why);
    }

    /// Moves the clock on, and lets go of what is due.
    pub(super) fn advance(&mut self, now: Moment) {
        self.now = self.now.max(now);
        while let Some(entry) = first_due(&self.expiring, self.now) {
            self.bury(&entry, Change::Expired);
        }
        while let Some(entry) = first_due(&self.tombstones, self.now) {
            self.unlink(&entry);
        }
    }

    /// Shows or hides a writer's ephemeral entries. Hidden ones are kept for long, since we may be
    /// the one who is cut off, and what we give up is soon given up everywhere.
    pub(super) fn set_present(&mut self, id: OriginId, present: bool) {
        let Some(origin) =
            self.origins.get(&id).filter(|origin| origin.absent_until.is_none() != present)
        else {
            return;
        };
        let entries = origin.ephemerals();
        let shown = |replica: &Replica| {
            entries.iter().filter_map(|entry| replica.shown(entry)).collect::<Vec<Info>>()
        };
        let before = shown(self);
        let absent_until = (!present).then(|| self.now.plus(self.config.forget_origins_after));
        self.origins.entry(id).and_modify(|origin| origin.absent_until = absent_until);
        for change in
            before.into_iter().map(Change::Removed).chain(shown(self).into_iter().map(Change::Set))
        {
            self.watchers.post(&change, !present);
        }
    }

    /// Starts the clock on origins that have no entries left, and forgets those whose time is up.
    pub(super) fn forget_empty_origins(&mut self) {
        let (now, forget_at) = (self.now, self.now.plus(self.config.forget_origins_after));
        self.origins.retain(|_, origin| {
            !origin.is_empty() || *origin.forget_at.get_or_insert(forget_at) > now
        });
    }

    fn replace(&mut self, old: Option<&Arc<Entry>>, new: &Arc<Entry>, if_gone: fn(Info) -> Change) {
        let watched = !self.watchers.is_empty();
        let before = old.filter(|_| watched).and_then(|old| self.shown(old));
        if let Some(old) = old {
            self.unlink(old);
        }
        self.link(new);
        if watched {
            let was_set = before.is_some();
            if let Some(change) = self.shown(new).map(Change::Set).or(before.map(if_gone)) {
                self.watchers.post(&change, was_set);
            }
        }
        // The invariant does not need tombstones, so under pressure the oldest go early.
        while self.size() > self.config.max_size
            && let Some(oldest) = first_due(&self.tombstones, Moment::NEVER)
        {
            self.unlink(&oldest);
        }
    }

    fn link(&mut self, entry: &Arc<Entry>) {
        self.by_key.insert(ByKey(entry.clone()));
        self.origin_of(entry).link(entry);
        if !entry.is_live() {
            self.tombstone_size += entry.size();
            self.tombstones.insert(ByDeadline(entry.clone()));
            return;
        }
        self.live_size += entry.size();
        if entry.deadline != Moment::NEVER {
            self.expiring.insert(ByDeadline(entry.clone()));
        }
    }

    fn unlink(&mut self, entry: &Arc<Entry>) {
        self.by_key.remove(entry.key_bytes());
        self.origin_of(entry).unlink(entry);
        let (size, timers) = match entry.is_live() {
            true => (&mut self.live_size, &mut self.expiring),
            false => (&mut self.tombstone_size, &mut self.tombstones),
        };
        *size -= entry.size();
        timers.remove(&ByDeadline(entry.clone()));
    }

    fn origin_of(&mut self, entry: &Entry) -> &mut Origin {
        self.origins.get_mut(&entry.writer.id).expect("an origin outlives its entries")
    }
}

fn first_due(timers: &BTreeSet<ByDeadline>, now: Moment) -> Option<Arc<Entry>> {
    timers.first().filter(|first| first.0.deadline <= now).map(|first| first.0.clone())
}
