//! A dense set of members: lookup by name, random picks and a shuffled walk, all in constant time.

use hashbrown::HashTable;
use rand::RngExt;
use twox_hash::XxHash3_64;

use super::Rng;
use crate::member::{Incarnation, Member, MemberState, Record};

/// One live member. Kept small: a node holds one for every other node.
#[derive(Clone, Debug)]
pub(super) struct Slot {
    pub(super) record: Record,
    pub(super) incarnation: Incarnation,
    pub(super) suspect: bool,
    /// Its host refused TCP while it answered UDP, so a refusal says nothing about its process.
    pub(super) rejects_tcp: bool,
}

impl Slot {
    pub(super) fn alive(record: Record, incarnation: Incarnation) -> Slot {
        Slot { record, incarnation, suspect: false, rejects_tcp: false }
    }

    pub(super) fn state(&self) -> MemberState {
        if self.suspect { MemberState::Suspect } else { MemberState::Alive }
    }

    pub(super) fn member(&self) -> Member {
        Member::new(self.record.clone(), self.incarnation, self.state())
    }
}

/// Hashes names under a seed of this node's, so that no peer can choose names that collide.
#[derive(Clone, Copy, Debug)]
pub(super) struct Hasher(pub(super) u64);

impl Hasher {
    pub(super) fn hash(self, bytes: &[u8]) -> u64 {
        XxHash3_64::oneshot_with_seed(self.0, bytes)
    }
}

#[derive(Debug)]
pub(super) struct Roster {
    /// Those before `visited` have had their turn in the present walk.
    slots: Vec<Slot>,
    visited: usize,
    /// Positions in `slots`, by name.
    index: HashTable<u32>,
    hasher: Hasher,
}

impl Roster {
    pub(super) fn new(hasher: Hasher) -> Roster {
        Roster { slots: Vec::new(), visited: 0, index: HashTable::new(), hasher }
    }

    pub(super) fn slots(&self) -> &[Slot] {
        &self.slots
    }

    pub(super) fn get(&self, name: &[u8]) -> Option<&Slot> {
        self.position(name).map(|position| &self.slots[position])
    }

    /// The caller must not change the name.
    pub(super) fn get_mut(&mut self, name: &[u8]) -> Option<&mut Slot> {
        self.position(name).map(|position| &mut self.slots[position])
    }

    fn position(&self, name: &[u8]) -> Option<usize> {
        if self.slots.is_empty() {
            return None;
        }
        let is_it = |position: &u32| self.slots[*position as usize].record.name_bytes() == name;
        self.index.find(self.hasher.hash(name), is_it).map(|position| *position as usize)
    }

    /// Adds a member whose name is not yet here. It gets its turn in the present walk.
    pub(super) fn insert(&mut self, slot: Slot) {
        if self.slots.len() == self.slots.capacity() {
            // Doubling would leave up to half of the table unused.
            self.slots.reserve_exact(4 + self.slots.len() / 8);
        }
        let position = self.slots.len() as u32;
        self.slots.push(slot);
        let hash_at = hash_at(&self.slots, self.hasher);
        self.index.insert_unique(hash_at(&position), position, hash_at);
    }

    pub(super) fn remove(&mut self, name: &[u8]) -> Option<Slot> {
        let mut position = self.position(name)?;
        if position < self.visited {
            self.visited -= 1;
            self.swap(position, self.visited);
            position = self.visited;
        }
        let last = self.slots.len() - 1;
        self.swap(position, last);
        let entry = self.index.find_entry(self.hasher.hash(name), |at| *at as usize == last);
        entry.expect("every slot is indexed").remove();
        let slot = self.slots.pop();
        if self.slots.len() < self.slots.capacity() / 4 {
            self.slots.shrink_to(2 * self.slots.len());
            self.index.shrink_to(2 * self.slots.len(), hash_at(&self.slots, self.hasher));
        }
        slot
    }

    /// How many members have yet to get their turn.
    pub(super) fn unvisited(&self) -> usize {
        self.slots.len() - self.visited
    }

    pub(super) fn restart_walk(&mut self) {
        self.visited = 0;
    }

    /// One step of a Fisher-Yates shuffle, so no tick pays for shuffling the whole list.
    /// Someone must be [unvisited](Self::unvisited).
    pub(super) fn visit(&mut self, rng: &mut Rng) -> &Slot {
        self.swap(self.visited, rng.random_range(self.visited..self.slots.len()));
        self.visited += 1;
        &self.slots[self.visited - 1]
    }

    fn swap(&mut self, a: usize, b: usize) {
        if a == b {
            return;
        }
        let (a, b) = (a as u32, b as u32);
        let hashes = [&a, &b].map(hash_at(&self.slots, self.hasher));
        for entry in self.index.get_disjoint_mut(hashes, |which, at| *at == [a, b][which]) {
            let entry = entry.expect("every slot is indexed");
            *entry = if *entry == a { b } else { a };
        }
        self.slots.swap(a as usize, b as usize);
    }
}

fn hash_at(slots: &[Slot], hasher: Hasher) -> impl Fn(&u32) -> u64 + Copy {
    move |position| hasher.hash(slots[*position as usize].record.name_bytes())
}
