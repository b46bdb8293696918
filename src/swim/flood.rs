//! Cluster-wide broadcasts: relayed by every swimlist member, delivered at most once.

use std::collections::BTreeSet;

use bytes::Bytes;

use super::agenda::Agenda;
use super::gossip::Cargo;
use super::{Notice, Swim};
use crate::delegate::Channel;
use crate::error::Error;
use crate::member::NodeName;
use crate::stats::Counter;
use crate::time::Time;
use crate::wire::Flood;

/// Origins whose broadcasts are told apart. The one that has been quiet for longest makes room.
const MAX_ORIGINS: usize = 16_384;

/// Broadcasts remembered out of order, over all origins.
const MAX_OUT_OF_ORDER: usize = 65_536;

#[derive(Debug)]
pub(super) struct OwnedFlood {
    origin: NodeName,
    life: u64,
    serial: u32,
    payload: Bytes,
}

impl OwnedFlood {
    pub(super) fn borrow(&self) -> Flood<'_> {
        Flood { origin: &self.origin, life: self.life, serial: self.serial, payload: &self.payload }
    }
}

#[derive(Debug)]
pub(super) struct Floods {
    life: u64,
    next_serial: u32,
    /// By the origin's life, in order of last use.
    seen: Agenda<u64, Window>,
    out_of_order: usize,
}

/// Which of one origin's serials have been seen.
#[derive(Debug, Default)]
struct Window {
    /// All below this.
    floor: u64,
    above: BTreeSet<u64>,
}

impl Floods {
    pub(super) fn new(life: u64) -> Floods {
        Floods { life, next_serial: 0, seen: Agenda::default(), out_of_order: 0 }
    }

    /// Records a broadcast. Returns false if it may have been seen before.
    fn is_new(&mut self, life: u64, serial: u32, now: Time) -> bool {
        let serial = u64::from(serial);
        let seen = |window: &Window| serial < window.floor || window.above.contains(&serial);
        if self.seen.get(&life).is_some_and(seen) {
            return false;
        }
        let mut window = self.seen.remove(&life).unwrap_or_default();
        self.out_of_order -= window.above.len();
        window.above.insert(serial);
        while window.above.remove(&window.floor) {
            window.floor += 1;
        }
        self.out_of_order += window.above.len();
        if self.seen.len() >= MAX_ORIGINS
            && let Some((_, oldest)) = self.seen.pop_due(Time::NEVER)
        {
            self.out_of_order -= oldest.above.len();
        }
        self.seen.insert(life, now, window);
        true
    }

    /// At the bound, gives up on every gap of the origin with the most broadcasts behind gaps: most
    /// likely one that was running before we joined. Returns whether it did.
    fn shed_gaps(&mut self) -> bool {
        let over = self.out_of_order > MAX_OUT_OF_ORDER;
        if over && let Some(window) = self.seen.values_mut().max_by_key(|window| window.above.len())
        {
            let above = std::mem::take(&mut window.above);
            self.out_of_order -= above.len();
            window.floor = above.last().map_or(window.floor, |last| last + 1);
        }
        over
    }
}

impl Swim {
    pub(crate) fn broadcast(&mut self, payload: &[u8]) -> Result<(), Error> {
        self.ensure_extensions()?;
        self.ensure_not_left()?;
        Error::check_len("a broadcast", payload.len(), self.packet.max_flood_payload())?;
        let (origin, payload) = (self.local.name.clone(), Bytes::copy_from_slice(payload));
        let (life, serial) = (self.floods.life, self.floods.next_serial);
        let flood = OwnedFlood { origin: origin.clone(), life, serial, payload: payload.clone() };
        self.enqueue(None, Cargo::Flood(flood))?;
        self.floods.is_new(life, serial, self.now);
        self.floods.next_serial = serial.wrapping_add(1);
        if self.floods.next_serial == 0 {
            self.floods.life = self.random();
        }
        self.notify(Channel::SHARED, Notice::Broadcast { origin, payload });
        Ok(())
    }

    pub(super) fn handle_flood(&mut self, flood: Flood<'_>) {
        let Flood { life, serial, .. } = flood;
        if !self.floods.is_new(life, serial, self.now) {
            return;
        }
        if self.floods.shed_gaps() {
            self.warn(
                Counter::QueueDrops,
                format_args!("gave up on broadcasts that never arrived"),
            );
        }
        let (origin, payload) =
            (NodeName::from(flood.origin), Bytes::copy_from_slice(flood.payload));
        self.notify(
            Channel::SHARED,
            Notice::Broadcast { origin: origin.clone(), payload: payload.clone() },
        );
        // One from a node with larger packets than ours would sit in the queue for ever.
        let fits =
            origin.len() + payload.len() <= self.local.name.len() + self.packet.max_flood_payload();
        if !fits
            || self
                .enqueue(None, Cargo::Flood(OwnedFlood { origin, life, serial, payload }))
                .is_err()
        {
            let text =
                format_args!("did not relay a broadcast: it is too large, or the queue is full");
            self.warn(Counter::QueueDrops, text);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_serial_is_new_once_in_any_order() {
        let mut floods = Floods::new(0);
        let fresh = [2, 0, 2, 1, 0, 1, 3].map(|serial| floods.is_new(7, serial, Time::ZERO));
        assert_eq!(fresh, [true, true, false, true, false, false, true]);
        assert_eq!(floods.out_of_order, 0);
        assert!(floods.is_new(8, 0, Time::ZERO), "another life counts on its own");
    }

    #[test]
    fn gaps_are_given_up_at_the_bound_and_nothing_repeats() {
        let mut floods = Floods::new(0);
        let serials = (0..2 * MAX_OUT_OF_ORDER as u32).map(|n| 2 * n + 1);
        for serial in serials.clone() {
            assert!(floods.is_new(7, serial, Time::ZERO));
            floods.shed_gaps();
        }
        assert!(floods.out_of_order <= MAX_OUT_OF_ORDER);
        assert!(serials.clone().all(|serial| !floods.is_new(7, serial, Time::ZERO)));
    }
}
