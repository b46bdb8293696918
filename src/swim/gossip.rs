//! The gossip ticker, and the queues that it and the pings and acks drain.

use std::time::Duration;

use bytes::Bytes;
use rand::RngExt;

use super::claims::claim_of;
use super::flood::OwnedFlood;
use super::queue::Queue;
use super::send::Route;
use super::table::Audience;
use super::{Swim, scale};
use crate::delegate::Channel;
use crate::error::Error;
use crate::member::Member;
use crate::stats::Counter;
use crate::time::Time;
use crate::wire::{Dialect, Message};

/// Messages that one channel, or the cluster-wide broadcast, may have queued.
const LANE_CAPACITY: usize = 4096;

/// Claims that may be queued beyond one for each live member.
const DEPARTURE_CAPACITY: usize = 4096;

/// Packets that can go out ahead of the ticks, at once and then for each tick that passes.
const BURST_CAPACITY: u32 = 64;
const BURST_REFILL: u32 = 3;

/// Which of the application's queues a message is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Lane {
    Channel(Channel),
    Flood,
}

impl Lane {
    pub(super) fn audience(self) -> Audience {
        if self == Lane::Channel(Channel::SHARED) { Audience::Everyone } else { Audience::Swimlist }
    }
}

/// A queued message of the application's.
#[derive(Debug)]
pub(super) enum Cargo {
    User(Channel, Bytes),
    Flood(OwnedFlood),
}

impl Cargo {
    fn lane(&self) -> Lane {
        match self {
            Cargo::User(channel, _) => Lane::Channel(*channel),
            Cargo::Flood(_) => Lane::Flood,
        }
    }

    fn message(&self) -> Message<'_> {
        match self {
            Cargo::User(channel, payload) => Message::User { channel: *channel, payload },
            Cargo::Flood(flood) => Message::Flood(flood.borrow()),
        }
    }
}

#[derive(Debug)]
pub(super) struct Gossip {
    /// At most one for each name.
    claims: Queue<Member>,
    lanes: Vec<(Lane, Queue<Cargo>)>,
    next_tick: Time,
    /// An idle node does not wake for ticks with nothing to send.
    ticking: bool,
    /// The audiences for which something was queued since the last burst.
    fresh: Vec<Audience>,
    /// A token bucket, kept as the time at which it will be full again.
    refilled: Time,
    burst_is_free: bool,
}

impl Gossip {
    pub(super) fn new(first_tick: Time) -> Gossip {
        Gossip {
            claims: Queue::default(),
            lanes: Vec::new(),
            next_tick: first_tick,
            ticking: false,
            fresh: Vec::new(),
            refilled: Time::ZERO,
            burst_is_free: false,
        }
    }

    pub(super) fn next_due(&self) -> Time {
        if self.ticking { self.next_tick } else { Time::NEVER }
    }

    pub(super) fn queued_claims(&self) -> usize {
        self.claims.len()
    }

    pub(super) fn queued_broadcasts(&self) -> usize {
        self.lanes.iter().map(|(_, queue)| queue.len()).sum()
    }

    pub(super) fn queued_in(&self, lane: Lane) -> usize {
        self.lanes.iter().find(|(which, _)| *which == lane).map_or(0, |(_, queue)| queue.len())
    }

    /// Lets the next burst out even in a storm. For a refutation or a leave, which cannot wait.
    pub(super) fn allow_burst(&mut self) {
        self.burst_is_free = true;
    }

    fn has_news_for(&self, audience: Audience) -> bool {
        (audience == Audience::Everyone && !self.claims.is_empty())
            || self
                .lanes
                .iter()
                .any(|(lane, queue)| lane.audience() == audience && !queue.is_empty())
    }

    fn mark_fresh(&mut self, audience: Audience) {
        if !self.fresh.contains(&audience) {
            self.fresh.push(audience);
        }
    }

    fn take_tokens(&mut self, packets: u32, now: Time, tick: Duration) -> bool {
        let per_packet = tick / BURST_REFILL;
        let refilled = self.refilled.max(now) + per_packet * packets;
        let granted = refilled - now <= per_packet * BURST_CAPACITY.max(packets);
        if granted {
            self.refilled = refilled;
        }
        granted
    }
}

impl Swim {
    /// Queues the claim that a member is as this snapshot says, in place of any older claim.
    pub(super) fn pass_on(&mut self, member: Member) {
        // A refutation must not wait behind a backlog of joins.
        self.gossip.claims.push_first(self.hasher.hash(member.record.name_bytes()), member);
        self.gossip.mark_fresh(Audience::Everyone);
        if self.gossip.claims.len() > self.cluster_size() + DEPARTURE_CAPACITY {
            self.gossip.claims.drop_most_sent();
            self.warn(
                Counter::QueueDrops,
                format_args!("members churn faster than gossip can tell"),
            );
        }
    }

    pub(super) fn retract(&mut self, name: &str) {
        if !self.gossip.claims.is_empty() {
            self.gossip.claims.remove(self.hasher.hash(name.as_bytes()));
        }
    }

    /// With nobody left to tell, claims would wait until a peer appeared and be stale by then.
    pub(super) fn drop_orphaned_claims(&mut self) {
        if self.listeners(Audience::Everyone) == 0 && self.gossip.claims.len() > 1 {
            self.gossip.claims = Queue::default();
            self.announce();
        }
    }

    /// Queues a message of the application's, in place of the one with the same key.
    pub(super) fn enqueue(&mut self, key: Option<&[u8]>, cargo: Cargo) -> Result<(), Error> {
        let (lane, lanes) = (cargo.lane(), &mut self.gossip.lanes);
        let index = lanes.iter().position(|(which, _)| *which == lane).unwrap_or_else(|| {
            lanes.push((lane, Queue::default()));
            lanes.len() - 1
        });
        let (queue, key) = (&mut lanes[index].1, key.map(|key| self.hasher.hash(key)));
        if queue.len() >= LANE_CAPACITY && !key.is_some_and(|key| queue.contains(key)) {
            return Err(Error::QueueFull { queue: "broadcast queue", limit: LANE_CAPACITY });
        }
        queue.push(key, cargo);
        self.gossip.mark_fresh(lane.audience());
        Ok(())
    }

    /// How many nodes could get gossip for this audience.
    fn listeners(&self, audience: Audience) -> usize {
        match audience {
            Audience::Everyone => self.table.len(audience) + self.graveyard.recently_failed_len(),
            Audience::Swimlist if self.config.wire_extensions => self.table.len(audience),
            Audience::Swimlist => 0,
        }
    }

    fn has_gossip_for(&self, audience: Audience) -> bool {
        self.gossip.has_news_for(audience) && self.listeners(audience) > 0
    }

    fn retransmits(&self, audience: Audience) -> u32 {
        scale::retransmits(&self.config, self.table.len(audience) + 1)
    }

    /// Fills the rest of the datagram in `self.packet` with whatever is queued.
    pub(super) fn piggyback(&mut self) {
        self.fill_packet(u32::MAX);
    }

    /// Fills `self.packet` with messages that were sent fewer than `below` times.
    fn fill_packet(&mut self, below: u32) {
        // The application goes first in a third of the packets, so churn cannot crowd it out.
        let lanes = self.gossip.lanes.len();
        let first_lane = if self.gossip.queued_broadcasts() > 0 {
            Some(self.rng.random_range(0..3 * lanes))
        } else {
            None
        };
        let application_first = first_lane.is_some_and(|draw| draw < lanes);
        if !application_first {
            self.fill_with_claims(below);
        }
        if let Some(first) = first_lane {
            (first..first + lanes).for_each(|index| self.fill_from_lane(index % lanes, below));
        }
        if application_first {
            self.fill_with_claims(below);
        }
    }

    fn fill_with_claims(&mut self, below: u32) {
        if self.gossip.claims.is_empty() {
            return;
        }
        let limit = self.retransmits(Audience::Everyone);
        let (packet, speaker) = (&mut self.packet, &self.local.name);
        self.gossip
            .claims
            .fill(below, limit, |member| packet.push(&Message::Claim(claim_of(member, speaker))));
    }

    fn fill_from_lane(&mut self, index: usize, below: u32) {
        let audience = self.gossip.lanes[index].0.audience();
        if audience == Audience::Everyone || self.packet.dialect() == Dialect::Extended {
            let limit = self.retransmits(audience);
            let packet = &mut self.packet;
            self.gossip.lanes[index].1.fill(below, limit, |cargo| packet.push(&cargo.message()));
        }
    }

    fn gossip_to(&mut self, route: Route, below: u32) {
        self.begin(route);
        self.fill_packet(below);
        self.dispatch(route);
    }

    pub(super) fn poll_gossip(&mut self) {
        if self.now < self.gossip.next_due() {
            return;
        }
        self.gossip.next_tick = self.now + self.config.gossip_interval;
        let fanout = self.config.gossip_nodes;
        let mut fellows = 0;
        if self.has_gossip_for(Audience::Everyone) {
            for route in self.tick_targets(fanout) {
                fellows += usize::from(route.dialect == Dialect::Extended);
                self.gossip_to(route, u32::MAX);
            }
        }
        // Among many Go nodes, random picks would seldom find anyone to take these.
        if fellows < fanout && self.has_gossip_for(Audience::Swimlist) {
            for slot in
                self.table.sample(&mut self.rng, Audience::Swimlist, fanout - fellows, |_| true)
            {
                self.gossip_to(self.route(&slot.record), u32::MAX);
            }
        }
    }

    /// Live members and, in proportion, recently failed ones, which may want to object.
    fn tick_targets(&mut self, count: usize) -> Vec<Route> {
        let (all, failed) =
            (self.listeners(Audience::Everyone), self.graveyard.recently_failed_len());
        let picks = rand::seq::index::sample(&mut self.rng, all, count.min(all));
        let from_failed = picks.iter().filter(|pick| *pick < failed).count();
        let live =
            self.table
                .sample(&mut self.rng, Audience::Everyone, picks.len() - from_failed, |_| true);
        let mut routes: Vec<Route> = live.iter().map(|slot| self.route(&slot.record)).collect();
        for _ in 0..from_failed {
            let record = self.graveyard.next_to_gossip().map(|member| member.record.clone());
            routes.extend(record.map(|record| self.cautious_route(&record)));
        }
        routes
    }

    /// Spends most of fresh messages' transmissions at once, so that news takes a few network hops
    /// and not a few ticks. The rest go out on ticks, and catch whoever a burst of loss hid.
    pub(super) fn spread_fresh_news(&mut self) {
        let free = std::mem::take(&mut self.gossip.burst_is_free);
        while let Some(audience) = self.gossip.fresh.pop() {
            if !self.gossip.has_news_for(audience) {
                continue;
            }
            let budget = self.retransmits(audience) as usize;
            let packets =
                (budget - budget / 4).min(self.table.len(audience)).min(self.listeners(audience));
            if self.config.eager_gossip
                && (free
                    || self.gossip.take_tokens(
                        packets as u32,
                        self.now,
                        self.config.gossip_interval,
                    ))
            {
                let targets = self.table.sample(&mut self.rng, audience, packets, |_| true);
                for (sent, slot) in (1..).zip(targets) {
                    self.gossip_to(self.route(&slot.record), sent);
                }
            }
        }
        let pending =
            self.has_gossip_for(Audience::Everyone) || self.has_gossip_for(Audience::Swimlist);
        if pending && !self.gossip.ticking && self.gossip.next_tick < self.now {
            // As if the ticker had run all along.
            let interval = self.config.gossip_interval;
            let into_tick = (self.now - self.gossip.next_tick).as_nanos() % interval.as_nanos();
            self.gossip.next_tick = self.now + (interval - Duration::from_nanos(into_tick as u64));
        }
        self.gossip.ticking = pending;
    }
}
