//! The messages of the broadcast tree: batches, and what nodes say in order to repair gaps.
//!
//! Times travel as ages in whole milliseconds, so no two clocks need to agree.

use std::ops::Range;
use std::time::Duration;

use twox_hash::XxHash3_64;

use super::hash::{Digest, NameTag};
use super::reader::{Reader, put_measured, put_millis, put_name, put_sized, put_varint};
use super::{WireError, limit};
use crate::delegate::Channel;
use crate::member::NodeName;

impl Digest {
    /// Adds or takes out a series that is complete up to `end`.
    pub(crate) fn toggle_series(&mut self, series: SeriesId, end: u32) {
        if end > 0 {
            self.0 ^= XxHash3_64::oneshot_with_seed(end.into(), &series.0.to_be_bytes()) as u32;
        }
    }
}

/// The members to which a node passes a message on: those whose tags follow its own, up to and
/// including `last`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Segment {
    pub(crate) last: NameTag,
    /// Whether only the members in that node's zone count.
    pub(crate) is_zoned: bool,
}

/// Names the broadcasts that one process makes on one channel. They are numbered from zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SeriesId(pub(crate) u64);

impl SeriesId {
    /// `life` is random, and tells this series from the origin's others.
    pub(crate) fn new(origin: &str, life: u32) -> SeriesId {
        SeriesId(u64::from(NameTag::of(origin.as_bytes()).0) << 32 | u64::from(life))
    }

    pub(crate) fn life(self) -> u32 {
        self.0 as u32
    }

    pub(super) fn read(reader: &mut Reader<'_>) -> Result<SeriesId, WireError> {
        reader.array().map(u64::from_be_bytes).map(SeriesId)
    }

    pub(super) fn write(self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.0.to_be_bytes());
    }
}

/// Consecutive broadcasts of one series. The origin makes a batch, and nobody splits or joins it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Batch<'a> {
    pub(crate) origin: &'a str,
    pub(crate) life: u32,
    pub(crate) channel: Channel,
    /// The first serial, and the one after the last. There is at least one broadcast.
    pub(crate) serials: (u32, u32),
    /// How long ago the last of them was made.
    pub(crate) age: Duration,
    /// The time from the last broadcast of the batch before to the last of this one.
    pub(crate) interval: Duration,
    /// As many as there are serials, each written by [`append_payload`].
    pub(crate) payloads: &'a [u8],
}

pub(crate) fn append_payload(payloads: &mut Vec<u8>, payload: &[u8]) {
    put_sized(payloads, payload);
}

/// The first of a batch's payloads, and the rest. `None` once there are no more.
pub(crate) fn split_payload(payloads: &[u8]) -> Option<(&[u8], &[u8])> {
    let mut reader = Reader(payloads);
    Some((reader.sized().ok()?, reader.rest()))
}

impl<'a> Batch<'a> {
    pub(crate) fn series(&self) -> SeriesId {
        SeriesId::new(self.origin, self.life)
    }

    pub(super) fn read(mut body: Reader<'a>) -> Result<Batch<'a>, WireError> {
        let (origin, life, channel) = (body.name()?, body.u32()?, Channel(body.u32()?));
        let (first, age, interval) = (body.varint()?, body.millis()?, body.millis()?);
        let (payloads, mut end) = (body.0, first);
        WireError::check("a batch's length", payloads.len(), limit::PACKET_LEN)?;
        while end == first || !body.is_empty() {
            body.sized()?;
            end = end.checked_add(1).ok_or(WireError::Invalid("serial"))?;
        }
        Ok(Batch { origin, life, channel, serials: (first, end), age, interval, payloads })
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        put_name(out, self.origin);
        out.extend_from_slice(&self.life.to_be_bytes());
        out.extend_from_slice(&self.channel.0.to_be_bytes());
        put_varint(out, self.serials.0);
        put_millis(out, self.age);
        put_millis(out, self.interval);
        out.extend_from_slice(self.payloads);
    }
}

/// Asks a peer for batches, and how far it has come.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Fetch {
    /// How long the sender has been in the cluster. It wants nothing older.
    pub(crate) membership_age: Duration,
    /// The serials that it lacks. An empty range asks for none, and says that the sender has all
    /// below it.
    pub(crate) gaps: Vec<(SeriesId, Range<u32>)>,
    /// Digests of its series, to be told of those in each bucket that differs.
    pub(crate) buckets: Vec<Digest>,
}

impl Fetch {
    pub(super) fn read(mut body: Reader<'_>) -> Result<Fetch, WireError> {
        let (membership_age, mut digests) = (body.millis()?, Reader(body.sized()?));
        WireError::check("the number of buckets", digests.0.len() / 4, limit::SERIES)?;
        let mut fetch = Fetch { membership_age, ..Fetch::default() };
        while !digests.is_empty() {
            fetch.buckets.push(Digest(digests.u32()?));
        }
        let mut gaps = Reader(body.sized()?);
        while !gaps.is_empty() {
            let (series, (start, end)) = (SeriesId::read(&mut gaps)?, read_gap(&mut gaps)?);
            fetch.gaps.push((series, start..end));
            WireError::check("the number of gaps", fetch.gaps.len(), limit::SERIES)?;
        }
        Ok(fetch)
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        put_millis(out, self.membership_age);
        put_list(out, &self.buckets, |digest, out| out.extend(digest.0.to_be_bytes()));
        put_list(out, &self.gaps, |(series, gap), out| {
            series.write(out);
            put_varint(out, gap.start);
            put_varint(out, gap.end);
        });
    }
}

/// Answers a [`Fetch`].
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Supply {
    /// How long the sender has been in the cluster, or zero if it is about to go.
    pub(crate) membership_age: Duration,
    pub(crate) heads: Vec<Head>,
    /// Whole batches, each behind its length.
    batches: Vec<u8>,
}

/// How far a node has come in one series. Each position is a serial, and the age of the broadcast
/// just before it.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Head {
    pub(crate) origin: NodeName,
    pub(crate) life: u32,
    pub(crate) channel: Channel,
    /// It needs nothing below this.
    pub(crate) end: (u32, Duration),
    /// It has dropped or missed broadcasts up to this.
    pub(crate) dropped: (u32, Duration),
}

impl Head {
    pub(crate) fn series(&self) -> SeriesId {
        SeriesId::new(&self.origin, self.life)
    }
}

impl Supply {
    pub(crate) fn new(membership_age: Duration) -> Supply {
        Supply { membership_age, ..Supply::default() }
    }

    pub(crate) fn push(&mut self, batch: &Batch<'_>) {
        put_list(&mut self.batches, &[batch], |batch, out| batch.write(out));
    }

    pub(crate) fn batches(&self) -> impl Iterator<Item = Batch<'_>> {
        let mut rest = Reader(&self.batches);
        std::iter::from_fn(move || Batch::read(Reader(rest.sized().ok()?)).ok())
    }

    /// About how many bytes it takes.
    pub(crate) fn size_hint(&self) -> usize {
        self.batches.len() + 40 * self.heads.len()
    }

    pub(super) fn read(mut body: Reader<'_>) -> Result<Supply, WireError> {
        let (mut supply, mut heads) = (Supply::new(body.millis()?), Reader(body.sized()?));
        while !heads.is_empty() {
            supply.heads.push(Head {
                origin: heads.name()?.into(),
                life: heads.u32()?,
                channel: Channel(heads.u32()?),
                end: (heads.varint()?, heads.millis()?),
                dropped: (heads.varint()?, heads.millis()?),
            });
            WireError::check("the number of series", supply.heads.len(), limit::SERIES)?;
        }
        let mut batches = Reader(body.sized()?);
        WireError::check("the batches' length", batches.0.len(), limit::SUPPLY_LEN)?;
        supply.batches = batches.0.to_vec();
        while !batches.is_empty() {
            Batch::read(Reader(batches.sized()?))?;
        }
        Ok(supply)
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        put_millis(out, self.membership_age);
        put_list(out, &self.heads, |head, out| {
            put_name(out, &head.origin);
            out.extend_from_slice(&head.life.to_be_bytes());
            out.extend_from_slice(&head.channel.0.to_be_bytes());
            for (serial, age) in [head.end, head.dropped] {
                put_varint(out, serial);
                put_millis(out, age);
            }
        });
        put_sized(out, &self.batches);
    }
}

pub(super) fn read_gap(reader: &mut Reader<'_>) -> Result<(u32, u32), WireError> {
    let (start, end) = (reader.varint()?, reader.varint()?);
    if start <= end { Ok((start, end)) } else { Err(WireError::Invalid("gap")) }
}

/// Writes `items` behind their length in bytes.
fn put_list<T>(out: &mut Vec<u8>, items: &[T], write: impl Fn(&T, &mut Vec<u8>)) {
    put_measured(out, |out| items.iter().for_each(|item| write(item, out)));
}
