//! Stores the batches of one series, and releases them for delivery in serial order.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;

use crate::delegate::Channel;
use crate::member::NodeName;
use crate::swim::io::Moment;
use crate::wire::{Batch, Head, SeriesId};

/// A position in a series, just before `serial`. `made` is when broadcast `serial - 1` was made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Mark {
    pub(super) serial: u32,
    pub(super) made: Moment,
}

impl Mark {
    pub(super) const START: Mark = Mark { serial: 0, made: Moment::LONG_AGO };

    pub(super) fn from_wire((serial, age): (u32, Duration), now: Moment) -> Mark {
        Mark { serial, made: now.minus(age) }
    }

    fn to_wire(self, now: Moment) -> (u32, Duration) {
        (self.serial, now - self.made)
    }
}

/// An owned [`Batch`], as stored in the log. Clones share the payloads.
#[derive(Clone, Debug)]
pub(super) struct KeptBatch {
    pub(super) origin: NodeName,
    pub(super) series: SeriesId,
    pub(super) channel: Channel,
    pub(super) start: Mark,
    pub(super) end: Mark,
    pub(super) payloads: Bytes,
}

impl KeptBatch {
    /// The bytes of memory that a stored batch takes besides its payloads.
    const OVERHEAD: usize = 288;

    pub(super) fn from_wire(batch: &Batch<'_>, origin: NodeName, now: Moment) -> KeptBatch {
        let end = Mark::from_wire((batch.serials.1, batch.age), now);
        KeptBatch {
            origin,
            series: batch.series(),
            channel: batch.channel,
            start: Mark::from_wire((batch.serials.0, batch.interval), end.made),
            end,
            payloads: Bytes::copy_from_slice(batch.payloads),
        }
    }

    pub(super) fn to_wire(&self, now: Moment) -> Batch<'_> {
        Batch {
            origin: &self.origin,
            life: self.series.life(),
            channel: self.channel,
            serials: (self.start.serial, self.end.serial),
            age: now - self.end.made,
            interval: match self.start.serial {
                0 => Duration::ZERO,
                _ => self.end.made - self.start.made,
            },
            payloads: &self.payloads,
        }
    }

    pub(super) fn count(&self) -> u32 {
        self.end.serial - self.start.serial
    }

    pub(super) fn size(&self) -> usize {
        self.payloads.len() + KeptBatch::OVERHEAD
    }
}

/// What a series releases to its delegate, in serial order.
#[derive(Debug)]
pub(super) enum InOrder {
    Batch(KeptBatch),
    /// Broadcasts that were made while this node was in the cluster, and that it will never get.
    Missed {
        origin: NodeName,
        channel: Channel,
        count: u32,
    },
}

/// Each broadcast below `end` has been released once and in order, or reported as missed, or
/// skipped because it was made before this node joined (the log's `deliver_from`).
#[derive(Debug)]
pub(super) struct Series {
    pub(super) origin: NodeName,
    pub(super) channel: Channel,
    end: Mark,
    /// The end of the latest broadcasts that were dropped or missed here.
    dropped: Mark,
    /// The batches by first serial, each with whether it has been relayed. Those from `end` on
    /// cannot be released until a gap is filled.
    batches: BTreeMap<u32, (KeptBatch, bool)>,
}

impl Series {
    pub(super) fn new(origin: NodeName, channel: Channel) -> Series {
        Series { origin, channel, end: Mark::START, dropped: Mark::START, batches: BTreeMap::new() }
    }

    pub(super) fn end(&self) -> Mark {
        self.end
    }

    pub(super) fn has_batches(&self) -> bool {
        !self.batches.is_empty()
    }

    /// The end of the last batch, if that waits behind a gap.
    pub(super) fn end_beyond_gap(&self) -> Option<u32> {
        let (_, (last, _)) = self.batches.last_key_value()?;
        Some(last.end.serial).filter(|end| *end > self.end.serial)
    }

    /// Whether a batch that starts at `serial` would be new here.
    pub(super) fn lacks(&self, serial: u32) -> bool {
        serial >= self.end.serial && !self.batches.contains_key(&serial)
    }

    /// Like [`lacks`](Self::lacks), but also true of a batch that was skipped as older than the join.
    pub(super) fn can_keep(&self, serial: u32) -> bool {
        serial >= self.dropped.serial && !self.batches.contains_key(&serial)
    }

    pub(super) fn insert(&mut self, batch: KeptBatch) {
        self.batches.insert(batch.start.serial, (batch, false));
    }

    /// Returns the batch that starts at `serial` only once, so that it is never relayed twice.
    pub(super) fn take_for_relay(&mut self, serial: u32) -> Option<KeptBatch> {
        let (batch, relayed) = self.batches.get_mut(&serial)?;
        (!std::mem::replace(relayed, true)).then(|| batch.clone())
    }

    fn batches(&self, serials: Range<u32>) -> impl Iterator<Item = &KeptBatch> {
        self.batches.range(serials).map(|(_, (batch, _))| batch)
    }

    /// The batches among `serials` that were made at `oldest` or later. A binary search finds the
    /// first, so that a peer's request cannot force a scan of many older batches.
    pub(super) fn batches_since(
        &self,
        serials: Range<u32>,
        oldest: Moment,
    ) -> impl Iterator<Item = &KeptBatch> {
        let (mut low, mut high, mut probe) = (serials.start, serials.end, serials.start);
        while low < high {
            match self.batches(probe..high).next() {
                Some(batch) if batch.end.made < oldest => low = batch.end.serial.min(high),
                _ => high = probe,
            }
            probe = low.midpoint(high);
        }
        self.batches(low..serials.end)
    }

    /// The ranges of serials below `limit` that are still missing.
    pub(super) fn gaps(&self, limit: u32) -> impl Iterator<Item = Range<u32>> {
        let mut start = self.end.serial;
        let kept = self.batches(start..limit.max(start)).map(|it| it.start.serial..it.end.serial);
        kept.chain(std::iter::once(limit..limit)).filter_map(move |kept| {
            let gap = std::mem::replace(&mut start, kept.end)..kept.start;
            (!gap.is_empty()).then_some(gap)
        })
    }

    /// Releases every batch that is next in order, skipping any gaps below `give_up`.
    pub(super) fn advance(&mut self, give_up: Mark, deliver_from: Moment, out: &mut Vec<InOrder>) {
        loop {
            let next = self.batches(self.end.serial..u32::MAX).next();
            let reached = self.end.serial.max(give_up.serial);
            match next
                .filter(|it| it.start.serial <= reached || it.start.made < deliver_from)
                .cloned()
            {
                Some(batch) => {
                    // Network delay makes timestamps too late, so cap this one by the later mark's.
                    let is_bounded = batch.start.serial <= give_up.serial;
                    let made = if is_bounded {
                        batch.start.made.min(give_up.made)
                    } else {
                        batch.start.made
                    };
                    self.skip_to(Mark { made, ..batch.start }, deliver_from, out);
                    self.end = batch.end;
                    if batch.end.made >= deliver_from {
                        out.push(InOrder::Batch(batch));
                    }
                }
                None if give_up.serial > self.end.serial => {
                    self.skip_to(give_up, deliver_from, out)
                }
                None => return,
            }
        }
    }

    fn skip_to(&mut self, mark: Mark, deliver_from: Moment, out: &mut Vec<InOrder>) {
        let count = mark.serial - self.end.serial;
        if count > 0 && mark.made >= deliver_from {
            self.dropped = mark;
            out.push(InOrder::Missed { origin: self.origin.clone(), channel: self.channel, count });
        }
        self.end = mark;
    }

    /// Evicts the batch that starts at `serial` and all before it, first releasing any unreleased.
    pub(super) fn drop_through(
        &mut self,
        serial: u32,
        deliver_from: Moment,
        out: &mut Vec<InOrder>,
    ) {
        let Some(end) = self.batches.get(&serial).map(|(batch, _)| batch.end) else { return };
        self.advance(end, deliver_from, out);
        while self.batches.first_key_value().is_some_and(|(first, _)| *first <= serial) {
            self.batches.pop_first();
        }
        if self.batches.is_empty() {
            // An emptied `BTreeMap` still holds an allocation of about a kilobyte.
            self.batches = BTreeMap::new();
        }
        if end.serial > self.dropped.serial {
            self.dropped = end;
        }
    }

    pub(super) fn head(&self, id: SeriesId, now: Moment) -> Head {
        Head {
            origin: self.origin.clone(),
            life: id.life(),
            channel: self.channel,
            end: self.end.to_wire(now),
            dropped: self.dropped.to_wire(now),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    /// Batch `n` has the serials `2n` and `2n + 1`, and is made in second `n + 1`.
    fn mark(n: u32) -> Mark {
        Mark { serial: 2 * n, made: Moment::at(Duration::from_secs(n.into())) }
    }

    #[test]
    fn a_gap_below_a_mark_from_before_the_join_is_no_miss() {
        let (mut series, mut out) = (Series::new("a".into(), Channel::SHARED), Vec::new());
        let (origin, channel, payloads) = (series.origin.clone(), series.channel, Bytes::new());
        let [start, end] = [1, 2].map(|n| Mark { made: mark(9).made, ..mark(n) });
        series.insert(KeptBatch { origin, series: SeriesId(1), channel, start, end, payloads });
        series.advance(mark(3), mark(5).made, &mut out);
        assert!(matches!(out[..], [InOrder::Batch(_)]), "{out:?}");
    }

    proptest! {
        #![proptest_config(seeded(500))]

        #[test]
        fn each_broadcast_since_the_join_is_released_once_in_order_or_counted(
            steps in prop::collection::vec((0..10u8, 0..20u32), 0..80),
            joined in 0..10u32,
        ) {
            let (mut series, mut out) = (Series::new("a".into(), Channel::SHARED), Vec::new());
            let deliver_from = mark(joined).made.just_after();
            series.advance(mark(joined), deliver_from, &mut out);
            let mut arrived = Vec::new();
            for (action, n) in steps {
                match action {
                    0 => series.drop_through(2 * n, deliver_from, &mut out),
                    _ if series.lacks(2 * n) => {
                        let (origin, channel) = (series.origin.clone(), series.channel);
                        let (start, end, payloads) = (mark(n), mark(n + 1), Bytes::new());
                        series.insert(KeptBatch { origin, series: SeriesId(1), channel, start, end, payloads });
                        series.advance(Mark::START, deliver_from, &mut out);
                        arrived.push(2 * n);
                    }
                    _ => {}
                }
                let since = series.batches(2..38).filter(|it| it.end.made >= mark(n).made);
                let found = series.batches_since(2..38, mark(n).made);
                prop_assert!(found.map(|it| it.start).eq(since.map(|it| it.start)));
                for serial in 0..20 {
                    let in_a_gap = series.gaps(40).any(|gap| gap.contains(&(2 * serial)));
                    prop_assert_eq!(in_a_gap, series.lacks(2 * serial));
                }
            }
            series.advance(mark(20), deliver_from, &mut out);

            let (mut next, mut released) = (2 * joined, Vec::new());
            for release in out {
                match release {
                    InOrder::Batch(batch) => {
                        released.push(next);
                        prop_assert_eq!(batch.start.serial, next);
                        next = batch.end.serial;
                    }
                    InOrder::Missed { count, .. } => next += count,
                }
            }
            arrived.sort_unstable();
            prop_assert_eq!((next, released), (40, arrived));
        }
    }
}
