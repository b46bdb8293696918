//! Disseminates news (membership claims: alive, suspect or dead) and application broadcasts to
//! every member, by [`gossip`], down a [`tree`], or both.
//!
//! Go members (hashicorp/memberlist) know only gossip, and members of extension [`version_1`] get
//! broadcasts only by gossip, so the tree never replaces gossip for them.

mod burst;
pub(super) mod gossip;
#[cfg(test)]
mod tests;
pub(super) mod tree;
mod version_1;

use rand::RngExt;

use self::gossip::Gossip;
use self::tree::Tree;
use self::version_1::GossipedBroadcasts;
use super::Ctx;
use super::io::{Datagram, Env, NameHasher, NetworkQuality};
use super::membership::{Applied, Membership};
use crate::delegate::Channel;
use crate::error::Error;
use crate::member::{Member, MemberState};
use crate::time::Time;
use crate::wire::{Broadcast, Message};

/// About this many members gossip a claim that went down a tree, whatever the size of the cluster.
/// In a small one that is everyone, which makes up for member lists that differ while it forms.
const GOSSIPERS: usize = 8;

/// Coordinates `gossip` and `tree`. An input that concerns only one of them goes straight to it.
#[derive(Debug)]
pub(crate) struct Spread {
    pub(crate) gossip: Gossip,
    pub(crate) tree: Tree,
    version_1: GossipedBroadcasts,
    /// The channels on which a broadcast was refused, until they have room again.
    refused: Vec<Channel>,
}

impl Spread {
    pub(crate) fn new(env: &Env, hasher: NameHasher, first_tick: Time, life: u32) -> Spread {
        Spread {
            gossip: Gossip::new(hasher, first_tick),
            tree: Tree::new(env),
            version_1: GossipedBroadcasts::new(life),
            refused: Vec::new(),
        }
    }

    pub(crate) fn next_due(&self) -> Time {
        self.gossip.next_due().min(self.tree.next_due())
    }

    /// Runs the timers that are due.
    pub(crate) fn poll(&mut self, ctx: &mut Ctx<'_>, network: NetworkQuality) {
        self.gossip.poll_tick(ctx);
        self.tree.poll(ctx, network);
    }

    /// Call this about once a second.
    pub(crate) fn on_tick(&mut self, ctx: &mut Ctx<'_>) {
        self.gossip.drop_news_if_alone(ctx);
        self.tree.on_tick(ctx);
    }

    /// Sends what has just been queued. Call it after every input.
    pub(crate) fn flush(&mut self, ctx: &mut Ctx<'_>) {
        self.gossip.flush(ctx);
        self.tree.flush(ctx);
    }

    /// Adds the digest of the broadcasts to a probe, and fills the rest with gossip.
    pub(crate) fn fill_probe(
        &mut self,
        env: &mut Env,
        members: &Membership,
        probe: &mut Datagram<'_>,
    ) {
        if let Some(digest) = self.tree.digest() {
            probe.push(&Message::LogDigest(digest));
        }
        self.gossip.fill(env, members, probe);
    }

    /// Starts a broadcast. `is_joining` says whether the node is looking for its cluster.
    pub(crate) fn broadcast(
        &mut self,
        ctx: &mut Ctx<'_>,
        channel: Channel,
        payload: &[u8],
        is_joining: impl FnOnce(&Env) -> bool,
    ) -> Result<(), Error> {
        Error::check_len("a broadcast", payload.len(), ctx.out.max_broadcast_len())?;
        self.ensure_room(ctx.env, ctx.members, channel).inspect_err(|_| {
            if !self.refused.contains(&channel) {
                self.refused.push(channel);
            }
        })?;
        if version_1::needs_copy(ctx.members, channel) {
            self.version_1.send_copy(ctx.env, &mut self.gossip, payload)?;
        }
        self.tree.broadcast(ctx, (channel, payload), is_joining);
        Ok(())
    }

    fn ensure_room(&self, env: &Env, members: &Membership, channel: Channel) -> Result<(), Error> {
        if version_1::needs_copy(members, channel) {
            self.gossip.ensure_broadcast_room()?;
        }
        self.tree.ensure_room(env, channel)
    }

    /// Returns true, once, when a channel that refused a broadcast has room again. It also does so
    /// if the node `has_ended` broadcasting, so that a waiting caller retries and gets that error.
    pub(crate) fn take_retry_signal(
        &mut self,
        env: &Env,
        members: &Membership,
        has_ended: impl Fn() -> bool,
    ) -> bool {
        let has_room = |&it: &Channel| has_ended() || self.ensure_room(env, members, it).is_ok();
        let found: bool = self.refused.iter().any(has_room);
        if found {
            self.refused.clear();
        }
        found
    }

    /// Whether every swimlist member gets the broadcasts on `channel`.
    pub(crate) fn reaches_all(members: &Membership, channel: Channel) -> bool {
        channel == Channel::SHARED || !members.table().has_version_1()
    }

    pub(crate) fn on_gossiped_broadcast(&mut self, ctx: &mut Ctx<'_>, broadcast: Broadcast<'_>) {
        if self.version_1.relay(ctx, &mut self.gossip, broadcast) && !broadcast.is_copy() {
            let Broadcast { origin, payload, .. } = broadcast;
            self.tree.deliver(ctx, Channel::SHARED, origin, payload);
        }
    }

    /// Handles an entry `applied` from `peer`'s member list. If it shows that `peer` has just
    /// joined through this node, nobody else knows that yet, so the claim starts down a tree here.
    pub(crate) fn on_merged(&mut self, ctx: &mut Ctx<'_>, applied: &Applied, peer: Option<&str>) {
        if let Applied::Changed { member, gossip: true } = applied
            && peer == Some(member.name())
            && member.state == MemberState::Alive
        {
            self.tree.start_news(ctx, member);
        }
    }

    /// Gossips a claim. If it is going down a tree, few members do so, and only after a short delay,
    /// unless the network `is_lossy`.
    pub(crate) fn spread_claim(&mut self, ctx: &mut Ctx<'_>, member: Member, is_lossy: bool) {
        if is_lossy || !self.tree.carries(&member) {
            self.gossip.push_claim(ctx.out, ctx.members, member);
        } else if ctx.env.is_own_name(member.name())
            || ctx.env.rng.random_range(0..ctx.members.cluster_size()) < GOSSIPERS
        {
            self.gossip.hold_claim(ctx.env, member);
        } else {
            self.gossip.retract_claim(&member);
        }
    }

    /// Tells the cluster of this node's new metadata.
    pub(crate) fn announce_update(&mut self, ctx: &mut Ctx<'_>, is_lossy: bool) {
        let Some(local) = ctx.members.announcement() else {
            return self.gossip.announce(ctx.out, ctx.members);
        };
        self.tree.start_news(ctx, local);
        self.spread_claim(ctx, local.clone(), is_lossy);
    }

    /// Sends this node's leave down a tree, if that reaches every member.
    pub(crate) fn start_leave(&mut self, ctx: &mut Ctx<'_>) {
        self.gossip.retract_claim(ctx.members.local());
        if let Some(local) = ctx.members.announcement() {
            self.tree.start_news(ctx, local);
        }
    }

    /// Whether a node that has just joined may not hear of one that joined at the same moment. Their
    /// trees leave each other out, and few members gossip.
    pub(crate) fn may_miss_joins(env: &Env, members: &Membership) -> bool {
        tree::carries_news(env, members) && members.cluster_size() > GOSSIPERS
    }

    /// Announces this node's join. The gossip is delayed if the seed can announce it by tree.
    pub(crate) fn announce_join(&mut self, ctx: &mut Ctx<'_>) {
        match ctx.members.announcement().filter(|_| tree::carries_news(ctx.env, ctx.members)) {
            Some(local) => self.gossip.hold_claim(ctx.env, local.clone()),
            None => self.gossip.announce(ctx.out, ctx.members),
        }
    }
}
