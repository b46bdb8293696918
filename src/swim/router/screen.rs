//! Filters incoming traffic, and counts and logs what it drops.

use std::net::SocketAddr;

use crate::member::{Versions, ZoneName};
use crate::stats::Counter;
use crate::swim::io::{Contact, Env, Outbox, refusal};
use crate::wire::{Frame, Message, NameTag, Packet, StreamMessage, WireError};

/// Whether traffic is addressed to this node. Traffic for another name means that we have the
/// address of a former member, perhaps of another cluster, and acting on it could merge the two.
fn is_for_us(env: &Env, out: &mut Outbox, from: SocketAddr, addressee: NameTag) -> bool {
    let ours = env.is_addressee(addressee);
    if !ours {
        out.warn(
            Counter::WrongName,
            format_args!("dropped traffic from {from}: it is for a node of another name"),
        );
    }
    ours
}

/// Returns a datagram that may be acted on, with what it reveals about its sender.
pub(super) fn packet<'p, 'a>(
    env: &Env,
    out: &mut Outbox,
    from: SocketAddr,
    packet: Result<&'p Packet<'a>, &WireError>,
) -> Option<(&'p Packet<'a>, Contact)> {
    if !out.vet_address(env, from) {
        return None;
    }
    let packet = packet
        .map_err(|error| {
            out.warn(error.counter(), format_args!("dropped a packet from {from}: {error}"));
        })
        .ok()?;
    let mut tag: NameTag = packet.addressee.unwrap_or_default();
    let mut contact = Contact::new(from, packet.addressee.is_some());
    contact.knows_generations = packet.version >= Versions::FIRST_WITH_GENERATIONS;
    for message in &packet.messages {
        match message {
            Message::Digest(theirs) => contact.digest = Some(*theirs),
            Message::ShortPing { digest, .. } => {
                (contact.is_short, contact.digest) = (true, Some(*digest))
            }
            Message::Generation(theirs, zone) => {
                (contact.generation, contact.zone) = (Some(*theirs), ZoneName::new(zone))
            }
            // Go's datagrams have no addressee, but one with a ping is for the node that it names.
            Message::Ping(ping) if !(ping.node.is_empty() || env.is_own_name(ping.node)) => {
                tag = NameTag::of(ping.node.as_bytes());
            }
            _ => {}
        }
    }
    if !is_for_us(env, out, from, tag) {
        return None;
    }
    if packet.invalid > 0 {
        out.warn(
            Counter::RejectedClaims,
            format_args!("ignored a claim from {from}: bad name, address, versions or metadata"),
        );
    }
    Some((packet, contact))
}

/// Returns a stream's request that may be acted on, or else the answer to give, if any.
pub(super) fn request(
    env: &Env,
    out: &mut Outbox,
    from: SocketAddr,
    request: Result<Frame, WireError>,
) -> Result<Frame, Option<StreamMessage>> {
    let frame = request.map_err(|error| {
        out.warn(error.counter(), format_args!("dropped a stream from {from}: {error}"));
        refusal::undecodable(&error)
    })?;
    let tag = match (&frame.message, &frame.header) {
        (StreamMessage::Ping { node, .. }, _) if !node.is_empty() => NameTag::of(node.as_bytes()),
        (_, header) => header.as_ref().map_or(NameTag::ANYONE, |header| header.addressee),
    };
    if is_for_us(env, out, from, tag) { Ok(frame) } else { Err(None) }
}
