//! The messages that travel on streams, one in each direction.
//!
//! They own their contents, so a driver can encode and decode them away from the protocol's lock.
//! Swimlist's own exchanges ride on a TCP ping and its ack: a Go node that gets one just acks.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;

use super::extension::{Block, item};
use super::hash::{Digest, NameTag};
use super::message::{Message, SeqNo, put};
use super::msgpack::{Raw, Text};
use super::reader::{Reader, put_addr, put_millis, put_name, with_ip_bytes};
use super::request::{RequestHead, ResponseHead};
use super::tree::{Fetch, Supply};
use super::{WireError, body, extension, kind, limit, msgpack};
use crate::delegate::{Channel, MAX_STREAM_PAYLOAD};
use crate::member::{
    Generation, Incarnation, Member, MemberState, NodeName, Profile, Record, ZoneName,
};

/// The `State` field's values, in order.
const STATES: [MemberState; 4] =
    [MemberState::Alive, MemberState::Suspect, MemberState::Failed, MemberState::Left];

/// About the shortest entry that Go writes for a member.
const MIN_NODE_STATE_LEN: usize = 64;

/// A peer's error text is cut to this many bytes before it reaches a log or a user.
const MAX_ERROR_LEN: usize = 1024;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Frame {
    /// Present exactly when the sender runs swimlist.
    pub(crate) header: Option<Header>,
    pub(crate) message: StreamMessage,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Header {
    pub(crate) addressee: NameTag,
    pub(crate) sender: NodeName,
    pub(crate) generation: Option<Generation>,
    pub(crate) zone: ZoneName,
    pub(crate) digest: Digest,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum StreamMessage {
    Ping {
        seq: SeqNo,
        node: NodeName,
    },
    Ack {
        seq: SeqNo,
    },
    PushPull {
        join: bool,
        state: State,
    },
    /// `sender_retries` says that the sender tries again if it is told that the delegate is busy.
    /// It needs a header.
    User {
        channel: Channel,
        payload: Bytes,
        sender_retries: bool,
    },
    /// `redirect` lists members to try instead, and needs a header.
    Error {
        text: String,
        redirect: Vec<SocketAddr>,
    },
    /// Asks for the members in each bucket whose digest differs. Needs a header.
    Pull {
        buckets: Vec<Digest>,
        delegates: Vec<(Channel, Bytes)>,
    },
    /// Asks the receiver to stop retrying these departed members. Needs a header.
    Forget(Vec<Member>),
    /// Answers a pull, a request to forget, or a swimlist node's join. Needs a header.
    Delta(State),
    /// Asks the receiver to watch the sender, which advertises `addr` and has this probe interval
    /// in whole milliseconds. Needs a header.
    Watch {
        addr: SocketAddr,
        interval: Duration,
    },
    /// Agrees to watch. The stream stays open, and carries [`Signal`](super::Signal)s from now on.
    /// Needs a header.
    Watching,
    /// Needs a header.
    Fetch(Fetch),
    /// Needs a header.
    Supply(Supply),
    /// Batches from a node that exits, to keep for these members. An empty supply answers it. Needs
    /// a header.
    Handoff(Supply, Vec<Member>),
    /// Needs a header.
    Request(RequestHead, Bytes),
    /// Needs a header.
    Response(ResponseHead, Bytes),
}

/// What one side of an exchange knows.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct State {
    pub(crate) members: Vec<Member>,
    /// Non-empty states. A standard push/pull carries only the shared channel's.
    pub(crate) delegates: Vec<(Channel, Bytes)>,
}

impl Frame {
    /// Whether this answer makes its stream a link.
    pub(crate) fn opens_link(&self) -> bool {
        self.message == StreamMessage::Watching
    }

    /// About how many bytes it takes, for deciding where to encode it.
    pub(crate) fn size_hint(&self) -> usize {
        let states = |states: &[(Channel, Bytes)]| states.iter().map(|s| s.1.len()).sum::<usize>();
        match &self.message {
            StreamMessage::PushPull { state, .. } | StreamMessage::Delta(state) => {
                Member::SIZE_HINT * state.members.len() + states(&state.delegates)
            }
            StreamMessage::Pull { buckets, delegates } => 4 * buckets.len() + states(delegates),
            StreamMessage::User { payload, .. }
            | StreamMessage::Request(_, payload)
            | StreamMessage::Response(_, payload) => payload.len(),
            StreamMessage::Forget(members) => Member::SIZE_HINT * members.len(),
            StreamMessage::Fetch(fetch) => 4 * fetch.buckets.len() + 16 * fetch.gaps.len(),
            StreamMessage::Supply(supply) | StreamMessage::Handoff(supply, _) => supply.size_hint(),
            _ => 0,
        }
    }

    /// Writes the message, type byte first, without the envelope.
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        let block = self.encode_block();
        let swimlist = Raw(&block);
        let ping = |seq: SeqNo, node| body::Ping {
            seq_no: seq.0,
            node: Text::new(node),
            swimlist,
            ..Default::default()
        };
        let ack = |seq: SeqNo| body::Ack { seq_no: seq.0, swimlist, ..Default::default() };
        match &self.message {
            StreamMessage::Ping { seq, node } => put(out, kind::PING, &ping(*seq, node)),
            StreamMessage::Ack { seq } => put(out, kind::ACK, &ack(*seq)),
            StreamMessage::User { channel: Channel::SHARED, payload, .. } => {
                let header = body::UserHeader { user_msg_len: payload.len() as u32, swimlist };
                put(out, kind::USER, &header);
                out.extend_from_slice(payload);
            }
            StreamMessage::User { .. }
            | StreamMessage::Pull { .. }
            | StreamMessage::Forget(_)
            | StreamMessage::Watch { .. }
            | StreamMessage::Fetch(_)
            | StreamMessage::Handoff(..)
            | StreamMessage::Request(..) => {
                put(out, kind::PING, &ping(SeqNo(0), ""));
            }
            StreamMessage::Delta(_)
            | StreamMessage::Watching
            | StreamMessage::Supply(_)
            | StreamMessage::Response(..) => put(out, kind::ACK, &ack(SeqNo(0))),
            StreamMessage::Error { text, .. } => {
                put(out, kind::ERROR, &body::Failure { error: Text::new(text), swimlist });
            }
            StreamMessage::PushPull { join, state } => {
                let shared =
                    state.delegates.iter().find(|(channel, _)| *channel == Channel::SHARED);
                let user_state: &[u8] = shared.map_or(&[], |(_, bytes)| bytes);
                let header = body::PushPullHeader {
                    nodes: state.members.len() as u32,
                    user_state_len: user_state.len() as u32,
                    join: *join,
                    swimlist,
                };
                put(out, kind::PUSH_PULL, &header);
                state.members.iter().for_each(|member| put_node_state(out, member));
                out.extend_from_slice(user_state);
            }
        }
    }

    fn encode_block(&self) -> Vec<u8> {
        let mut out = Vec::new();
        let Some(header) = &self.header else { return out };
        extension::put_header(&mut out, header.addressee);
        extension::put_sender(&mut out, &header.sender);
        if let Some(generation) = header.generation {
            extension::put_message(
                &mut out,
                &Message::Generation(generation, header.zone.as_str()),
            );
        }
        extension::put_message(&mut out, &Message::Digest(header.digest));
        let put_states = |out: &mut Vec<u8>, states: &[(Channel, Bytes)]| {
            for (channel, bytes) in states {
                extension::put_channel_bytes(out, item::STATE, *channel, bytes);
            }
        };
        match &self.message {
            StreamMessage::User { channel, payload, sender_retries } => {
                extension::put_message(&mut out, &Message::User { channel: *channel, payload });
                if *sender_retries {
                    extension::put_item(&mut out, item::RETRIES, |_| {});
                }
            }
            StreamMessage::Error { redirect, .. } => {
                for addr in redirect {
                    extension::put_item(&mut out, item::REDIRECT, |out| put_addr(out, *addr));
                }
            }
            StreamMessage::Pull { buckets, delegates } => {
                extension::put_item(&mut out, item::BUCKETS, |out| {
                    out.extend(buckets.iter().flat_map(|digest| digest.0.to_be_bytes()));
                });
                put_states(&mut out, delegates);
            }
            StreamMessage::Forget(members) => put_members(&mut out, item::FORGET, members),
            StreamMessage::Delta(state) => {
                put_members(&mut out, item::MEMBERS, &state.members);
                put_states(&mut out, &state.delegates);
            }
            StreamMessage::Watch { addr, interval } => {
                extension::put_item(&mut out, item::WATCH, |out| {
                    put_addr(out, *addr);
                    put_millis(out, *interval);
                });
            }
            StreamMessage::Watching => extension::put_item(&mut out, item::WATCHING, |_| {}),
            StreamMessage::Fetch(fetch) => {
                extension::put_item(&mut out, item::FETCH, |out| fetch.write(out))
            }
            StreamMessage::Supply(supply) => {
                extension::put_item(&mut out, item::SUPPLY, |out| supply.write(out))
            }
            StreamMessage::Handoff(supply, absent) => {
                put_members(&mut out, item::ABSENT, absent);
                extension::put_item(&mut out, item::SUPPLY, |out| supply.write(out))
            }
            StreamMessage::Request(head, payload) => {
                extension::put_message(&mut out, &Message::Request(*head, payload));
            }
            StreamMessage::Response(head, payload) => {
                extension::put_message(&mut out, &Message::Response(*head, payload));
            }
            StreamMessage::Ping { .. }
            | StreamMessage::Ack { .. }
            | StreamMessage::PushPull { .. } => {}
        }
        out
    }

    /// Decodes what is left after the envelope. Payloads share `bytes`' allocation.
    pub(super) fn decode(bytes: &Bytes, extensions: bool) -> Result<Frame, WireError> {
        let mut reader = Reader(bytes);
        let (message, block) = match reader.u8()? {
            kind::PING => {
                let body: body::Ping<'_> = msgpack::read(&mut reader)?;
                let node = body.node.name().ok_or(WireError::Invalid("name"))?.into();
                (StreamMessage::Ping { seq: SeqNo(body.seq_no), node }, body.swimlist)
            }
            kind::ACK => {
                let body: body::Ack<'_> = msgpack::read(&mut reader)?;
                (StreamMessage::Ack { seq: SeqNo(body.seq_no) }, body.swimlist)
            }
            kind::ERROR => {
                let body: body::Failure<'_> = msgpack::read(&mut reader)?;
                let text = body.error.bytes();
                let text = String::from_utf8_lossy(&text[..text.len().min(MAX_ERROR_LEN)]);
                (StreamMessage::Error { text: text.into(), redirect: Vec::new() }, body.swimlist)
            }
            kind::USER => {
                let header = read_user_header(&mut reader)?;
                let payload = bytes.slice_ref(reader.take(header.user_msg_len as usize)?);
                let (channel, sender_retries) = (Channel::SHARED, false);
                (StreamMessage::User { channel, payload, sender_retries }, header.swimlist)
            }
            kind::PUSH_PULL => {
                let header = read_push_pull_header(&mut reader)?;
                let mut state = State::default();
                // By the bytes that are here, whatever the header claims.
                state
                    .members
                    .reserve((header.nodes as usize).min(reader.0.len() / MIN_NODE_STATE_LEN));
                for _ in 0..header.nodes {
                    state.members.extend(read_node_state(&mut reader)?);
                }
                let user_state = reader.take(header.user_state_len as usize)?;
                if !user_state.is_empty() {
                    state.delegates.push((Channel::SHARED, bytes.slice_ref(user_state)));
                }
                (StreamMessage::PushPull { join: header.join, state }, header.swimlist)
            }
            other => return Err(WireError::UnexpectedType(other)),
        };
        match if extensions { Block::open(block.0)? } else { None } {
            Some(block) => Frame::decode_block(bytes, message, block),
            None => Ok(Frame { header: None, message }),
        }
    }

    /// Reads the header, and any message for which `carrier` was only the disguise.
    fn decode_block(
        bytes: &Bytes,
        carrier: StreamMessage,
        mut block: Block<'_>,
    ) -> Result<Frame, WireError> {
        let (mut sender, mut generation, mut zone, mut digest) =
            (None, None, "", Digest::default());
        let mut extras = ListExtras::default();
        let mut message = carrier;
        while let Some((kind, mut body)) = block.next_item()? {
            match (kind, &mut message) {
                (item::SENDER, _) => sender = Some(NodeName::from(body.name()?)),
                (item::GENERATION, _) => {
                    (generation, zone) = extension::read_generation_and_zone(body.rest())
                }
                (item::GENERATIONS, _) => extras.generations = body.rest(),
                (item::ZONES, _) => extras.zones = body.rest(),
                (item::DIGEST, _) => digest = Digest(body.u32()?),
                (item::USER, StreamMessage::Ping { .. }) => {
                    let (channel, payload) = (Channel(body.u32()?), bytes.slice_ref(body.rest()));
                    message = StreamMessage::User { channel, payload, sender_retries: false };
                }
                (item::RETRIES, StreamMessage::User { sender_retries, .. }) => {
                    *sender_retries = true
                }
                (item::BUCKETS, StreamMessage::Ping { .. }) => {
                    WireError::check("the number of buckets", body.0.len() / 4, limit::BUCKETS)?;
                    let mut buckets = Vec::new();
                    while !body.is_empty() {
                        buckets.push(Digest(body.u32()?));
                    }
                    message = StreamMessage::Pull { buckets, delegates: Vec::new() };
                }
                (item::FORGET, StreamMessage::Ping { .. }) => {
                    message = StreamMessage::Forget(read_members(body, extras)?);
                }
                (item::WATCH, StreamMessage::Ping { .. }) => {
                    message = StreamMessage::Watch { addr: body.addr()?, interval: body.millis()? };
                }
                (item::WATCHING, StreamMessage::Ack { .. }) => message = StreamMessage::Watching,
                (item::FETCH, StreamMessage::Ping { .. }) => {
                    message = StreamMessage::Fetch(Fetch::read(body)?)
                }
                (item::SUPPLY, StreamMessage::Ack { .. }) => {
                    message = StreamMessage::Supply(Supply::read(body)?)
                }
                (item::ABSENT, StreamMessage::Ping { .. }) => {
                    message =
                        StreamMessage::Handoff(Supply::default(), read_members(body, extras)?);
                }
                (item::SUPPLY, StreamMessage::Handoff(supply, _)) => *supply = Supply::read(body)?,
                (item::REQUEST, StreamMessage::Ping { .. }) => {
                    let head = block.request_head(&mut body)?;
                    message = StreamMessage::Request(head, bytes.slice_ref(body.rest()));
                }
                (item::RESPONSE, StreamMessage::Ack { .. }) => {
                    let head = ResponseHead::read(&mut body)?;
                    message = StreamMessage::Response(head, bytes.slice_ref(body.rest()));
                }
                (item::MEMBERS, StreamMessage::Ack { .. }) => {
                    let members = read_members(body, extras)?;
                    message = StreamMessage::Delta(State { members, delegates: Vec::new() });
                }
                (
                    item::STATE,
                    StreamMessage::Pull { delegates, .. }
                    | StreamMessage::Delta(State { delegates, .. }),
                ) => {
                    delegates.push((Channel(body.u32()?), bytes.slice_ref(body.rest())));
                    WireError::check("the number of states", delegates.len(), limit::FRAME_ITEMS)?;
                }
                (item::REDIRECT, StreamMessage::Error { redirect, .. }) => {
                    redirect.push(body.addr()?);
                    WireError::check(
                        "the number of addresses",
                        redirect.len(),
                        limit::FRAME_ITEMS,
                    )?;
                }
                _ => {}
            }
        }
        let sender = sender.ok_or(WireError::Invalid("extension: no sender"))?;
        let header = Header {
            addressee: block.addressee,
            sender,
            generation,
            zone: ZoneName::new(zone),
            digest,
        };
        Ok(Frame { header: Some(header), message })
    }
}

pub(super) fn read_user_header<'a>(
    reader: &mut Reader<'a>,
) -> Result<body::UserHeader<'a>, WireError> {
    let header: body::UserHeader<'_> = msgpack::read(reader)?;
    WireError::check("a message's length", header.user_msg_len as usize, MAX_STREAM_PAYLOAD)?;
    Ok(header)
}

pub(super) fn read_push_pull_header<'a>(
    reader: &mut Reader<'a>,
) -> Result<body::PushPullHeader<'a>, WireError> {
    let header: body::PushPullHeader<'_> = msgpack::read(reader)?;
    WireError::check("the number of members", header.nodes as usize, limit::FRAME_MEMBERS)?;
    WireError::check("the user state's length", header.user_state_len as usize, limit::FRAME_LEN)?;
    Ok(header)
}

fn state_code(state: MemberState) -> u8 {
    STATES.iter().position(|listed| *listed == state).expect("every state is listed") as u8
}

fn put_node_state(out: &mut Vec<u8>, member: &Member) {
    let profile = member.record.profile();
    let vsn = body::vsn(&profile);
    with_ip_bytes(profile.addr.ip(), |ip| {
        let body = body::NodeState {
            name: Text::new(profile.name),
            addr: Raw(ip),
            port: profile.addr.port(),
            meta: Raw(profile.meta),
            incarnation: member.incarnation.0,
            state: state_code(member.state),
            vsn: Raw(&vsn),
        };
        msgpack::write(out, &body);
    });
}

/// `None` for an entry that could not be a member. Go lists those, so they are only skipped.
fn read_node_state(reader: &mut Reader<'_>) -> Result<Option<Member>, WireError> {
    let body: body::NodeState<'_> = msgpack::read(reader)?;
    let profile = body::profile(body.name, (body.addr, body.port), body.meta, body.vsn);
    Ok(profile.zip(STATES.get(usize::from(body.state))).map(|(profile, state)| {
        Member::new(Record::new(profile), Incarnation(body.incarnation), *state)
    }))
}

/// The generations and the zones of a list of members. They go before it, in items of their own, which
/// older releases skip.
#[derive(Clone, Copy, Default)]
struct ListExtras<'a> {
    generations: &'a [u8],
    zones: &'a [u8],
}

fn put_members(out: &mut Vec<u8>, kind: u8, members: &[Member]) {
    let generations = || members.iter().map(Member::generation);
    if generations().any(|generation| generation.is_some()) {
        extension::put_item(out, item::GENERATIONS, |out| {
            out.extend(
                generations().flat_map(|it| it.map(Generation::to_bytes).unwrap_or_default()),
            );
        });
    }
    if members.iter().any(|member| member.zone().is_some()) {
        extension::put_item(out, item::ZONES, |out| {
            members.iter().for_each(|member| put_name(out, member.record.zone()));
        });
    }
    extension::put_item(out, kind, |out| {
        for member in members {
            out.push(state_code(member.state));
            extension::put_member(out, member.incarnation, &member.record.profile());
        }
    });
}

fn read_members(mut reader: Reader<'_>, extras: ListExtras<'_>) -> Result<Vec<Member>, WireError> {
    let (mut generations, mut zones) =
        (extras.generations.chunks(Generation::LEN), Reader(extras.zones));
    let mut members: Vec<Member> = Vec::new();
    while !reader.is_empty() {
        let state = STATES.get(usize::from(reader.u8()?)).ok_or(WireError::Invalid("state"))?;
        let (incarnation, profile) = extension::read_member(&mut reader)?;
        let generation = generations.next().and_then(Generation::from_bytes);
        let zone: &str = generation.and(Some(extension::read_zone(&mut zones))).unwrap_or_default();
        members.push(Member::new(
            Record::new(Profile { generation, zone, ..profile }),
            incarnation,
            *state,
        ));
        WireError::check("the number of members", members.len(), limit::FRAME_MEMBERS)?;
    }
    Ok(members)
}
