//! Decides when to run a *repair*, an exchange that fetches the changes that our table has missed.
//!
//! Pings and acks between swimlist nodes carry a *digest*, a hash of the table. When a peer's
//! differs from ours, we send a digest per bucket of members, and it lists the buckets that differ.

use std::time::Duration;

use crate::config::Config;
use crate::member::Record;
use crate::swim::Ctx;
use crate::swim::membership::Audience;
use crate::time::Time;
use crate::util::Backoff;
use crate::wire::Digest;

/// The shortest pause between repairs, in gossip intervals.
const MIN_PAUSE: u32 = 2;

/// At most one repair runs at a time.
#[derive(Debug, Default)]
pub(super) struct TableRepair {
    /// The peer to repair from next.
    next_peer: Option<Record>,
    running: bool,
    not_before: Time,
    /// Grows while repairs bring nothing, as when a delegate refuses a member that others admit.
    backoff: Backoff,
}

impl TableRepair {
    pub(super) fn next_due(&self) -> Time {
        if self.next_peer.is_some() && !self.running { self.not_before } else { Time::NEVER }
    }

    /// Compares the digest of the member `name` with ours.
    pub(super) fn on_digest(&mut self, ctx: &mut Ctx<'_>, name: &str, theirs: Digest) {
        if theirs == ctx.members.digest() {
            self.backoff.reset();
            self.not_before = self.not_before.min(ctx.env.now() + min_pause(&ctx.env.config));
        } else if let Some(entry) = ctx.members.table().get(name) {
            self.request(entry.record.clone());
        }
    }

    pub(super) fn request(&mut self, peer: Record) {
        self.next_peer = Some(peer);
    }

    /// Has a repair from a random member run, no sooner than `at`.
    pub(super) fn schedule(&mut self, ctx: &mut Ctx<'_>, at: Time) {
        self.not_before = self.not_before.max(at);
        self.next_peer = ctx.members.table().pick_unsuspected(&mut ctx.env.rng, Audience::Swimlist);
    }

    /// The peer to repair from now. That exchange must end in [`on_ended`](Self::on_ended).
    pub(super) fn poll(&mut self, ctx: &mut Ctx<'_>) -> Option<Record> {
        if ctx.env.now() < self.next_due() {
            return None;
        }
        let peer = self.next_peer.take().filter(|_| !ctx.members.has_left())?;
        self.running = true;
        Some(peer)
    }

    pub(super) fn on_ended(&mut self, ctx: &mut Ctx<'_>, learned: bool) {
        let (shortest, longest) = (min_pause(&ctx.env.config), ctx.env.config.reconnect_ceiling);
        self.running = false;
        if learned {
            self.backoff.reset();
        }
        self.not_before = ctx.env.now() + self.backoff.next(shortest, longest.max(shortest));
        if learned && self.next_peer.is_none() {
            // One gap suggests more, and that peer may have gaps too, so ask a random member next.
            self.schedule(ctx, self.not_before);
        }
    }
}

fn min_pause(config: &Config) -> Duration {
    config.gossip_interval * MIN_PAUSE
}
