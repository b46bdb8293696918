//! Fills gaps in the table as soon as a digest shows that there are any.
//!
//! Pings and acks between swimlist nodes carry a digest of the table. When two differ, each side
//! splits its table into buckets by name, and pulls only the buckets that differ.

use std::time::Duration;

use super::Swim;
use super::exchange::Reason;
use super::table::Audience;
use crate::member::{Member, Record};
use crate::time::Time;
use crate::wire::{Digest, NameTag, limit};

/// A bucket costs 4 bytes on every pull, and a member about 60 whenever its bucket differs.
const MEMBERS_PER_BUCKET: usize = 2;

/// The shortest pause between pulls, in gossip intervals.
const MIN_PAUSE: u32 = 2;

#[derive(Debug, Default)]
pub(super) struct Repair {
    /// The peer to pull from next.
    wanted: Option<Record>,
    pulling: bool,
    not_before: Time,
    /// Grows while pulls bring nothing, as when a delegate refuses a member that others admit.
    backoff: Duration,
}

impl Repair {
    pub(super) fn next_due(&self) -> Time {
        if self.wanted.is_some() && !self.pulling { self.not_before } else { Time::NEVER }
    }
}

impl Swim {
    /// Sums up the live members, this node included.
    pub(super) fn digest(&self) -> Digest {
        let (mut digest, local) = (self.table.digest(), self.local.member());
        if local.state.is_live() {
            digest.toggle(&local.record, local.incarnation);
        }
        digest
    }

    pub(super) fn compare_digests(&mut self, name: &str, theirs: Digest) {
        if theirs == self.digest() {
            self.repair.backoff = Duration::ZERO;
            self.repair.not_before = self.repair.not_before.min(self.now + self.min_repair_pause());
        } else if let Some(slot) = self.table.get(name) {
            self.note_difference(slot.record.clone());
        }
    }

    pub(super) fn note_difference(&mut self, peer: Record) {
        self.repair.wanted = Some(peer);
    }

    fn min_repair_pause(&self) -> Duration {
        self.config.gossip_interval * MIN_PAUSE
    }

    pub(super) fn poll_repair(&mut self) {
        if self.now >= self.repair.next_due()
            && let Some(peer) = self.repair.wanted.take()
            && !self.has_left()
        {
            self.repair.pulling = true;
            self.exchange_with(&peer, Reason::Repair);
        }
    }

    pub(super) fn repair_ended(&mut self, learned: bool) {
        let (shortest, longest) = (self.min_repair_pause(), self.config.reconnect_ceiling);
        let repair = &mut self.repair;
        repair.pulling = false;
        repair.backoff =
            if learned { shortest } else { (repair.backoff * 2).min(longest).max(shortest) };
        repair.not_before = self.now + repair.backoff;
        if learned && repair.wanted.is_none() {
            // Where there was one gap there are likely more, and that peer had gaps of its own.
            let another =
                self.table.sample(&mut self.rng, Audience::Swimlist, 1, |slot| !slot.suspect).pop();
            repair.wanted = another.map(|slot| slot.record);
        }
    }

    pub(super) fn bucket_count(&self) -> usize {
        self.cluster_size().div_ceil(MEMBERS_PER_BUCKET).min(limit::BUCKETS)
    }

    pub(super) fn bucket_digests(&self, count: usize) -> Vec<Digest> {
        let mut digests = vec![Digest::default(); count];
        let local = Some(self.local.member()).filter(|member| member.state.is_live());
        let peers = self.table.iter().map(|slot| (&slot.record, slot.incarnation));
        for (record, incarnation) in
            peers.chain(local.map(|member| (&member.record, member.incarnation)))
        {
            digests[bucket_of(record, count)].toggle(record, incarnation);
        }
        digests
    }

    /// What to list for a peer whose buckets have the digests `theirs`.
    pub(super) fn listing_where_different(&self, reader: &str, theirs: &[Digest]) -> Vec<Member> {
        let ours = self.bucket_digests(theirs.len());
        self.listing(reader, |record| {
            let bucket = bucket_of(record, theirs.len());
            ours[bucket] != theirs[bucket]
        })
    }
}

fn bucket_of(record: &Record, count: usize) -> usize {
    NameTag::of(record.name_bytes()).0 as usize % count
}
