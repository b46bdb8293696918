//! One write, as a replica holds it.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use crate::store::config::ENTRY_OVERHEAD;
use crate::time::Time;
use crate::{Context, Generation};

/// A point on a hybrid logical clock. Of two writes to one key, the one with the later stamp wins.
///
/// It is the writer's wall clock, advanced past the stamp that the writer held for that key, and
/// past any other that was at most a second ahead. So a write wins over every write to its key that
/// its node knew of, however wrong the clocks are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Stamp(pub(crate) u64);

impl Stamp {
    /// The low bits count writes within one millisecond.
    const COUNTER_BITS: u32 = 16;

    pub(crate) fn at(time: SystemTime) -> Stamp {
        let millis = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_millis();
        Stamp((millis.min(1 << 46) as u64) << Stamp::COUNTER_BITS)
    }

    /// A stamp so far ahead of `now` that no real clock reaches it. Rejecting stamps from here on
    /// keeps a corrupt one from pushing our clock to where it would overflow.
    pub(crate) fn upper_bound(now: SystemTime) -> Stamp {
        const MILLENNIUM_MILLIS: u64 = 1000 * 365 * 24 * 3600 * 1000;
        Stamp(Stamp::at(now).0 + (MILLENNIUM_MILLIS << Stamp::COUNTER_BITS))
    }

    pub(crate) fn next(self) -> Stamp {
        Stamp(self.0 + 1)
    }

    /// How much later its wall-clock part is than that of `earlier`.
    pub(crate) fn since(self, earlier: Stamp) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0) >> Stamp::COUNTER_BITS)
    }

    /// Whether it is a plain reading of a wall clock, and was not advanced past another stamp.
    pub(crate) fn is_reading(self) -> bool {
        self.0.trailing_zeros() >= Stamp::COUNTER_BITS
    }

    /// The wall-clock part, to the millisecond. It can be as far ahead as the fastest clock that
    /// has written the key.
    pub fn time(self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_millis(self.0 >> Stamp::COUNTER_BITS)
    }
}

/// Identifies one life of a writer. It is unique, so a restarted node can number its writes from
/// zero again without being confused with its earlier lives.
///
/// Its low half is random. Its high half is a hash of the writer's generation, or random too if the
/// writer's release has none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct OriginId(pub(crate) u64);

impl OriginId {
    const RANDOM_BITS: u64 = u32::MAX as u64;

    pub(crate) fn new(generation: Option<Generation>, random: u64) -> OriginId {
        let run: u64 = generation.map_or(random, |it| XxHash3_64::oneshot(&it.to_bytes()));
        OriginId(run & !OriginId::RANDOM_BITS | random & OriginId::RANDOM_BITS)
    }

    /// Whether the run with this generation, if it is known, may have chosen this id.
    pub(crate) fn may_belong_to(self, generation: Option<Generation>) -> bool {
        self == OriginId::new(generation, self.0)
    }
}

/// The name and id of an origin, and the state that reads need. Entries point to it, so that a
/// reader does not need the replica's lock.
#[derive(Debug)]
pub(crate) struct Writer {
    pub(crate) name: Box<str>,
    pub(crate) id: OriginId,
    /// True while the writer is not a member, which hides its ephemeral entries.
    is_absent: AtomicBool,
    /// A pull from the writer itself covered the writes below this number, so they count as one hop
    /// away whichever path they first took.
    direct_below: AtomicU64,
}

impl Writer {
    pub(crate) fn new(name: &str, id: OriginId) -> Writer {
        Writer { name: name.into(), id, is_absent: false.into(), direct_below: 0.into() }
    }

    /// Whether the run that made these writes is a member.
    pub(crate) fn is_member(&self, cx: &Context) -> bool {
        cx.member(&self.name).is_some_and(|member| self.id.may_belong_to(member.generation()))
    }

    pub(crate) fn set_absent(&self, is_absent: bool) {
        self.is_absent.store(is_absent, Relaxed);
    }

    /// Notes that a pull from the writer itself covered the writes below `seq`.
    pub(crate) fn note_direct_pull(&self, seq: u64) {
        self.direct_below.fetch_max(seq, Relaxed);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Value,
    /// A value that is shown only while its writer is a member.
    Ephemeral,
    /// A removal, or what is left of an expired value.
    Tombstone,
}

#[derive(Clone, Debug)]
pub(crate) struct Entry {
    /// The key, then the value.
    pub(crate) data: Box<[u8]>,
    pub(crate) key_len: u32,
    pub(crate) kind: Kind,
    pub(crate) writer: Arc<Writer>,
    /// The write's number: its position among its origin's writes, from zero.
    pub(crate) seq: u64,
    pub(crate) stamp: Stamp,
    /// When a value expires, or a tombstone is dropped.
    pub(crate) deadline: Time,
    pub(crate) hops: u8,
    /// The peer that it came from.
    pub(crate) via: Option<Arc<str>>,
}

impl Entry {
    pub(crate) fn size_of(key: &[u8], value: &[u8]) -> usize {
        key.len() + value.len() + ENTRY_OVERHEAD
    }

    pub(crate) fn size(&self) -> usize {
        Entry::size_of(self.key_bytes(), self.value())
    }

    pub(crate) fn key_bytes(&self) -> &[u8] {
        &self.data[..self.key_len as usize]
    }

    pub(crate) fn key(&self) -> &str {
        str::from_utf8(self.key_bytes()).expect("built from a str")
    }

    pub(crate) fn value(&self) -> &[u8] {
        &self.data[self.key_len as usize..]
    }

    pub(crate) fn is_live(&self) -> bool {
        self.kind != Kind::Tombstone
    }

    /// Whether it is neither a tombstone nor hidden. The caller checks the deadline.
    pub(crate) fn is_visible(&self) -> bool {
        match self.kind {
            Kind::Value => true,
            Kind::Ephemeral => !self.writer.is_absent.load(Relaxed),
            Kind::Tombstone => false,
        }
    }

    /// How far this node is from the writer, by the shortest known path.
    pub(crate) fn shortest_hops(&self) -> u8 {
        let is_direct = self.hops > 1 && self.seq < self.writer.direct_below.load(Relaxed);
        if is_direct { 1 } else { self.hops }
    }

    /// Whether this write wins over `other`. Ties between stamps are broken by writer and then by
    /// number, so every node picks the same winner.
    pub(crate) fn beats(&self, other: &Entry) -> bool {
        (self.stamp, &self.writer.name, self.writer.id, self.seq)
            > (other.stamp, &other.writer.name, other.writer.id, other.seq)
    }

    /// The same write without its value, which keeps beating older writes until `deadline`.
    pub(crate) fn to_tombstone(&self, deadline: Time) -> Entry {
        Entry {
            data: self.key_bytes().into(),
            kind: Kind::Tombstone,
            writer: self.writer.clone(),
            via: None,
            deadline,
            ..*self
        }
    }
}

/// Declares a wrapper that orders entries by some of their fields. A set of these costs one pointer
/// for each entry, where a map would copy its key.
macro_rules! ordered_by {
    ($name:ident, |$entry:ident| $key:expr) => {
        #[derive(Debug)]
        pub(crate) struct $name(pub(crate) Arc<Entry>);

        impl Ord for $name {
            fn cmp(&self, other: &$name) -> Ordering {
                let [ours, theirs] = [&self.0, &other.0].map(|$entry| $key);
                ours.cmp(&theirs)
            }
        }

        impl PartialOrd for $name {
            fn partial_cmp(&self, other: &$name) -> Option<Ordering> {
                Some(self.cmp(other))
            }
        }

        impl PartialEq for $name {
            fn eq(&self, other: &$name) -> bool {
                self.cmp(other).is_eq()
            }
        }

        impl Eq for $name {}
    };
}

ordered_by!(ByKey, |entry| entry.key_bytes());
ordered_by!(ByDeadline, |entry| (entry.deadline, entry.key_bytes()));

impl Borrow<[u8]> for ByKey {
    fn borrow(&self) -> &[u8] {
        self.0.key_bytes()
    }
}
