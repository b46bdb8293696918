//! Requests to one member, each with one answer.
//!
//! The [`Asker`] (the client) resends a request until the member has it, polls for the answer, and
//! acknowledges that with a *receipt*. The [`Responder`] remembers each request, so that it
//! delivers none twice and can resend the answer. Only the asker dials, so either UDP or its
//! outgoing TCP is enough.
//!
//! A request's id is the asker's *life*, a random id for its process, and a rising *serial*. Each
//! request also carries a *floor*: the asker has finished all its requests to that member below it.

mod asker;
mod responder;
#[cfg(test)]
mod tests;

use bytes::Bytes;

pub(crate) use responder::RequestLoad;

use self::asker::Asker;
use self::responder::{ReplyPath, Responder};
use crate::delegate::Peer;
use crate::swim::Ctx;
use crate::swim::io::{Contact, ReplyToken, Route, Ticket};
use crate::time::Time;
use crate::wire::{RequestHead, ResponseHead};

/// Where datagrams travel on connections there is no MTU, and a new stream costs a handshake. So a
/// payload of up to this size goes in a datagram too.
const LARGE_PAYLOAD: usize = 8 << 10;

/// A large payload goes in a datagram only when it is first sent, and only while fewer than this many
/// requests are in flight. Pings wait behind it on the same connection.
const LARGE_WINDOW: usize = 4;

/// Whether a request or an answer with this payload goes in a datagram. `ahead` is the number of
/// others on their way, or `None` for a repeat.
fn fits_datagram(ctx: &Ctx<'_>, payload: &[u8], ahead: Option<usize>) -> bool {
    let may_be_large: bool =
        ctx.env.config.datagrams_use_streams && ahead.is_some_and(|it| it < LARGE_WINDOW);
    payload.len() + RequestHead::MAX_LEN <= ctx.out.max_message_len()
        || (may_be_large && payload.len() <= LARGE_PAYLOAD)
}

/// This node's asker and responder. A request to this node itself passes directly between them.
/// An input that concerns only one of them goes straight to it.
#[derive(Debug, Default)]
pub(crate) struct Requests {
    pub(crate) asker: Asker,
    pub(crate) responder: Responder,
}

impl Requests {
    pub(crate) fn next_due(&self) -> Time {
        self.asker.next_due().min(self.responder.next_due())
    }

    pub(crate) fn poll(&mut self, ctx: &mut Ctx<'_>) {
        self.asker.poll(ctx);
        self.responder.poll(ctx);
    }

    /// Handles the requests that this node has sent to itself. Call it after every input.
    pub(crate) fn flush(&mut self, ctx: &mut Ctx<'_>) {
        while let Some((head, payload)) = self.asker.next_to_self() {
            let from =
                Peer { addr: ctx.members.local().addr(), name: Some(ctx.env.name().clone()) };
            let response = self.responder.on_request(ctx, (from, ReplyPath::Local), head, payload);
            if let Some((head, payload)) = response {
                self.asker.on_response(ctx, head, payload);
            }
        }
    }

    /// A delegate has answered a request, or refused it for a reason.
    pub(crate) fn reply(
        &mut self,
        ctx: &mut Ctx<'_>,
        token: ReplyToken,
        reply: Result<Bytes, String>,
    ) {
        if let Some((head, payload)) = self.responder.reply(ctx, token, reply) {
            self.asker.on_response(ctx, head, payload);
        }
    }

    pub(crate) fn on_datagram_request(
        &mut self,
        ctx: &mut Ctx<'_>,
        (contact, sender): (Contact, &str),
        head: RequestHead,
        payload: &[u8],
    ) {
        let (from, route) =
            (Peer { addr: contact.addr, name: Some(sender.into()) }, contact.reply_route(sender));
        let (asker, payload) =
            ((from, ReplyPath::Datagram(route)), Bytes::copy_from_slice(payload));
        self.responder.on_request(ctx, asker, head, payload);
    }

    /// Answers on the stream, at once or shortly.
    pub(crate) fn on_stream_request(
        &mut self,
        ctx: &mut Ctx<'_>,
        (stream, from): (Ticket, Peer),
        head: RequestHead,
        payload: Bytes,
    ) {
        let sender = from.name().and_then(|name| ctx.members.table().get(name));
        let route = sender.map(|entry| Route::to(&entry.record, &ctx.env.config));
        self.responder.on_request(ctx, (from, ReplyPath::Stream(stream, route)), head, payload);
    }

    pub(crate) fn on_datagram_response(
        &mut self,
        ctx: &mut Ctx<'_>,
        head: ResponseHead,
        payload: &[u8],
    ) {
        self.asker.on_datagram(head);
        self.asker.on_response(ctx, head, Bytes::copy_from_slice(payload));
    }
}
