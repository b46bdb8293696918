//! The messages that travel in datagrams, and their standard encoding.

use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroU8;
use std::time::Duration;

use smallvec::SmallVec;

use super::hash::{Digest, NameTag};
use super::msgpack::{Raw, Text};
use super::reader::{Reader, ip_from_bytes, with_ip_bytes};
use super::request::{RequestHead, ResponseHead};
use super::tree::{Batch, Segment, SeriesId};
use super::watch::Testimony;
use super::{WireError, body, kind, msgpack};
use crate::delegate::Channel;
use crate::member::{FailureCause, Generation, Incarnation, Member, Profile};

/// Ties an answer, such as an ack, to the message that asked for it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SeqNo(pub(crate) u32);

/// One message of a datagram, borrowed from it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Message<'a> {
    Ping(Ping<'a>),
    /// Asks the receiver to ping `ping.node` at `target`, and to pass the ack on.
    IndirectPing {
        ping: Ping<'a>,
        target: SocketAddr,
        nack: bool,
    },
    Ack {
        seq: SeqNo,
        payload: &'a [u8],
    },
    Nack {
        seq: SeqNo,
    },
    Claim(Claim<'a>),
    /// A delegate's bytes. Only the shared channel has a standard encoding.
    User {
        channel: Channel,
        payload: &'a [u8],
    },

    // The rest exist only in the trailer.
    /// A probe's ping and digest in their shortest form. The addressee says who should answer.
    ShortPing {
        seq: SeqNo,
        digest: Digest,
        from: &'a str,
    },
    /// Answers a short ping. A digest follows only if it differs from the ping's.
    ShortAck(SeqNo),
    /// A [heartbeat](super::Signal::Heartbeat) that is sent beside its link, and not on it.
    Heartbeat {
        from: NameTag,
        intervals: NonZeroU8,
    },
    /// The sender's digest of its member table.
    Digest(Digest),
    /// An address that the sender of an ack has moved away from.
    FormerAddr(SocketAddr),
    /// The generation and the zone of the sender of an ack.
    Generation(Generation, &'a str),
    Broadcast(Broadcast<'a>),
    /// Asks the receiver to see for itself whether `node` is down.
    Witness {
        seq: SeqNo,
        node: &'a str,
    },
    /// Asks the receiver what has become of its links with `node`.
    CrashQuery {
        seq: SeqNo,
        node: &'a str,
    },
    /// Asks the receiver to try the host of `node` for `span`, which is in whole milliseconds.
    HostQuery {
        seq: SeqNo,
        node: &'a str,
        span: Duration,
    },
    /// Answers either query.
    Testimony {
        seq: SeqNo,
        node: &'a str,
        testimony: Testimony,
    },
    Batch(Batch<'a>),
    /// The datagram's batches and claims are coming down a tree. The receiver passes them on to the
    /// members of this segment.
    Subtree(Segment),
    /// Asks for a [`Receipt`](Self::Receipt) if the receiver takes on the datagram's subtree.
    ReceiptAsked(SeqNo),
    Receipt(SeqNo),
    /// The sender has the broadcasts of this series below `end`.
    Advert {
        series: SeriesId,
        end: u32,
    },
    /// Asks for the batches of this series from one serial up to another, in datagrams. The sender
    /// wants none that are older than its `membership_age` in the cluster.
    Want {
        series: SeriesId,
        serials: (u32, u32),
        membership_age: Duration,
    },
    /// The sender's digest of how far it has come in each series.
    LogDigest(Digest),
    Request(RequestHead, &'a [u8]),
    Response(ResponseHead, &'a [u8]),
    /// What a named channel's delegate adds to the datagram's ack.
    AckPayload(Channel, &'a [u8]),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Ping<'a> {
    pub(crate) seq: SeqNo,
    /// Who should answer. Empty means whoever gets it.
    pub(crate) node: &'a str,
    /// Where to answer, if not to the datagram's source.
    pub(crate) source_addr: Option<SocketAddr>,
    /// Who asks. May be empty.
    pub(crate) source_node: &'a str,
}

/// Something said about a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Claim<'a> {
    Alive(Incarnation, Profile<'a>),
    Suspect(Accusation<'a>),
    /// A member that reports its own death has left.
    Dead(Accusation<'a>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Accusation<'a> {
    pub(crate) incarnation: Incarnation,
    pub(crate) node: &'a str,
    pub(crate) from: &'a str,
    /// Which run of `node` is meant, if the accuser and every relay knew.
    pub(crate) generation: Option<Generation>,
    /// The accuser's evidence for a death. It travels only after a generation.
    pub(crate) cause: Option<FailureCause>,
}

/// A cluster-wide broadcast in the form of extension version 1, which travels by gossip.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Broadcast<'a> {
    pub(crate) origin: &'a str,
    /// Random for each run of the origin's process.
    pub(crate) life: u64,
    /// Counts the broadcasts of that life.
    pub(crate) serial: u32,
    pub(crate) payload: &'a [u8],
}

impl Broadcast<'_> {
    /// Whether its origin also sent it down the tree. Such a one's life is a [`SeriesId`].
    pub(crate) fn is_copy(&self) -> bool {
        SeriesId::new(self.origin, self.life as u32).0 == self.life
    }
}

impl<'a> Message<'a> {
    /// Reads the body of a standard message. `None` is a well-formed message whose values no member
    /// could have: Go relays those, so they must not cost the rest of the packet.
    pub(super) fn read(
        kind: u8,
        reader: &mut Reader<'a>,
    ) -> Result<Option<Message<'a>>, WireError> {
        Ok(match kind {
            kind::PING => Ping::from_body(&msgpack::read(reader)?).map(Message::Ping),
            kind::INDIRECT_PING => {
                let body: body::Ping<'_> = msgpack::read(reader)?;
                let target = ip_from_bytes(body.target.0).map(|ip| SocketAddr::new(ip, body.port));
                let fields = Ping::from_body(&body).zip(target);
                fields.map(|(ping, target)| Message::IndirectPing { ping, target, nack: body.nack })
            }
            kind::ACK => {
                let body: body::Ack<'_> = msgpack::read(reader)?;
                Some(Message::Ack { seq: SeqNo(body.seq_no), payload: body.payload.0 })
            }
            kind::NACK => {
                let body: body::Ack<'_> = msgpack::read(reader)?;
                Some(Message::Nack { seq: SeqNo(body.seq_no) })
            }
            kind::ALIVE => {
                let body: body::Alive<'_> = msgpack::read(reader)?;
                body::profile(body.node, (body.addr, body.port), body.meta, body.vsn)
                    .map(|profile| Claim::Alive(Incarnation(body.incarnation), profile))
                    .map(Message::Claim)
            }
            kind::SUSPECT => Accusation::read(reader)?.map(Claim::Suspect).map(Message::Claim),
            kind::DEAD => Accusation::read(reader)?.map(Claim::Dead).map(Message::Claim),
            kind::USER => Some(Message::User { channel: Channel::SHARED, payload: reader.rest() }),
            other => return Err(WireError::UnexpectedType(other)),
        })
    }

    /// Writes the standard encoding, type byte first. Returns false if there is none.
    pub(super) fn write(&self, out: &mut Vec<u8>) -> bool {
        match *self {
            Message::Ping(ping) => ping.write(kind::PING, body::Ping::default(), out),
            Message::IndirectPing { ping, target, nack } => with_ip_bytes(target.ip(), |ip| {
                let (target, port) = (Raw(ip), target.port());
                let body = body::Ping { target, port, nack, ..Default::default() };
                ping.write(kind::INDIRECT_PING, body, out);
            }),
            Message::Ack { seq, payload } => {
                let body = body::Ack { seq_no: seq.0, payload: Raw(payload), ..Default::default() };
                put(out, kind::ACK, &body);
            }
            Message::Nack { seq } => {
                put(out, kind::NACK, &body::Ack { seq_no: seq.0, ..Default::default() });
            }
            Message::Claim(Claim::Alive(incarnation, profile)) => {
                let vsn = body::vsn(&profile);
                with_ip_bytes(profile.addr.ip(), |ip| {
                    let body = body::Alive {
                        incarnation: incarnation.0,
                        node: Text::new(profile.name),
                        addr: Raw(ip),
                        port: profile.addr.port(),
                        meta: Raw(profile.meta),
                        vsn: Raw(&vsn),
                    };
                    put(out, kind::ALIVE, &body);
                });
            }
            Message::Claim(Claim::Suspect(accusation)) => accusation.write(kind::SUSPECT, out),
            Message::Claim(Claim::Dead(accusation)) => accusation.write(kind::DEAD, out),
            Message::User { channel: Channel::SHARED, payload } => {
                out.push(kind::USER);
                out.extend_from_slice(payload);
            }
            Message::User { .. }
            | Message::ShortPing { .. }
            | Message::ShortAck(_)
            | Message::Heartbeat { .. }
            | Message::Digest(_)
            | Message::FormerAddr(_)
            | Message::Generation(..)
            | Message::Broadcast(_)
            | Message::Witness { .. }
            | Message::CrashQuery { .. }
            | Message::HostQuery { .. }
            | Message::Testimony { .. }
            | Message::Batch(_)
            | Message::Subtree(_)
            | Message::ReceiptAsked(_)
            | Message::Receipt(_)
            | Message::Advert { .. }
            | Message::Want { .. }
            | Message::LogDigest(_)
            | Message::Request(..)
            | Message::Response(..)
            | Message::AckPayload(..) => return false,
        }
        true
    }
}

/// Writes a type byte and a body.
pub(super) fn put(out: &mut Vec<u8>, kind: u8, body: &impl serde::Serialize) {
    out.push(kind);
    msgpack::write(out, body);
}

impl<'a> Ping<'a> {
    fn from_body(body: &body::Ping<'a>) -> Option<Ping<'a>> {
        let source_ip = ip_from_bytes(body.source_addr.0).filter(|_| body.source_port != 0);
        Some(Ping {
            seq: SeqNo(body.seq_no),
            node: body.node.name()?,
            source_addr: source_ip.map(|ip| SocketAddr::new(ip, body.source_port)),
            source_node: body.source_node.name().unwrap_or_default(),
        })
    }

    fn write(&self, kind: u8, rest: body::Ping<'_>, out: &mut Vec<u8>) {
        let source = self.source_addr.unwrap_or((Ipv4Addr::UNSPECIFIED, 0).into());
        with_ip_bytes(source.ip(), |ip| {
            let body = body::Ping {
                seq_no: self.seq.0,
                node: Text::new(self.node),
                source_addr: Raw(if self.source_addr.is_some() { ip } else { &[] }),
                source_port: source.port(),
                source_node: Text::new(self.source_node),
                ..rest
            };
            put(out, kind, &body);
        });
    }
}

impl<'a> Accusation<'a> {
    /// What the node named `from` says against this run of `member`, at its incarnation.
    pub(crate) fn of(member: &'a Member, from: &'a str) -> Accusation<'a> {
        let (incarnation, generation) = (member.incarnation, member.generation());
        Accusation { incarnation, node: member.name(), from, generation, cause: member.cause }
    }

    /// Reads the bytes that [`extension`](Self::extension) makes.
    pub(super) fn extended(
        (incarnation, node, from): (Incarnation, &'a str, &'a str),
        extension: &[u8],
    ) -> Accusation<'a> {
        let generation: Option<Generation> = Generation::from_bytes(extension);
        let cause = generation.and(extension.get(Generation::LEN).copied());
        Accusation {
            incarnation,
            node,
            from,
            generation,
            cause: cause.and_then(FailureCause::from_byte),
        }
    }

    /// What swimlist adds to Go's fields.
    pub(super) fn extension(&self) -> SmallVec<[u8; Generation::LEN + 1]> {
        let cause: Option<u8> = self.cause.map(|cause| cause as u8);
        self.generation.into_iter().flat_map(|it| it.to_bytes().into_iter().chain(cause)).collect()
    }

    fn read(reader: &mut Reader<'a>) -> Result<Option<Accusation<'a>>, WireError> {
        let body: body::Accusation<'_> = msgpack::read(reader)?;
        let incarnation = Incarnation(body.incarnation);
        let names = body.node.name().zip(body.from.name());
        Ok(names
            .map(|(node, from)| Accusation::extended((incarnation, node, from), body.swimlist.0)))
    }

    fn write(&self, kind: u8, out: &mut Vec<u8>) {
        let (node, from) = (Text::new(self.node), Text::new(self.from));
        let extension = self.extension();
        let swimlist = Raw(&extension);
        put(out, kind, &body::Accusation { incarnation: self.incarnation.0, node, from, swimlist });
    }
}
