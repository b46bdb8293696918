//! Sends messages: by gossip and datagrams on the shared channel, or by broadcasts and requests on
//! a named one. A relay is a member that forwards a copy of a reply, in case the original is lost.

use std::net::SocketAddr;
use std::time::Duration;

use super::message::{self, Body, MAX_LEN, RelayHeader, ReplyMessage, UdpAddr};
use super::warnings::Warnings;
use crate::{Bytes, Context, Error, Response};

/// New events and queries wait while the gossip queue holds this many messages. Serf warns at twice
/// this depth, and drops an event that 512 later ones have overtaken.
const GOSSIP_BACKLOG: usize = 64;

/// Where the replies to a query go.
#[derive(Clone, Debug)]
pub(super) struct ReturnAddress {
    pub(super) name: String,
    pub(super) addr: SocketAddr,
    pub(super) l_time: u64,
    pub(super) id: u32,
    pub(super) relays: u8,
    /// When the query times out, as this node's uptime.
    pub(super) deadline: Duration,
}

impl ReturnAddress {
    pub(super) fn time_left(&self, cx: &Context) -> Duration {
        self.deadline.saturating_sub(cx.uptime())
    }
}

pub(super) fn check_len(what: &'static str, message: &[u8]) -> Result<(), Error> {
    if message.len() <= MAX_LEN {
        Ok(())
    } else {
        Err(Error::TooLarge { what, len: message.len(), limit: MAX_LEN })
    }
}

pub(super) fn has_peers(cx: &Context) -> bool {
    !cx.random_peers(1).is_empty() || cx.members().len() > 1
}

#[derive(Debug)]
pub(super) struct SerfSender {
    is_shared: bool,
    /// Replies sent as requests and not yet confirmed, each with its query's deadline.
    replies: Vec<(Response, Duration)>,
}

impl SerfSender {
    pub(super) fn new(is_shared: bool) -> SerfSender {
        SerfSender { is_shared, replies: Vec::new() }
    }

    /// Sends one of this node's own messages to every member. Gossip, which the shared channel
    /// uses, does not deliver it to this node, whereas a broadcast does.
    pub(super) fn spread(&self, cx: &Context, message: Bytes) -> Result<(), Error> {
        if !self.is_shared {
            return cx.broadcast(message);
        }
        if cx.local_member()?.state() == crate::MemberState::Left {
            return Err(Error::Left);
        }
        if cx.broadcast_queue().len() >= GOSSIP_BACKLOG {
            return Err(Error::QueueFull { queue: "gossip queue", limit: GOSSIP_BACKLOG });
        }
        self.gossip(cx, message)
    }

    /// Queues a message for gossip. A lone node drops it, since it would be stale when a peer came.
    pub(super) fn gossip(&self, cx: &Context, message: Bytes) -> Result<(), Error> {
        if self.is_shared && has_peers(cx) { cx.broadcast_queue().push(message) } else { Ok(()) }
    }

    pub(super) fn reply(
        &mut self,
        cx: &Context,
        to: &ReturnAddress,
        reply: &ReplyMessage,
    ) -> Result<(), Error> {
        let message: Bytes = reply.encode();
        check_len("an encoded answer", &message)?;
        // A request is addressed by name, so it needs the asker to be known at this very address.
        let is_known = || cx.member(&to.name).is_some_and(|member| member.addr() == to.addr);
        if !self.is_shared && is_known() {
            self.replies.push((cx.request(&to.name, message), to.deadline));
            return Ok(());
        }
        cx.send_to(to.addr, message.clone())?;
        if to.relays > 0 {
            let dest_addr = UdpAddr {
                ip: message::ip_bytes(to.addr),
                port: to.addr.port(),
                ..UdpAddr::default()
            };
            let header: Bytes =
                RelayHeader { dest_addr, dest_name: to.name.as_str().into() }.encode();
            let (copy, count) = (Bytes::from([header, message].concat()), usize::from(to.relays));
            for relay in
                cx.random_peers(count + 1).iter().filter(|peer| peer.name() != to.name).take(count)
            {
                cx.send(relay.name(), copy.clone())?;
            }
        }
        Ok(())
    }

    /// Forgets the replies that were delivered, failed or timed out. Returns how many remain.
    pub(super) fn reap(&mut self, cx: &Context, warnings: &mut Warnings) -> usize {
        self.replies.retain_mut(|(response, deadline)| match response.try_take() {
            None => cx.uptime() < *deadline,
            Some(Ok(_)) => false,
            Some(Err(error)) => {
                warnings.add(format_args!("a reply to a query was not delivered: {error}"));
                false
            }
        });
        self.replies.len()
    }
}
