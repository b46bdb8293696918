//! Chooses the members to which a node forwards a message, so that each gets one copy.
//!
//! Members are ordered on a ring by *tag*, a hash of the name. A node is responsible for a
//! *segment* of the ring, from itself to a `last` tag, and the origin for all of it. It splits its
//! segment into equal parts, and delegates each to the part's first member. So no tree is stored,
//! each origin's differs, and nodes whose member lists differ still never send to the same member.

use std::time::Duration;

use smallvec::SmallVec;

use crate::member::{Member, Record};
use crate::swim::io::{Env, Route};
use crate::swim::membership::{Membership, Table};
use crate::time::Time;
use crate::wire::NameTag;

/// A member, and the last tag of the segment that it is responsible for.
pub(super) type Branch = (Route, NameTag);

/// A ring that has not been used for this long is freed.
const RING_LIFETIME: Duration = Duration::from_secs(60);

/// A ring is no longer updated after this many changes without a use, since each shifts half of it.
const MAX_UNUSED_CHANGES: u32 = 256;

#[derive(Debug)]
pub(super) struct Branches {
    own: NameTag,
    /// A cache of the ring, built on demand since most nodes are leaves.
    ring: Option<Ring>,
}

#[derive(Debug)]
struct Ring {
    /// The tree members, sorted by their nonzero distance from this node. If tags collide, only one
    /// of those members is listed, and the others get each batch by repair.
    members: Vec<(u32, Record)>,
    /// The member table's change counter when this ring last matched the table.
    changes: u64,
    last_used: Time,
    unused_changes: u32,
}

fn distance(own: NameTag, member: &Record) -> u32 {
    NameTag::of(member.name_bytes()).0.wrapping_sub(own.0)
}

impl Ring {
    fn new(own: NameTag, table: &Table) -> Ring {
        let records = table.iter().map(|entry| &entry.record).filter(|it| it.versions().has_tree());
        let mut members: Vec<(u32, Record)> =
            records.map(|it| (distance(own, it), it.clone())).collect();
        members.retain(|(distance, _)| *distance > 0);
        members.sort_unstable_by_key(|(distance, _)| *distance);
        members.dedup_by_key(|(distance, _)| *distance);
        Ring { members, changes: table.changes(), last_used: Time::ZERO, unused_changes: 0 }
    }
}

impl Branches {
    pub(super) fn new(env: &Env) -> Branches {
        Branches { own: NameTag::of(env.name().as_bytes()), ring: None }
    }

    /// The last tag of the segment that covers the whole ring.
    pub(super) fn whole_ring(&self) -> NameTag {
        NameTag(self.own.0.wrapping_sub(1))
    }

    pub(super) fn is_leaf(&self, last: NameTag) -> bool {
        last == self.own
    }

    /// Splits the segment from this node up to `last` into at most `fanout` parts.
    pub(super) fn split(
        &mut self,
        env: &Env,
        members: &Membership,
        last: NameTag,
        fanout: usize,
    ) -> SmallVec<[Branch; 16]> {
        let mut branches = SmallVec::new();
        if self.is_leaf(last) {
            return branches;
        }
        let own = self.own.0;
        let ring = self.ring(env, members.table());
        let segment = &ring[..ring.partition_point(|(at, _)| *at <= last.0.wrapping_sub(own))];
        let parts = fanout.min(segment.len());
        for part in 0..parts {
            let [start, end] = [part, part + 1].map(|nth| nth * segment.len() / parts);
            let before = |(at, _): &(u32, Record)| NameTag(own.wrapping_add(*at).wrapping_sub(1));
            let last = segment.get(end).map_or(last, before);
            // A suspect gets a copy as a leaf, so that no other member depends on it.
            for (index, (_, member)) in (start..end).zip(&segment[start..]) {
                let route = Route::to(member, &env.config);
                if index + 1 < end && !members.is_suspect(member) {
                    branches.push((route, last));
                    break;
                }
                branches.push((route, route.addressee));
            }
        }
        branches
    }

    fn ring(&mut self, env: &Env, table: &Table) -> &[(u32, Record)] {
        self.ring.take_if(|ring| ring.changes != table.changes());
        let ring = self.ring.get_or_insert_with(|| Ring::new(self.own, table));
        (ring.last_used, ring.unused_changes) = (env.now(), 0);
        &ring.members
    }

    /// Applies one change of the member table. A ring that missed a change is rebuilt on next use.
    pub(super) fn on_member_changed(&mut self, members: &Membership, member: &Member) {
        let is_next = |ring: &&mut Ring| {
            ring.changes + 1 == members.table().changes()
                && ring.unused_changes < MAX_UNUSED_CHANGES
        };
        let Some(ring) = self.ring.as_mut().filter(is_next) else { return };
        let (record, at) = (&member.record, distance(self.own, &member.record));
        let belongs = member.state.is_live() && record.versions().has_tree() && at > 0;
        match (ring.members.binary_search_by_key(&at, |(at, _)| *at), belongs) {
            (Ok(index), true) => ring.members[index].1 = record.clone(),
            (Ok(index), false) => drop(ring.members.remove(index)),
            (Err(index), true) => ring.members.insert(index, (at, record.clone())),
            (Err(_), false) => {}
        }
        ring.changes += 1;
        ring.unused_changes += 1;
    }

    pub(super) fn expire(&mut self, env: &Env) {
        self.ring.take_if(|ring| env.now() - ring.last_used > RING_LIFETIME);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::member::Incarnation;
    use crate::swim::fixture::{Fixture, accusation, record};
    use crate::swim::membership::Applied;
    use crate::wire::Claim;

    #[test]
    fn a_ring_that_follows_changes_is_the_ring_made_anew() {
        let mut f = Fixture::new(20);
        let mut branches = Branches::new(&f.env);
        branches.ring(&f.env, f.members.table());
        let (joiner, updated) = (record(30), record(4).with_extension(1));
        for claim in [
            Claim::Alive(Incarnation(1), joiner.profile()),
            Claim::Suspect(accusation("m2", 1, "m1")),
            Claim::Dead(accusation("m3", 1, "m1")),
            Claim::Alive(Incarnation(2), updated.profile()),
        ] {
            let Applied::Changed { member, .. } = f.hear(claim) else { panic!("{claim:?}") };
            branches.on_member_changed(&f.members, &member);
            let (ring, anew) =
                (branches.ring.as_ref().unwrap(), Ring::new(branches.own, f.members.table()));
            assert_eq!((ring.changes, &ring.members), (anew.changes, &anew.members));
        }
    }

    #[test]
    fn suspects_get_a_copy_and_no_branch() {
        let mut f = Fixture::new(20);
        for id in 1..=20 {
            let _ = f.hear(Claim::Suspect(accusation(&format!("m{id}"), 1, "m0")));
        }
        let mut branches = Branches::new(&f.env);
        let split = branches.split(&f.env, &f.members, branches.whole_ring(), 4);
        assert!(split.len() == 20 && split.iter().all(|(route, last)| route.addressee == *last));
    }
}
