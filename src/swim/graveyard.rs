//! Members that failed or left.
//!
//! For a short while a departure is news: it is listed in state exchanges, and a failed member
//! still gets gossip. Long after, it is still remembered, so that stale claims cannot bring the
//! member back and a failed one can be retried.

use std::time::Duration;

use rand::RngExt;
use rand::seq::IteratorRandom;

use super::Rng;
use super::agenda::Agenda;
use super::roster::Hasher;
use crate::config::Config;
use crate::member::{Member, MemberState};
use crate::time::Time;

/// Failed members remembered, and as many that left. The two are apart so that a stream of
/// departures cannot push out the members behind a partition.
const CAPACITY: usize = 8192;

/// Half of all retries go to this many of the latest failures, the later the likelier.
const LATEST: usize = 16;

/// Keyed by a seeded hash of the name, which gives each node its own order for taking turns.
#[derive(Debug)]
pub(super) struct Graveyard {
    failed: Agenda<u64, Member>,
    left: Agenda<u64, Member>,
    recently_failed: Agenda<u64, ()>,
    recently_left: Agenda<u64, ()>,
    retry_cursor: u64,
    gossip_cursor: u64,
    hasher: Hasher,
    news_for: Duration,
    keep_for: Duration,
}

impl Graveyard {
    pub(super) fn new(config: &Config, hasher: Hasher) -> Graveyard {
        Graveyard {
            failed: Agenda::default(),
            left: Agenda::default(),
            recently_failed: Agenda::default(),
            recently_left: Agenda::default(),
            retry_cursor: 0,
            gossip_cursor: 0,
            hasher,
            news_for: config.gossip_to_the_dead,
            keep_for: config.forget_after,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.failed.len() + self.left.len()
    }

    pub(super) fn failed_len(&self) -> usize {
        self.failed.len()
    }

    pub(super) fn recent_len(&self) -> usize {
        self.recently_failed.len() + self.recently_left.len()
    }

    pub(super) fn recently_failed_len(&self) -> usize {
        self.recently_failed.len()
    }

    pub(super) fn get(&self, name: &str) -> Option<&Member> {
        if self.len() == 0 {
            return None;
        }
        self.by_key(self.hasher.hash(name.as_bytes())).filter(|member| member.name() == name)
    }

    fn by_key(&self, key: u64) -> Option<&Member> {
        self.failed.get(&key).or_else(|| self.left.get(&key))
    }

    /// Records a departure as news. Returns whether an older one had to make room.
    pub(super) fn bury(&mut self, member: Member, now: Time) -> bool {
        let (key, state) = (self.hasher.hash(member.record.name_bytes()), member.state);
        let evicted = self.remember(member, now);
        let recent = match state {
            MemberState::Left => &mut self.recently_left,
            _ => &mut self.recently_failed,
        };
        recent.insert(key, now + self.news_for, ());
        evicted
    }

    /// Like [`bury`](Self::bury), for a departure that is no news to anyone.
    pub(super) fn remember(&mut self, member: Member, now: Time) -> bool {
        let key = self.hasher.hash(member.record.name_bytes());
        self.forget_key(key);
        let graves =
            if member.state == MemberState::Left { &mut self.left } else { &mut self.failed };
        let evicted = if graves.len() < CAPACITY { None } else { graves.pop_due(Time::NEVER) };
        graves.insert(key, now + self.keep_for, member);
        evicted.map(|(key, _)| self.forget_key(key)).is_some()
    }

    pub(super) fn forget(&mut self, name: &str) {
        if self.len() > 0 {
            self.forget_key(self.hasher.hash(name.as_bytes()));
        }
    }

    fn forget_key(&mut self, key: u64) {
        self.failed.remove(&key);
        self.left.remove(&key);
        self.recently_failed.remove(&key);
        self.recently_left.remove(&key);
    }

    pub(super) fn expire(&mut self, now: Time) {
        while self
            .recently_failed
            .pop_due(now)
            .or_else(|| self.recently_left.pop_due(now))
            .is_some()
        {}
        while self.failed.pop_due(now).or_else(|| self.left.pop_due(now)).is_some() {}
    }

    /// The departures that are still news.
    pub(super) fn recent(&self) -> impl Iterator<Item = &Member> {
        let keys = self.recently_failed.keys().chain(self.recently_left.keys());
        keys.filter_map(|key| self.by_key(*key))
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Member> {
        self.failed.latest().chain(self.left.latest())
    }

    /// The recently failed members, in turn.
    pub(super) fn next_to_gossip(&mut self) -> Option<&Member> {
        self.gossip_cursor = *self.recently_failed.after(&self.gossip_cursor)?.0;
        self.by_key(self.gossip_cursor)
    }

    /// A failed member to retry. Everyone gets a turn, but thousands of long-dead members must not
    /// hide the few that a partition has just cut off.
    pub(super) fn next_to_retry(&mut self, rng: &mut Rng) -> Option<&Member> {
        if self.failed.len() > 1 && rng.random() {
            let among = 1 << rng.random_range(0..=LATEST.ilog2());
            return self.failed.latest().take(among).choose(rng);
        }
        let (key, member) = self.failed.after(&self.retry_cursor)?;
        self.retry_cursor = *key;
        Some(member)
    }
}
