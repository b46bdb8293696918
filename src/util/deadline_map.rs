//! A map whose entries each have a due time.

use std::borrow::Borrow;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

use crate::time::Time;

/// Finds entries by key or by due time. Both orders are deterministic, which the simulator needs.
#[derive(Debug)]
pub(crate) struct DeadlineMap<K, V> {
    entries: BTreeMap<K, (Time, V)>,
    by_time: BTreeSet<(Time, K)>,
}

impl<K, V> Default for DeadlineMap<K, V> {
    fn default() -> Self {
        DeadlineMap { entries: BTreeMap::new(), by_time: BTreeSet::new() }
    }
}

impl<K: Ord + Clone, V> DeadlineMap<K, V> {
    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    /// Adds an entry, in place of any with that key.
    pub(crate) fn insert(&mut self, key: K, due: Time, value: V) {
        self.remove(&key);
        self.by_time.insert((due, key.clone()));
        self.entries.insert(key, (due, value));
    }

    pub(crate) fn get<Q: Ord + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        self.entries.get(key).map(|(_, value)| value)
    }

    pub(crate) fn due(&self, key: &K) -> Option<Time> {
        self.entries.get(key).map(|(due, _)| *due)
    }

    pub(crate) fn get_mut<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<&mut V>
    where
        K: Borrow<Q>,
    {
        self.entries.get_mut(key).map(|(_, value)| value)
    }

    pub(crate) fn remove<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        let (key, (due, value)) = self.entries.remove_entry(key)?;
        self.by_time.remove(&(due, key));
        Some(value)
    }

    pub(crate) fn values(&self) -> impl Iterator<Item = &V> {
        self.entries.values().map(|(_, value)| value)
    }

    /// Removes the entries whose values `keep` rejects.
    pub(crate) fn retain(&mut self, mut keep: impl FnMut(&V) -> bool) {
        self.entries.retain(|_, (_, value)| keep(value));
        self.by_time.retain(|(_, key)| self.entries.contains_key(key));
    }

    pub(crate) fn next_due(&self) -> Time {
        self.by_time.first().map_or(Time::NEVER, |(due, _)| *due)
    }

    /// The earliest entry, if it is due by `now`.
    pub(crate) fn first_due(&self, now: Time) -> Option<(&K, &V)> {
        let (_, key) = self.by_time.first().filter(|(due, _)| *due <= now)?;
        Some((key, self.get(key)?))
    }

    /// Takes out the earliest entry, if it is due by `now`.
    pub(crate) fn pop_due(&mut self, now: Time) -> Option<(K, V)> {
        let (_, key) = self.by_time.first().filter(|(due, _)| *due <= now)?.clone();
        self.remove(&key).map(|value| (key, value))
    }

    /// Gives every entry the due time that `update` returns.
    pub(crate) fn reschedule_all(&mut self, mut update: impl FnMut(Time, &mut V) -> Time) {
        self.by_time.clear();
        for (key, (due, value)) in &mut self.entries {
            *due = update(*due, value);
            self.by_time.insert((*due, key.clone()));
        }
    }

    /// The entry with the next higher key, wrapping around, for taking entries in turn.
    pub(crate) fn after(&self, key: &K) -> Option<(&K, &V)> {
        let later = self.entries.range((Bound::Excluded(key), Bound::Unbounded));
        later.chain(&self.entries).next().map(|(key, (_, value))| (key, value))
    }

    /// The entries, last due first.
    pub(crate) fn latest(&self) -> impl Iterator<Item = (Time, &V)> {
        self.by_time.iter().rev().filter_map(|(due, key)| Some((*due, self.get(key)?)))
    }

    /// The values, each with its due time.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (Time, &V)> {
        self.entries.values().map(|(due, value)| (*due, value))
    }

    pub(crate) fn values_mut(&mut self) -> impl Iterator<Item = &mut V> {
        self.entries.values_mut().map(|(_, value)| value)
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = &K> {
        self.entries.keys()
    }
}
