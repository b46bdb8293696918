//! The application's messages to one member.
//!
//! A best-effort message is one datagram. A reliable one has a stream of its own: the
//! [`Messenger`] sends it, and the receiver's [`Inbox`] acks it only if a delegate will get it.

mod inbox;
mod messenger;
#[cfg(test)]
mod tests;

use std::net::SocketAddr;

use bytes::Bytes;

pub(crate) use inbox::Inbox;
pub(crate) use messenger::{Messenger, ReliableMessage, ReportTo};

use crate::delegate::{Channel, Peer};
use crate::error::{Cause, Error};
use crate::member::{NodeName, canonical};
use crate::stats::Counter;
use crate::swim::Ctx;
use crate::swim::io::{Contact, Notice, Outbox, Route, refusal};
use crate::wire::{Message, SeqNo, StreamMessage};

pub(crate) fn send_datagram(
    ctx: &mut Ctx<'_>,
    to: &str,
    channel: Channel,
    payload: &[u8],
) -> Result<(), Error> {
    Error::check_len("a best-effort message", payload.len(), ctx.out.max_message_len())?;
    let to = ctx.members.recipient(ctx.env, channel, to)?;
    ctx.out.ensure_datagram_room()?;
    ctx.out.send(Route::to(&to, &ctx.env.config), &Message::User { channel, payload });
    Ok(())
}

/// Like [`send_datagram`], to whoever is at an address.
pub(crate) fn send_datagram_to(
    ctx: &mut Ctx<'_>,
    addr: SocketAddr,
    channel: Channel,
    payload: &[u8],
) -> Result<(), Error> {
    Error::check_len("a best-effort message", payload.len(), ctx.out.max_message_len())?;
    if !ctx.env.allows(addr) {
        return Err(Error::NotAllowed { addr });
    }
    ctx.out.ensure_datagram_room()?;
    let receiver = Contact::new(canonical(addr), channel != Channel::SHARED);
    ctx.out.send(receiver.reply_route(""), &Message::User { channel, payload });
    Ok(())
}

/// Hands a message that came in a datagram to its delegate.
pub(crate) fn deliver_datagram(
    out: &mut Outbox,
    (addr, name): (SocketAddr, Option<&str>),
    channel: Channel,
    payload: &[u8],
) {
    if out.channels().contains(&channel) {
        let from = Peer { addr, name: name.map(NodeName::from) };
        out.notify(channel, Notice::Message { from, payload: Bytes::copy_from_slice(payload) });
    }
}

/// The answer to a reliable message. A Go node expects none if all is well. A sender that does not
/// retry may not report a refusal either, so that is logged here.
pub(crate) fn receipt(
    out: &mut Outbox,
    from: SocketAddr,
    accepted: Result<(), Cause>,
    sender_runs_swimlist: bool,
    sender_retries: bool,
) -> Option<StreamMessage> {
    let Err(cause) = accepted else {
        return sender_runs_swimlist.then_some(StreamMessage::Ack { seq: SeqNo::default() });
    };
    if !sender_retries {
        let reason = refusal::text_of(&cause);
        out.warn(Counter::RefusedMessages, format_args!("refused a message from {from}: {reason}"));
    }
    Some(refusal::because(&cause))
}
