//! The JSON lines on a node's standard input and output: part of `tests/go-peer`'s, plus a store's.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

/// What the driver asks of a node. Each gets one [`Event::Reply`].
#[derive(Debug, Deserialize, Serialize)]
#[serde(tag = "cmd", rename_all = "snake_case")]
pub enum Command {
    /// Changes the node's metadata.
    Meta { meta: ByteString },
    /// Writes to the store.
    Set { key: String, value: String },
    /// Asks how many UDP and TCP payload bytes the node has sent.
    Traffic,
    /// Joins the cluster of the node at the first address.
    Join { addrs: Vec<SocketAddr> },
    /// Has the node send its share of some messages, and note when it gets each.
    Load { plan: Plan },
    /// Asks what has become of them.
    Arrivals,
}

/// Messages that are numbered from `first`, and sent by the first `senders` nodes in turn.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub struct Plan {
    pub first: u64,
    pub count: u64,
    /// When the first is due, in microseconds since 1970, and the nanoseconds from each to the next.
    pub start_us: u64,
    pub interval_ns: u64,
    pub senders: u64,
    /// This node's place.
    pub slot: u64,
}

/// What a node tells the driver.
#[derive(Debug, Deserialize, Serialize)]
#[serde(tag = "event", rename_all = "snake_case")]
pub enum Event {
    Ready {
        addr: SocketAddr,
    },
    /// A member is alive and has this metadata, whether or not it is new.
    #[serde(alias = "joined")]
    Updated {
        name: String,
        meta: ByteString,
    },
    Gone {
        name: String,
    },
    /// A key of the store has this value.
    Set {
        key: String,
        value: String,
    },
    Reply(Reply),
    #[serde(other)]
    Other,
}

#[derive(Debug, Default, Deserialize, Serialize)]
pub struct Reply {
    pub ok: bool,
    pub error: Option<String>,
    /// The answer to [`Command::Traffic`].
    pub bytes: Option<u64>,
    /// The answer to [`Command::Arrivals`]: for each message, the microseconds from when it was due
    /// until this node had it, or -1.
    pub delays_us: Option<Vec<i64>>,
}

/// Bytes, spelled as text if they are UTF-8 and as hex if not, so equal bytes compare equal.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq, Serialize)]
#[serde(untagged)]
pub enum ByteString {
    Text(String),
    Binary { hex: String },
}

impl ByteString {
    pub fn new(bytes: &[u8]) -> ByteString {
        let digits = |byte: &u8| [byte >> 4, byte & 15];
        let spell = |digit: u8| char::from(b"0123456789abcdef"[usize::from(digit)]);
        match str::from_utf8(bytes) {
            Ok(text) => ByteString::Text(text.to_owned()),
            Err(_) => {
                ByteString::Binary { hex: bytes.iter().flat_map(digits).map(spell).collect() }
            }
        }
    }

    pub fn decode(self) -> anyhow::Result<Vec<u8>> {
        match self {
            ByteString::Text(text) => Ok(text.into_bytes()),
            ByteString::Binary { hex } => hex
                .as_bytes()
                .chunks(2)
                .map(|pair| Ok(u8::from_str_radix(str::from_utf8(pair)?, 16)?))
                .collect(),
        }
    }
}
