//! Messages waiting to be gossiped: least-sent first, each a limited number of times.

use std::collections::BTreeMap;

use smallvec::SmallVec;

/// How many messages that do not fit to pass over in search of one that does.
const MAX_MISSES: usize = 4;

#[derive(Debug)]
pub(super) struct Queue<T> {
    entries: BTreeMap<Rank, Entry<T>>,
    ranks: BTreeMap<u64, Rank>,
    next_serial: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    transmits: u32,
    serial: u64,
}

#[derive(Debug)]
struct Entry<T> {
    key: Option<u64>,
    item: T,
}

impl<T> Default for Queue<T> {
    fn default() -> Self {
        Queue { entries: BTreeMap::new(), ranks: BTreeMap::new(), next_serial: 0 }
    }
}

impl<T> Queue<T> {
    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub(super) fn contains(&self, key: u64) -> bool {
        self.ranks.contains_key(&key)
    }

    /// Adds an item, in place of the one with the same key.
    pub(super) fn push(&mut self, key: Option<u64>, item: T) {
        let rank = Rank { transmits: 0, serial: self.next_serial };
        self.next_serial += 1;
        if let Some(outdated) = key.and_then(|key| self.ranks.insert(key, rank)) {
            self.entries.remove(&outdated);
        }
        self.entries.insert(rank, Entry { key, item });
    }

    pub(super) fn remove(&mut self, key: u64) {
        if let Some(rank) = self.ranks.remove(&key) {
            self.entries.remove(&rank);
        }
    }

    /// Drops the item that has been sent most.
    pub(super) fn drop_most_sent(&mut self) {
        if let Some((_, Entry { key: Some(key), .. })) = self.entries.pop_last() {
            self.ranks.remove(&key);
        }
    }

    /// Offers `put` the items sent fewer than `below` times, least-sent first. Each that it takes
    /// has been sent once more, and leaves the queue when that makes `limit`.
    pub(super) fn fill(&mut self, below: u32, limit: u32, mut put: impl FnMut(&T) -> bool) {
        let mut taken = SmallVec::<[Rank; 32]>::new();
        let mut misses = 0;
        for (rank, entry) in &self.entries {
            if rank.transmits >= below || misses == MAX_MISSES {
                break;
            }
            if put(&entry.item) { taken.push(*rank) } else { misses += 1 }
        }
        for mut rank in taken {
            let entry = self.entries.remove(&rank).expect("just seen");
            rank.transmits += 1;
            if rank.transmits < limit {
                entry.key.map(|key| self.ranks.insert(key, rank));
                self.entries.insert(rank, entry);
            } else if let Some(key) = entry.key {
                self.ranks.remove(&key);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn take(queue: &mut Queue<char>, room: usize) -> String {
        let mut packet = String::new();
        queue.fill(u32::MAX, 2, |item| {
            let fits = packet.len() < room;
            packet.extend(fits.then_some(item));
            fits
        });
        packet
    }

    #[test]
    fn least_sent_goes_first_until_the_limit() {
        let mut queue = Queue::default();
        "abc".chars().for_each(|item| queue.push(None, item));
        assert_eq!([2, 2, 2, 2].map(|room| take(&mut queue, room)), ["ab", "ca", "bc", ""]);
        assert!(queue.is_empty());
    }

    #[test]
    fn a_newer_item_replaces_the_older_and_starts_afresh() {
        let mut queue = Queue::default();
        queue.push(Some(1), 'a');
        assert_eq!(take(&mut queue, 9), "a");
        queue.push(Some(1), 'b');
        assert_eq!([9, 9, 9].map(|room| take(&mut queue, room)), ["b", "b", ""]);
        assert!(!queue.contains(1));
    }
}
