//! Every series that this node knows, and the recent batches that it keeps to fill peers' gaps.
//!
//! The log's *digest* hashes its end in every series. To find which series differ, peers compare a
//! digest for each *bucket* of series. A node's *membership age* is the time since `deliver_from`.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::series::{InOrder, KeptBatch, Mark, Series};
use crate::config::{Config, MAX_BROADCAST_HISTORY};
use crate::delegate::Channel;
use crate::member::NodeName;
use crate::swim::io::Moment;
use crate::wire::{Digest, SeriesId, limit};

/// How long an idle series is remembered, so that a node that was away can count what it missed.
pub(super) const SERIES_LIFETIME: Duration = Duration::from_secs(24 * 3600);

/// `deliver_from` is never further back than this. If a peer brings back a forgotten series, its
/// broadcasts are then too old to be delivered again, even if the peer's clock runs slow.
const LONGEST_MEMBERSHIP_AGE: Duration = Duration::from_secs(23 * 3600);
const _: () = assert!(MAX_BROADCAST_HISTORY.as_secs() < LONGEST_MEMBERSHIP_AGE.as_secs());

/// Beyond this many series, the less recently active half is forgotten.
const MAX_SERIES: usize = 65_536;

/// How often to scan for series that have been idle for [`SERIES_LIFETIME`].
const SWEEP_INTERVAL: Duration = Duration::from_secs(60);

/// Invariant: `digest` covers the current end of every series.
#[derive(Debug)]
pub(super) struct Log {
    series: BTreeMap<SeriesId, Series>,
    digest: Digest,
    /// Broadcasts made before this moment, normally this node's join, are skipped silently.
    deliver_from: Moment,
    /// Eviction starts with the largest channel, so a busy one cannot push out the others' batches.
    history: BTreeMap<Channel, ChannelHistory>,
    size: usize,
    last_sweep: Moment,
    /// What the series have released since [`take_releases`](Self::take_releases) was last called.
    releases: Vec<InOrder>,
}

/// One channel's batches, oldest first.
#[derive(Debug, Default)]
struct ChannelHistory {
    queue: VecDeque<HistoryEntry>,
    size: usize,
}

#[derive(Debug)]
struct HistoryEntry {
    at: Moment,
    series: SeriesId,
    serial: u32,
    size: u32,
}

impl Log {
    pub(super) fn new() -> Log {
        let start = Moment::at(Duration::ZERO);
        Log {
            series: BTreeMap::new(),
            digest: Digest::default(),
            deliver_from: start,
            history: BTreeMap::new(),
            size: 0,
            last_sweep: start,
            releases: Vec::new(),
        }
    }

    pub(super) fn digest(&self) -> Digest {
        self.digest
    }

    pub(super) fn size(&self) -> usize {
        self.size
    }

    pub(super) fn deliver_from(&self) -> Moment {
        self.deliver_from
    }

    pub(super) fn raise_deliver_from(&mut self, to: Moment) {
        self.deliver_from = self.deliver_from.max(to);
    }

    pub(super) fn get(&self, id: SeriesId) -> Option<&Series> {
        self.series.get(&id)
    }

    /// The first serial of the series that this node still needs.
    pub(super) fn end_of(&self, id: SeriesId) -> u32 {
        self.get(id).map_or(0, |series| series.end().serial)
    }

    /// Every series, starting at `first` and wrapping around.
    pub(super) fn iter_from(&self, first: SeriesId) -> impl Iterator<Item = (SeriesId, &Series)> {
        self.series.range(first..).chain(self.series.range(..first)).map(|(id, it)| (*id, it))
    }

    /// The digests with which to ask a peer which series differ.
    pub(super) fn own_buckets(&self) -> Vec<Digest> {
        self.buckets((self.series.len() / 2).clamp(1, limit::SERIES))
    }

    pub(super) fn buckets(&self, count: usize) -> Vec<Digest> {
        let mut digests = vec![Digest::default(); count];
        for (id, series) in &self.series {
            digests[bucket_of(*id, count)].toggle_series(*id, series.end().serial);
        }
        digests
    }

    /// Adds a series if it is unknown, and returns the name of its origin.
    pub(super) fn open(&mut self, id: SeriesId, origin: &str, channel: Channel) -> NodeName {
        self.series.entry(id).or_insert_with(|| Series::new(origin.into(), channel)).origin.clone()
    }

    /// Stores a batch that its series [can keep](Series::can_keep). Call [`open`](Self::open) first.
    pub(super) fn insert(&mut self, batch: KeptBatch, now: Moment) {
        let (series, serial, size) = (batch.series, batch.start.serial, batch.size());
        let history = self.history.entry(batch.channel).or_default();
        history.queue.push_back(HistoryEntry { at: now, series, serial, size: size as u32 });
        history.size += size;
        self.size += size;
        self.update(series, |series, deliver_from, out| {
            series.insert(batch);
            series.advance(Mark::START, deliver_from, out);
        });
    }

    pub(super) fn take_for_relay(&mut self, id: SeriesId, serial: u32) -> Option<KeptBatch> {
        self.series.get_mut(&id)?.take_for_relay(serial)
    }

    /// Gives up on the series' gaps below `mark`.
    pub(super) fn skip_to(&mut self, id: SeriesId, mark: Mark) {
        self.update(id, |series, deliver_from, out| series.advance(mark, deliver_from, out));
    }

    pub(super) fn take_releases(&mut self) -> impl Iterator<Item = InOrder> {
        self.releases.drain(..)
    }

    /// Evicts until the log is within its limits. Returns whether series had to be forgotten.
    pub(super) fn trim(&mut self, config: &Config) -> bool {
        while self.size > config.broadcast_memory {
            let largest = self.history.iter().max_by_key(|(_, history)| history.size);
            self.drop_oldest(*largest.expect("the size is that of the history").0);
        }
        let has_too_many = self.series.len() > MAX_SERIES;
        if has_too_many {
            let mut times: Vec<Moment> = self.series.values().map(|it| it.end().made).collect();
            let cutoff = times.select_nth_unstable(MAX_SERIES / 2).1.just_after();
            self.retain(|series| series.end().made >= cutoff);
            self.raise_deliver_from(cutoff);
        }
        has_too_many
    }

    /// Drops the batches that are past their retention, and long-idle series.
    pub(super) fn expire(&mut self, config: &Config, now: Moment) {
        let cutoff = now.minus(config.broadcast_retention());
        let is_old =
            |history: &ChannelHistory| history.queue.front().is_some_and(|it| it.at < cutoff);
        for channel in self.history.keys().copied().collect::<Vec<Channel>>() {
            while self.history.get(&channel).is_some_and(is_old) {
                self.drop_oldest(channel);
            }
        }
        if now - self.last_sweep >= SWEEP_INTERVAL {
            self.last_sweep = now;
            self.raise_deliver_from(now.minus(LONGEST_MEMBERSHIP_AGE));
            let cutoff = now.minus(SERIES_LIFETIME);
            self.retain(|series| series.has_batches() || series.end().made >= cutoff);
        }
    }

    fn retain(&mut self, keep: impl Fn(&Series) -> bool) {
        self.series.retain(|id, series| {
            if !keep(series) {
                self.digest.toggle_series(*id, series.end().serial);
            }
            keep(series)
        });
    }

    fn drop_oldest(&mut self, channel: Channel) {
        let Some(history) = self.history.get_mut(&channel) else { return };
        let Some(HistoryEntry { series, serial, size, .. }) = history.queue.pop_front() else {
            return;
        };
        history.size -= size as usize;
        self.size -= size as usize;
        if history.queue.is_empty() {
            self.history.remove(&channel);
        }
        self.update(series, |series, deliver_from, out| {
            series.drop_through(serial, deliver_from, out)
        });
    }

    fn update(
        &mut self,
        id: SeriesId,
        change: impl FnOnce(&mut Series, Moment, &mut Vec<InOrder>),
    ) {
        let Some(series) = self.series.get_mut(&id) else { return };
        self.digest.toggle_series(id, series.end().serial);
        change(series, self.deliver_from, &mut self.releases);
        self.digest.toggle_series(id, series.end().serial);
    }
}

pub(super) fn bucket_of(id: SeriesId, count: usize) -> usize {
    id.life() as usize % count
}
