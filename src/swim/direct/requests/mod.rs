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

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;

pub(crate) use responder::RequestLoad;

use self::asker::Asker;
use self::responder::{ReplyPath, Responder};
use crate::delegate::{Channel, Peer};
use crate::error::Error;
use crate::swim::Ctx;
use crate::swim::io::{Contact, DialReply, Env, Outbox, ReplyToken, Route, Ticket};
use crate::time::Time;
use crate::wire::{RequestHead, ResponseHead, StreamMessage};

/// Whether a request or an answer with this payload goes in a datagram.
fn fits_datagram(out: &Outbox, payload: &[u8]) -> bool {
    payload.len() + RequestHead::MAX_LEN <= out.max_message_len()
}

/// This node's asker and responder. A request to this node itself passes directly between them.
#[derive(Debug, Default)]
pub(crate) struct Requests {
    asker: Asker,
    responder: Responder,
}

impl Requests {
    pub(crate) fn next_due(&self) -> Time {
        self.asker.next_due().min(self.responder.next_due())
    }

    pub(crate) fn load(&self, channel: Channel) -> RequestLoad {
        self.responder.load(channel)
    }

    /// Starts a request. `round_trip` is a high estimate of the round-trip time.
    pub(crate) fn ask(
        &mut self,
        ctx: &mut Ctx<'_>,
        request: (Channel, &str, Bytes),
        round_trip: Duration,
    ) -> Result<Ticket, Error> {
        self.asker.start(ctx, request, round_trip)
    }

    /// Gives up a request that nobody waits for any more.
    pub(crate) fn cancel(&mut self, ctx: &mut Ctx<'_>, ticket: Ticket) {
        self.asker.cancel(ctx, ticket);
    }

    pub(crate) fn poll(&mut self, ctx: &mut Ctx<'_>) {
        self.asker.poll(ctx);
        self.responder.poll(ctx);
    }

    pub(crate) fn on_tick(&mut self, env: &Env) {
        self.responder.expire(env);
    }

    pub(crate) fn on_departure(&mut self, out: &mut Outbox, name: &str) {
        self.asker.on_departure(out, name);
    }

    /// The delegate on `channel` has finished its work before an exit, so it gets no more requests.
    pub(crate) fn close(&mut self, channel: Channel) {
        self.responder.close(channel);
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
        if let Some((head, payload)) = self.responder.on_request(ctx, asker, head, payload) {
            responder::send(ctx.out, route, head, &payload);
        }
    }

    /// Returns what to write on the stream.
    pub(crate) fn on_stream_request(
        &mut self,
        ctx: &mut Ctx<'_>,
        (addr, sender): (SocketAddr, &str),
        head: RequestHead,
        payload: Bytes,
    ) -> Option<StreamMessage> {
        let route =
            ctx.members.table().get(sender).map(|entry| Route::to(&entry.record, &ctx.env.config));
        let asker = (Peer { addr, name: Some(sender.into()) }, ReplyPath::Stream(route));
        let (head, payload) = self.responder.on_request(ctx, asker, head, payload)?;
        Some(StreamMessage::Response(head, payload))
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

    pub(crate) fn on_reply(&mut self, ctx: &mut Ctx<'_>, request: Ticket, reply: DialReply) {
        self.asker.on_reply(ctx, request, reply);
    }
}
