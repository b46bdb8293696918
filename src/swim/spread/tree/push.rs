//! Chooses the next batch to send, when the rate limit in [`pace`](super::pace) allows one.
//!
//! Relayed batches go before this node's own. In an overloaded cluster the queues then fill at the
//! origins, which are the only nodes that can slow down.

use std::collections::VecDeque;

use super::drafts::Drafts;
use super::series::KeptBatch;
use crate::stats::Counter;
use crate::swim::io::{Env, Outbox};
use crate::time::Time;
use crate::wire::Segment;

/// The most bytes queued for relay. Further batches are not relayed, and the subtree fetches them.
const MAX_RELAY_BYTES: usize = 1 << 20;

#[derive(Debug, Default)]
pub(super) struct Pusher {
    /// The batches to relay, each with the ring segment that it is for.
    relays: VecDeque<(KeptBatch, Segment)>,
    size: usize,
    /// When one of our own batches may next go first, so that relaying cannot starve them.
    own_turn: Time,
}

impl Pusher {
    /// How many broadcasts wait to be relayed.
    pub(super) fn len(&self) -> usize {
        self.relays.iter().map(|(batch, _)| batch.count() as usize).sum()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.relays.is_empty()
    }

    /// Returns false if the queue is full.
    pub(super) fn relay(&mut self, out: &mut Outbox, batch: KeptBatch, segment: Segment) -> bool {
        if self.size >= MAX_RELAY_BYTES {
            let text = "broadcasts come faster than this node can pass them on; see broadcast_rate";
            out.warn(Counter::QueueDrops, text);
            return false;
        }
        self.size += batch.size();
        self.relays.push_back((batch, segment));
        true
    }

    /// The next batch to send and, unless it is from `own`, its ring segment.
    pub(super) fn pop(
        &mut self,
        env: &mut Env,
        own: Option<&mut Drafts>,
    ) -> Option<(KeptBatch, Option<Segment>)> {
        let has_turn = self.relays.is_empty() || env.now() >= self.own_turn;
        if let Some(batch) = own.filter(|_| has_turn).and_then(|drafts| drafts.pop(env)) {
            self.own_turn = env.now() + env.config.probe_interval;
            return Some((batch, None));
        }
        let (batch, segment) = self.relays.pop_front()?;
        self.size -= batch.size();
        Some((batch, Some(segment)))
    }
}
