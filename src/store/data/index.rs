//! The held entries by key, which readers share with the replica.
//!
//! A read takes only a shared lock, and the replica takes the exclusive one for a single entry at a
//! time. So a read does not wait while the store expires, merges or serves many entries.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};
use std::ops::Bound;
use std::sync::Arc;

use hashbrown::HashTable;
use hashbrown::hash_table::Entry as Slot;
use parking_lot::RwLock;
use twox_hash::XxHash3_64;

use super::entry::{ByKey, Entry};

/// With this many shards, readers seldom share a lock, and growing one shard takes about a
/// millisecond in a store of a million keys.
const SHARDS: usize = 128;

type Shard = RwLock<HashTable<Arc<Entry>>>;

/// Invariant: the shards together hold the same entries as `sorted`. A change keeps `sorted` locked
/// until it has updated the shard too, so listings and lookups always agree.
#[derive(Debug)]
pub(crate) struct KeyIndex {
    /// For lookups. Their order is never used, so the random seed changes no result.
    shards: Box<[Shard]>,
    seed: u64,
    /// For listings.
    sorted: RwLock<BTreeSet<ByKey>>,
}

impl KeyIndex {
    pub(crate) fn new() -> KeyIndex {
        KeyIndex {
            shards: (0..SHARDS).map(|_| Shard::default()).collect(),
            seed: RandomState::new().hash_one(()),
            sorted: RwLock::default(),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.sorted.read().len()
    }

    /// The latest write to `key`, whether or not users see it.
    pub(crate) fn get(&self, key: &[u8]) -> Option<Arc<Entry>> {
        let hash = self.hash(key);
        self.shard(hash).read().find(hash, |held| held.key_bytes() == key).cloned()
    }

    /// Maps the entries whose keys start with `prefix` through `view`, in order of key. Changes are
    /// blocked meanwhile, so the result is a consistent snapshot.
    pub(crate) fn list<T>(&self, prefix: &[u8], view: impl Fn(&Arc<Entry>) -> Option<T>) -> Vec<T> {
        let sorted = self.sorted.read();
        let from = sorted.range::<[u8], _>((Bound::Included(prefix), Bound::Unbounded));
        from.take_while(|held| held.0.key_bytes().starts_with(prefix))
            .filter_map(|held| view(&held.0))
            .collect()
    }

    /// Inserts `entry`, replacing any with its key in one step, so no reader finds the key missing.
    pub(crate) fn put(&self, entry: &Arc<Entry>) {
        let mut sorted = self.sorted.write();
        sorted.replace(ByKey(entry.clone()));
        let (key, hash) = (entry.key_bytes(), self.hash(entry.key_bytes()));
        let mut shard = self.shard(hash).write();
        match shard.entry(hash, |held| held.key_bytes() == key, |held| self.hash(held.key_bytes()))
        {
            Slot::Occupied(mut slot) => *slot.get_mut() = entry.clone(),
            Slot::Vacant(slot) => drop(slot.insert(entry.clone())),
        }
    }

    pub(crate) fn remove(&self, key: &[u8]) {
        let mut sorted = self.sorted.write();
        sorted.remove(key);
        let hash = self.hash(key);
        let mut shard = self.shard(hash).write();
        if let Ok(slot) = shard.find_entry(hash, |held| held.key_bytes() == key) {
            slot.remove();
        }
        if shard.len() < shard.capacity() / 4 {
            let room = 2 * shard.len();
            shard.shrink_to(room, |held| self.hash(held.key_bytes()));
        }
    }

    fn hash(&self, key: &[u8]) -> u64 {
        XxHash3_64::oneshot_with_seed(self.seed, key)
    }

    /// `HashTable` uses the lowest and highest bits of a hash, so the middle bits pick the shard.
    fn shard(&self, hash: u64) -> &Shard {
        &self.shards[(hash >> 32) as usize % SHARDS]
    }
}
