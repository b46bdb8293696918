//! Turns a fuzzer's bytes into valid messages.
//!
//! Names, addresses and numbers mostly come from small sets, so that messages refer to each other.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::num::NonZeroU8;
use std::time::Duration;

use arbitrary::{Result, Unstructured};
use bytes::Bytes;

use crate::delegate::Channel;
use crate::member::{
    Generation, Incarnation, MAX_META_LEN, Member, MemberState, Profile, Record, Versions, ZoneName,
};
use crate::wire::{
    Accusation, Batch, Broadcast, Claim, Digest, Fetch, Frame, Head, Header, Message, NameTag,
    Ping, RequestHead, RequestId, RequestStatus, RequestStep, ResponseHead, Segment, SeqNo,
    SeriesId, State, StreamMessage, Supply, Testimony,
};

pub(super) const NAMES: [&str; 6] = ["local", "a", "b", "c", "d", "é \n"];
pub(super) const CHANNELS: [Channel; 2] = [Channel::SHARED, Channel::named("fuzz")];

const TESTIMONIES: [Testimony; 5] = {
    use Testimony::*;
    [Objection, InboundLinkClosed, OutboundLinkClosed, HostUnreachable, Running]
};

pub(super) fn name(u: &mut Unstructured<'_>) -> Result<&'static str> {
    u.choose(&NAMES).copied()
}

pub(super) fn addr(u: &mut Unstructured<'_>) -> Result<SocketAddr> {
    let (host, port) =
        (Ipv4Addr::new(127, 0, 0, u.int_in_range(1..=4)?), *u.choose(&[1, 1, 1, 7946])?);
    Ok(match u.int_in_range(0..=7)? {
        6 => (host.to_ipv6_mapped(), port).into(),
        7 => (Ipv6Addr::LOCALHOST, port).into(),
        _ => (host, port).into(),
    })
}

pub(super) fn bytes<'a>(u: &mut Unstructured<'a>, most: usize) -> Result<&'a [u8]> {
    let most = if u.ratio(1, 16)? { most } else { 3 };
    let len = u.int_in_range(0..=most)?;
    u.bytes(len.min(u.len()))
}

fn number(u: &mut Unstructured<'_>) -> Result<u32> {
    match u.int_in_range(0..=15)? {
        14 => u.arbitrary(),
        15 => Ok(u32::MAX - u.int_in_range(0..=2)?),
        small => Ok(small / 2),
    }
}

fn millis(u: &mut Unstructured<'_>) -> Result<Duration> {
    number(u).map(|number| Duration::from_millis(number.saturating_mul(500).into()))
}

fn profile<'a>(u: &mut Unstructured<'a>) -> Result<Profile<'a>> {
    let mut versions =
        Versions { extension: u.int_in_range(0..=Versions::EXTENSION)?, ..Versions::LOCAL };
    if u.ratio(1, 16)? {
        versions.protocol.max = u.int_in_range(1..=6)?;
        versions.delegate.current = u.int_in_range(0..=1)?;
    }
    let generation = generation(u)?.filter(|_| versions.supports_generations());
    Ok(Profile {
        name: name(u)?,
        addr: addr(u)?,
        versions,
        meta: bytes(u, MAX_META_LEN)?,
        generation,
        zone: if generation.is_some() { u.choose(&["", "east", "west"])? } else { "" },
    })
}

fn generation(u: &mut Unstructured<'_>) -> Result<Option<Generation>> {
    Ok(Generation::from_bytes(&(u.int_in_range(0..=2_u64)? << 32).to_be_bytes()))
}

fn series(u: &mut Unstructured<'_>) -> Result<SeriesId> {
    Ok(SeriesId::new(name(u)?, u.int_in_range(0..=1)?))
}

fn batch(u: &mut Unstructured<'_>) -> Result<Batch<'static>> {
    let (count, payloads) = *u.choose::<(u32, &[u8])>(&[(1, b"\x01x"), (2, b"\x00\x02yz")])?;
    let first = number(u)?.min(u32::MAX - count);
    Ok(Batch {
        origin: name(u)?,
        life: u.int_in_range(0..=1)?,
        channel: *u.choose(&CHANNELS)?,
        serials: (first, first + count),
        age: millis(u)?,
        interval: millis(u)?,
        payloads,
    })
}

fn fetch(u: &mut Unstructured<'_>) -> Result<Fetch> {
    let gaps = list(u, 4, |u| {
        let (one, other) = (number(u)?, number(u)?);
        Ok((series(u)?, one.min(other)..one.max(other)))
    })?;
    Ok(Fetch { membership_age: millis(u)?, gaps, buckets: list(u, 4, |u| number(u).map(Digest))? })
}

fn supply(u: &mut Unstructured<'_>) -> Result<Supply> {
    let mut supply = Supply::new(millis(u)?);
    list(u, 4, batch)?.iter().for_each(|batch| supply.push(batch));
    supply.heads = list(u, 4, |u| {
        Ok(Head {
            origin: name(u)?.into(),
            life: u.int_in_range(0..=1)?,
            channel: *u.choose(&CHANNELS)?,
            end: (number(u)?, millis(u)?),
            dropped: (number(u)?, millis(u)?),
        })
    })?;
    Ok(supply)
}

fn request_id(u: &mut Unstructured<'_>) -> Result<RequestId> {
    let serial: u64 = if u.ratio(1, 32)? { u64::MAX } else { number(u)?.into() };
    Ok(RequestId { life: u.int_in_range(0..=1)?, serial })
}

fn request(u: &mut Unstructured<'_>) -> Result<RequestHead> {
    Ok(RequestHead {
        id: request_id(u)?,
        step: *u.choose(&RequestStep::ALL)?,
        channel: *u.choose(&CHANNELS)?,
        reach: number(u)?,
        age: millis(u)?,
        time_left: millis(u)?,
        asked: generation(u)?,
    })
}

fn response(u: &mut Unstructured<'_>) -> Result<ResponseHead> {
    Ok(ResponseHead { id: request_id(u)?, status: *u.choose(&RequestStatus::ALL)? })
}

/// A datagram's message. `seq` numbers its pings and acks.
pub(super) fn message<'a>(u: &mut Unstructured<'a>, seq: SeqNo) -> Result<Message<'a>> {
    let ping = |u: &mut Unstructured<'a>| -> Result<Ping<'a>> {
        let source_addr = if u.arbitrary()? { Some(addr(u)?) } else { None };
        Ok(Ping { seq, node: name(u)?, source_addr, source_node: name(u)? })
    };
    let accusation = |u: &mut Unstructured<'a>| -> Result<Accusation<'a>> {
        let generation = generation(u)?;
        Ok(Accusation {
            incarnation: Incarnation(number(u)?),
            node: name(u)?,
            from: name(u)?,
            generation,
            cause: generation.and(crate::FailureCause::from_byte(u.int_in_range(0..=4)?)),
        })
    };
    Ok(match u.int_in_range(0..=31)? {
        0 => Message::Ping(ping(u)?),
        1 => Message::IndirectPing { ping: ping(u)?, target: addr(u)?, nack: u.arbitrary()? },
        2 => Message::Ack { seq, payload: bytes(u, 300)? },
        3 => Message::Nack { seq },
        4 => Message::Claim(Claim::Suspect(accusation(u)?)),
        5 => Message::Claim(Claim::Dead(accusation(u)?)),
        6 => Message::User { channel: *u.choose(&CHANNELS)?, payload: bytes(u, 1400)? },
        7 => Message::Digest(Digest(u.arbitrary()?)),
        8 => Message::Broadcast(Broadcast {
            origin: name(u)?,
            life: number(u)?.into(),
            serial: number(u)?,
            payload: bytes(u, 1400)?,
        }),
        9 => Message::Witness { seq, node: name(u)? },
        10 => Message::CrashQuery { seq, node: name(u)? },
        11 => Message::FormerAddr(addr(u)?),
        12 => Message::HostQuery { seq, node: name(u)?, span: millis(u)? },
        13 => Message::Testimony { seq, node: name(u)?, testimony: *u.choose(&TESTIMONIES)? },
        14 | 15 => Message::Batch(batch(u)?),
        16 => Message::Subtree(Segment { last: NameTag(u.arbitrary()?), is_zoned: u.arbitrary()? }),
        17 => Message::Advert { series: series(u)?, end: number(u)? },
        18 => Message::LogDigest(Digest(number(u)?)),
        19 => {
            let (one, other) = (number(u)?, number(u)?);
            Message::Want {
                series: series(u)?,
                serials: (one.min(other), one.max(other)),
                membership_age: millis(u)?,
            }
        }
        23 | 24 => Message::Request(request(u)?, bytes(u, 1400)?),
        25 => Message::Response(response(u)?, bytes(u, 1400)?),
        26 => Message::AckPayload(CHANNELS[1], bytes(u, 300)?),
        27 => Message::ReceiptAsked(seq),
        28 => Message::Receipt(SeqNo(number(u)?)),
        29 => Message::ShortPing { seq, digest: Digest(u.arbitrary()?), from: name(u)? },
        30 => Message::ShortAck(seq),
        31 => {
            let from = NameTag::of(name(u)?.as_bytes());
            Message::Heartbeat { from, intervals: NonZeroU8::MIN.saturating_add(u.arbitrary()?) }
        }
        _ => Message::Claim(Claim::Alive(Incarnation(number(u)?), profile(u)?)),
    })
}

fn list<'a, T>(
    u: &mut Unstructured<'a>,
    most: usize,
    item: impl Fn(&mut Unstructured<'a>) -> Result<T>,
) -> Result<Vec<T>> {
    (0..u.int_in_range(0..=most)?).map(|_| item(u)).collect()
}

fn state(u: &mut Unstructured<'_>, channels: &[Channel]) -> Result<State> {
    use MemberState::{Alive, Failed, Left, Suspect};
    let members = list(u, 8, |u| {
        let state = *u.choose(&[Alive, Alive, Alive, Suspect, Failed, Left])?;
        Ok(Member::new(Record::new(profile(u)?), Incarnation(number(u)?), state))
    })?;
    let mut delegates = Vec::new();
    for channel in channels {
        let state = Bytes::from(bytes(u, 2000)?.repeat(u.int_in_range(1..=40)?));
        delegates.extend((!state.is_empty()).then_some((*channel, state)));
    }
    Ok(State { members, delegates })
}

/// A stream's message, from a Go node or a swimlist node.
pub(super) fn frame(u: &mut Unstructured<'_>, seq: SeqNo) -> Result<Frame> {
    let extended: bool = u.arbitrary()?;
    let channels = &CHANNELS[..=usize::from(extended)];
    let message = match u.int_in_range(0..=if extended { 14 } else { 4 })? {
        0 => StreamMessage::Ping { seq, node: name(u)?.into() },
        1 => StreamMessage::Ack { seq },
        2 => StreamMessage::PushPull { join: u.arbitrary()?, state: state(u, &CHANNELS[..1])? },
        3 => StreamMessage::User {
            channel: *u.choose(channels)?,
            payload: bytes(u, 2000)?.to_vec().into(),
            sender_retries: extended && u.arbitrary()?,
        },
        4 => {
            let text = (*u.choose(&["", "no", "too many open streams"])?).to_owned();
            StreamMessage::Error { text, redirect: list(u, 3 * usize::from(extended), addr)? }
        }
        5 => {
            let buckets = list(u, 40, |u| u.arbitrary().map(Digest))?;
            StreamMessage::Pull { buckets, delegates: state(u, channels)?.delegates }
        }
        6 => StreamMessage::Forget(state(u, &[])?.members),
        7 => StreamMessage::Watch { addr: addr(u)?, interval: millis(u)? },
        8 => StreamMessage::Watching,
        9 => StreamMessage::Fetch(fetch(u)?),
        10 => StreamMessage::Supply(supply(u)?),
        12 => StreamMessage::Request(request(u)?, bytes(u, 2000)?.to_vec().into()),
        13 => StreamMessage::Response(response(u)?, bytes(u, 2000)?.to_vec().into()),
        14 => StreamMessage::Handoff(supply(u)?, state(u, &[])?.members),
        _ => StreamMessage::Delta(state(u, channels)?),
    };
    let addressee = NameTag::of(u.choose(&["", "", NAMES[0], NAMES[1]])?.as_bytes());
    let header = Header {
        zone: ZoneName::NONE,
        addressee,
        sender: name(u)?.into(),
        generation: generation(u)?,
        digest: Digest(u.arbitrary()?),
    };
    Ok(Frame { header: extended.then_some(header), message })
}
