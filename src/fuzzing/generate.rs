//! Turns a fuzzer's bytes into valid messages.
//!
//! Names, addresses and numbers mostly come from small sets, so that messages refer to each other.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use arbitrary::{Result, Unstructured};
use bytes::Bytes;

use crate::delegate::Channel;
use crate::member::{Incarnation, MAX_META_LEN, Member, MemberState, Profile, Record, Versions};
use crate::wire::{
    Accusation, Broadcast, Claim, Digest, Frame, Header, Message, NameTag, Ping, SeqNo, State,
    StreamMessage, Testimony,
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
    let mut versions = Versions { extension: u.int_in_range(0..=2)?, ..Versions::LOCAL };
    if u.ratio(1, 16)? {
        versions.protocol.max = u.int_in_range(1..=6)?;
        versions.delegate.current = u.int_in_range(0..=1)?;
    }
    Ok(Profile { name: name(u)?, addr: addr(u)?, versions, meta: bytes(u, MAX_META_LEN)? })
}

/// A datagram's message. `seq` numbers its pings and acks.
pub(super) fn message<'a>(u: &mut Unstructured<'a>, seq: SeqNo) -> Result<Message<'a>> {
    let ping = |u: &mut Unstructured<'a>| -> Result<Ping<'a>> {
        let source_addr = if u.arbitrary()? { Some(addr(u)?) } else { None };
        Ok(Ping { seq, node: name(u)?, source_addr, source_node: name(u)? })
    };
    let accusation = |u: &mut Unstructured<'a>| -> Result<Accusation<'a>> {
        Ok(Accusation { incarnation: Incarnation(number(u)?), node: name(u)?, from: name(u)? })
    };
    Ok(match u.int_in_range(0..=16)? {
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
    let message = match u.int_in_range(0..=if extended { 9 } else { 4 })? {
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
        _ => StreamMessage::Delta(state(u, channels)?),
    };
    let addressee = NameTag::of(u.choose(&["", "", NAMES[0], NAMES[1]])?.as_bytes());
    let header = Header { addressee, sender: name(u)?.into(), digest: Digest(u.arbitrary()?) };
    Ok(Frame { header: extended.then_some(header), message })
}
