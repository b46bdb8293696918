//! Protocol messages built by hand, for what no well-behaved node would send.

use std::net::SocketAddr;

use rmp::encode;
use weezl::BitOrder;

pub(crate) const PING: u8 = 0;
pub(crate) const ACK: u8 = 2;
pub(crate) const SUSPECT: u8 = 3;
pub(crate) const ALIVE: u8 = 4;
pub(crate) const DEAD: u8 = 5;
pub(crate) const PUSH_PULL: u8 = 6;
pub(crate) const COMPOUND: u8 = 7;
pub(crate) const USER: u8 = 8;
pub(crate) const COMPRESSED: u8 = 9;
pub(crate) const CHECKSUM: u8 = 12;

enum Field<'a> {
    Int(u32),
    Bytes(&'a [u8]),
    /// So many arrays inside each other.
    Nest(usize),
}

use Field::{Bytes, Int, Nest};

fn message(kind: u8, fields: &[(&str, Field<'_>)]) -> Vec<u8> {
    let mut out = vec![kind];
    encode::write_map_len(&mut out, fields.len() as u32).unwrap();
    for (key, value) in fields {
        encode::write_str(&mut out, key).unwrap();
        match *value {
            Int(number) => drop(encode::write_uint(&mut out, number.into()).unwrap()),
            Bytes(bytes) => encode::write_bin(&mut out, bytes).unwrap(),
            Nest(depth) => out.extend(std::iter::repeat_n(0x91, depth).chain([0xc0])),
        }
    }
    out
}

pub(crate) fn ping(node: &str) -> Vec<u8> {
    message(PING, &[("SeqNo", Int(1)), ("Node", Bytes(node.as_bytes()))])
}

/// # Panics
///
/// Unless `addr` is on IPv4 loopback, since the receiver will send to it.
pub(crate) fn alive(node: &str, addr: SocketAddr, incarnation: u32, meta: &[u8]) -> Vec<u8> {
    let ip = match addr {
        SocketAddr::V4(addr) if addr.ip().is_loopback() => addr.ip().octets(),
        _ => panic!("{addr} is not on IPv4 loopback"),
    };
    let fields = [
        ("Incarnation", Int(incarnation)),
        ("Node", Bytes(node.as_bytes())),
        ("Addr", Bytes(&ip)),
        ("Port", Int(addr.port().into())),
        ("Meta", Bytes(meta)),
        ("Vsn", Bytes(&[1, 5, 2, 0, 0, 0])),
    ];
    message(ALIVE, &fields)
}

/// A [`SUSPECT`] or [`DEAD`] claim.
pub(crate) fn accusation(kind: u8, node: &str, incarnation: u32, from: &str) -> Vec<u8> {
    let (node, from) = (Bytes(node.as_bytes()), Bytes(from.as_bytes()));
    message(kind, &[("Incarnation", Int(incarnation)), ("Node", node), ("From", from)])
}

/// The start of a push/pull, without the members and the state that it announces.
pub(crate) fn push_pull_header(nodes: u32, user_state_len: u32) -> Vec<u8> {
    message(PUSH_PULL, &[("Nodes", Int(nodes)), ("UserStateLen", Int(user_state_len))])
}

/// The start of a user message on a stream, without its bytes.
pub(crate) fn user_header(len: u32) -> Vec<u8> {
    message(USER, &[("UserMsgLen", Int(len))])
}

pub(crate) fn compound(parts: &[Vec<u8>]) -> Vec<u8> {
    let lengths = parts.iter().flat_map(|part| u16::try_from(part.len()).unwrap().to_be_bytes());
    [COMPOUND, parts.len().try_into().unwrap()]
        .into_iter()
        .chain(lengths)
        .chain(parts.concat())
        .collect()
}

pub(crate) fn compressed(plain: &[u8]) -> Vec<u8> {
    let codes = weezl::encode::Encoder::new(BitOrder::Lsb, 8).encode(plain).unwrap();
    message(COMPRESSED, &[("Algo", Int(0)), ("Buf", Bytes(&codes))])
}

/// A ping with an unknown field of `depth` arrays inside each other.
pub(crate) fn nested_arrays(depth: usize) -> Vec<u8> {
    message(PING, &[("SeqNo", Int(1)), ("Padding", Nest(depth))])
}

/// A ping inside `depth` compounds.
pub(crate) fn nested_compounds(depth: usize) -> Vec<u8> {
    (0..depth).fold(ping(""), |inner, _| compound(&[inner]))
}
