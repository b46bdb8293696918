//! The live members other than this node.

use rand::RngExt;
use rand::seq::index;

use super::Rng;
use super::roster::{Hasher, Roster, Slot};
use crate::member::Record;
use crate::wire::Digest;

/// Who can take something.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Audience {
    Everyone,
    Swimlist,
}

/// Two rosters, so that picking a swimlist member is cheap even where they are few among many.
#[derive(Debug)]
pub(super) struct Table {
    swimlist: Roster,
    others: Roster,
    digest: Digest,
}

impl Table {
    pub(super) fn new(hasher: Hasher) -> Table {
        Table {
            swimlist: Roster::new(hasher),
            others: Roster::new(hasher),
            digest: Digest::default(),
        }
    }

    pub(super) fn len(&self, audience: Audience) -> usize {
        let others = if audience == Audience::Everyone { self.others.slots().len() } else { 0 };
        self.swimlist.slots().len() + others
    }

    pub(super) fn is_empty(&self) -> bool {
        self.len(Audience::Everyone) == 0
    }

    /// Kept up to date on every change, so it costs nothing to put in each ping.
    pub(super) fn digest(&self) -> Digest {
        self.digest
    }

    pub(super) fn get(&self, name: &str) -> Option<&Slot> {
        self.swimlist.get(name.as_bytes()).or_else(|| self.others.get(name.as_bytes()))
    }

    /// The member, if it is still at the address in `record`.
    pub(super) fn at(&self, record: &Record) -> Option<&Slot> {
        self.get(record.name()).filter(|slot| slot.record.addr() == record.addr())
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Slot> {
        self.swimlist.slots().iter().chain(self.others.slots())
    }

    /// Adds a member, or replaces the one with its name. Returns that one.
    pub(super) fn put(&mut self, slot: Slot) -> Option<Slot> {
        self.digest.toggle(&slot.record, slot.incarnation);
        let (home, away) = match slot.record.is_extended() {
            true => (&mut self.swimlist, &mut self.others),
            false => (&mut self.others, &mut self.swimlist),
        };
        let old = match home.get_mut(slot.record.name_bytes()) {
            Some(present) => std::mem::replace(present, slot),
            None => {
                let old = away.remove(slot.record.name_bytes());
                home.insert(slot);
                old?
            }
        };
        self.digest.toggle(&old.record, old.incarnation);
        Some(old)
    }

    pub(super) fn remove(&mut self, name: &str) -> Option<Slot> {
        let name = name.as_bytes();
        let old = self.swimlist.remove(name).or_else(|| self.others.remove(name))?;
        self.digest.toggle(&old.record, old.incarnation);
        Some(old)
    }

    /// The next member of a shuffled round robin, which bounds how long anyone goes unprobed.
    pub(super) fn next_to_probe(&mut self, rng: &mut Rng) -> Option<&Slot> {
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

    /// Up to `count` distinct members that pass `wanted`, in random order. It looks at a bounded
    /// number, so in a large table where few pass, it may find fewer than there are.
    pub(super) fn sample(
        &self,
        rng: &mut Rng,
        audience: Audience,
        count: usize,
        wanted: impl Fn(&Slot) -> bool,
    ) -> Vec<Slot> {
        let len = self.len(audience);
        let ours = self.swimlist.slots();
        index::sample(rng, len, len.min(count.saturating_mul(2).saturating_add(8)))
            .into_iter()
            .map(|at| ours.get(at).unwrap_or_else(|| &self.others.slots()[at - ours.len()]))
            .filter(|slot| wanted(slot))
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

    use super::{Audience, Digest, Hasher, Record, Rng, Slot, Table};
    use crate::member::Incarnation;
    use crate::testing::seeded;

    fn slot(id: u8, extension: u8) -> Slot {
        let record = Record::bare(&id.to_string(), ([127, 0, 0, id], 1).into());
        Slot::alive(record.with_extension(extension), Incarnation::FIRST)
    }

    #[test]
    fn a_walk_visits_everyone_once_despite_churn() {
        let (mut table, mut rng) = (Table::new(Hasher(1)), Rng::seed_from_u64(1));
        (0..40).for_each(|id| drop(table.put(slot(id, id % 2))));
        let mut next =
            |table: &mut Table| table.next_to_probe(&mut rng).unwrap().record.name().to_owned();
        let mut visited: Vec<String> = (0..20).map(|_| next(&mut table)).collect();
        table.remove(&visited[3]).unwrap();
        table.put(slot(40, 1));
        visited.extend((0..21).map(|_| next(&mut table)));
        assert_eq!(visited.iter().collect::<BTreeSet<_>>().len(), 41);
    }

    proptest! {
        #![proptest_config(seeded(200))]

        #[test]
        fn table_and_digest_match_a_plain_map(steps in prop::collection::vec((0..4u8, 0..60u8), 0..400)) {
            let (mut table, mut rng) = (Table::new(Hasher(7)), Rng::seed_from_u64(7));
            let mut model = BTreeMap::new();
            for (action, id) in steps {
                match action {
                    0 | 1 => {
                        let old = table.put(slot(id, action)).map(|old| old.record);
                        prop_assert_eq!(old, model.insert(id, slot(id, action).record));
                    }
                    2 => prop_assert_eq!(table.remove(&id.to_string()).map(|old| old.record), model.remove(&id)),
                    _ => prop_assert_eq!(table.next_to_probe(&mut rng).is_some(), !model.is_empty()),
                }
            }
            let mut digest = Digest::default();
            for record in model.values() {
                digest.toggle(record, Incarnation::FIRST);
                prop_assert_eq!(&table.get(record.name()).unwrap().record, record);
            }
            prop_assert_eq!((table.len(Audience::Everyone), table.digest()), (model.len(), digest));
        }
    }
}
