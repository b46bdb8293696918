//! Queues broadcasts until their delegate is ready for them.
//!
//! A delegate gets one notice of a few broadcasts at a time, so its other callbacks can run in
//! between, and its callback queue never has to drop a broadcast.

use std::collections::{BTreeMap, VecDeque};

use bytes::{Buf, Bytes};

use crate::delegate::Channel;
use crate::error::Error;
use crate::member::NodeName;
use crate::stats::Counter;
use crate::swim::Ctx;
use crate::swim::io::{Delivery, Env, Moment, Notice, Outbox};
use crate::wire::{append_payload, limit, split_payload};

/// How many broadcasts a delegate is handed at once.
const WINDOW: usize = 64;

/// Consecutive broadcasts from one origin, encoded as in a batch.
#[derive(Debug)]
pub(super) struct Chunk {
    pub(super) origin: NodeName,
    pub(super) payloads: Bytes,
    pub(super) count: u32,
    pub(super) made: Moment,
}

impl Chunk {
    /// The bytes of memory that a chunk takes besides its payloads.
    const OVERHEAD: usize = 96;

    pub(super) fn single(origin: NodeName, payload: &[u8], made: Moment) -> Chunk {
        let mut payloads = Vec::with_capacity(payload.len() + 3);
        append_payload(&mut payloads, payload);
        Chunk { origin, payloads: payloads.into(), count: 1, made }
    }
}

#[derive(Debug, Default)]
pub(super) struct Deliveries(BTreeMap<Channel, Queue>);

/// Invariant: while anything is queued, the delegate has an outstanding notice.
#[derive(Debug, Default)]
struct Queue {
    chunks: VecDeque<Chunk>,
    size: usize,
    missed: BTreeMap<NodeName, u64>,
    /// How many broadcasts were ever queued, and how many of them the delegate has handled.
    queued: u64,
    handled: u64,
    /// How many broadcasts are in the notice that the delegate has yet to finish, if there is one.
    outstanding: Option<u64>,
}

impl Deliveries {
    /// How many broadcasts were ever queued for `channel`, and how many of them are handled.
    pub(super) fn counts(&self, channel: Channel) -> (u64, u64) {
        self.0.get(&channel).map_or((0, 0), |queue| (queue.queued, queue.handled))
    }

    /// Fails if the queue for `channel` is full, so that another broadcast would be dropped.
    pub(super) fn ensure_room(&self, env: &Env, channel: Channel) -> Result<(), Error> {
        let limit = env.config.broadcast_memory;
        if self.0.get(&channel).is_none_or(|queue| queue.size < limit) {
            return Ok(());
        }
        Err(Error::QueueFull { queue: "local delegate's queue of broadcasts, in bytes,", limit })
    }

    pub(super) fn push(&mut self, ctx: &mut Ctx<'_>, channel: Channel, chunk: Chunk) {
        if self.ensure_room(ctx.env, channel).is_err() {
            return self.push_missed(ctx.out, channel, chunk.origin, chunk.count);
        }
        if ctx.out.channels().contains(&channel) {
            let queue = self.0.entry(channel).or_default();
            queue.size += chunk.payloads.len() + Chunk::OVERHEAD;
            queue.queued += u64::from(chunk.count);
            queue.chunks.push_back(chunk);
            queue.dispatch(ctx.out, channel);
        }
    }

    pub(super) fn push_missed(
        &mut self,
        out: &mut Outbox,
        channel: Channel,
        origin: NodeName,
        count: u32,
    ) {
        if !out.channels().contains(&channel) {
            return;
        }
        out.count_many(Counter::MissedBroadcasts, count as usize);
        let queue = self.0.entry(channel).or_default();
        if queue.missed.len() < limit::SERIES || queue.missed.contains_key(&origin) {
            *queue.missed.entry(origin).or_default() += u64::from(count);
        }
        queue.dispatch(out, channel);
    }

    /// The delegate on `channel` is done with its notice.
    pub(super) fn on_handled(&mut self, out: &mut Outbox, channel: Channel) {
        if let Some(queue) = self.0.get_mut(&channel) {
            queue.handled += queue.outstanding.take().unwrap_or_default();
            queue.dispatch(out, channel);
        }
    }
}

impl Queue {
    fn dispatch(&mut self, out: &mut Outbox, channel: Channel) {
        if self.outstanding.is_some() || (self.chunks.is_empty() && self.missed.is_empty()) {
            return;
        }
        let mut calls: Vec<Delivery> = std::iter::from_fn(|| self.pop()).take(WINDOW).collect();
        self.outstanding = Some(calls.len() as u64);
        let missed = std::mem::take(&mut self.missed).into_iter();
        calls.splice(0..0, missed.map(|(origin, count)| Delivery::Missed { origin, count }));
        out.notify(channel, Notice::Broadcasts(calls));
    }

    fn pop(&mut self) -> Option<Delivery> {
        let chunk = self.chunks.front_mut()?;
        let (payload, rest) = split_payload(&chunk.payloads).expect("a chunk has whole payloads");
        let (payload, used) =
            (chunk.payloads.slice_ref(payload), chunk.payloads.len() - rest.len());
        let delivery =
            Delivery::Broadcast { origin: chunk.origin.clone(), payload, made: chunk.made };
        chunk.payloads.advance(used);
        self.size -= used;
        if chunk.payloads.is_empty() {
            self.size -= Chunk::OVERHEAD;
            self.chunks.pop_front();
            if self.chunks.is_empty() {
                self.chunks.shrink_to(WINDOW);
            }
        }
        Some(delivery)
    }
}
