//! What a replica knows of one writer.

use std::collections::BTreeMap;
use std::sync::Arc;

use twox_hash::XxHash3_64;

use super::entry::{Entry, Kind, Moment, Writer};
use super::ranges::Ranges;

#[derive(Debug)]
pub(super) struct Origin {
    pub(super) writer: Arc<Writer>,
    /// The writes that are accounted for: each is held, was superseded, or has died. This is the
    /// replication invariant, and nothing may be added on any weaker evidence.
    pub(super) seen: Ranges,
    /// The writes that are held, tombstones too.
    entries: BTreeMap<u64, Arc<Entry>>,
    /// Sums up which of them are live.
    live_digest: u64,
    ephemerals: usize,
    /// While the writer is not a member: when to give its ephemeral entries up.
    pub(super) absent_until: Option<Moment>,
    /// While none of its writes is held: when to forget it.
    pub(super) forget_at: Option<Moment>,
    /// Writes below this are vouched for by a pull from the writer itself.
    pub(super) direct: u64,
}

impl Origin {
    pub(super) fn new(writer: Writer) -> Origin {
        Origin {
            writer: Arc::new(writer),
            seen: Ranges::default(),
            entries: BTreeMap::new(),
            live_digest: 0,
            ephemerals: 0,
            absent_until: None,
            forget_at: None,
            direct: 0,
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub(super) fn has_ephemerals(&self) -> bool {
        self.ephemerals > 0
    }

    pub(super) fn link(&mut self, entry: &Arc<Entry>) {
        self.entries.insert(entry.seq, entry.clone());
        self.live_digest ^= share_of_digest(entry);
        self.ephemerals += usize::from(entry.kind == Kind::Ephemeral);
        self.forget_at = None;
    }

    pub(super) fn unlink(&mut self, entry: &Entry) {
        self.entries.remove(&entry.seq);
        self.live_digest ^= share_of_digest(entry);
        self.ephemerals -= usize::from(entry.kind == Kind::Ephemeral);
    }

    pub(super) fn live(&self) -> impl Iterator<Item = &Arc<Entry>> {
        self.entries.values().filter(|entry| entry.is_live())
    }

    pub(super) fn ephemerals(&self) -> Vec<Arc<Entry>> {
        self.live()
            .filter(|entry| entry.kind == Kind::Ephemeral)
            .take(self.ephemerals)
            .cloned()
            .collect()
    }

    /// The held writes that are not in `seen`. The cost follows their number, not the store's size.
    pub(super) fn beyond<'a>(&'a self, seen: &'a Ranges) -> impl Iterator<Item = &'a Arc<Entry>> {
        seen.gaps().flat_map(|gap| self.entries.range(gap).map(|(_, entry)| entry))
    }

    pub(super) fn live_digest(&self) -> u64 {
        self.live_digest
    }

    /// Sums up which of the writes in `seen` are live here.
    pub(super) fn live_digest_within(&self, seen: &Ranges) -> u64 {
        self.beyond(seen).fold(self.live_digest, |digest, entry| digest ^ share_of_digest(entry))
    }

    /// Sums up all that two replicas must agree on about this writer.
    pub(super) fn digest(&self) -> u64 {
        let bounds = self.seen.iter().flat_map(|range| [range.start, range.end]);
        bounds.chain([self.live_digest]).fold(self.writer.id.0, mix)
    }

    pub(super) fn hops(&self, entry: &Entry) -> u8 {
        if entry.seq < self.direct { entry.hops.min(1) } else { entry.hops }
    }
}

fn share_of_digest(entry: &Entry) -> u64 {
    if entry.is_live() { mix(0, entry.seq) } else { 0 }
}

fn mix(seed: u64, number: u64) -> u64 {
    XxHash3_64::oneshot_with_seed(seed, &number.to_be_bytes())
}
