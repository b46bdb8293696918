//! The vote on who keeps a name that two nodes claim. The other claimant is called the rival.

use std::net::SocketAddr;
use std::time::Duration;

use super::message::{self, Body, Vote};
use super::query::{Replies, Reply};
use crate::{Bytes, Context, Exclusion, Member};

pub(super) const QUERY_NAME: &str = "_serf_conflict";

/// Serf's number for a member that is alive.
const ALIVE: u8 = 1;

/// This node's vote on which address holds `name`. A node never votes for itself.
pub(super) fn cast(cx: &Context, name: &str) -> Option<Bytes> {
    let holder: Option<SocketAddr> = match cx.join_status().exclusion() {
        _ if name != cx.local_name() => cx.member(name).map(|member| member.addr()),
        // Having lost the name, vote for its holder: a Serf agent that gets no votes shuts down.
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

/// An open vote on this node's name.
#[derive(Debug)]
pub(super) struct NameVote {
    pub(super) rival: Member,
    pub(super) replies: Replies,
    /// When the votes are counted, as this node's uptime.
    pub(super) deadline: Duration,
}

impl NameVote {
    /// Returns the rival if it has more votes, or as many and the lower address. If neither node
    /// got a vote, there is no evidence for either, so neither gives way.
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
