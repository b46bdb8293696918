//! Recent user events on the shared channel, kept to drop repeats and to send in push/pulls.

use std::collections::BTreeMap;

use twox_hash::XxHash3_64;

use super::lamport::{Novelty, Window};
use super::message::{EventSlot, SlotEvent};

/// The most bytes of events kept for push/pulls, including a fixed overhead for each event.
const MAX_BYTES: usize = 1 << 20;
const EVENT_OVERHEAD: usize = 64;

#[derive(Debug, Default)]
pub(super) struct History {
    pub(super) window: Window,
    kept: BTreeMap<u64, Vec<SlotEvent>>,
    bytes: usize,
}

fn size(event: &SlotEvent) -> usize {
    EVENT_OVERHEAD + event.name.bytes().len() + event.payload.0.len()
}

impl History {
    /// Events carry no sender, so those with the same time, name and payload count as one.
    pub(super) fn record(&mut self, time: u64, event: &SlotEvent) -> Novelty {
        let identity = XxHash3_64::oneshot_with_seed(
            XxHash3_64::oneshot(event.name.bytes()),
            &event.payload.0,
        );
        let novelty: Novelty = self.window.record(time, identity);
        if novelty == Novelty::New {
            self.bytes += size(event);
            self.kept.entry(time).or_default().push(event.clone());
        }
        while let Some(slot) = self.kept.first_entry()
            && (*slot.key() < self.window.oldest() || self.bytes > MAX_BYTES)
        {
            self.bytes -= slot.remove().iter().map(size).sum::<usize>();
        }
        novelty
    }

    pub(super) fn slots(&self) -> Vec<Option<EventSlot>> {
        let slot = |(time, events): (&u64, &Vec<SlotEvent>)| {
            Some(EventSlot { l_time: *time, events: events.clone() })
        };
        self.kept.iter().map(slot).collect()
    }
}
