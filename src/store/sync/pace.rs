//! Sizes the chunks of a pull to its link, so that little is lost when one of them is.

use std::time::Duration;

use crate::time::Time;

/// The bounds of the size, in bytes, at which a chunk is closed.
const SMALLEST_CHUNK: usize = 64 << 10;
pub(super) const LARGEST_CHUNK: usize = 1 << 20;

/// A chunk is at most this many times the last, since a link can allow a burst before it slows down.
const MAX_GROWTH: usize = 4;

/// How long a chunk should take. It is long beside the round trips that each one costs.
const CHUNK_TIME: Duration = Duration::from_secs(4);

/// The slowest link that a pull is given time for, in bytes a second.
const SLOWEST_LINK: f64 = 4096.0;

/// Measures a link by the time from sending each chunk until the peer asks for the next.
#[derive(Debug, Default)]
pub(super) struct ChunkPace {
    /// The size of the latest chunk, and when it was sent.
    sent: Option<(usize, Time)>,
    /// In bytes a second.
    rate: Option<f64>,
}

/// How long a chunk may take to arrive.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct TransferTime {
    /// Zero until the link has been measured.
    pub(crate) likely: Duration,
    pub(crate) longest: Duration,
}

impl ChunkPace {
    /// Returns the size for the next chunk, which the peer has just asked for.
    pub(super) fn next_size(&mut self, now: Time) -> usize {
        let Some((size, at)) = self.sent else { return SMALLEST_CHUNK };
        let rate: f64 = *self.rate.insert(size as f64 / (now - at).as_secs_f64().max(1e-6));
        let fitting = (rate * CHUNK_TIME.as_secs_f64()) as usize;
        fitting.min(size * MAX_GROWTH).clamp(SMALLEST_CHUNK, LARGEST_CHUNK)
    }

    pub(super) fn on_sent(&mut self, now: Time, size: usize) -> TransferTime {
        self.sent = Some((size, now));
        let time_at = |rate: f64| Duration::from_secs_f64(size as f64 / rate.max(SLOWEST_LINK));
        TransferTime { likely: self.rate.map(time_at).unwrap_or_default(), longest: time_at(0.0) }
    }
}

#[cfg(test)]
#[test]
fn chunks_grow_until_they_take_a_few_seconds() {
    let sizes_in_kib = |kib_per_second: f64| {
        let (mut pace, mut now) = (ChunkPace::default(), Time::ZERO);
        [(); 4].map(|()| {
            let size = pace.next_size(now);
            pace.on_sent(now, size);
            now = now + Duration::from_secs_f64(size as f64 / 1024.0 / kib_per_second);
            size >> 10
        })
    };
    assert_eq!(
        [8.0, 128.0, 1e5].map(sizes_in_kib),
        [[64; 4], [64, 256, 512, 512], [64, 256, 1024, 1024]]
    );
}
