//! How messages travel: by Serf's gossip and datagrams on the shared channel, and by broadcasts and
//! requests on a named one.

use std::net::SocketAddr;
use std::time::Duration;

use super::message::{self, Body, MAX_LEN, RelayHeader, ReplyMessage, UdpAddr};
use super::warnings::Warnings;
use crate::{Bytes, Context, Error, Response};

/// A new event or query waits while this many messages do. Serf warns from twice as many, and drops
/// an event that 512 later ones have overtaken.
const GOSSIP_BACKLOG: usize = 64;

/// Where the replies to a query go.
#[derive(Clone, Debug)]
pub(super) struct ReturnAddress {
    pub(super) name: String,
    pub(super) addr: SocketAddr,
    pub(super) l_time: u64,
    pub(super) id: u32,
    pub(super) relays: u8,
    /// As an uptime.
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
    /// The replies that are on their way as requests, each with its query's deadline.
    replies: Vec<(Response, Duration)>,
}

impl SerfSender {
    pub(super) fn new(is_shared: bool) -> SerfSender {
        SerfSender { is_shared, replies: Vec::new() }
    }

    /// Starts one of this node's messages on its way to every member. On the shared channel, that
    /// leaves out this node.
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

    /// Gossips a message, unless this node is alone: it would be stale by the time that a peer came.
    pub(super) fn gossip(&self, cx: &Context, message: Bytes) -> Result<(), Error> {
        if self.is_shared && has_peers(cx) { cx.broadcast_queue().push(message) } else { Ok(()) }
    }

    /// Sends an ack or an answer.
    pub(super) fn reply(
        &mut self,
        cx: &Context,
        to: &ReturnAddress,
        reply: &ReplyMessage,
    ) -> Result<(), Error> {
        let message: Bytes = reply.encode();
        check_len("an encoded answer", &message)?;
        // Two nodes can have one name, and a new asker may not be known yet.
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

    /// Drops the replies that have arrived, failed or run out of time. Returns how many are left.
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
