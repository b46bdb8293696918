//! Chooses the members to which a node forwards a message, so that each gets one copy.
//!
//! Members are ordered on a ring by *tag*, a hash of the name. A node is responsible for a
//! *segment* of the ring, from itself to a `last` tag, and the origin for all of it. It splits its
//! segment into parts, and delegates each to the part's first member. So no tree is stored, each
//! origin's differs, and nodes whose member lists differ still never send to the same member, unless one
//! stands in for a silent relay.
//!
//! With zones, each zone has a ring of its own, and so have the members without one. The origin
//! delegates each other zone's whole ring to one member there.

use std::ops::Range;
use std::time::Duration;

use rand::seq::IndexedRandom;
use smallvec::SmallVec;

use crate::member::{Member, Record};
use crate::swim::io::Env;
use crate::swim::membership::{Membership, Table};
use crate::time::Time;
use crate::wire::{NameTag, Segment};

/// A member, and the segment that it is responsible for.
#[derive(Clone, Debug)]
pub(super) struct Branch {
    pub(super) member: Record,
    pub(super) segment: Segment,
    /// Whether the segment has no other member.
    pub(super) is_leaf: bool,
}

/// Which members a message is to reach from here.
#[derive(Clone, Copy, Debug)]
pub(super) enum Scope<'a> {
    /// It starts at this node.
    Everyone,
    /// This node was given the segment.
    Own(Segment),
    /// The rest of a branch whose relay gave no receipt.
    InPlaceOf(&'a Branch),
}

impl Scope<'_> {
    pub(super) fn of(segment: Option<Segment>) -> Scope<'static> {
        segment.map_or(Scope::Everyone, Scope::Own)
    }
}

/// How many members of another zone are tried in turn, before that zone is left to repairs.
const ZONE_RELAY_TRIES: usize = 6;

/// The origin sends a copy to each zone, so beyond this many the zones are ignored.
const MAX_ZONES: usize = 32;

/// A ring that has not been used for this long is freed.
const RING_LIFETIME: Duration = Duration::from_secs(60);

/// A ring is no longer updated after this many changes without a use, since each moves half of its
/// vector.
const MAX_UNUSED_CHANGES: u32 = 256;

#[derive(Debug)]
pub(super) struct Branches {
    own: NameTag,
    /// Caches of the ring without zones and with them, built on demand since most nodes are leaves.
    rings: [Option<Ring>; 2],
}

#[derive(Debug)]
struct Ring {
    is_zoned: bool,
    /// The tree members, sorted by zone if that counts, and then by their nonzero distance from this
    /// node. If tags collide, only one of those members is listed, and the others get each batch by
    /// repair.
    members: Vec<(u32, Record)>,
    /// The member table's change counter when this ring last matched the table.
    changes: u64,
    last_used: Time,
    unused_changes: u32,
}

fn distance(own: NameTag, member: &Record) -> u32 {
    NameTag::of(member.name_bytes()).0.wrapping_sub(own.0)
}

/// Whether a message that starts here goes down a tree in each zone. An older release would ignore
/// the zones, and send its copies to all of them.
fn uses_zones(table: &Table) -> bool {
    (1..=MAX_ZONES).contains(&table.zones().count()) && table.digests_generations()
}

fn sort_key(is_zoned: bool, (distance, member): &(u32, Record)) -> (&str, u32) {
    (if is_zoned { member.zone() } else { "" }, *distance)
}

impl Ring {
    fn new(own: NameTag, table: &Table, is_zoned: bool) -> Ring {
        let records = table.iter().map(|entry| &entry.record).filter(|it| it.versions().has_tree());
        let mut members: Vec<(u32, Record)> =
            records.map(|it| (distance(own, it), it.clone())).collect();
        members.retain(|(distance, _)| *distance > 0);
        members.sort_unstable_by(|a, b| sort_key(is_zoned, a).cmp(&sort_key(is_zoned, b)));
        members.dedup_by(|a, b| sort_key(is_zoned, a) == sort_key(is_zoned, b));
        Ring {
            is_zoned,
            members,
            changes: table.changes(),
            last_used: Time::ZERO,
            unused_changes: 0,
        }
    }

    /// The members in `zone`, or all of them if zones do not count.
    fn within(&self, zone: &str) -> &[(u32, Record)] {
        if !self.is_zoned {
            return &self.members;
        }
        let rest = &self.members[self.members.partition_point(|(_, it)| it.zone() < zone)..];
        &rest[..rest.partition_point(|(_, it)| it.zone() == zone)]
    }

    /// The members of each zone.
    fn zones(&self) -> impl Iterator<Item = &[(u32, Record)]> {
        let mut rest: &[(u32, Record)] = &self.members;
        std::iter::from_fn(move || {
            let zone: &[(u32, Record)] = self.within(rest.first()?.1.zone());
            rest = &rest[zone.len()..];
            Some(zone)
        })
    }

    /// Applies one change of the member table. A ring that missed a change is rebuilt on next use.
    fn apply(&mut self, own: NameTag, table: &Table, member: &Member) {
        if self.changes + 1 != table.changes() || self.unused_changes >= MAX_UNUSED_CHANGES {
            return;
        }
        // The table's record may have a zone that the claim lacked.
        let record: &Record = table.get(member.name()).map_or(&member.record, |it| &it.record);
        let entry: (u32, Record) = (distance(own, record), record.clone());
        let belongs = member.state.is_live() && record.versions().has_tree() && entry.0 > 0;
        let key = sort_key(self.is_zoned, &entry);
        match (self.members.binary_search_by(|it| sort_key(self.is_zoned, it).cmp(&key)), belongs) {
            (Ok(index), true) => self.members[index] = entry,
            (Ok(index), false) => drop(self.members.remove(index)),
            (Err(index), true) => self.members.insert(index, entry),
            (Err(_), false) => {}
        }
        // If the member has changed zone, its old entry remains. The ring is left stale, to be rebuilt.
        if self.members.len() <= table.tree_len() {
            self.changes += 1;
            self.unused_changes += 1;
        }
    }
}

impl Branches {
    pub(super) fn new(env: &Env) -> Branches {
        Branches { own: NameTag::of(env.name().as_bytes()), rings: [None, None] }
    }

    pub(super) fn is_leaf(&self, segment: Segment) -> bool {
        segment.last == self.own
    }

    /// Splits the members in `scope` into about `fanout` branches, and one for each other zone.
    /// A member that is suspected or `is_silent` gets a copy as a leaf, so that no other depends on it.
    pub(super) fn split(
        &mut self,
        (env, members): (&Env, &Membership),
        scope: Scope<'_>,
        fanout: usize,
        is_silent: impl Fn(&Record) -> bool,
    ) -> SmallVec<[Branch; 16]> {
        let (own, table) = (self.own, members.table());
        let (start_distance, Segment { last, is_zoned }) = match scope {
            Scope::Everyone => (0, Segment { last: preceding(own), is_zoned: uses_zones(table) }),
            Scope::Own(segment) if self.is_leaf(segment) => return SmallVec::new(),
            Scope::Own(segment) => (0, segment),
            Scope::InPlaceOf(branch) => (distance(own, &branch.member), branch.segment),
        };
        let ring: &Ring = self.ring(env, table, is_zoned);
        let mut branches: SmallVec<[Branch; 16]> = SmallVec::new();
        match scope {
            // Other zones go first, since they have the longest way.
            Scope::Everyone if is_zoned => {
                for zone in ring.zones().filter(|zone| zone[0].1.zone() != env.config.zone) {
                    let relay = zone_relays(members, zone).find(|(_, it)| !is_silent(it));
                    branches.push(whole_zone(zone, &relay.unwrap_or(&zone[0]).1));
                }
            }
            Scope::InPlaceOf(Branch { member, .. })
                if is_zoned && member.zone() != env.config.zone =>
            {
                let zone: &[(u32, Record)] = ring.within(member.zone());
                let next = zone_relays(members, zone)
                    .find(|(at, it)| *at > start_distance && !is_silent(it));
                return next.map(|(_, relay)| whole_zone(zone, relay)).into_iter().collect();
            }
            _ => {}
        }
        let ring: &[(u32, Record)] = ring.within(&env.config.zone);
        let ring = &ring[..ring.partition_point(|(at, _)| *at <= last.0.wrapping_sub(own.0))];
        let segment: &[(u32, Record)] =
            &ring[ring.partition_point(|(at, _)| *at <= start_distance)..];
        let tag_at = |at: u32| NameTag(own.0.wrapping_add(at));
        for part in parts(segment.len(), fanout) {
            let last = segment.get(part.end).map_or(last, |(at, _)| preceding(tag_at(*at)));
            for (index, (at, member)) in part.clone().zip(&segment[part.start..]) {
                let is_leaf =
                    index + 1 == part.end || members.is_suspect(member) || is_silent(member);
                let segment = Segment { last: if is_leaf { tag_at(*at) } else { last }, is_zoned };
                branches.push(Branch { member: member.clone(), segment, is_leaf });
                if !is_leaf {
                    break;
                }
            }
        }
        branches
    }

    /// A random member of each other zone. There are none unless the tree uses zones.
    pub(super) fn sample_other_zones(&mut self, env: &mut Env, table: &Table) -> Vec<Record> {
        if !uses_zones(table) {
            return Vec::new();
        }
        let zones =
            self.ring(env, table, true).zones().filter(|it| it[0].1.zone() != env.config.zone);
        zones.filter_map(|zone| Some(zone.choose(&mut env.rng)?.1.clone())).collect()
    }

    fn ring(&mut self, env: &Env, table: &Table, is_zoned: bool) -> &Ring {
        let cache: &mut Option<Ring> = &mut self.rings[usize::from(is_zoned)];
        cache.take_if(|ring| ring.changes != table.changes());
        let ring = cache.get_or_insert_with(|| Ring::new(self.own, table, is_zoned));
        (ring.last_used, ring.unused_changes) = (env.now(), 0);
        ring
    }

    pub(super) fn on_member_changed(&mut self, members: &Membership, member: &Member) {
        self.rings
            .iter_mut()
            .flatten()
            .for_each(|ring| ring.apply(self.own, members.table(), member));
    }

    pub(super) fn expire(&mut self, env: &Env) {
        for cache in &mut self.rings {
            cache.take_if(|ring| env.now() - ring.last_used > RING_LIFETIME);
        }
    }
}

/// Splits `len` members into at most `fanout` parts. Each relay costs a receipt and may be silent, so
/// there are the fewest that reach everyone in two hops, and the other parts are single members. If
/// no number would do, every part has a relay.
fn parts(len: usize, fanout: usize) -> impl Iterator<Item = Range<usize>> {
    let count: usize = fanout.min(len);
    let relays: usize = (len - count).div_ceil(fanout).min(count);
    let relayed: usize = len - (count - relays);
    let shared = (0..relays).map(move |nth| nth * relayed / relays..(nth + 1) * relayed / relays);
    shared.chain((relayed..len).map(|index| index..index + 1))
}

/// The members that may take this node's messages into another zone, in order of preference.
fn zone_relays<'a>(
    members: &Membership,
    zone: &'a [(u32, Record)],
) -> impl Iterator<Item = &'a (u32, Record)> {
    zone.iter().filter(|(_, member)| !members.is_suspect(member)).take(ZONE_RELAY_TRIES)
}

fn whole_zone(zone: &[(u32, Record)], relay: &Record) -> Branch {
    let segment = Segment { last: preceding(NameTag::of(relay.name_bytes())), is_zoned: true };
    Branch { member: relay.clone(), segment, is_leaf: zone.len() == 1 }
}

fn preceding(tag: NameTag) -> NameTag {
    NameTag(tag.0.wrapping_sub(1))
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
        branches.ring(&f.env, f.members.table(), false);
        let (joiner, updated) = (record(30), record(4).with_extension(1));
        for claim in [
            Claim::Alive(Incarnation(1), joiner.profile()),
            Claim::Suspect(accusation("m2", 1, "m1")),
            Claim::Dead(accusation("m3", 1, "m1")),
            Claim::Alive(Incarnation(2), updated.profile()),
        ] {
            let Applied::Changed { member, .. } = f.hear(claim) else { panic!("{claim:?}") };
            branches.on_member_changed(&f.members, &member);
            let (ring, anew) = (
                branches.rings[0].as_ref().unwrap(),
                Ring::new(branches.own, f.members.table(), false),
            );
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
        let split = branches.split((&f.env, &f.members), Scope::Everyone, 4, |_| false);
        assert!(split.len() == 20 && split.iter().all(|it| it.is_leaf));
    }

    #[test]
    fn parts_cover_everyone_once_and_need_no_third_hop_while_two_will_do() {
        for len in 0..200 {
            let parts = Vec::from_iter(parts(len, 8));
            assert!(parts.iter().cloned().flatten().eq(0..len), "{len}");
            assert_eq!(parts.len(), len.min(8));
            assert!(len > 8 * 9 || parts.iter().all(|part| part.len() <= 9), "{len}");
        }
        assert_eq!(parts(15, 8).filter(|part| part.len() > 1).count(), 1);
    }
}
