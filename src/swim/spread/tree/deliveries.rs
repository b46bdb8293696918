//! Holds broadcasts until their delegate has time for them.
//!
//! A delegate is handed a few at a time, so its other calls get their turns in between, and the
//! queue of those calls never has to drop one.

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

/// One origin's payloads, in the form that they have in a batch.
#[derive(Debug)]
pub(super) struct Run {
    pub(super) origin: NodeName,
    pub(super) payloads: Bytes,
    pub(super) count: u32,
    pub(super) made: Moment,
}

impl Run {
    /// What holding one costs besides its payloads.
    const OVERHEAD: usize = 96;

    pub(super) fn single(origin: NodeName, payload: &[u8], made: Moment) -> Run {
        let mut payloads = Vec::with_capacity(payload.len() + 3);
        append_payload(&mut payloads, payload);
        Run { origin, payloads: payloads.into(), count: 1, made }
    }
}

#[derive(Debug, Default)]
pub(super) struct Deliveries(BTreeMap<Channel, Queue>);

/// While anything waits, the delegate has a notice in hand.
#[derive(Debug, Default)]
struct Queue {
    runs: VecDeque<Run>,
    size: usize,
    missed: BTreeMap<NodeName, u64>,
    /// How many broadcasts were ever queued, and how many of them the delegate has handled.
    queued: u64,
    handled: u64,
    /// How many are in the notice that it has in hand, if it has one.
    in_hand: Option<u64>,
}

impl Deliveries {
    /// How many broadcasts were ever queued for `channel`, and how many of them are handled.
    pub(super) fn counts(&self, channel: Channel) -> (u64, u64) {
        self.0.get(&channel).map_or((0, 0), |queue| (queue.queued, queue.handled))
    }

    /// Fails if another broadcast for `channel` would be missed.
    pub(super) fn ensure_room(&self, env: &Env, channel: Channel) -> Result<(), Error> {
        let limit = env.config.broadcast_memory;
        if self.0.get(&channel).is_none_or(|queue| queue.size < limit) {
            return Ok(());
        }
        Err(Error::QueueFull { queue: "local delegate's queue of broadcasts, in bytes,", limit })
    }

    pub(super) fn push(&mut self, ctx: &mut Ctx<'_>, channel: Channel, run: Run) {
        if self.ensure_room(ctx.env, channel).is_err() {
            return self.push_missed(ctx.out, channel, run.origin, run.count);
        }
        if ctx.out.channels().contains(&channel) {
            let queue = self.0.entry(channel).or_default();
            queue.size += run.payloads.len() + Run::OVERHEAD;
            queue.queued += u64::from(run.count);
            queue.runs.push_back(run);
            queue.hand_out(ctx.out, channel);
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
        queue.hand_out(out, channel);
    }

    /// The delegate on `channel` is done with its notice.
    pub(super) fn on_handled(&mut self, out: &mut Outbox, channel: Channel) {
        if let Some(queue) = self.0.get_mut(&channel) {
            queue.handled += queue.in_hand.take().unwrap_or_default();
            queue.hand_out(out, channel);
        }
    }
}

impl Queue {
    fn hand_out(&mut self, out: &mut Outbox, channel: Channel) {
        if self.in_hand.is_some() || (self.runs.is_empty() && self.missed.is_empty()) {
            return;
        }
        let mut calls: Vec<Delivery> = std::iter::from_fn(|| self.pop()).take(WINDOW).collect();
        self.in_hand = Some(calls.len() as u64);
        let missed = std::mem::take(&mut self.missed).into_iter();
        calls.splice(0..0, missed.map(|(origin, count)| Delivery::Missed { origin, count }));
        out.notify(channel, Notice::Broadcasts(calls));
    }

    fn pop(&mut self) -> Option<Delivery> {
        let run = self.runs.front_mut()?;
        let (payload, rest) = split_payload(&run.payloads).expect("a run has whole payloads");
        let (payload, used) = (run.payloads.slice_ref(payload), run.payloads.len() - rest.len());
        let delivery = Delivery::Broadcast { origin: run.origin.clone(), payload, made: run.made };
        run.payloads.advance(used);
        self.size -= used;
        if run.payloads.is_empty() {
            self.size -= Run::OVERHEAD;
            self.runs.pop_front();
            if self.runs.is_empty() {
                self.runs.shrink_to(WINDOW);
            }
        }
        Some(delivery)
    }
}
