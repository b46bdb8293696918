//! Holds the events that this node sends before it has found its cluster.
//!
//! Sent at once, they could be lost. A joining node buffers broadcasts for only seconds. On the
//! shared channel, a new node's Lamport clock starts at 1, and peers drop events whose time is far
//! behind their own. So the events are held here, and sent (or resent) once the cluster is found.

use std::collections::VecDeque;

use super::error::{SerfError, not_in_cluster};
use super::message::{Body, EventMessage, EventSlot, SlotEvent};

/// Half of the deduplication window, so that held events cannot push each other out of it.
const CAPACITY: usize = 256;

/// Marks a held event on a named channel, where Lamport times are otherwise unused. The sender's
/// own subscribers got the event when it was held, so the sender ignores the broadcast.
pub(super) const HELD_TIME: u64 = 0;

pub(super) fn was_held(message: &[u8]) -> bool {
    EventMessage::decode(message).is_ok_and(|event| event.l_time == HELD_TIME)
}

/// An event that is to be sent once there is a peer.
#[derive(Debug)]
pub(super) struct Unsent {
    pub(super) event: SlotEvent,
    /// The Lamport time to reuse, since some peers may have seen it. `None` takes a fresh time.
    pub(super) time: Option<u64>,
}

/// An event given a Lamport time before this node's clock was synced with the cluster's.
#[derive(Debug)]
struct Stamped {
    event: SlotEvent,
    time: u64,
    was_alone: bool,
}

#[derive(Debug, Default)]
pub(super) struct EarlyEvents {
    unsent: VecDeque<Unsent>,
    stamped: VecDeque<Stamped>,
    is_clock_synced: bool,
}

impl EarlyEvents {
    pub(super) fn is_clock_synced(&self) -> bool {
        self.is_clock_synced
    }

    pub(super) fn unsent_len(&self) -> usize {
        self.unsent.len()
    }

    pub(super) fn hold(&mut self, event: &SlotEvent) -> Result<(), SerfError> {
        if self.unsent.len() >= CAPACITY {
            let reason = format!("it has not joined yet, and {CAPACITY} events wait for that");
            return Err(not_in_cluster(reason));
        }
        self.unsent.push_back(Unsent { event: event.clone(), time: None });
        Ok(())
    }

    pub(super) fn pop(&mut self) -> Option<Unsent> {
        self.unsent.pop_front()
    }

    pub(super) fn put_back(&mut self, event: SlotEvent) {
        self.unsent.push_front(Unsent { event, time: None });
    }

    /// Remembers the latest events that went out before the cluster's clock was known.
    pub(super) fn on_stamped(&mut self, event: &SlotEvent, time: u64, was_alone: bool) {
        if !self.is_clock_synced {
            if self.stamped.len() == CAPACITY {
                self.stamped.pop_front();
            }
            self.stamped.push_back(Stamped { event: event.clone(), time, was_alone });
        }
    }

    /// Queues the stamped events again on first contact with an existing cluster. Its members
    /// reject Lamport times below `oldest`, and have already seen the events in `theirs`.
    pub(super) fn on_existing_cluster(&mut self, oldest: u64, theirs: &[EventSlot]) {
        self.is_clock_synced = true;
        for Stamped { event, time, was_alone } in std::mem::take(&mut self.stamped) {
            // An identical event, say from before a restart, would make this look like a repeat.
            let has_duplicate = was_alone
                && theirs.iter().any(|slot| slot.l_time == time && slot.events.contains(&event));
            let time: Option<u64> = (time >= oldest && !has_duplicate).then_some(time);
            self.unsent.push_back(Unsent { event, time });
        }
    }

    /// The first contact is a new node, so this node's clock is the cluster's. Nothing is resent.
    pub(super) fn on_new_cluster(&mut self) {
        self.is_clock_synced = true;
        self.stamped.clear();
    }
}
