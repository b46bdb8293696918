//! Tells a new gossiped broadcast from one that was seen before, so that each is delivered and
//! relayed at most once.
//!
//! Each run of an origin's process picks a random `life`, and numbers its broadcasts from zero.

use std::collections::BTreeSet;

use crate::time::Time;
use crate::util::DeadlineMap;

/// How many origins are remembered. The one that has been quiet for longest makes room.
const MAX_ORIGINS: usize = 16_384;

/// How many broadcasts that arrived out of order are remembered, over all origins.
const MAX_OUT_OF_ORDER: usize = 65_536;

#[derive(Debug, Default)]
pub(super) struct SeenBroadcasts {
    /// By the origin's life. Each entry's due time is when it was last used.
    origins: DeadlineMap<u64, SeenSerials>,
    /// The sum of all origins' `above.len()`.
    out_of_order: usize,
}

/// Which of one origin's serial numbers have been seen: all below `floor`, and those in `above`.
#[derive(Debug, Default)]
struct SeenSerials {
    floor: u64,
    above: BTreeSet<u64>,
}

impl SeenBroadcasts {
    /// Records a broadcast. Returns false if it may have been seen before.
    pub(super) fn insert(&mut self, life: u64, serial: u32, now: Time) -> bool {
        let serial = u64::from(serial);
        let has_it = |seen: &SeenSerials| serial < seen.floor || seen.above.contains(&serial);
        if self.origins.get(&life).is_some_and(has_it) {
            return false;
        }
        let mut seen = self.origins.remove(&life).unwrap_or_default();
        self.out_of_order -= seen.above.len();
        seen.above.insert(serial);
        while seen.above.remove(&seen.floor) {
            seen.floor += 1;
        }
        self.out_of_order += seen.above.len();
        if self.origins.len() >= MAX_ORIGINS
            && let Some((_, oldest)) = self.origins.pop_due(Time::NEVER)
        {
            self.out_of_order -= oldest.above.len();
        }
        self.origins.insert(life, now, seen);
        true
    }

    /// At the limit, treats the missing broadcasts of one origin as seen, and returns true. It picks
    /// the origin with the most out of order, which was most likely running before we joined.
    pub(super) fn skip_gaps_if_full(&mut self) -> bool {
        let full = self.out_of_order > MAX_OUT_OF_ORDER;
        if full && let Some(seen) = self.origins.values_mut().max_by_key(|seen| seen.above.len()) {
            let above = std::mem::take(&mut seen.above);
            self.out_of_order -= above.len();
            seen.floor = above.last().map_or(seen.floor, |last| last + 1);
        }
        full
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_serial_insert_once_in_any_order() {
        let mut seen = SeenBroadcasts::default();
        let fresh = [2, 0, 2, 1, 0, 1, 3].map(|serial| seen.insert(7, serial, Time::ZERO));
        assert_eq!(fresh, [true, true, false, true, false, false, true]);
        assert_eq!(seen.out_of_order, 0);
        assert!(seen.insert(8, 0, Time::ZERO), "another life counts on its own");
    }

    #[test]
    fn gaps_are_given_up_at_the_bound_and_nothing_repeats() {
        let mut seen = SeenBroadcasts::default();
        let serials = (0..2 * MAX_OUT_OF_ORDER as u32).map(|n| 2 * n + 1);
        for serial in serials.clone() {
            assert!(seen.insert(7, serial, Time::ZERO));
            seen.skip_gaps_if_full();
        }
        assert!(seen.out_of_order <= MAX_OUT_OF_ORDER);
        assert!(serials.clone().all(|serial| !seen.insert(7, serial, Time::ZERO)));
    }
}
