//! A dense set of members: lookup by name, random picks and a shuffled walk, all in constant time.

use hashbrown::HashTable;
use rand::RngExt;

use super::entry::TableEntry;
use crate::swim::io::{NameHasher, Rng};

/// SWIM probes its members in a shuffled round robin. This set keeps that order in place.
#[derive(Debug)]
pub(super) struct ShuffledSet {
    /// The first `visited` entries have been probed in the current walk (one round-robin pass).
    entries: Vec<TableEntry>,
    visited: usize,
    /// Positions in `entries`, by name.
    index: HashTable<u32>,
    hasher: NameHasher,
}

impl ShuffledSet {
    pub(super) fn new(hasher: NameHasher) -> ShuffledSet {
        ShuffledSet { entries: Vec::new(), visited: 0, index: HashTable::new(), hasher }
    }

    pub(super) fn entries(&self) -> &[TableEntry] {
        &self.entries
    }

    pub(super) fn get(&self, name: &[u8]) -> Option<&TableEntry> {
        self.position(name).map(|position| &self.entries[position])
    }

    /// The caller must not change the name.
    pub(super) fn get_mut(&mut self, name: &[u8]) -> Option<&mut TableEntry> {
        self.position(name).map(|position| &mut self.entries[position])
    }

    fn position(&self, name: &[u8]) -> Option<usize> {
        if self.entries.is_empty() {
            return None;
        }
        let is_it = |position: &u32| self.entries[*position as usize].record.name_bytes() == name;
        self.index.find(self.hasher.hash(name), is_it).map(|position| *position as usize)
    }

    /// Adds a member whose name is not in the set yet. It is visited in the current walk.
    pub(super) fn insert(&mut self, entry: TableEntry) {
        if self.entries.len() == self.entries.capacity() {
            // Doubling would leave up to half of the table unused.
            self.entries.reserve_exact(4 + self.entries.len() / 8);
        }
        let position = self.entries.len() as u32;
        self.entries.push(entry);
        let hash_at = hash_at(&self.entries, self.hasher);
        self.index.insert_unique(hash_at(&position), position, hash_at);
    }

    pub(super) fn remove(&mut self, name: &[u8]) -> Option<TableEntry> {
        let mut position = self.position(name)?;
        if position < self.visited {
            self.visited -= 1;
            self.swap(position, self.visited);
            position = self.visited;
        }
        let last = self.entries.len() - 1;
        self.swap(position, last);
        let indexed = self.index.find_entry(self.hasher.hash(name), |at| *at as usize == last);
        indexed.expect("every entry is indexed").remove();
        let entry = self.entries.pop();
        if self.entries.len() < self.entries.capacity() / 4 {
            self.entries.shrink_to(2 * self.entries.len());
            self.index.shrink_to(2 * self.entries.len(), hash_at(&self.entries, self.hasher));
        }
        entry
    }

    pub(super) fn unvisited(&self) -> usize {
        self.entries.len() - self.visited
    }

    pub(super) fn restart_walk(&mut self) {
        self.visited = 0;
    }

    /// One step of a Fisher-Yates shuffle, so no tick pays for shuffling the whole list.
    /// At least one member must be [unvisited](Self::unvisited).
    pub(super) fn visit(&mut self, rng: &mut Rng) -> &TableEntry {
        self.swap(self.visited, rng.random_range(self.visited..self.entries.len()));
        self.visited += 1;
        &self.entries[self.visited - 1]
    }

    fn swap(&mut self, a: usize, b: usize) {
        if a == b {
            return;
        }
        let (a, b) = (a as u32, b as u32);
        let hashes = [&a, &b].map(hash_at(&self.entries, self.hasher));
        for position in self.index.get_disjoint_mut(hashes, |which, at| *at == [a, b][which]) {
            let position = position.expect("every entry is indexed");
            *position = if *position == a { b } else { a };
        }
        self.entries.swap(a as usize, b as usize);
    }
}

fn hash_at(entries: &[TableEntry], hasher: NameHasher) -> impl Fn(&u32) -> u64 + Copy {
    move |position| hasher.hash(entries[*position as usize].record.name_bytes())
}
