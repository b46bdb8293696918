//! The bytes that a Go node would send, so that both libraries get exactly the same input.

use std::net::SocketAddr;

use aes_gcm::{AeadInOut, Aes256Gcm, KeyInit};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::process::NAME;

/// The key that [`push_pull`] seals with, and the flag that installs it.
const KEY: [u8; 32] = [0; 32];
pub(crate) const KEY_FLAG: &str = "-key=AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=";

const LOOPBACK: Field<'static> = Field::Raw(&[127, 0, 0, 1]);
const VERSIONS: Field<'static> = Field::Raw(&[1, 5, 2, 0, 0, 0]);

#[derive(Clone, Copy)]
enum Field<'a> {
    Number(u64),
    Raw(&'a [u8]),
    True,
}

fn put_map(out: &mut Vec<u8>, fields: &[(&str, Field<'_>)]) {
    let put_raw = |out: &mut Vec<u8>, bytes: &[u8]| {
        match bytes.len() {
            len @ 0..32 => out.push(0xa0 | len as u8),
            len @ 32..65_536 => out.extend([0xda].into_iter().chain((len as u16).to_be_bytes())),
            len => out.extend([0xdb].into_iter().chain((len as u32).to_be_bytes())),
        }
        out.extend(bytes);
    };
    out.push(0x80 | fields.len() as u8);
    for (name, value) in fields {
        put_raw(out, name.as_bytes());
        match *value {
            Field::Number(number) => {
                _ = rmp::encode::write_uint(out, number).expect("a Vec takes any write")
            }
            Field::Raw(bytes) => put_raw(out, bytes),
            Field::True => out.push(0xc3),
        }
    }
}

fn message(kind: u8, fields: &[(&str, Field<'_>)]) -> Vec<u8> {
    let mut out = vec![kind];
    put_map(&mut out, fields);
    out
}

fn name_of(member: usize) -> String {
    format!("node-{member:05}")
}

pub(crate) fn ping(from: SocketAddr) -> Vec<u8> {
    message(
        0,
        &[
            ("Node", Field::Raw(NAME.as_bytes())),
            ("SeqNo", Field::Number(1000)),
            ("SourceAddr", LOOPBACK),
            ("SourceNode", Field::Raw(name_of(0).as_bytes())),
            ("SourcePort", Field::Number(from.port().into())),
        ],
    )
}

/// The ack to a datagram that starts with a ping from swimlist, if it does.
pub(crate) fn ack_to(datagram: &[u8]) -> Option<Vec<u8>> {
    let start = datagram.windows(6).position(|window| window == b"\xa5SeqNo")? + 6;
    let seq: u64 = rmp::decode::read_int(&mut &datagram[start..]).ok()?;
    Some(message(2, &[("SeqNo", Field::Number(seq))]))
}

/// A ping with a new alive claim for each of `members` riding on it.
pub(crate) fn gossip(
    from: SocketAddr,
    members: impl Iterator<Item = usize>,
    port: u16,
    incarnation: u64,
) -> Vec<u8> {
    let alive = |member: usize| {
        message(
            4,
            &[
                ("Addr", LOOPBACK),
                ("Incarnation", Field::Number(incarnation)),
                ("Meta", Field::Raw(&[incarnation as u8; 32])),
                ("Node", Field::Raw(name_of(member).as_bytes())),
                ("Port", Field::Number(port.into())),
                ("Vsn", VERSIONS),
            ],
        )
    };
    let parts: Vec<Vec<u8>> = [ping(from)].into_iter().chain(members.map(alive)).collect();
    let lengths = parts.iter().flat_map(|part| (part.len() as u16).to_be_bytes());
    [7, parts.len() as u8].into_iter().chain(lengths).chain(parts.concat()).collect()
}

/// The one message here that only a swimlist node sends: a request for a repair, with so many
/// buckets, all of which differ. Go takes it for a ping.
pub(crate) fn pull(buckets: usize) -> Vec<u8> {
    let len = 4 * buckets;
    let varint = [len as u8 | 0x80, (len >> 7) as u8 | 0x80, (len >> 14) as u8];
    let block = [b"\xc1\x02\0\0\0\0\x01\x02\x01x\x0a", &varint[..], &vec![1; len]].concat();
    message(0, &[("SeqNo", Field::Number(0)), ("Swimlist", Field::Raw(&block))])
}

/// A compressed join with `count` members that have 32 random bytes of metadata. All are at one
/// loopback port, so that nothing is ever sent anywhere else.
pub(crate) fn push_pull(count: usize, port: u16, sealed: bool) -> Vec<u8> {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let mut plain = message(
        6,
        &[
            ("Join", Field::True),
            ("Nodes", Field::Number(count as u64)),
            ("UserStateLen", Field::Number(0)),
        ],
    );
    for member in 0..count {
        put_map(
            &mut plain,
            &[
                ("Addr", LOOPBACK),
                ("Incarnation", Field::Number(1)),
                ("Meta", Field::Raw(&rng.random::<[u8; 32]>())),
                ("Name", Field::Raw(name_of(member).as_bytes())),
                ("Port", Field::Number(port.into())),
                ("State", Field::Number(0)),
                ("Vsn", VERSIONS),
            ],
        );
    }
    let codes = weezl::encode::Encoder::new(weezl::BitOrder::Lsb, 8)
        .encode(&plain)
        .expect("any bytes encode");
    let mut body = message(9, &[("Algo", Field::Number(0)), ("Buf", Field::Raw(&codes))]);
    if !sealed {
        return body;
    }
    let nonce: [u8; 12] = rng.random();
    let header = [&[10][..], &(body.len() as u32 + 29).to_be_bytes()].concat();
    let tag = Aes256Gcm::new(&KEY.into()).encrypt_inout_detached(
        &nonce.into(),
        &header,
        body.as_mut_slice().into(),
    );
    [&header[..], &[1], &nonce, &body, &tag.expect("it is short enough")].concat()
}
