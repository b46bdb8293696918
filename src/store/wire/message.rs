//! The store's messages: a version byte, a CRC-32 of the rest, and msgpack. One that goes to a
//! single peer is followed by the sender's [`PeerStatus`].

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::status::{PeerStatus, Progress};
use crate::MAX_NAME_LEN;
use crate::store::data::{Entry, Kind, MAX_ORIGINS, OriginId, Stamp};
use crate::time::Time;
use crate::util::{MAX_SEQ, Ranges};

const VERSION: u8 = 1;
const HEADER_LEN: usize = 5;

/// Limits the decoder's recursion. No valid message nests this deeply.
const MAX_DEPTH: usize = 16;

/// The most buckets that origins are split into for comparing.
pub(crate) const MAX_BUCKETS: usize = 256;

/// Both sides drop a pull that has been silent this long.
pub(crate) const SESSION_TIMEOUT: Duration = Duration::from_secs(30);

/// A random number that the puller chooses, to tell one pull's messages from another's.
pub(crate) type Session = u32;

/// Fields are encoded by position, here and in the types below, so their order is part of the wire
/// format.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum StoreMessage<'a> {
    /// The sender's digest. If ours differs we pull, and answer with ours unless this is the
    /// answer.
    #[serde(rename = "s")]
    Summary { digest: u64, is_answer: bool },
    /// A small write, as a broadcast or by gossip.
    #[serde(rename = "w", borrow)]
    Write(Batch<'a>),
    /// Gossiped in place of a write that is too large or part of a burst, so that peers pull it.
    #[serde(rename = "a")]
    Announce { origin: OriginId, seq: u64 },

    /// Opens a pull when the puller has many origins: one digest for each bucket of origins.
    #[serde(rename = "c")]
    Compare { session: Session, buckets: Vec<u32> },
    /// Answers `Compare` with the indexes of the buckets whose digests differ.
    #[serde(rename = "d")]
    Differ { session: Session, buckets: Vec<u8> },
    /// Asks for the writes that the puller lacks.
    #[serde(rename = "p")]
    Pull(PullRequest),
    /// Some of the writes that the puller lacks. Only the last chunk has an `end`.
    #[serde(rename = "k")]
    Chunk { session: Session, index: u32, batches: Vec<Batch<'a>>, end: Option<SnapshotInfo> },
    /// Asks for the chunk with this index.
    #[serde(rename = "n")]
    Next { session: Session, index: u32 },
}

/// What a puller already has.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct PullRequest {
    pub(crate) session: Session,
    /// Whether buckets were compared first. If so, `seen` lists only the origins in those that
    /// differ, and otherwise it lists every origin.
    pub(crate) compared: bool,
    /// Asks the server to list its live writes.
    pub(crate) audit: bool,
    pub(crate) seen: Vec<(OriginId, Ranges)>,
}

/// Writes of one origin.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Batch<'a> {
    pub(crate) origin: OriginId,
    pub(crate) name: &'a str,
    #[serde(borrow)]
    pub(crate) writes: Vec<Write<'a>>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Write<'a> {
    pub(crate) seq: u64,
    pub(crate) stamp: u64,
    pub(crate) key: &'a str,
    /// `None` for a tombstone.
    #[serde(with = "serde_bytes", borrow)]
    pub(crate) value: Option<&'a [u8]>,
    /// Milliseconds until expiry. It is relative, so the two nodes' clocks need not agree.
    pub(crate) ttl: Option<u64>,
    pub(crate) ephemeral: bool,
    /// How many hops the sender is from the origin.
    pub(crate) hops: u8,
}

/// Ends a pull: the server's highest stamp, and what it had accounted for at its snapshot.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct SnapshotInfo {
    pub(crate) clock: u64,
    pub(crate) origins: Vec<Coverage>,
}

/// What the server of a pull knows about one origin.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Coverage {
    pub(crate) origin: OriginId,
    pub(crate) name: String,
    pub(crate) seen: Ranges,
    pub(crate) live_digest: u64,
    /// The numbers of the live writes, if the pull is an audit.
    pub(crate) live: Option<Ranges>,
    /// Seconds until the sender forgets this origin, if it holds none of its writes.
    pub(crate) forget_in: Option<u64>,
}

impl<'a> Batch<'a> {
    /// The wire form of one or more entries that share a writer.
    pub(crate) fn new(entries: &'a [Arc<Entry>], now: Time) -> Batch<'a> {
        let writer = &entries[0].writer;
        let write = |entry: &'a Arc<Entry>| Write {
            seq: entry.seq,
            stamp: entry.stamp.0,
            key: entry.key(),
            value: entry.is_live().then(|| entry.value()),
            ttl: entry.deadline.left(now).map(|left| left.as_millis() as u64),
            ephemeral: entry.kind == Kind::Ephemeral,
            hops: entry.shortest_hops(),
        };
        Batch { origin: writer.id, name: &writer.name, writes: entries.iter().map(write).collect() }
    }
}

impl Write<'_> {
    pub(crate) fn kind(&self) -> Kind {
        match (self.value, self.ephemeral) {
            (None, _) => Kind::Tombstone,
            (Some(_), true) => Kind::Ephemeral,
            (Some(_), false) => Kind::Value,
        }
    }
}

impl<'a> StoreMessage<'a> {
    pub(crate) fn encode(&self, status: Option<&PeerStatus>) -> Vec<u8> {
        let mut bytes = vec![VERSION, 0, 0, 0, 0];
        rmp_serde::encode::write(&mut bytes, self).expect("plain data always fits a Vec");
        if let Some(status) = status {
            rmp_serde::encode::write(&mut bytes, status).expect("plain data always fits a Vec");
        }
        if let Some(progress) = status.and_then(|status| status.unsent).map(Progress::new) {
            rmp_serde::encode::write(&mut bytes, &progress).expect("plain data always fits a Vec");
        }
        let checksum = crc32fast::hash(&bytes[HEADER_LEN..]);
        bytes[1..HEADER_LEN].copy_from_slice(&checksum.to_be_bytes());
        bytes
    }

    /// Decodes and checks a whole message, so that none of a corrupt one is applied. Stamps from
    /// `stamp_limit` on count as corrupt.
    pub(crate) fn decode(
        bytes: &'a [u8],
        stamp_limit: Stamp,
    ) -> Result<(StoreMessage<'a>, PeerStatus), String> {
        let ([version, checksum @ ..], body) =
            bytes.split_first_chunk::<HEADER_LEN>().ok_or("it is cut short")?;
        if *version != VERSION {
            return Err(format!("it has format version {version}, and this node reads {VERSION}"));
        }
        if *checksum != crc32fast::hash(body).to_be_bytes() {
            return Err("its checksum is wrong".into());
        }
        let mut decoder = rmp_serde::Deserializer::from_read_ref(body);
        decoder.set_max_depth(MAX_DEPTH);
        let message = StoreMessage::deserialize(&mut decoder)
            .map_err(|error| format!("{:?}", error.to_string()))?;
        let status = PeerStatus::deserialize(&mut decoder).ok().filter(PeerStatus::is_supported);
        let mut status: PeerStatus = status.unwrap_or(PeerStatus::UNSTATED);
        if let StoreMessage::Chunk { end: None, .. } = message {
            status.unsent = Progress::deserialize(&mut decoder).ok().and_then(Progress::unsent);
        }
        if message.is_in_range(stamp_limit) {
            Ok((message, status))
        } else {
            Err("a name, number or stamp is out of range".into())
        }
    }

    fn is_in_range(&self, Stamp(stamp_limit): Stamp) -> bool {
        let is_name = |name: &str| (1..=MAX_NAME_LEN).contains(&name.len());
        let valid_batch = |batch: &Batch<'_>| {
            is_name(batch.name)
                && batch.writes.iter().all(|write| write.seq < MAX_SEQ && write.stamp < stamp_limit)
        };
        match self {
            StoreMessage::Write(batch) => valid_batch(batch),
            StoreMessage::Compare { buckets, .. } => (1..=MAX_BUCKETS).contains(&buckets.len()),
            StoreMessage::Differ { buckets, .. } => buckets.len() <= MAX_BUCKETS,
            StoreMessage::Pull(request) => request.seen.len() <= MAX_ORIGINS,
            StoreMessage::Chunk { batches, end, .. } => {
                let valid_end = |end: &SnapshotInfo| {
                    end.clock < stamp_limit
                        && end.origins.len() <= MAX_ORIGINS
                        && end.origins.iter().all(|origin| is_name(&origin.name))
                };
                batches.iter().all(valid_batch) && end.iter().all(valid_end)
            }
            StoreMessage::Summary { .. }
            | StoreMessage::Announce { .. }
            | StoreMessage::Next { .. } => true,
        }
    }

    pub(crate) fn write_count(&self) -> u64 {
        match self {
            StoreMessage::Write(batch) => batch.writes.len() as u64,
            StoreMessage::Chunk { batches, .. } => {
                batches.iter().map(|batch| batch.writes.len() as u64).sum()
            }
            _ => 0,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::wire::status::Unsynced;

    /// Released nodes speak version 1, so these bytes cannot change.
    #[test]
    fn version_1_keeps_its_bytes() {
        let origin = OriginId(7);
        let batch = || {
            let write = Write {
                seq: 1,
                stamp: 2,
                key: "k",
                value: Some(b"v"),
                ttl: Some(3),
                ephemeral: true,
                hops: 4,
            };
            Batch { origin, name: "n", writes: vec![write] }
        };
        let seen: Ranges = [0, 1, 5].into_iter().collect();
        let coverage = Coverage {
            origin,
            name: "n".into(),
            seen: seen.clone(),
            live_digest: 8,
            live: None,
            forget_in: Some(9),
        };
        let end = Some(SnapshotInfo { clock: 2, origins: vec![coverage] });
        let request =
            PullRequest { session: 1, compared: true, audit: false, seen: vec![(origin, seen)] };
        let cases: [(StoreMessage, &[u8]); 8] = [
            (StoreMessage::Summary { digest: 1, is_answer: true }, b"\x81\xa1s\x92\x01\xc3"),
            (StoreMessage::Write(batch()), b"\x81\xa1w\x93\x07\xa1n\x91\x97\x01\x02\xa1k\xc4\x01v\x03\xc3\x04"),
            (StoreMessage::Announce { origin, seq: 1 }, b"\x81\xa1a\x92\x07\x01"),
            (StoreMessage::Compare { session: 1, buckets: vec![2] }, b"\x81\xa1c\x92\x01\x91\x02"),
            (StoreMessage::Differ { session: 1, buckets: vec![0] }, b"\x81\xa1d\x92\x01\x91\x00"),
            (
                StoreMessage::Pull(request),
                b"\x81\xa1p\x94\x01\xc3\xc2\x91\x92\x07\x94\x00\x02\x03\x01",
            ),
            (
                StoreMessage::Chunk { session: 1, index: 0, batches: vec![], end },
                b"\x81\xa1k\x94\x01\x00\x90\x92\x02\x91\x96\x07\xa1n\x94\x00\x02\x03\x01\x08\xc0\x09",
            ),
            (StoreMessage::Next { session: 1, index: 2 }, b"\x81\xa1n\x92\x01\x02"),
        ];
        for (message, body) in cases {
            let bytes = [&[1], &crc32fast::hash(body).to_be_bytes()[..], body].concat();
            assert_eq!(message.encode(None), bytes, "{message:?}");
            assert_eq!(
                StoreMessage::decode(&bytes, Stamp(10)).unwrap(),
                (message, PeerStatus::UNSTATED)
            );
        }
    }

    #[test]
    fn status_version_2_follows_version_1() {
        let status = PeerStatus { unsent: Some(5), ..PeerStatus::UNSTATED };
        let message = StoreMessage::Chunk { session: 1, index: 0, batches: vec![], end: None };
        let bytes = message.encode(Some(&status));
        assert!(bytes.ends_with(b"\x94\x01\xc2\xc2\xc0\x92\x02\x05"), "{bytes:x?}");
        assert_eq!(StoreMessage::decode(&bytes, Stamp(10)).unwrap(), (message, status));
    }

    #[test]
    fn status_version_1_keeps_its_bytes() {
        let unsynced = Unsynced { searching: true, founder: false, members: 9 };
        let status = PeerStatus::new(true, false, Some(unsynced));
        let message = StoreMessage::Next { session: 1, index: 2 };
        let bytes = message.encode(Some(&status));
        assert_eq!(&bytes[HEADER_LEN..], b"\x81\xa1n\x92\x01\x02\x94\x01\xc3\xc2\x93\xc3\xc2\x09");
        assert_eq!(StoreMessage::decode(&bytes, Stamp(10)).unwrap(), (message, status));
    }
}
