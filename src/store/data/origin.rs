//! What a replica knows of one life of one writer.

use std::collections::BTreeMap;
use std::sync::Arc;

use twox_hash::XxHash3_64;

use super::entry::{Entry, Kind, Writer};
use crate::time::Time;
use crate::util::Ranges;

/// The most origins that a replica remembers at once.
pub(crate) const MAX_ORIGINS: usize = 65_536;

/// The writes of one origin that a replica has accounted for, and those of them that it holds.
#[derive(Debug)]
pub(crate) struct Origin {
    pub(crate) writer: Arc<Writer>,
    /// The writes that are accounted for: each is held, or was superseded, removed or expired. This
    /// is the replication invariant. A pull never fetches these writes, so adding a number for any
    /// other reason loses that write.
    pub(crate) seen: Ranges,
    /// The writes that are held, including tombstones, by number.
    entries: BTreeMap<u64, Arc<Entry>>,
    /// The XOR of a hash of each live write's number, so that it can be updated write by write.
    live_digest: u64,
    ephemerals: usize,
    /// When to remove the writer's hidden ephemeral entries. `Some` while it is not a member.
    pub(crate) purge_at: Option<Time>,
    /// When to forget this origin. It is set only while none of its writes is held.
    pub(crate) forget_at: Option<Time>,
}

impl Origin {
    pub(crate) fn new(writer: Writer) -> Origin {
        Origin {
            writer: Arc::new(writer),
            seen: Ranges::default(),
            entries: BTreeMap::new(),
            live_digest: 0,
            ephemerals: 0,
            purge_at: None,
            forget_at: None,
        }
    }

    pub(crate) fn is_named(&self, name: &str) -> bool {
        &*self.writer.name == name
    }

    /// Which of `count` buckets this origin falls in. The low bits of an id are random.
    pub(crate) fn bucket(&self, count: usize) -> usize {
        (self.writer.id.0 % count as u64) as usize
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub(crate) fn has_ephemerals(&self) -> bool {
        self.ephemerals > 0
    }

    /// Whether it has entries, and all of them are ephemeral.
    pub(crate) fn is_all_ephemeral(&self) -> bool {
        self.has_ephemerals() && self.ephemerals == self.entries.len()
    }

    pub(crate) fn link(&mut self, entry: &Arc<Entry>) {
        self.entries.insert(entry.seq, entry.clone());
        self.live_digest ^= share_of_digest(entry);
        self.ephemerals += usize::from(entry.kind == Kind::Ephemeral);
        self.forget_at = None;
    }

    pub(crate) fn unlink(&mut self, entry: &Entry) {
        self.entries.remove(&entry.seq);
        self.live_digest ^= share_of_digest(entry);
        self.ephemerals -= usize::from(entry.kind == Kind::Ephemeral);
    }

    pub(crate) fn live(&self) -> impl Iterator<Item = &Arc<Entry>> {
        self.entries.values().filter(|entry| entry.is_live())
    }

    pub(crate) fn ephemerals(&self) -> Vec<Arc<Entry>> {
        self.live()
            .filter(|entry| entry.kind == Kind::Ephemeral)
            .take(self.ephemerals)
            .cloned()
            .collect()
    }

    /// The held writes whose numbers are not in the given `seen` set, found without a full scan.
    pub(crate) fn held_outside<'a>(
        &'a self,
        seen: &'a Ranges,
    ) -> impl Iterator<Item = &'a Arc<Entry>> {
        seen.gaps().flat_map(|gap| self.entries.range(gap).map(|(_, entry)| entry))
    }

    pub(crate) fn live_digest(&self) -> u64 {
        self.live_digest
    }

    /// The live digest restricted to a peer's `seen` set, for comparing with that peer's digest.
    pub(crate) fn live_digest_within(&self, seen: &Ranges) -> u64 {
        self.held_outside(seen)
            .fold(self.live_digest, |digest, entry| digest ^ share_of_digest(entry))
    }

    /// A hash of what two replicas must agree on: the `seen` set, and which writes are live.
    pub(crate) fn digest(&self) -> u64 {
        let bounds = self.seen.iter().flat_map(|range| [range.start, range.end]);
        bounds.chain([self.live_digest]).fold(self.writer.id.0, mix)
    }
}

fn share_of_digest(entry: &Entry) -> u64 {
    if entry.is_live() { mix(0, entry.seq) } else { 0 }
}

fn mix(seed: u64, number: u64) -> u64 {
    XxHash3_64::oneshot_with_seed(seed, &number.to_be_bytes())
}
