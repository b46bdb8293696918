//! Routes what must reach every member: by gossip, down the tree, or both.
//!
//! Go members know only gossip, and members of extension version 1 get broadcasts only by gossip. So
//! the tree never replaces gossip for a member that relies on it.

use super::Swim;
use crate::delegate::Channel;
use crate::error::Error;
use crate::member::{Member, MemberState};
use crate::swim::Ctx;
use crate::swim::io::Env;
use crate::swim::spread::tree;
use crate::wire::Broadcast;

impl Swim {
    pub(crate) fn broadcast(&mut self, channel: Channel, payload: &[u8]) -> Result<(), Error> {
        self.ensure_extensions()?;
        self.ensure_broadcasting()?;
        Error::check_len("a broadcast", payload.len(), self.out.max_broadcast_len())?;
        self.ensure_broadcast_room(channel).inspect_err(|_| {
            if !self.refused_broadcasts.contains(&channel) {
                self.refused_broadcasts.push(channel);
            }
        })?;
        if self.needs_gossiped_copy(channel) {
            self.gossip.push_broadcast(&mut self.env, payload)?;
        }
        let Swim { env, out, members, tree, discovery, .. } = self;
        let is_joining = |env: &Env| discovery.status(env).searching_for().is_some();
        tree.broadcast(&mut Ctx { env, out, members }, (channel, payload), is_joining);
        Ok(())
    }

    /// Whether every swimlist member gets the broadcasts on `channel`.
    pub(crate) fn broadcast_reaches_all(&self, channel: Channel) -> bool {
        channel == Channel::SHARED || !self.members.table().has_version_1()
    }

    /// Whether a broadcast that was refused for lack of room is worth trying again. It is true once
    /// for each such time.
    pub(crate) fn take_broadcast_room(&mut self) -> bool {
        let has_room = |channel: &Channel| {
            self.ensure_broadcasting().is_err() || self.ensure_broadcast_room(*channel).is_ok()
        };
        let found = self.refused_broadcasts.iter().any(has_room);
        if found {
            self.refused_broadcasts.clear();
        }
        found
    }

    fn ensure_broadcasting(&self) -> Result<(), Error> {
        self.members.ensure_not_left()?;
        match (self.drain.has_handed_over(), self.drain.is_shutting_down()) {
            (false, _) => Ok(()),
            (true, false) => Err(Error::Left),
            (true, true) => Err(Error::Stopped),
        }
    }

    fn ensure_broadcast_room(&self, channel: Channel) -> Result<(), Error> {
        if self.needs_gossiped_copy(channel) {
            self.gossip.ensure_broadcast_room()?;
        }
        self.tree.ensure_room(&self.env, channel)
    }

    fn needs_gossiped_copy(&self, channel: Channel) -> bool {
        channel == Channel::SHARED && self.members.table().has_version_1()
    }

    pub(super) fn on_gossiped_broadcast(&mut self, broadcast: Broadcast<'_>) {
        let Swim { env, out, gossip, tree, .. } = self;
        if gossip.on_broadcast(env, out, broadcast) && !broadcast.is_copy() {
            tree.deliver(env, out, Channel::SHARED, broadcast.origin, broadcast.payload);
        }
    }

    /// Sends a claim that this node is the first to know down a tree, if it is a join or an update.
    /// Call [`spread_claim`](Self::spread_claim) next.
    pub(super) fn start_news(&mut self, member: &Member) {
        if member.state == MemberState::Alive {
            self.tree.start_news(ctx!(self), member);
        }
    }

    /// Gossips a claim. One that is on its way down a tree waits a moment, unless the network is
    /// losing packets, which would leave whole branches without it.
    pub(super) fn spread_claim(&mut self, member: Member) {
        let is_carried = member.state == MemberState::Alive && self.tree.carries(&member);
        if is_carried && !self.detector.has_seen_loss(&self.env) {
            self.gossip.hold_claim(&self.env, member);
        } else {
            self.gossip.push_claim(&mut self.out, &self.members, member);
        }
    }

    /// Tells the cluster of this node's new metadata.
    pub(super) fn announce_update(&mut self) {
        match self.members.announcement().cloned() {
            Some(local) => {
                self.start_news(&local);
                self.spread_claim(local);
            }
            None => self.gossip.announce(&mut self.out, &self.members),
        }
    }

    /// Tells the cluster that this node has joined. Its seed has sent that down a tree if it could.
    pub(super) fn announce_join(&mut self) {
        match self.members.announcement().filter(|_| tree::carries_news(&self.env, &self.members)) {
            Some(local) => self.gossip.hold_claim(&self.env, local.clone()),
            None => self.gossip.announce(&mut self.out, &self.members),
        }
    }
}
