//! Messages waiting to be gossiped: least-sent first, each a limited number of times.
//!
//! Every transmission moves a message, so the order is kept as one linked list for each number of
//! transmissions. All operations take constant time, however long the queue is.

use hashbrown::HashTable;
use smallvec::SmallVec;

/// How many messages that do not fit to pass over in search of one that does.
const MAX_MISSES: usize = 4;

/// A queue that has drained gives its memory back, if it had room for more than this.
const KEPT_CAPACITY: usize = 16;

/// A place in `Queue::entries`.
type Place = u32;

#[derive(Debug)]
pub(super) struct Queue<T> {
    entries: Vec<Entry<T>>,
    /// The ends of each list, by number of transmissions.
    lists: Vec<Links>,
    /// Keys are hashes already, so each is its own.
    places: HashTable<(u64, Place)>,
}

#[derive(Debug)]
struct Entry<T> {
    item: T,
    key: Option<u64>,
    transmits: u32,
    links: Links,
}

/// An entry's neighbours. For a list, its first entry is `next` and its last `previous`.
#[derive(Clone, Copy, Debug, Default)]
struct Links {
    previous: Option<Place>,
    next: Option<Place>,
}

#[derive(Clone, Copy, Debug)]
enum End {
    Front,
    Back,
}

impl<T> Default for Queue<T> {
    fn default() -> Self {
        Queue { entries: Vec::new(), lists: Vec::new(), places: HashTable::new() }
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
        self.place_of(key).is_some()
    }

    /// Adds an item behind the others that are unsent, in place of the one with the same key.
    pub(super) fn push(&mut self, key: Option<u64>, item: T) {
        let place = self.store(key, item);
        self.insert_at(End::Back, place);
    }

    /// Like [`push`](Self::push), but ahead of every other item.
    pub(super) fn push_first(&mut self, key: u64, item: T) {
        let place = self.store(Some(key), item);
        self.insert_at(End::Front, place);
    }

    /// Finds an item a place, which is in no list yet.
    fn store(&mut self, key: Option<u64>, item: T) -> Place {
        let entry = Entry { item, key, transmits: 0, links: Links::default() };
        if let Some(place) = key.and_then(|key| self.place_of(key)) {
            self.unlink(place);
            self.entries[place as usize] = entry;
            return place;
        }
        let place = self.entries.len() as Place;
        self.entries.push(entry);
        if let Some(key) = key {
            self.places.insert_unique(key, (key, place), |(key, _)| *key);
        }
        place
    }

    pub(super) fn remove(&mut self, key: u64) {
        if let Some(place) = self.place_of(key) {
            self.discard(place);
        }
    }

    /// Drops the item that has been sent most.
    pub(super) fn drop_most_sent(&mut self) {
        if let Some(place) = self.lists.iter().rev().find_map(|list| list.next) {
            self.discard(place);
        }
    }

    /// Offers `put` the items sent fewer than `below` times, least-sent first. Each that it takes
    /// has been sent once more, and leaves the queue when that makes `limit`.
    pub(super) fn fill(&mut self, below: u32, limit: u32, mut put: impl FnMut(&T) -> bool) {
        let (mut taken, mut misses) = (SmallVec::<[Place; 32]>::new(), 0);
        let entry = |place: Place| &self.entries[place as usize];
        let walk =
            |list: &Links| std::iter::successors(list.next, |place| entry(*place).links.next);
        for place in self.lists.iter().take(below as usize).flat_map(walk) {
            if put(&entry(place).item) {
                taken.push(place)
            } else {
                misses += 1
            }
            if misses == MAX_MISSES {
                break;
            }
        }
        for place in &taken {
            self.unlink(*place);
            self.entries[*place as usize].transmits += 1;
            self.insert_at(End::Back, *place);
        }
        // Highest first, since discarding moves the last entry.
        taken.retain(|place| self.entries[*place as usize].transmits >= limit);
        taken.sort_unstable();
        taken.into_iter().rev().for_each(|place| self.discard(place));
    }

    fn place_of(&self, key: u64) -> Option<Place> {
        self.places.find(key, |(other, _)| *other == key).map(|(_, place)| *place)
    }

    /// The links of an entry or, for `None`, the ends of the list.
    fn links(&mut self, transmits: u32, place: Option<Place>) -> &mut Links {
        match place {
            Some(place) => &mut self.entries[place as usize].links,
            None => &mut self.lists[transmits as usize],
        }
    }

    fn unlink(&mut self, place: Place) {
        let Entry { transmits, links: Links { previous, next }, .. } = self.entries[place as usize];
        self.links(transmits, previous).next = next;
        self.links(transmits, next).previous = previous;
    }

    /// Makes the neighbours that an entry names point at it.
    fn link(&mut self, place: Place) {
        let Entry { transmits, links: Links { previous, next }, .. } = self.entries[place as usize];
        self.links(transmits, previous).next = Some(place);
        self.links(transmits, next).previous = Some(place);
    }

    fn insert_at(&mut self, end: End, place: Place) {
        let entry = &mut self.entries[place as usize];
        let list = entry.transmits as usize;
        self.lists.resize(self.lists.len().max(list + 1), Links::default());
        entry.links = match end {
            End::Front => Links { previous: None, next: self.lists[list].next },
            End::Back => Links { previous: self.lists[list].previous, next: None },
        };
        self.link(place);
    }

    fn discard(&mut self, place: Place) {
        self.unlink(place);
        let gone = self.entries.swap_remove(place as usize);
        if let Some(Ok(found)) =
            gone.key.map(|key| self.places.find_entry(key, |(other, _)| *other == key))
        {
            found.remove();
        }
        if let Some(moved) = self.entries.get(place as usize) {
            if let Some(found) =
                moved.key.and_then(|key| self.places.find_mut(key, |(other, _)| *other == key))
            {
                found.1 = place;
            }
            self.link(place);
        }
        if self.is_empty() && self.entries.capacity() > KEPT_CAPACITY {
            *self = Queue::default();
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::Queue;
    use crate::testing::seeded;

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

    proptest! {
        #![proptest_config(seeded(300))]

        #[test]
        fn the_queue_matches_a_sorted_list(steps in prop::collection::vec((0..6u8, 0..30u64), 0..300)) {
            let mut queue = Queue::default();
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
