//! Sends batches down their trees, as fast as the rate limit in [`Pace`] allows.
//!
//! Relayed batches go before this node's own. In an overloaded cluster the queues then fill at the
//! origins, which are the only nodes that can slow down.

use std::collections::VecDeque;

use super::branches::Branches;
use super::drafts::Drafts;
use super::pace::Pace;
use super::series::KeptBatch;
use crate::stats::Counter;
use crate::swim::Ctx;
use crate::swim::io::{Env, Moment, Outbox};
use crate::time::Time;
use crate::wire::{Message, Segment};

/// How many members a node passes a batch to. With eight, 585 members are three hops away, and an
/// origin can broadcast an eighth of `broadcast_rate`, or less with zones, which get a copy each.
const FANOUT: usize = 8;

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

    pub(super) fn relay(&mut self, out: &mut Outbox, batch: KeptBatch, segment: Segment) {
        if self.size >= MAX_RELAY_BYTES {
            let text = "broadcasts come faster than this node can pass them on; see broadcast_rate";
            return out.warn(Counter::QueueDrops, text);
        }
        self.size += batch.size();
        self.relays.push_back((batch, segment));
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

/// Sends a batch to this node's children in a ring segment, or in the whole tree.
///
/// A batch that is close to the size limit, or that comes from a node with larger packets, may not
/// fit. The members that it does not reach learn of it from adverts.
pub(super) fn send(
    ctx: &mut Ctx<'_>,
    (branches, pace): (&mut Branches, &mut Pace),
    (batch, segment): (&KeptBatch, Option<Segment>),
) {
    let message = Message::Batch(batch.to_wire(Moment::now(ctx.env)));
    for (route, part) in branches.split(ctx.env, ctx.members, segment, FANOUT) {
        let mut datagram = ctx.out.datagram(route);
        if datagram.push(&message) && part.last != route.addressee {
            datagram.push(&Message::Subtree(part));
        }
        pace.spend(ctx.env, datagram.len());
        datagram.send();
    }
}
