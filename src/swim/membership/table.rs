//! The live members other than this node.

use rand::RngExt;
use rand::seq::index;

use super::entry::TableEntry;
use super::ring::{Direction, Nearest, RingPlace};
use super::shuffled_set::ShuffledSet;
use super::zones::Zones;
use crate::delegate::Channel;
use crate::member::{Record, Versions};
use crate::swim::io::{NameHasher, Rng};
use crate::wire::Digest;

/// The most entries that are looked at for members of one zone.
const MAX_LOOKS: usize = 128;

/// Which members can read a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Audience {
    Everyone,
    /// Only those that run swimlist.
    Swimlist,
}

impl Audience {
    pub(crate) fn of(channel: Channel) -> Audience {
        if channel == Channel::SHARED { Audience::Everyone } else { Audience::Swimlist }
    }
}

/// Swimlist members and others are in separate sets, so that picking a swimlist member is cheap
/// even where they are few among many Go nodes. A name is in at most one of the two, and `digest`
/// and `watchers` always cover both.
#[derive(Debug)]
pub(crate) struct Table {
    swimlist: ShuffledSet,
    others: ShuffledSet,
    /// How many of `swimlist` take part in the broadcast tree.
    in_tree: usize,
    /// How many of `swimlist` have a generation, known to us or not.
    with_generation: usize,
    changes: u64,
    arrivals: u64,
    digest: Digest,
    generations: Digest,
    watchers: Nearest,
    zones: Zones,
}

impl Table {
    pub(super) fn new(hasher: NameHasher, own_place: RingPlace, own_zone: &str) -> Table {
        Table {
            swimlist: ShuffledSet::new(hasher),
            others: ShuffledSet::new(hasher),
            in_tree: 0,
            with_generation: 0,
            changes: 0,
            arrivals: 0,
            generations: Digest::default(),
            digest: Digest::default(),
            watchers: Nearest::new(own_place, Direction::Forward),
            zones: Zones::new(own_zone),
        }
    }

    pub(crate) fn len(&self, audience: Audience) -> usize {
        let others = if audience == Audience::Everyone { self.others.entries().len() } else { 0 };
        self.swimlist.entries().len() + others
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len(Audience::Everyone) == 0
    }

    /// How many members take part in the broadcast tree.
    pub(crate) fn tree_len(&self) -> usize {
        self.in_tree
    }

    /// Whether any swimlist member is known only to have extension version 1, which lacks the tree.
    pub(crate) fn has_version_1(&self) -> bool {
        self.in_tree < self.len(Audience::Swimlist)
    }

    /// The lowest extension version of any swimlist member, and at most this build's.
    pub(crate) fn oldest_extension_version(&self) -> u8 {
        match (self.has_version_1(), self.digests_generations()) {
            (true, _) => Versions::FIRST_EXTENSION,
            (false, false) => Versions::FIRST_WITH_GENERATIONS - 1,
            (false, true) => Versions::EXTENSION,
        }
    }

    /// How many times an entry has been added, replaced or removed.
    pub(crate) fn changes(&self) -> u64 {
        self.changes
    }

    /// How many times a member has been added.
    pub(crate) fn arrivals(&self) -> u64 {
        self.arrivals
    }

    /// A hash of all entries. It is kept up incrementally, so it is cheap to put in each ping.
    pub(crate) fn digest(&self) -> Digest {
        Digest(self.digest.0 ^ if self.digests_generations() { self.generations.0 } else { 0 })
    }

    /// Whether digests cover the generations. They cannot while a member that compares digests is
    /// too old to know them.
    pub(crate) fn digests_generations(&self) -> bool {
        self.with_generation == self.len(Audience::Swimlist)
    }

    /// Whether every member runs swimlist, with extension version 3 or later.
    pub(crate) fn is_all_version_3(&self) -> bool {
        self.with_generation == self.len(Audience::Everyone)
    }

    pub(crate) fn zones(&self) -> &Zones {
        &self.zones
    }

    pub(crate) fn get(&self, name: &str) -> Option<&TableEntry> {
        self.swimlist.get(name.as_bytes()).or_else(|| self.others.get(name.as_bytes()))
    }

    /// The member, unless it has since moved or restarted.
    pub(crate) fn get_if_same_process(&self, record: &Record) -> Option<&TableEntry> {
        self.get(record.name()).filter(|entry| entry.record.is_same_process(record))
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &TableEntry> {
        self.swimlist.entries().iter().chain(self.others.entries())
    }

    /// The members that should watch this node: those that follow it on the ring.
    pub(crate) fn watchers(&self) -> impl Iterator<Item = &Record> {
        self.watchers.iter()
    }

    /// The members that should watch `member` or be watched by it. This scans the table.
    pub(crate) fn ring_neighbours(&self, member: &Record) -> Vec<Record> {
        let mut neighbours: Vec<Record> = Vec::new();
        for direction in [Direction::Forward, Direction::Backward] {
            let mut nearest = Nearest::new(RingPlace::of(member.name_bytes()), direction);
            let records = self.swimlist.entries().iter().map(|entry| &entry.record);
            nearest.refill(records.filter(|record| record.name_bytes() != member.name_bytes()));
            // In a small cluster, one member can be near in both directions.
            neighbours.retain(|known| !nearest.contains(known.name_bytes()));
            neighbours.extend(nearest.iter().cloned());
        }
        neighbours
    }

    /// Adds a member, or replaces the one with its name and returns that one.
    pub(super) fn put(&mut self, entry: TableEntry) -> Option<TableEntry> {
        self.tally(&entry, 1);
        self.changes += 1;
        self.watchers.offer(&entry.record);
        let can_watch = entry.record.versions().can_watch();
        let (set, other_set) = match entry.record.is_extended() {
            true => (&mut self.swimlist, &mut self.others),
            false => (&mut self.others, &mut self.swimlist),
        };
        let old = match set.get_mut(entry.record.name_bytes()) {
            Some(present) => std::mem::replace(present, entry),
            None => {
                let old = other_set.remove(entry.record.name_bytes());
                set.insert(entry);
                self.arrivals += u64::from(old.is_none());
                old?
            }
        };
        self.tally(&old, -1);
        if !can_watch {
            self.replace_watcher(&old.record);
        }
        Some(old)
    }

    pub(super) fn remove(&mut self, name: &str) -> Option<TableEntry> {
        let name = name.as_bytes();
        let old = self.swimlist.remove(name).or_else(|| self.others.remove(name))?;
        self.changes += 1;
        self.tally(&old, -1);
        self.replace_watcher(&old.record);
        Some(old)
    }

    /// Adds an entry to the digests and counts, or with a `sign` of -1 takes it out of them.
    fn tally(&mut self, TableEntry { record, incarnation, .. }: &TableEntry, sign: isize) {
        self.digest.toggle(record, *incarnation);
        self.generations.toggle_generation(record);
        self.zones.tally(record, sign);
        let step =
            |count: usize, applies: bool| count.wrapping_add_signed(sign * isize::from(applies));
        self.in_tree = step(self.in_tree, record.versions().has_tree());
        self.with_generation = step(self.with_generation, record.versions().supports_generations());
    }

    /// Scans the table only if `gone` was a watcher, so the average cost is constant.
    fn replace_watcher(&mut self, gone: &Record) {
        if self.watchers.contains(gone.name_bytes()) {
            self.watchers.refill(self.swimlist.entries().iter().map(|entry| &entry.record));
        }
    }

    /// The next member of a shuffled round robin, which bounds how long anyone goes unprobed.
    pub(super) fn next_to_probe(&mut self, rng: &mut Rng) -> Option<&TableEntry> {
        if self.is_empty() {
            return None;
        }
        if self.swimlist.unvisited() + self.others.unvisited() == 0 {
            self.swimlist.restart_walk();
            self.others.restart_walk();
        }
        let (ours, theirs) = (self.swimlist.unvisited(), self.others.unvisited());
        let pick_ours = rng.random_range(0..ours + theirs) < ours;
        Some(if pick_ours { self.swimlist.visit(rng) } else { self.others.visit(rng) })
    }

    /// One random member that is not suspected.
    pub(crate) fn pick_unsuspected(&self, rng: &mut Rng, audience: Audience) -> Option<Record> {
        self.sample(rng, audience, 1, |entry| !entry.suspect).pop().map(|entry| entry.record)
    }

    /// Up to `count` distinct members that pass `wanted`, in random order. It looks at a bounded
    /// number, so in a large table where few pass, it may find fewer than there are.
    pub(crate) fn sample(
        &self,
        rng: &mut Rng,
        audience: Audience,
        count: usize,
        wanted: impl Fn(&TableEntry) -> bool,
    ) -> Vec<TableEntry> {
        self.search(rng, audience, (count, count.saturating_mul(2).saturating_add(8)), wanted)
    }

    /// Like [`sample`](Self::sample), but of the swimlist members in `zone`, if it finds any there.
    pub(crate) fn sample_near(
        &self,
        rng: &mut Rng,
        zone: &str,
        count: usize,
        wanted: impl Fn(&TableEntry) -> bool,
    ) -> Vec<TableEntry> {
        if self.zones.count() == 0 {
            return self.sample(rng, Audience::Swimlist, count, wanted);
        }
        let looks: usize = 4 * count * self.zones.count();
        let is_near = |entry: &TableEntry| entry.record.zone() == zone && wanted(entry);
        let near: Vec<TableEntry> =
            self.search(rng, Audience::Swimlist, (count, looks.min(MAX_LOOKS)), is_near);
        if near.is_empty() { self.sample(rng, Audience::Swimlist, count, wanted) } else { near }
    }

    fn search(
        &self,
        rng: &mut Rng,
        audience: Audience,
        (count, looks): (usize, usize),
        wanted: impl Fn(&TableEntry) -> bool,
    ) -> Vec<TableEntry> {
        let len = self.len(audience);
        let ours = self.swimlist.entries();
        index::sample(rng, len, len.min(looks))
            .into_iter()
            .map(|at| ours.get(at).unwrap_or_else(|| &self.others.entries()[at - ours.len()]))
            .filter(|entry| wanted(entry))
            .take(count)
            .cloned()
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, BTreeSet};

    use proptest::prelude::*;
    use rand::SeedableRng;

    use super::{
        Audience, Digest, Direction, NameHasher, Record, RingPlace, Rng, Table, TableEntry,
    };
    use crate::member::Incarnation;
    use crate::testing::seeded;

    fn entry(id: u8, extension: u8) -> TableEntry {
        let record = Record::bare(&id.to_string(), ([127, 0, 0, id], 1).into());
        TableEntry::alive(record.with_extension(extension), Incarnation::FIRST)
    }

    #[test]
    fn a_walk_visits_everyone_once_despite_churn() {
        let (mut table, mut rng) =
            (Table::new(NameHasher(1), RingPlace::of(b"own"), ""), Rng::seed_from_u64(1));
        (0..40).for_each(|id| drop(table.put(entry(id, id % 2))));
        let mut next =
            |table: &mut Table| table.next_to_probe(&mut rng).unwrap().record.name().to_owned();
        let mut visited: Vec<String> = (0..20).map(|_| next(&mut table)).collect();
        table.remove(&visited[3]).unwrap();
        table.put(entry(40, 1));
        visited.extend((0..21).map(|_| next(&mut table)));
        assert_eq!(visited.iter().collect::<BTreeSet<_>>().len(), 41);
    }

    proptest! {
        #![proptest_config(seeded(200))]

        #[test]
        fn table_digest_and_watchers_match_a_plain_map(steps in prop::collection::vec((0..5u8, 0..60u8), 0..400)) {
            let (mut table, mut rng) = (Table::new(NameHasher(7), RingPlace::of(b"own"), ""), Rng::seed_from_u64(7));
            let mut model = BTreeMap::new();
            for (action, id) in steps {
                match action {
                    0..=2 => {
                        let old = table.put(entry(id, action)).map(|old| old.record);
                        prop_assert_eq!(old, model.insert(id, entry(id, action).record));
                    }
                    3 => prop_assert_eq!(table.remove(&id.to_string()).map(|old| old.record), model.remove(&id)),
                    _ => prop_assert_eq!(table.next_to_probe(&mut rng).is_some(), !model.is_empty()),
                }
            }
            let mut digest = Digest::default();
            for record in model.values() {
                digest.toggle(record, Incarnation::FIRST);
                prop_assert_eq!(&table.get(record.name()).unwrap().record, record);
            }
            prop_assert_eq!((table.len(Audience::Everyone), table.digest()), (model.len(), digest));
            let mut ring: Vec<_> = model.values().filter(|it| it.versions().can_watch()).collect();
            prop_assert_eq!(table.tree_len(), ring.len());
            ring.sort_by_key(|record| RingPlace::of(b"own").distance(Direction::Forward, record));
            ring.truncate(4);
            prop_assert_eq!(table.watchers().collect::<Vec<_>>(), ring);
        }
    }
}
