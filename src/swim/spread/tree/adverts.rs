//! Sends *adverts*, which tell a few random members this node's end in recently changed series.
//!
//! A later batch reveals a gap, but not the loss of the last batch. This is Plumtree's lazy push.
//!
//! Adverts go to this node's zone, if it has members there. The origin also tells each other zone, in
//! case one has missed its only copy.

use std::collections::BTreeMap;

use super::branches::Branches;
use super::log::Log;
use super::peers;
use crate::swim::Ctx;
use crate::swim::io::{Env, Route};
use crate::time::Time;
use crate::util::TransmitQueue;
use crate::wire::{Message, SeriesId, limit};

/// For how many gossip intervals a change is advertised.
const ROUNDS: u32 = 2;

/// With more changed series than this, each is advertised only `BUSY_TRANSMITS` times, unless the
/// network is lossy. Adverts would otherwise cost as much as the small batches that they tell of.
const BUSY_SERIES: usize = 4;
const BUSY_TRANSMITS: u32 = 2;

/// The first round comes this fraction of a gossip interval after a change, when the batch itself
/// has had time to arrive.
const FIRST_DELAY_DIVISOR: u32 = 8;

/// At most one round goes out in each gossip interval, however many batches there are.
#[derive(Debug, Default)]
pub(super) struct Adverts {
    queue: TransmitQueue<SeriesId>,
    /// This node's own series among them, each with the rounds in which to tell the other zones.
    own: BTreeMap<SeriesId, u32>,
    next_round: Time,
}

impl Adverts {
    pub(super) fn next_due(&self) -> Time {
        if self.queue.is_empty() { Time::NEVER } else { self.next_round }
    }

    pub(super) fn note(&mut self, env: &Env, series: SeriesId) {
        if self.queue.is_empty() {
            let first = env.now() + env.config.gossip_interval / FIRST_DELAY_DIVISOR;
            self.next_round = self.next_round.max(first);
        }
        self.queue.push(Some(series.0), series);
        if self.queue.len() > limit::SERIES {
            self.queue.drop_most_sent();
        }
    }

    pub(super) fn note_own(&mut self, env: &Env, series: SeriesId) {
        self.note(env, series);
        self.own.insert(series, ROUNDS);
    }

    pub(super) fn poll(
        &mut self,
        ctx: &mut Ctx<'_>,
        log: &Log,
        branches: &mut Branches,
        is_lossy: bool,
    ) {
        if ctx.env.now() < self.next_due() {
            return;
        }
        self.next_round = ctx.env.now() + ctx.env.config.gossip_interval;
        if !self.own.is_empty() {
            self.tell_other_zones(ctx, log, branches);
        }
        let count = ctx.env.config.gossip_nodes;
        let peers = peers::sample_near(ctx, count, |_| true);
        if peers.is_empty() {
            self.queue = TransmitQueue::default();
        }
        let is_busy: bool = self.queue.len() > BUSY_SERIES && !is_lossy;
        let transmits: u32 = if is_busy { BUSY_TRANSMITS } else { ROUNDS * count as u32 };
        for peer in peers {
            let mut datagram = ctx.out.datagram(Route::to(&peer, &ctx.env.config));
            self.queue.fill(u32::MAX, transmits, |&series| {
                datagram.push(&Message::Advert { series, end: log.end_of(series) })
            });
            datagram.send();
        }
    }

    fn tell_other_zones(&mut self, ctx: &mut Ctx<'_>, log: &Log, branches: &mut Branches) {
        for peer in branches.sample_other_zones(ctx.env, ctx.members.table()) {
            let mut datagram = ctx.out.datagram(Route::to(&peer, &ctx.env.config));
            for &series in self.own.keys() {
                datagram.push(&Message::Advert { series, end: log.end_of(series) });
            }
            datagram.send();
        }
        self.own.retain(|_, rounds| {
            *rounds -= 1;
            *rounds > 0
        });
    }
}
