//! The vote on which of two nodes keeps a name that both answer to.

use std::net::SocketAddr;
use std::time::Duration;

use super::message::{self, Body, Vote};
use super::query::{Replies, Reply};
use crate::{Bytes, Context, Exclusion, Member};

pub(super) const QUERY_NAME: &str = "_serf_conflict";

/// Serf's number for a member that is alive.
const ALIVE: u8 = 1;

/// This node's answer to who holds `name`. A node does not vote for itself.
pub(super) fn cast(cx: &Context, name: &str) -> Option<Bytes> {
    let holder: Option<SocketAddr> = match cx.join_status().exclusion() {
        _ if name != cx.local_name() => cx.member(name).map(|member| member.addr()),
        // A Serf agent that gets no vote at all shuts down, so one that has won gets ours.
        Some(Exclusion::NameTaken { holder, .. }) => Some(holder),
        _ => return None,
    };
    let vote = |addr| Vote {
        addr: message::ip_bytes(addr),
        name: name.into(),
        port: addr.port(),
        status: ALIVE,
    };
    Some(holder.map(vote).encode())
}

/// A vote on this node's name that is under way.
#[derive(Debug)]
pub(super) struct NameVote {
    pub(super) rival: Member,
    pub(super) replies: Replies,
    /// As an uptime.
    pub(super) deadline: Duration,
}

impl NameVote {
    /// The rival, if it has won. Of two nodes with as many votes, the lower address wins. Without any
    /// vote neither does, since each may be all that the other's cluster has under that name.
    pub(super) fn winning_rival(mut self, own: SocketAddr) -> Option<Member> {
        let holder = |reply: Reply| {
            let Reply::Answer { payload, .. } = reply else { return None };
            Option::<Vote>::decode(&payload)
                .ok()?
                .and_then(|vote| message::addr_from(&vote.addr, vote.port))
        };
        let votes: Vec<SocketAddr> =
            std::iter::from_fn(|| self.replies.try_next()).filter_map(holder).collect();
        let [ours, theirs] =
            [own, self.rival.addr()].map(|addr| votes.iter().filter(|it| **it == addr).count());
        (theirs > ours || (theirs == ours && ours > 0 && self.rival.addr() < own))
            .then_some(self.rival)
    }
}
