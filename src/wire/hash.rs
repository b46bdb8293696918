//! The short hashes that stand for a name, or for a whole set.

use twox_hash::XxHash3_64;

use crate::member::{Incarnation, Record};

/// A short hash of the name that a packet or stream is meant for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct NameTag(pub(crate) u32);

impl NameTag {
    /// For whoever is at the address.
    pub(crate) const ANYONE: NameTag = NameTag(0);

    pub(crate) fn of(name: &[u8]) -> NameTag {
        if name.is_empty() {
            return NameTag::ANYONE;
        }
        NameTag((XxHash3_64::oneshot(name) as u32).max(1))
    }

    /// Whether a node tagged `local` may act on traffic with this tag.
    pub(crate) fn admits(self, local: NameTag) -> bool {
        self == NameTag::ANYONE || self == local
    }
}

/// Sums up a set of live members, or of series. They are added and taken out in any order, by XOR.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Digest(pub(crate) u32);

impl Digest {
    /// Adds a member that is not in the set, or takes out one that is.
    pub(crate) fn toggle(&mut self, record: &Record, incarnation: Incarnation) {
        self.0 ^= XxHash3_64::oneshot_with_seed(incarnation.0.into(), record.digest_input()) as u32;
    }

    /// Adds or takes out a member's generation, if it is known.
    pub(crate) fn toggle_generation(&mut self, record: &Record) {
        self.0 ^= record.generation().map_or(0, |it| XxHash3_64::oneshot(&it.to_bytes()) as u32);
    }
}
