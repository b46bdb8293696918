//! This node's events from before it found its cluster.
//!
//! The node keeps a broadcast for a join only for seconds. On the shared channel, a peer drops an
//! event whose time is far behind its own clock, and a new node's clock starts at one. So such events
//! are kept here until the cluster is found, and are then sent in earnest.

use std::collections::VecDeque;

use super::error::{SerfError, not_in_cluster};
use super::message::{Body, EventMessage, EventSlot, SlotEvent};

/// Half of the window, so that these events do not overtake each other out of it.
const CAPACITY: usize = 256;

/// On a named channel, where times mean nothing else, this one marks an event that was kept. Its
/// sender's subscribers have had it already.
pub(super) const HELD_TIME: u64 = 0;

pub(super) fn was_held(message: &[u8]) -> bool {
    EventMessage::decode(message).is_ok_and(|event| event.l_time == HELD_TIME)
}

/// An event that is to be sent once there is a peer.
#[derive(Debug)]
pub(super) struct Unsent {
    pub(super) event: SlotEvent,
    /// The time that some peers may know it by. Without one, it gets a new one.
    pub(super) time: Option<u64>,
}

/// An event that was given a time from this node's own clock.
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

    /// The first word from a cluster that was there before this node. Its members take no time below
    /// `oldest`, and have had the events in `theirs`.
    pub(super) fn on_existing_cluster(&mut self, oldest: u64, theirs: &[EventSlot]) {
        self.is_clock_synced = true;
        for Stamped { event, time, was_alone } in std::mem::take(&mut self.stamped) {
            // An equal event, as from an earlier process, would make this one pass for a repeat.
            let has_duplicate = was_alone
                && theirs.iter().any(|slot| slot.l_time == time && slot.events.contains(&event));
            let time: Option<u64> = (time >= oldest && !has_duplicate).then_some(time);
            self.unsent.push_back(Unsent { event, time });
        }
    }

    /// The first word is from a newcomer, so this node's clock is the cluster's.
    pub(super) fn on_new_cluster(&mut self) {
        self.is_clock_synced = true;
        self.stamped.clear();
    }
}
