//! The inside of a datagram: one message or a compound, then the trailer.

use std::net::SocketAddr;

use smallvec::SmallVec;

use super::extension::{Block, item};
use super::hash::{Digest, NameTag};
use super::message::{Claim, Message};
use super::reader::Reader;
use super::tree::Segment;
use super::{WireError, extension, kind, limit};
use crate::delegate::Channel;
use crate::member::{Generation, Incarnation, Member};

/// A decoded datagram. It is decoded whole before any of it is acted on, so a malformed one changes
/// nothing. Pings and acks need no allocation.
#[derive(Debug, Default)]
pub(crate) struct Packet<'a> {
    pub(crate) messages: SmallVec<[Message<'a>; 3]>,
    /// Present exactly when the datagram had a trailer, and so came from a swimlist node.
    pub(crate) addressee: Option<NameTag>,
    /// The trailer's extension version, or zero without one.
    pub(crate) version: u8,
    /// The sender's name, which comes with delegates' messages, requests, adverts and wants.
    pub(crate) sender: Option<&'a str>,
    /// How many well-formed messages were left out for their values.
    pub(crate) invalid: usize,
}

impl<'a> Packet<'a> {
    pub(crate) fn claims(&self) -> impl Iterator<Item = Claim<'a>> {
        self.messages
            .iter()
            .filter_map(|it| if let Message::Claim(claim) = it { Some(*claim) } else { None })
    }

    /// The highest incarnation at which it says that `local` is suspect or gone, or at which it
    /// gives its name to another run whose incarnation `local` has passed.
    pub(crate) fn accusation_of(&self, local: &Member) -> Option<Incarnation> {
        let accusations = self.claims().filter_map(|claim| match claim {
            Claim::Suspect(it) | Claim::Dead(it) if it.node == local.name() => Some(it.incarnation),
            Claim::Alive(incarnation, it) if it.name == local.name() => {
                let is_other_run: bool = Generation::differ(it.generation, local.generation());
                (is_other_run && incarnation < local.incarnation).then_some(incarnation)
            }
            _ => None,
        });
        accusations.max()
    }

    /// Decodes what is left after the envelope. Without `extensions`, the trailer is ignored.
    pub(super) fn decode(bytes: &'a [u8], extensions: bool) -> Result<Packet<'a>, WireError> {
        let mut packet = Packet::default();
        let mut reader = Reader(bytes);
        packet.read_message(&mut reader, 0)?;
        if extensions && let Some(mut block) = Block::open(reader.rest())? {
            (packet.addressee, packet.version) = (Some(block.addressee), block.version);
            while let Some((kind, mut body)) = block.next_item()? {
                if kind == item::SENDER {
                    packet.sender = Some(body.name()?);
                } else if let Some(message) = extension::read_message(&mut block, kind, body)? {
                    packet.add(message)?;
                }
            }
        }
        Ok(packet)
    }

    /// The addresses that the sender says it has moved away from.
    pub(crate) fn former_addrs(&self) -> Vec<SocketAddr> {
        let former = |message: &Message<'_>| match message {
            Message::FormerAddr(addr) => Some(*addr),
            _ => None,
        };
        self.messages.iter().filter_map(former).collect()
    }

    /// What the sender's delegate on `channel` has put in this datagram's ack.
    pub(crate) fn ack_payload(&self, channel: Channel) -> &'a [u8] {
        let payload = |message: &Message<'a>| match *message {
            Message::Ack { payload, .. } if channel == Channel::SHARED => Some(payload),
            Message::AckPayload(its, payload) if its == channel => Some(payload),
            _ => None,
        };
        self.messages.iter().find_map(payload).unwrap_or_default()
    }

    /// The receiver's part of the tree, if the datagram came down one.
    pub(crate) fn subtree(&self) -> Option<Segment> {
        self.messages.iter().find_map(|message| match message {
            Message::Subtree(segment) => Some(*segment),
            _ => None,
        })
    }

    /// The sender's digest of its log. It sends none for an empty log.
    pub(crate) fn log_digest(&self) -> Digest {
        let digest = |message: &Message<'_>| match message {
            Message::LogDigest(digest) => Some(*digest),
            _ => None,
        };
        self.messages.iter().find_map(digest).unwrap_or_default()
    }

    fn read_message(&mut self, reader: &mut Reader<'a>, depth: usize) -> Result<(), WireError> {
        let kind = reader.u8()?;
        if kind != kind::COMPOUND {
            match Message::read(kind, reader)? {
                Some(message) => self.add(message)?,
                None => self.invalid += 1,
            }
            return Ok(());
        }
        WireError::check("compound nesting", depth + 1, limit::COMPOUND_DEPTH)?;
        let count = reader.u8()?;
        let mut lengths = Reader(reader.take(2 * usize::from(count))?);
        while !lengths.is_empty() {
            let part = reader.take(lengths.u16()?.into())?;
            self.read_message(&mut Reader(part), depth + 1)?;
        }
        Ok(())
    }

    fn add(&mut self, message: Message<'a>) -> Result<(), WireError> {
        self.messages.push(message);
        WireError::check("the number of messages", self.messages.len(), limit::PACKET_MESSAGES)
    }
}

/// How much of swimlist's extensions a datagram uses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Dialect {
    /// None: exactly what Go would send.
    #[default]
    Plain,
    /// Standard messages, and a trailer that shows a swimlist receiver what we are.
    Marked,
    /// The shortest encodings, for a peer known to run swimlist.
    Extended,
}

/// Packs messages into one datagram of bounded size. Its buffers are reused from one to the next.
#[derive(Debug)]
pub(crate) struct PacketBuilder {
    sender: Box<str>,
    capacity: usize,
    dialect: Dialect,
    parts: Vec<u8>,
    part_lens: Vec<u16>,
    trailer: Vec<u8>,
    items: usize,
    signed: bool,
}

impl PacketBuilder {
    /// For datagrams of up to `capacity` bytes from the node named `sender`.
    pub(crate) fn new(sender: &str, capacity: usize) -> PacketBuilder {
        PacketBuilder {
            sender: sender.into(),
            capacity,
            dialect: Dialect::Plain,
            parts: Vec::new(),
            part_lens: Vec::new(),
            trailer: Vec::new(),
            items: 0,
            signed: false,
        }
    }

    /// The longest delegate's message that an empty datagram holds on any channel.
    pub(crate) fn max_payload(&self) -> usize {
        const EMPTY_COMPOUND: usize = 2;
        const ITEM_HEADER: usize = 4;
        const CHANNEL: usize = 4;
        let signature = ITEM_HEADER + self.sender.len();
        self.capacity - EMPTY_COMPOUND - extension::HEADER_LEN - signature - ITEM_HEADER - CHANNEL
    }

    /// The longest cluster-wide broadcast that an empty datagram holds, whoever relays it.
    pub(crate) fn max_broadcast_payload(&self) -> usize {
        const LIFE_AND_SERIAL: usize = 13;
        self.max_payload() - LIFE_AND_SERIAL
    }

    /// Changes how many bytes a datagram may have, and returns the old limit.
    pub(crate) fn set_capacity(&mut self, capacity: usize) -> usize {
        std::mem::replace(&mut self.capacity, capacity)
    }

    /// Starts an empty datagram.
    pub(crate) fn start(&mut self, dialect: Dialect, addressee: NameTag) {
        self.parts.clear();
        self.part_lens.clear();
        self.trailer.clear();
        (self.dialect, self.items, self.signed) = (dialect, 0, false);
        if dialect != Dialect::Plain {
            extension::put_header(&mut self.trailer, addressee);
        }
    }

    /// The most bytes that the datagram takes so far, without its envelope.
    pub(crate) fn len(&self) -> usize {
        2 + 2 * self.part_lens.len() + self.parts.len() + self.trailer.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.part_lens.is_empty() && self.items == 0
    }

    /// Adds a message. Returns false, and changes nothing, if it does not fit or the dialect cannot
    /// say it.
    pub(crate) fn push(&mut self, message: &Message<'_>) -> bool {
        let (parts_len, trailer_len) = (self.parts.len(), self.trailer.len());
        let extended = self.dialect == Dialect::Extended;
        let needs_sender = matches!(
            message,
            Message::User { .. }
                | Message::Advert { .. }
                | Message::Want { .. }
                | Message::Request(..)
        );
        let sign = extended && !self.signed && needs_sender;
        if sign {
            extension::put_sender(&mut self.trailer, &self.sender);
        }
        let as_item = extended && extension::put_message(&mut self.trailer, message);
        let written = as_item || message.write(&mut self.parts);

        let part_count = self.part_lens.len() + usize::from(!as_item);
        let len = 2 + 2 * part_count + self.parts.len() + self.trailer.len();
        let room =
            part_count <= usize::from(u8::MAX) && self.items + part_count < limit::PACKET_MESSAGES;
        if !(written && room && len <= self.capacity) {
            self.parts.truncate(parts_len);
            self.trailer.truncate(trailer_len);
            return false;
        }
        if as_item {
            self.items += 1;
        } else {
            self.part_lens.push((self.parts.len() - parts_len) as u16);
        }
        self.signed |= sign;
        true
    }

    /// Fills the datagram up to its capacity with zeros, which every reader skips. Nothing can be
    /// added after that.
    pub(crate) fn pad(&mut self) {
        // In a block, each pair of zeros is an empty item of an unknown kind.
        let zeros = self.capacity.saturating_sub(self.len()) & !1;
        self.trailer.resize(self.trailer.len() + zeros, 0);
    }

    /// Appends the datagram to `out`.
    pub(crate) fn finish(&self, out: &mut Vec<u8>) {
        // A bare user message runs to the end of the datagram and would swallow the trailer.
        let swallows = self.parts.first() == Some(&kind::USER) && !self.trailer.is_empty();
        if self.part_lens.len() != 1 || swallows {
            out.extend_from_slice(&[kind::COMPOUND, self.part_lens.len() as u8]);
            out.extend(self.part_lens.iter().flat_map(|len| len.to_be_bytes()));
        }
        out.extend_from_slice(&self.parts);
        out.extend_from_slice(&self.trailer);
    }
}
