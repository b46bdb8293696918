//! Broadcasts to and from members of extension version 1, which predates the broadcast tree.
//!
//! Such a broadcast is gossiped, and each swimlist node relays it once. It is identified by its
//! origin's `life`, a random id for each process, and a `serial` that counts from zero.

use bytes::Bytes;
use rand::RngExt;

use super::gossip::{Gossip, QueuedMessage};
use crate::delegate::Channel;
use crate::error::Error;
use crate::stats::Counter;
use crate::swim::Ctx;
use crate::swim::io::Env;
use crate::swim::membership::Membership;
use crate::time::Time;
use crate::util::{DeadlineMap, Ranges};
use crate::wire::{Broadcast, SeriesId};

/// How many origins are remembered. The one that has been quiet for longest is evicted first.
const MAX_ORIGINS: usize = 16_384;

/// How many runs (ranges of consecutive serials) are remembered, over all origins.
const MAX_RUNS: usize = 65_536;

/// Whether a broadcast on `channel` must be gossiped besides going down the tree.
pub(super) fn needs_copy(members: &Membership, channel: Channel) -> bool {
    channel == Channel::SHARED && members.table().has_version_1()
}

#[derive(Debug)]
pub(super) struct GossipedBroadcasts {
    life: u32,
    next_serial: u32,
    seen: SeenBroadcasts,
}

impl GossipedBroadcasts {
    pub(super) fn new(life: u32) -> GossipedBroadcasts {
        GossipedBroadcasts { life, next_serial: 0, seen: SeenBroadcasts::default() }
    }

    /// Gossips a [copy](Broadcast::is_copy) of a broadcast that this node sends down the tree.
    pub(super) fn send_copy(
        &mut self,
        env: &mut Env,
        gossip: &mut Gossip,
        payload: &[u8],
    ) -> Result<(), Error> {
        let (origin, payload) = (env.name().clone(), Bytes::copy_from_slice(payload));
        let (life, serial) = (SeriesId::new(&origin, self.life).0, self.next_serial);
        gossip.enqueue(None, QueuedMessage::Broadcast { origin, life, serial, payload })?;
        self.seen.insert(life, serial, env.now());
        self.next_serial = serial.wrapping_add(1);
        if self.next_serial == 0 {
            self.life = env.rng.random();
        }
        Ok(())
    }

    /// Relays another node's broadcast, and returns true, unless it was seen before.
    pub(super) fn relay(
        &mut self,
        ctx: &mut Ctx<'_>,
        gossip: &mut Gossip,
        broadcast: Broadcast<'_>,
    ) -> bool {
        let Broadcast { origin, life, serial, payload } = broadcast;
        if !self.seen.insert(life, serial, ctx.env.now()) {
            return false;
        }
        if self.seen.skip_gaps_if_full() {
            ctx.out.warn(Counter::QueueDrops, "gave up on broadcasts that never arrived");
        }
        // A broadcast that is too large for this node's packets would stay in the queue for ever.
        let fits =
            origin.len() + payload.len() <= ctx.env.name().len() + ctx.out.max_broadcast_len();
        let (origin, payload) = (origin.into(), Bytes::copy_from_slice(payload));
        let relayed = QueuedMessage::Broadcast { origin, life, serial, payload };
        if !fits || gossip.enqueue(None, relayed).is_err() {
            ctx.out.warn(
                Counter::QueueDrops,
                "did not relay a broadcast: it is too large, or the queue is full",
            );
        }
        true
    }
}

#[derive(Debug, Default)]
struct SeenBroadcasts {
    /// The serials that were seen, by the origin's life. An entry's due time is when it last grew.
    origins: DeadlineMap<u64, Ranges>,
    /// The sum of all origins' runs.
    runs: usize,
}

impl SeenBroadcasts {
    /// Records a broadcast. Returns false if it may have been seen before.
    fn insert(&mut self, life: u64, serial: u32, now: Time) -> bool {
        if self.origins.get(&life).is_some_and(|seen| seen.contains(serial.into())) {
            return false;
        }
        let mut seen: Ranges = self.origins.remove(&life).unwrap_or_default();
        self.runs -= seen.runs();
        seen.insert(serial.into());
        self.runs += seen.runs();
        if self.origins.len() >= MAX_ORIGINS
            && let Some((_, oldest)) = self.origins.pop_due(Time::NEVER)
        {
            self.runs -= oldest.runs();
        }
        self.origins.insert(life, now, seen);
        true
    }

    /// At the limit, treats the missing broadcasts of the origin with the most gaps as seen, and
    /// returns true.
    fn skip_gaps_if_full(&mut self) -> bool {
        let is_full: bool = self.runs > MAX_RUNS;
        if is_full && let Some(seen) = self.origins.values_mut().max_by_key(|seen| seen.runs()) {
            self.runs -= seen.runs() - 1;
            seen.fill_gaps();
        }
        is_full
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_serial_is_new_once_in_any_order() {
        let mut seen = SeenBroadcasts::default();
        let fresh = [2, 0, 2, 1, 0, 1, 3].map(|serial| seen.insert(7, serial, Time::ZERO));
        assert_eq!(fresh, [true, true, false, true, false, false, true]);
        assert_eq!(seen.runs, 1);
        assert!(seen.insert(8, 0, Time::ZERO), "another life counts on its own");
    }

    #[test]
    fn gaps_are_given_up_at_the_bound_and_nothing_repeats() {
        let mut seen = SeenBroadcasts::default();
        let serials = (0..2 * MAX_RUNS as u32).map(|n| 2 * n + 1);
        for serial in serials.clone() {
            assert!(seen.insert(7, serial, Time::ZERO));
            seen.skip_gaps_if_full();
        }
        assert!(seen.runs <= MAX_RUNS);
        assert!(serials.clone().all(|serial| !seen.insert(7, serial, Time::ZERO)));
    }
}
