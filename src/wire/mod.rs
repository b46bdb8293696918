//! Bytes to messages and back. This layer holds no cluster state.
//!
//! A datagram is, from the outside in: label, encryption, checksum, compression, then one message
//! or a compound of them, then swimlist's trailer. A stream is the same without the checksum.
//! `docs/protocol.md` has the formats.

mod body;
mod crypto;
mod envelope;
mod error;
mod extension;
mod frame;
mod framer;
mod hash;
mod lzw;
mod message;
mod msgpack;
mod packet;
mod reader;
mod request;
mod tree;
mod watch;

#[cfg(test)]
mod tests;

pub(crate) use envelope::{Envelope, Hints, Scratch, Side};
pub(crate) use error::WireError;
pub(crate) use frame::{Frame, Header, State, StreamMessage};
pub(crate) use framer::Framer;
pub(crate) use hash::{Digest, NameTag};
pub(crate) use message::{Accusation, Broadcast, Claim, Message, Ping, SeqNo};
pub(crate) use packet::{Dialect, Packet, PacketBuilder};
pub(crate) use request::{RequestHead, RequestId, RequestStatus, RequestStep, ResponseHead};
pub(crate) use tree::{
    Batch, Fetch, Head, Segment, SeriesId, Supply, append_payload, split_payload,
};
pub(crate) use watch::{Signal, Testimony};

/// The type byte in front of every message.
mod kind {
    pub(super) const PING: u8 = 0;
    pub(super) const INDIRECT_PING: u8 = 1;
    pub(super) const ACK: u8 = 2;
    pub(super) const SUSPECT: u8 = 3;
    pub(super) const ALIVE: u8 = 4;
    pub(super) const DEAD: u8 = 5;
    pub(super) const PUSH_PULL: u8 = 6;
    pub(super) const COMPOUND: u8 = 7;
    pub(super) const USER: u8 = 8;
    pub(super) const COMPRESSED: u8 = 9;
    pub(super) const ENCRYPTED: u8 = 10;
    pub(super) const NACK: u8 = 11;
    pub(super) const CHECKSUM: u8 = 12;
    pub(super) const ERROR: u8 = 13;
    pub(super) const LABEL: u8 = 244;
}

/// What the decoders put up with.
pub(crate) mod limit {
    /// Bytes in one stream message, as sent and after decompression: the largest user state, and
    /// as much again for the members.
    pub(crate) const FRAME_LEN: usize = 2 * crate::delegate::MAX_STREAM_PAYLOAD;
    /// Bytes in one datagram after decompression.
    pub(crate) const PACKET_LEN: usize = 128 << 10;
    /// Messages in one datagram.
    pub(crate) const PACKET_MESSAGES: usize = 4096;
    /// Members in one state exchange.
    pub(crate) const FRAME_MEMBERS: usize = 1 << 20;
    /// Compounds inside compounds.
    pub(crate) const COMPOUND_DEPTH: usize = 4;
    /// Maps and arrays inside each other in one msgpack body.
    pub(crate) const MSGPACK_DEPTH: usize = 8;
    /// Keys and values in one msgpack body.
    pub(crate) const MSGPACK_VALUES: usize = 256;
    /// Buckets in one table comparison.
    pub(crate) const BUCKETS: usize = 1 << 16;
    /// Series, gaps or buckets in one fetch of broadcasts, or in its answer.
    pub(crate) const SERIES: usize = 4096;
    /// Bytes of batches in that answer.
    pub(crate) const SUPPLY_LEN: usize = 1 << 20;
    /// Delegates' states, or addresses to try instead, in one stream message.
    pub(crate) const FRAME_ITEMS: usize = 64;
}
