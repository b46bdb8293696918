//! Members that failed or left.
//!
//! A departure is *recent* for `gossip_to_the_dead`, and is listed in state exchanges. It is kept
//! until `forget_after`, so that stale claims cannot revive it and a failed member can be retried.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::config::Config;
use crate::member::{Departure, Member, MemberState};
use crate::swim::io::NameHasher;
use crate::time::Time;
use crate::util::DeadlineMap;

/// How many failed members are remembered, and how many that left. The limits are separate so that
/// a stream of leaves cannot push out the members behind a partition.
const CAPACITY: usize = 8192;

/// A name is in at most one of `failed` and `left`, and is recent only while it is in one of them.
///
/// The keys are seeded hashes of the names, so each node iterates in a different order.
#[derive(Debug)]
pub(crate) struct Departed {
    failed: DeadlineMap<u64, Member>,
    left: DeadlineMap<u64, Member>,
    recent: DeadlineMap<u64, ()>,
    /// Those of `left` that users are not shown. They are kept so that no stale claim revives them.
    pruned: BTreeSet<u64>,
    hasher: NameHasher,
    recent_for: Duration,
    keep_for: Duration,
}

/// A caller's position in an endless round robin over departed members.
#[derive(Debug, Default)]
pub(crate) struct Cursor(u64);

impl Departed {
    pub(super) fn new(config: &Config, hasher: NameHasher) -> Departed {
        Departed {
            failed: DeadlineMap::default(),
            left: DeadlineMap::default(),
            recent: DeadlineMap::default(),
            pruned: BTreeSet::new(),
            hasher,
            recent_for: config.gossip_to_the_dead,
            keep_for: config.forget_after,
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.failed.len() + self.left.len()
    }

    pub(crate) fn failed_len(&self) -> usize {
        self.failed.len()
    }

    pub(crate) fn recent_len(&self) -> usize {
        self.recent.len()
    }

    pub(crate) fn get(&self, name: &str) -> Option<&Member> {
        if self.len() == 0 {
            return None;
        }
        self.by_key(self.hasher.hash(name.as_bytes())).filter(|member| member.name() == name)
    }

    fn by_key(&self, key: u64) -> Option<&Member> {
        self.failed.get(&key).or_else(|| self.left.get(&key))
    }

    /// Records a departure that has just happened. Returns whether an older one was evicted.
    pub(super) fn insert_recent(&mut self, member: Member, now: Time) -> bool {
        let key = self.hasher.hash(member.record.name_bytes());
        let evicted = self.insert(member, now);
        self.recent.insert(key, now + self.recent_for, ());
        evicted
    }

    /// Like [`insert_recent`](Self::insert_recent), for a departure that peers need not be told of.
    pub(super) fn insert(&mut self, member: Member, now: Time) -> bool {
        let key = self.hasher.hash(member.record.name_bytes());
        self.remove_key(key);
        let map = if member.state == MemberState::Left { &mut self.left } else { &mut self.failed };
        let evicted = if map.len() < CAPACITY { None } else { map.pop_due(Time::NEVER) };
        map.insert(key, now + self.keep_for, member);
        evicted.map(|(key, _)| self.remove_key(key)).is_some()
    }

    pub(super) fn remove(&mut self, name: &str) {
        if self.len() > 0 {
            self.remove_key(self.hasher.hash(name.as_bytes()));
        }
    }

    fn remove_key(&mut self, key: u64) {
        self.failed.remove(&key);
        self.left.remove(&key);
        self.recent.remove(&key);
        self.pruned.remove(&key);
    }

    /// Hides a member that has left from [`departures`](Self::departures).
    pub(super) fn prune(&mut self, name: &str) {
        let key: u64 = self.hasher.hash(name.as_bytes());
        self.pruned.extend(self.left.get(&key).map(|_| key));
    }

    pub(super) fn expire(&mut self, now: Time) {
        while self.recent.pop_due(now).is_some() {}
        for remembered in [&mut self.failed, &mut self.left] {
            while let Some((key, _)) = remembered.pop_due(now) {
                self.pruned.remove(&key);
            }
        }
    }

    pub(crate) fn recent(&self) -> impl Iterator<Item = &Member> {
        self.recent.keys().filter_map(|key| self.by_key(*key))
    }

    /// The failed members and then those that left, each with the latest first.
    pub(crate) fn iter(&self) -> impl Iterator<Item = &Member> {
        self.failed.latest().chain(self.left.latest()).map(|(_, member)| member)
    }

    /// Every departure that is not pruned, in no particular order.
    pub(crate) fn departures(&self, now: Time) -> impl Iterator<Item = Departure> {
        let is_shown = |(_, member): &(Time, &Member)| {
            !self.pruned.contains(&self.hasher.hash(member.record.name_bytes()))
        };
        self.failed.iter().chain(self.left.iter().filter(is_shown)).map(
            move |(forget_at, member)| Departure {
                member: member.clone(),
                age: self.age(forget_at, now),
            },
        )
    }

    /// The failed members, with the latest first.
    pub(crate) fn failed(&self) -> impl Iterator<Item = &Member> {
        self.failed.latest().map(|(_, member)| member)
    }

    /// How long ago the member of this name departed, if it has.
    pub(crate) fn age_of(&self, name: &str, now: Time) -> Option<Duration> {
        let key: u64 = self.hasher.hash(self.get(name)?.record.name_bytes());
        let forget_at: Time = self.failed.due(&key).or_else(|| self.left.due(&key))?;
        Some(self.age(forget_at, now))
    }

    fn age(&self, forget_at: Time, now: Time) -> Duration {
        (now + self.keep_for) - forget_at
    }

    /// Those that failed within the last `span`.
    pub(crate) fn failed_within(&self, now: Time, span: Duration) -> impl Iterator<Item = &Member> {
        let is_recent = move |(forget_at, _): &(Time, _)| self.age(*forget_at, now) <= span;
        self.failed.latest().take_while(is_recent).map(|(_, member)| member)
    }

    /// How many members have left since the latest failure, counting up to `most`.
    pub(crate) fn leaves_since_failure(&self, most: usize) -> usize {
        let failure: Time = self.failed.latest().next().map_or(Time::NEVER, |(due, _)| due);
        self.left.latest().take(most).take_while(|(due, _)| *due >= failure).count()
    }

    pub(crate) fn next_failed(&self, cursor: &mut Cursor) -> Option<&Member> {
        let (key, member) = self.failed.after(&cursor.0)?;
        cursor.0 = *key;
        Some(member)
    }
}
