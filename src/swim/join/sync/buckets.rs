//! Hashes the table in buckets, and lists the buckets that differ from a peer's, a slice at a time.
//!
//! The table may change between two slices, so a member can be passed over or seen twice. The
//! tables' digests then still differ, and another repair follows.

use super::{SLICE, lists};
use crate::member::{Member, Record};
use crate::swim::io::Env;
use crate::swim::membership::{Membership, TableEntry};
use crate::wire::{Digest, NameTag, limit};

/// A bucket costs 4 bytes in every repair, and a member about 60 whenever its bucket differs.
const MEMBERS_PER_BUCKET: usize = 2;

/// Computes one digest for each bucket of live members. A hash of the name picks the bucket.
#[derive(Debug)]
pub(super) struct Hashing {
    digests: Vec<Digest>,
    position: usize,
}

impl Hashing {
    /// Chooses the number of buckets from our table's size, for a repair that this node requests.
    pub(super) fn own(members: &Membership) -> Hashing {
        Hashing::new(members.cluster_size().div_ceil(MEMBERS_PER_BUCKET).min(limit::BUCKETS))
    }

    pub(super) fn new(buckets: usize) -> Hashing {
        Hashing { digests: vec![Digest::default(); buckets], position: 0 }
    }

    /// Hashes one slice. After the last, it returns the digests.
    pub(super) fn step(&mut self, members: &Membership) -> Option<Vec<Digest>> {
        let (count, start) = (self.digests.len(), self.position);
        for entry in members.table().iter().skip(start).take(SLICE) {
            let digest: &mut Digest = &mut self.digests[bucket_of(&entry.record, count)];
            members.add_to_digest(digest, &entry.record, entry.incarnation);
            self.position += 1;
        }
        if self.position - start == SLICE {
            return None;
        }
        let local = members.local();
        if local.state.is_live() {
            let digest: &mut Digest = &mut self.digests[bucket_of(&local.record, count)];
            members.add_to_digest(digest, &local.record, local.incarnation);
        }
        Some(std::mem::take(&mut self.digests))
    }
}

/// The members of the buckets in which we differ from a peer.
#[derive(Debug)]
pub(super) struct Differing {
    differs: Vec<bool>,
    list: Vec<Member>,
    position: usize,
}

impl Differing {
    pub(super) fn new(ours: &[Digest], theirs: &[Digest]) -> Differing {
        let differs = ours.iter().zip(theirs).map(|(ours, theirs)| ours != theirs).collect();
        Differing { differs, list: Vec::new(), position: 0 }
    }

    /// Looks at one slice. After the last, it returns the list for the peer named `reader`.
    pub(super) fn step(
        &mut self,
        env: &Env,
        members: &Membership,
        reader: &str,
    ) -> Option<Vec<Member>> {
        let wanted = |record: &Record| self.differs[bucket_of(record, self.differs.len())];
        let slice = members.table().iter().skip(self.position).take(SLICE);
        self.list.extend(slice.filter(|entry| wanted(&entry.record)).map(TableEntry::member));
        self.position += SLICE;
        let is_done = self.position >= members.cluster_size();
        is_done
            .then(|| lists::complete(env, members, reader, std::mem::take(&mut self.list), wanted))
    }
}

fn bucket_of(record: &Record, count: usize) -> usize {
    NameTag::of(record.name_bytes()).0 as usize % count
}
