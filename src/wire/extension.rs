//! Swimlist's additions to the protocol: a block of items that Go nodes never look at.
//!
//! In a datagram the block follows the outermost message; in a stream it is the value of an extra
//! map key. It is a magic byte, a version, the addressee's [`NameTag`], then items of a kind byte,
//! a varint length and a body. Readers skip kinds that they do not know, so later versions can add
//! to it.

use std::num::NonZeroU8;

use super::WireError;
use super::hash::{Digest, NameTag};
use super::message::{Accusation, Broadcast, Claim, Message, SeqNo};
use super::reader::{Reader, put_addr, put_measured, put_millis, put_name, put_sized, put_varint};
use super::request::{RequestHead, ResponseHead};
use super::tree::{Batch, Segment, SeriesId, read_gap};
use super::watch::Testimony;
use crate::delegate::Channel;
use crate::member::{Generation, Incarnation, MAX_ZONE_LEN, Profile, Versions};

/// The one byte that msgpack never uses.
const MAGIC: u8 = 0xc1;

/// Bytes in a block without items.
pub(super) const HEADER_LEN: usize = 6;

/// The kinds of item.
pub(super) mod item {
    pub(in crate::wire) const SENDER: u8 = 1;
    pub(in crate::wire) const DIGEST: u8 = 2;
    pub(in crate::wire) const ALIVE: u8 = 3;
    pub(in crate::wire) const SUSPECT: u8 = 4;
    pub(in crate::wire) const DEAD: u8 = 5;
    pub(in crate::wire) const USER: u8 = 6;
    pub(in crate::wire) const BROADCAST: u8 = 7;
    pub(in crate::wire) const WITNESS: u8 = 8;
    // Version 1 reported a refused connection with kind 9, which must not be used again.
    pub(in crate::wire) const BUCKETS: u8 = 10;
    pub(in crate::wire) const MEMBERS: u8 = 11;
    pub(in crate::wire) const STATE: u8 = 12;
    pub(in crate::wire) const REDIRECT: u8 = 13;
    pub(in crate::wire) const RETRIES: u8 = 14;
    pub(in crate::wire) const FORMER_ADDR: u8 = 15;
    pub(in crate::wire) const FORGET: u8 = 16;
    pub(in crate::wire) const WATCH: u8 = 17;
    pub(in crate::wire) const WATCHING: u8 = 18;
    pub(in crate::wire) const CRASH_QUERY: u8 = 19;
    pub(in crate::wire) const HOST_QUERY: u8 = 20;
    pub(in crate::wire) const TESTIMONY: u8 = 21;
    pub(in crate::wire) const BATCH: u8 = 22;
    pub(in crate::wire) const SUBTREE: u8 = 23;
    pub(in crate::wire) const ADVERT: u8 = 24;
    pub(in crate::wire) const LOG_DIGEST: u8 = 25;
    pub(in crate::wire) const FETCH: u8 = 26;
    pub(in crate::wire) const SUPPLY: u8 = 27;
    pub(in crate::wire) const WANT: u8 = 28;
    pub(in crate::wire) const REQUEST: u8 = 29;
    pub(in crate::wire) const RESPONSE: u8 = 30;
    pub(in crate::wire) const ACK_PAYLOAD: u8 = 31;
    pub(in crate::wire) const GENERATION: u8 = 32;
    pub(in crate::wire) const GENERATIONS: u8 = 33;
    pub(in crate::wire) const ASKED_GENERATION: u8 = 34;
    pub(in crate::wire) const ABSENT: u8 = 35;
    pub(in crate::wire) const ZONES: u8 = 36;
    pub(in crate::wire) const RECEIPT_ASKED: u8 = 37;
    pub(in crate::wire) const RECEIPT: u8 = 38;
    pub(in crate::wire) const SHORT_PING: u8 = 39;
    pub(in crate::wire) const SHORT_ACK: u8 = 40;
    pub(in crate::wire) const HEARTBEAT: u8 = 41;
}

/// A block that is being read.
pub(super) struct Block<'a> {
    pub(super) version: u8,
    pub(super) addressee: NameTag,
    items: Reader<'a>,
    /// The generation that the next request is meant for.
    asked: Option<Generation>,
}

impl<'a> Block<'a> {
    /// `None` unless `bytes` start like a block. Go ignores trailing bytes, and so do we.
    pub(super) fn open(bytes: &'a [u8]) -> Result<Option<Block<'a>>, WireError> {
        let [MAGIC, version, rest @ ..] = bytes else { return Ok(None) };
        let mut items = Reader(rest);
        Ok(Some(Block { version: *version, addressee: NameTag(items.u32()?), items, asked: None }))
    }

    pub(super) fn next_item(&mut self) -> Result<Option<(u8, Reader<'a>)>, WireError> {
        if self.items.is_empty() {
            return Ok(None);
        }
        let (kind, body) = (self.items.u8()?, self.items.sized()?);
        if kind == item::ASKED_GENERATION {
            self.asked = Generation::from_bytes(body);
        }
        Ok(Some((kind, Reader(body))))
    }

    /// Reads the start of a request item's `body`, and adds what the item before it said.
    pub(super) fn request_head(&mut self, body: &mut Reader<'_>) -> Result<RequestHead, WireError> {
        RequestHead::read(body, self.asked.take())
    }
}

pub(super) fn put_header(out: &mut Vec<u8>, addressee: NameTag) {
    out.extend_from_slice(&[MAGIC, Versions::EXTENSION]);
    out.extend_from_slice(&addressee.0.to_be_bytes());
}

/// Writes one item, with the body that `write_body` appends.
pub(super) fn put_item(out: &mut Vec<u8>, kind: u8, write_body: impl FnOnce(&mut Vec<u8>)) {
    out.push(kind);
    put_measured(out, write_body);
}

/// Reads an item that stands for a message. `None` is an unknown kind.
pub(super) fn read_message<'a>(
    block: &mut Block<'_>,
    kind: u8,
    mut body: Reader<'a>,
) -> Result<Option<Message<'a>>, WireError> {
    Ok(Some(match kind {
        item::SHORT_PING => Message::ShortPing {
            seq: SeqNo(body.varint()?),
            from: body.name()?,
            digest: Digest(body.u32()?),
        },
        item::SHORT_ACK => Message::ShortAck(SeqNo(body.varint()?)),
        item::HEARTBEAT => Message::Heartbeat {
            from: NameTag(body.u32()?),
            intervals: NonZeroU8::new(body.u8()?).ok_or(WireError::Invalid("heartbeat"))?,
        },
        item::DIGEST => Message::Digest(Digest(body.u32()?)),
        item::FORMER_ADDR => Message::FormerAddr(body.addr()?),
        item::ALIVE => {
            let (incarnation, profile) = read_member(&mut body)?;
            let (generation, zone) = read_generation_and_zone(body.rest());
            Message::Claim(Claim::Alive(incarnation, Profile { generation, zone, ..profile }))
        }
        item::GENERATION => {
            let (generation, zone) = read_generation_and_zone(body.rest());
            return Ok(generation.map(|generation| Message::Generation(generation, zone)));
        }
        item::SUSPECT => Message::Claim(Claim::Suspect(read_accusation(body)?)),
        item::DEAD => Message::Claim(Claim::Dead(read_accusation(body)?)),
        item::USER => Message::User { channel: Channel(body.u32()?), payload: body.rest() },
        item::BROADCAST => Message::Broadcast(Broadcast {
            origin: body.name()?,
            life: body.array().map(u64::from_be_bytes)?,
            serial: body.varint()?,
            payload: body.rest(),
        }),
        item::WITNESS => Message::Witness { seq: SeqNo(body.varint()?), node: body.name()? },
        item::CRASH_QUERY => Message::CrashQuery { seq: SeqNo(body.varint()?), node: body.name()? },
        item::HOST_QUERY => Message::HostQuery {
            seq: SeqNo(body.varint()?),
            node: body.name()?,
            span: body.millis()?,
        },
        item::TESTIMONY => Message::Testimony {
            seq: SeqNo(body.varint()?),
            node: body.name()?,
            testimony: Testimony::from_byte(body.u8()?),
        },
        item::BATCH => Message::Batch(Batch::read(body)?),
        item::SUBTREE => Message::Subtree(Segment {
            last: NameTag(body.u32()?),
            is_zoned: body.rest().first() == Some(&1),
        }),
        item::RECEIPT_ASKED => Message::ReceiptAsked(SeqNo(body.varint()?)),
        item::RECEIPT => Message::Receipt(SeqNo(body.varint()?)),
        item::ADVERT => Message::Advert { series: SeriesId::read(&mut body)?, end: body.varint()? },
        item::WANT => Message::Want {
            series: SeriesId::read(&mut body)?,
            serials: read_gap(&mut body)?,
            membership_age: body.millis()?,
        },
        item::LOG_DIGEST => Message::LogDigest(Digest(body.u32()?)),
        item::REQUEST => Message::Request(block.request_head(&mut body)?, body.rest()),
        item::RESPONSE => Message::Response(ResponseHead::read(&mut body)?, body.rest()),
        item::ACK_PAYLOAD => Message::AckPayload(Channel(body.u32()?), body.rest()),
        _ => return Ok(None),
    }))
}

/// Writes a message as an item. Returns false if it is better off in its standard encoding.
pub(super) fn put_message(out: &mut Vec<u8>, message: &Message<'_>) -> bool {
    match *message {
        Message::ShortPing { seq, digest, from } => {
            put_about(out, item::SHORT_PING, seq, from, |out| out.extend(digest.0.to_be_bytes()));
        }
        Message::ShortAck(seq) => put_seq(out, item::SHORT_ACK, seq),
        Message::Heartbeat { from, intervals } => put_item(out, item::HEARTBEAT, |out| {
            out.extend(from.0.to_be_bytes());
            out.push(intervals.get());
        }),
        Message::Digest(digest) => {
            put_item(out, item::DIGEST, |out| out.extend_from_slice(&digest.0.to_be_bytes()));
        }
        Message::FormerAddr(addr) => put_item(out, item::FORMER_ADDR, |out| put_addr(out, addr)),
        Message::Claim(Claim::Alive(incarnation, profile)) => {
            put_item(out, item::ALIVE, |out| {
                put_member(out, incarnation, &profile);
                out.extend(generation_and_zone_bytes(profile.generation, profile.zone));
            });
        }
        Message::Generation(generation, zone) => put_item(out, item::GENERATION, |out| {
            out.extend(generation_and_zone_bytes(Some(generation), zone))
        }),
        Message::Claim(Claim::Suspect(accusation)) => {
            put_accusation(out, item::SUSPECT, accusation)
        }
        Message::Claim(Claim::Dead(accusation)) => put_accusation(out, item::DEAD, accusation),
        Message::User { channel, payload } if channel != Channel::SHARED => {
            put_channel_bytes(out, item::USER, channel, payload);
        }
        Message::Broadcast(broadcast) => put_item(out, item::BROADCAST, |out| {
            put_name(out, broadcast.origin);
            out.extend_from_slice(&broadcast.life.to_be_bytes());
            put_varint(out, broadcast.serial);
            out.extend_from_slice(broadcast.payload);
        }),
        Message::Witness { seq, node } => put_about(out, item::WITNESS, seq, node, |_| {}),
        Message::CrashQuery { seq, node } => put_about(out, item::CRASH_QUERY, seq, node, |_| {}),
        Message::HostQuery { seq, node, span } => {
            put_about(out, item::HOST_QUERY, seq, node, |out| put_millis(out, span));
        }
        Message::Testimony { seq, node, testimony } => {
            put_about(out, item::TESTIMONY, seq, node, |out| out.push(testimony as u8));
        }
        Message::Batch(batch) => put_item(out, item::BATCH, |out| batch.write(out)),
        Message::Subtree(Segment { last, is_zoned }) => put_item(out, item::SUBTREE, |out| {
            out.extend(last.0.to_be_bytes());
            out.extend(is_zoned.then_some(1));
        }),
        Message::ReceiptAsked(seq) => put_seq(out, item::RECEIPT_ASKED, seq),
        Message::Receipt(seq) => put_seq(out, item::RECEIPT, seq),
        Message::Advert { series, end } => put_item(out, item::ADVERT, |out| {
            series.write(out);
            put_varint(out, end);
        }),
        Message::Want { series, serials, membership_age } => put_item(out, item::WANT, |out| {
            series.write(out);
            put_varint(out, serials.0);
            put_varint(out, serials.1);
            put_millis(out, membership_age);
        }),
        Message::LogDigest(digest) => {
            put_item(out, item::LOG_DIGEST, |out| out.extend(digest.0.to_be_bytes()));
        }
        Message::Request(head, payload) => {
            if let Some(asked) = head.asked {
                put_item(out, item::ASKED_GENERATION, |out| out.extend(asked.to_bytes()));
            }
            put_item(out, item::REQUEST, |out| {
                head.write(out);
                out.extend_from_slice(payload);
            });
        }
        Message::Response(head, payload) => put_item(out, item::RESPONSE, |out| {
            head.write(out);
            out.extend_from_slice(payload);
        }),
        Message::AckPayload(channel, payload) => {
            put_channel_bytes(out, item::ACK_PAYLOAD, channel, payload);
        }
        Message::Ping(_)
        | Message::IndirectPing { .. }
        | Message::Ack { .. }
        | Message::Nack { .. }
        | Message::User { .. } => return false,
    }
    true
}

fn put_seq(out: &mut Vec<u8>, kind: u8, seq: SeqNo) {
    put_item(out, kind, |out| put_varint(out, seq.0));
}

/// Writes an item that starts with a sequence number and a name.
fn put_about(out: &mut Vec<u8>, kind: u8, seq: SeqNo, node: &str, rest: impl FnOnce(&mut Vec<u8>)) {
    put_item(out, kind, |out| {
        put_varint(out, seq.0);
        put_name(out, node);
        rest(out);
    });
}

pub(super) fn put_sender(out: &mut Vec<u8>, name: &str) {
    put_item(out, item::SENDER, |out| put_name(out, name));
}

pub(super) fn put_channel_bytes(out: &mut Vec<u8>, kind: u8, channel: Channel, bytes: &[u8]) {
    put_item(out, kind, |out| {
        out.extend_from_slice(&channel.0.to_be_bytes());
        out.extend_from_slice(bytes);
    });
}

/// A generation and then a zone, as far as there are any.
pub(super) fn generation_and_zone_bytes(
    generation: Option<Generation>,
    zone: &str,
) -> impl Iterator<Item = u8> {
    let zone: &[u8] = zone.as_bytes();
    let zone =
        (!zone.is_empty()).then_some(zone.len() as u8).into_iter().chain(zone.iter().copied());
    generation.map(|it| it.to_bytes().into_iter().chain(zone)).into_iter().flatten()
}

/// Reads [`generation_and_zone_bytes`].
pub(super) fn read_generation_and_zone(bytes: &[u8]) -> (Option<Generation>, &str) {
    let generation: Option<Generation> = Generation::from_bytes(bytes);
    (generation, generation.map_or("", |_| read_zone(&mut Reader(&bytes[Generation::LEN..]))))
}

/// A zone that is missing or malformed counts as none.
pub(super) fn read_zone<'a>(reader: &mut Reader<'a>) -> &'a str {
    if reader.is_empty() {
        return "";
    }
    reader.name().ok().filter(|zone| zone.len() <= MAX_ZONE_LEN).unwrap_or_default()
}

/// A member without field names, generation or zone, in about 60 % of the standard encoding's bytes.
pub(super) fn put_member(out: &mut Vec<u8>, incarnation: Incarnation, profile: &Profile<'_>) {
    put_varint(out, incarnation.0);
    put_name(out, profile.name);
    put_addr(out, profile.addr);
    out.extend_from_slice(&profile.versions.to_bytes());
    put_sized(out, profile.meta);
}

pub(super) fn read_member<'a>(
    reader: &mut Reader<'a>,
) -> Result<(Incarnation, Profile<'a>), WireError> {
    let incarnation = Incarnation(reader.varint()?);
    let profile = Profile {
        name: reader.name()?,
        addr: reader.addr()?,
        versions: Versions::from_bytes(reader.array()?),
        meta: reader.sized()?,
        generation: None,
        zone: "",
    };
    // Swimlist nodes never relay an invalid member, so this is corruption.
    if profile.is_valid() { Ok((incarnation, profile)) } else { Err(WireError::Invalid("member")) }
}

fn put_accusation(out: &mut Vec<u8>, kind: u8, accusation: Accusation<'_>) {
    put_item(out, kind, |out| {
        put_varint(out, accusation.incarnation.0);
        put_name(out, accusation.node);
        put_name(out, accusation.from);
        out.extend(accusation.extension());
    });
}

fn read_accusation(mut body: Reader<'_>) -> Result<Accusation<'_>, WireError> {
    let incarnation = Incarnation(body.varint()?);
    let (node, from) = (body.name()?, body.name()?);
    Ok(Accusation::extended((incarnation, node, from), body.rest()))
}
