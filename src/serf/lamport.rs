//! A Lamport time is a logical timestamp: each message gets a higher one than its sender has seen.
//! Intents, events and queries each have a clock. Repeats are detected in a window of recent times.

use std::collections::BTreeMap;

/// How many of the latest Lamport times are remembered. Serf uses the same number.
pub(super) const WINDOW: u64 = 512;

/// How many messages may share one Lamport time, as happens when many nodes send at once.
const MAX_PER_TIME: usize = 4096;

/// One more than the highest time that this node has seen.
#[derive(Clone, Copy, Debug)]
pub(super) struct LamportClock(u64);

impl Default for LamportClock {
    fn default() -> LamportClock {
        LamportClock(1)
    }
}

impl LamportClock {
    /// The time for this node's next message.
    pub(super) fn now(self) -> u64 {
        self.0
    }

    pub(super) fn witness(&mut self, time: u64) {
        self.0 = self.0.max(time.saturating_add(1));
    }

    /// Advances to a peer's clock, if that is ahead.
    pub(super) fn catch_up(&mut self, theirs: u64) {
        self.0 = self.0.max(theirs);
    }
}

/// How a message relates to those seen before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Novelty {
    New,
    Repeat,
    /// It may be a repeat: its time is older than the window, or has too many messages already.
    Unknown,
}

/// A clock, and the messages that were seen at each of its last [`WINDOW`] times.
#[derive(Debug, Default)]
pub(super) struct Window {
    pub(super) clock: LamportClock,
    seen: BTreeMap<u64, Vec<u64>>,
}

impl Window {
    /// Records a message. `identity` distinguishes it from others with the same Lamport time.
    pub(super) fn record(&mut self, time: u64, identity: u64) -> Novelty {
        self.clock.witness(time);
        let oldest: u64 = self.oldest();
        while let Some(slot) = self.seen.first_entry().filter(|slot| *slot.key() < oldest) {
            slot.remove();
        }
        if time < oldest {
            return Novelty::Unknown;
        }
        let slot: &mut Vec<u64> = self.seen.entry(time).or_default();
        if slot.contains(&identity) {
            return Novelty::Repeat;
        }
        if slot.len() == MAX_PER_TIME {
            return Novelty::Unknown;
        }
        slot.push(identity);
        Novelty::New
    }

    /// Whether this node has seen messages at fewer than half of the times from `from` up to `to`.
    pub(super) fn has_missed_most(&self, from: u64, to: u64) -> bool {
        from < to && 2 * (self.seen.range(from..to).count() as u64) < to - from
    }

    pub(super) fn oldest(&self) -> u64 {
        self.clock.now().saturating_sub(WINDOW)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_is_new_once_and_only_within_the_window() {
        let mut window = Window::default();
        let notes = [(1, 7), (1, 8), (1, 7), (512, 7), (1, 7), (513, 7), (1, 9), (2, 9)];
        let (new, repeat, unknown) = (Novelty::New, Novelty::Repeat, Novelty::Unknown);
        assert_eq!(
            notes.map(|(time, identity)| window.record(time, identity)),
            [new, new, repeat, new, repeat, new, unknown, new]
        );
        assert_eq!((window.record(u64::MAX, 0), window.clock.now()), (new, u64::MAX));
    }
}
