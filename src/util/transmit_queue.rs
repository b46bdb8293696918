//! Messages waiting to be gossiped: least-sent first, each a limited number of times.
//!
//! Every transmission moves a message, so the order is kept as one linked list for each number of
//! transmissions. All operations take constant time, however long the queue is.
//!
//! A `BTreeMap` ordered by transmissions and age does the same in half the lines, but is too slow
//! on the ack path, where one datagram can take twenty messages. Queueing 40-byte items and then
//! draining them, twenty to a datagram and sixteen times each, takes these times (best of nine,
//! release build, AMD EPYC):
//!
//! | queued | push: lists | push: `BTreeMap` | one transmission: lists | one transmission: `BTreeMap` |
//! |---|---|---|---|---|
//! | 100 | 54 ns | 184 ns | 55 ns | 467 ns |
//! | 10,000 | 102 ns | 447 ns | 32 ns | 818 ns |

use hashbrown::HashTable;
use smallvec::SmallVec;

/// How many messages that do not fit to pass over in search of one that does.
const MAX_MISSES: usize = 4;

/// A queue that has drained gives its memory back, if it had room for more than this.
const KEPT_CAPACITY: usize = 16;

/// A position in `TransmitQueue::entries`.
type Index = u32;

#[derive(Debug)]
pub(crate) struct TransmitQueue<T> {
    entries: Vec<QueueEntry<T>>,
    /// The ends of each list, by number of transmissions.
    lists: Vec<Links>,
    /// Keys are hashes already, so each is its own.
    by_key: HashTable<(u64, Index)>,
}

#[derive(Debug)]
struct QueueEntry<T> {
    item: T,
    key: Option<u64>,
    transmits: u32,
    links: Links,
}

/// An entry's neighbours. For a list, its first entry is `next` and its last `previous`.
#[derive(Clone, Copy, Debug, Default)]
struct Links {
    previous: Option<Index>,
    next: Option<Index>,
}

#[derive(Clone, Copy, Debug)]
enum ListEnd {
    Front,
    Back,
}

impl<T> Default for TransmitQueue<T> {
    fn default() -> Self {
        TransmitQueue { entries: Vec::new(), lists: Vec::new(), by_key: HashTable::new() }
    }
}

impl<T> TransmitQueue<T> {
    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub(crate) fn contains(&self, key: u64) -> bool {
        self.index_of(key).is_some()
    }

    /// Adds an item behind the others that are unsent, in place of the one with the same key.
    pub(crate) fn push(&mut self, key: Option<u64>, item: T) {
        let index = self.store(key, item);
        self.insert_at(ListEnd::Back, index);
    }

    /// Like [`push`](Self::push), but ahead of every other item.
    pub(crate) fn push_first(&mut self, key: u64, item: T) {
        let index = self.store(Some(key), item);
        self.insert_at(ListEnd::Front, index);
    }

    /// Stores an item, and returns its index. It is in no list yet.
    fn store(&mut self, key: Option<u64>, item: T) -> Index {
        let entry = QueueEntry { item, key, transmits: 0, links: Links::default() };
        if let Some(index) = key.and_then(|key| self.index_of(key)) {
            self.unlink(index);
            self.entries[index as usize] = entry;
            return index;
        }
        let index = self.entries.len() as Index;
        self.entries.push(entry);
        if let Some(key) = key {
            self.by_key.insert_unique(key, (key, index), |(key, _)| *key);
        }
        index
    }

    pub(crate) fn remove(&mut self, key: u64) {
        if let Some(index) = self.index_of(key) {
            self.discard(index);
        }
    }

    /// Drops the item that has been sent most.
    pub(crate) fn drop_most_sent(&mut self) {
        if let Some(index) = self.lists.iter().rev().find_map(|list| list.next) {
            self.discard(index);
        }
    }

    /// Offers `put` the items whose count is under `sent_fewer_than`, least-sent first. Each that it takes
    /// has been sent once more, and leaves the queue when that makes `limit`.
    pub(crate) fn fill(
        &mut self,
        sent_fewer_than: u32,
        limit: u32,
        mut put: impl FnMut(&T) -> bool,
    ) {
        let (mut taken, mut misses) = (SmallVec::<[Index; 32]>::new(), 0);
        let entry = |index: Index| &self.entries[index as usize];
        let walk =
            |list: &Links| std::iter::successors(list.next, |index| entry(*index).links.next);
        for index in self.lists.iter().take(sent_fewer_than as usize).flat_map(walk) {
            if put(&entry(index).item) {
                taken.push(index)
            } else {
                misses += 1
            }
            if misses == MAX_MISSES {
                break;
            }
        }
        for index in &taken {
            self.unlink(*index);
            self.entries[*index as usize].transmits += 1;
            self.insert_at(ListEnd::Back, *index);
        }
        // Highest first, since discarding moves the last entry.
        taken.retain(|index| self.entries[*index as usize].transmits >= limit);
        taken.sort_unstable();
        taken.into_iter().rev().for_each(|index| self.discard(index));
    }

    fn index_of(&self, key: u64) -> Option<Index> {
        self.by_key.find(key, |(other, _)| *other == key).map(|(_, index)| *index)
    }

    /// The links of an entry or, for `None`, the ends of the list.
    fn links(&mut self, transmits: u32, index: Option<Index>) -> &mut Links {
        match index {
            Some(index) => &mut self.entries[index as usize].links,
            None => &mut self.lists[transmits as usize],
        }
    }

    fn unlink(&mut self, index: Index) {
        let QueueEntry { transmits, links: Links { previous, next }, .. } =
            self.entries[index as usize];
        self.links(transmits, previous).next = next;
        self.links(transmits, next).previous = previous;
    }

    /// Makes the neighbours that an entry names point at it.
    fn link(&mut self, index: Index) {
        let QueueEntry { transmits, links: Links { previous, next }, .. } =
            self.entries[index as usize];
        self.links(transmits, previous).next = Some(index);
        self.links(transmits, next).previous = Some(index);
    }

    fn insert_at(&mut self, end: ListEnd, index: Index) {
        let entry = &mut self.entries[index as usize];
        let list = entry.transmits as usize;
        self.lists.resize(self.lists.len().max(list + 1), Links::default());
        entry.links = match end {
            ListEnd::Front => Links { previous: None, next: self.lists[list].next },
            ListEnd::Back => Links { previous: self.lists[list].previous, next: None },
        };
        self.link(index);
    }

    fn discard(&mut self, index: Index) {
        self.unlink(index);
        let gone = self.entries.swap_remove(index as usize);
        if let Some(Ok(found)) =
            gone.key.map(|key| self.by_key.find_entry(key, |(other, _)| *other == key))
        {
            found.remove();
        }
        if let Some(moved) = self.entries.get(index as usize) {
            if let Some(found) =
                moved.key.and_then(|key| self.by_key.find_mut(key, |(other, _)| *other == key))
            {
                found.1 = index;
            }
            self.link(index);
        }
        if self.is_empty() && self.entries.capacity() > KEPT_CAPACITY {
            *self = TransmitQueue::default();
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::TransmitQueue;
    use crate::testing::seeded;

    fn take(queue: &mut TransmitQueue<char>, room: usize) -> String {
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
        let mut queue = TransmitQueue::default();
        "abc".chars().for_each(|item| queue.push(None, item));
        assert_eq!([2, 2, 2, 2].map(|room| take(&mut queue, room)), ["ab", "ca", "bc", ""]);
        assert!(queue.is_empty());
    }

    #[test]
    fn a_newer_item_replaces_the_older_and_starts_afresh() {
        let mut queue = TransmitQueue::default();
        queue.push(Some(1), 'a');
        assert_eq!(take(&mut queue, 9), "a");
        queue.push(Some(1), 'b');
        assert_eq!([9, 9, 9].map(|room| take(&mut queue, room)), ["b", "b", ""]);
        assert!(!queue.contains(1));
    }

    proptest! {
        #![proptest_config(seeded(300))]

        #[test]
        fn the_queue_matches_a_sorted_list(steps in prop::collection::vec((0..6u8, 0..30u64), 0..300)) {
            let mut queue = TransmitQueue::default();
            // Transmissions, key and item, in the order in which they would be sent.
            let mut model: Vec<(u32, Option<u64>, usize)> = Vec::new();
            for (item, (action, number)) in steps.into_iter().enumerate() {
                match action {
                    2 => {
                        queue.push_first(number, item);
                        model.retain(|old| old.1 != Some(number));
                        model.insert(0, (0, Some(number), item));
                    }
                    0 | 1 => {
                        let key = (action > 0).then_some(number);
                        queue.push(key, item);
                        model.retain(|old| key.is_none() || old.1 != key);
                        model.push((0, key, item));
                    }
                    3 => {
                        queue.remove(number);
                        model.retain(|old| old.1 != Some(number));
                    }
                    _ => {
                        let mut sent = Vec::new();
                        queue.fill(u32::MAX, 3, |item| (sent.len() < number as usize / 4).then(|| sent.push(*item)).is_some());
                        let first: Vec<_> = model.drain(..model.len().min(number as usize / 4)).collect();
                        prop_assert_eq!(sent, first.iter().map(|old| old.2).collect::<Vec<_>>());
                        model.extend(first.into_iter().filter(|old| old.0 < 2).map(|old| (old.0 + 1, old.1, old.2)));
                    }
                }
                model.sort_by_key(|old| old.0);
                prop_assert_eq!(queue.len(), model.len());
            }
        }
    }
}
