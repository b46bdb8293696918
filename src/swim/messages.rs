//! The application's messages to one member, by datagram or by stream.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use bytes::Bytes;

use super::env::Env;
use super::membership::{Audience, Membership};
use super::outbox::Outbox;
use super::output::{Notice, Outcome, Ticket};
use super::refusal;
use super::route::Route;
use crate::delegate::{Channel, Peer};
use crate::error::{Cause, Error};
use crate::member::{NodeName, Record};
use crate::wire::{Frame, Message, StreamMessage};

/// The reliable messages whose streams are open.
#[derive(Debug, Default)]
pub(crate) struct Messenger {
    in_flight: BTreeMap<Ticket, InFlight>,
}

#[derive(Debug)]
struct InFlight {
    recipient: NodeName,
    /// A swimlist node acks a message. A Go node only closes the stream.
    expects_ack: bool,
}

/// The live member named `name`, if it can take messages on `channel`.
pub(crate) fn recipient(
    env: &Env,
    members: &Membership,
    channel: Channel,
    name: &str,
) -> Result<Record, Error> {
    let record = members.live_record(name)?;
    if Audience::of(channel) == Audience::Swimlist && !env.uses_extensions_with(&record) {
        return Err(Error::NotSwimlist { name: name.into() });
    }
    Ok(record)
}

pub(crate) fn send_datagram(
    env: &Env,
    out: &mut Outbox,
    to: &Record,
    channel: Channel,
    payload: &[u8],
) -> Result<(), Error> {
    out.ensure_datagram_room()?;
    out.send(Route::to(to, &env.config), &Message::User { channel, payload });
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

impl Messenger {
    pub(crate) fn open_dials(&self) -> usize {
        self.in_flight.len()
    }

    /// Sends a message on a stream of its own. The ticket is finished when that stream ends.
    pub(crate) fn send(
        &mut self,
        env: &mut Env,
        out: &mut Outbox,
        members: &Membership,
        to: &Record,
        channel: Channel,
        payload: Bytes,
    ) -> Ticket {
        let ticket = env.next_ticket();
        let expects_ack = env.uses_extensions_with(to);
        self.in_flight.insert(ticket, InFlight { recipient: to.name().into(), expects_ack });
        let frame = members.frame(env, to.name(), StreamMessage::User { channel, payload });
        out.dial(ticket, to.addr(), frame, env.config.tcp_timeout);
        ticket
    }

    pub(crate) fn has_dialled(&self, ticket: Ticket) -> bool {
        self.in_flight.contains_key(&ticket)
    }

    pub(crate) fn on_reply(
        &mut self,
        out: &mut Outbox,
        ticket: Ticket,
        reply: Result<Option<Frame>, Cause>,
    ) {
        let Some(InFlight { recipient, expects_ack }) = self.in_flight.remove(&ticket) else {
            return;
        };
        let sent = reply.and_then(|frame| match frame.map(|frame| frame.message) {
            Some(StreamMessage::Error { text, .. }) => Err(refusal::cause_of(&text)),
            None if expects_ack => Err(Cause::Closed),
            _ => Ok(Outcome::Sent),
        });
        let name = recipient.to_string();
        out.finish(ticket, sent.map_err(|cause| Error::Unreachable { name, cause }));
    }
}
