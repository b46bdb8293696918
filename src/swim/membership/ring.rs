//! The *ring* orders the members that have crash detection, in the same way on every node. A
//! member's *watchers*, which detect its crash, are the ones that follow it there.
//!
//! A member's place is a fixed hash of its name, so its neighbours are unlikely to share its rack.

use twox_hash::XxHash3_64;

use crate::member::Record;

/// How many members watch each one. When a tenth of the cluster crashes together, one victim in
/// 10,000 loses all of them.
pub(crate) const WATCHERS: usize = 4;

#[derive(Clone, Copy, Debug)]
pub(crate) struct RingPlace(u64);

#[derive(Clone, Copy, Debug)]
pub(crate) enum Direction {
    /// Toward the members that watch this place.
    Forward,
    /// Toward the members that it watches.
    Backward,
}

impl RingPlace {
    pub(crate) fn of(name: &[u8]) -> RingPlace {
        RingPlace(XxHash3_64::oneshot(name))
    }

    pub(crate) fn distance(self, direction: Direction, to: &Record) -> u64 {
        let RingPlace(other) = RingPlace::of(to.name_bytes());
        match direction {
            Direction::Forward => other.wrapping_sub(self.0),
            Direction::Backward => self.0.wrapping_sub(other),
        }
    }
}

/// Keeps the [`WATCHERS`] nearest of the offered members, from one place in one direction.
#[derive(Debug)]
pub(super) struct Nearest {
    place: RingPlace,
    direction: Direction,
    /// With their distances, the nearest first.
    found: Vec<(u64, Record)>,
}

impl Nearest {
    pub(super) fn new(place: RingPlace, direction: Direction) -> Nearest {
        Nearest { place, direction, found: Vec::new() }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Record> {
        self.found.iter().map(|(_, record)| record)
    }

    pub(super) fn contains(&self, name: &[u8]) -> bool {
        self.iter().any(|record| record.name_bytes() == name)
    }

    /// Adds a member if it is among the nearest, and replaces any older record of it.
    pub(super) fn offer(&mut self, record: &Record) {
        if !record.versions().can_watch() {
            return;
        }
        let distance = self.place.distance(self.direction, record);
        match self.found.binary_search_by_key(&distance, |(distance, _)| *distance) {
            Ok(at) => self.found[at].1 = record.clone(),
            Err(at) if at < WATCHERS => {
                self.found.truncate(WATCHERS - 1);
                self.found.insert(at, (distance, record.clone()));
            }
            Err(_) => {}
        }
    }

    /// Clears the set, and offers each of these members.
    pub(super) fn refill<'a>(&mut self, records: impl Iterator<Item = &'a Record>) {
        self.found.clear();
        records.for_each(|record| self.offer(record));
    }
}
