//! Streams in both directions: one message from the dialler, and at most one in answer.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use super::exchange::Exchange;
use super::packets::Origin;
use super::table::Audience;
use super::{Notice, Outcome, Output, Swim, Ticket};
use crate::delegate::Peer;
use crate::error::{Cause, Error};
use crate::member::{NodeName, Record};
use crate::stats::Counter;
use crate::time::Time;
use crate::wire::{Frame, Header, NameTag, SeqNo, StreamMessage, WireError};

/// Reliable messages are refused while this many dials are open.
const MAX_DIALS: usize = 4096;

/// How many members a busy node suggests in its place.
const REDIRECTS: usize = 3;

// How our error messages start, so that a swimlist dialler can tell their causes apart.
const BUSY: &str = "too many open streams";
const ITSELF: &str = "this node dialled itself";
const VERSION: &str = "incompatible versions: ";
const KEY: &str = "cannot decrypt: ";

/// What a dial is for.
#[derive(Debug)]
pub(super) enum Errand {
    Ping {
        seq: SeqNo,
        name: NodeName,
        addr: SocketAddr,
    },
    /// A swimlist node acks a message. A Go node only closes the stream.
    Message {
        name: NodeName,
        expects_ack: bool,
    },
    Exchange(Box<Exchange>),
}

#[derive(Debug, Default)]
pub(super) struct Streams {
    pub(super) dials: BTreeMap<Ticket, Errand>,
    /// State exchanges that we serve, until their streams close.
    serving: BTreeSet<Ticket>,
    /// Exchanges with members left to merge, a batch on each turn.
    pub(super) merging: VecDeque<Box<Exchange>>,
}

impl Streams {
    pub(super) fn next_due(&self) -> Time {
        if self.merging.is_empty() { Time::NEVER } else { Time::ZERO }
    }

    pub(super) fn ensure_room(&self) -> Result<(), Error> {
        if self.dials.len() < MAX_DIALS {
            return Ok(());
        }
        Err(Error::QueueFull { queue: "list of outgoing streams", limit: MAX_DIALS })
    }
}

impl Swim {
    /// A frame for the node named `to`, or for whoever answers if that is empty.
    pub(super) fn frame(&self, to: &str, message: StreamMessage) -> Frame {
        let header = self.config.wire_extensions.then(|| Header {
            addressee: NameTag::of(to.as_bytes()),
            sender: self.local.name.clone(),
            digest: self.digest(),
        });
        Frame { header, message }
    }

    pub(super) fn dial(
        &mut self,
        ticket: Ticket,
        to: SocketAddr,
        frame: Frame,
        timeout: Duration,
        errand: Errand,
    ) {
        self.counters.bump(Counter::StreamsOpened);
        self.streams.dials.insert(ticket, errand);
        self.outputs.push(Output::Dial { ticket, to, frame, timeout });
    }

    pub(super) fn ping_over_tcp(&mut self, target: &Record, seq: SeqNo, timeout: Duration) {
        if self.config.tcp_pings && target.versions().answers_tcp_pings() {
            let (ticket, name, addr) =
                (self.next_ticket(), NodeName::from(target.name()), target.addr());
            let frame = self.frame(&name, StreamMessage::Ping { seq, node: name.clone() });
            self.dial(ticket, addr, frame, timeout, Errand::Ping { seq, name, addr });
        }
    }

    /// A dial is over. `Ok(None)` means that the peer read it and closed without an answer.
    pub(crate) fn handle_reply(&mut self, ticket: Ticket, reply: Result<Option<Frame>, Cause>) {
        let Some(errand) = self.streams.dials.remove(&ticket) else { return };
        if matches!(reply, Ok(Some(_))) {
            self.last_heard = self.now;
        }
        match errand {
            Errand::Ping { seq, name, addr } => self.tcp_ping_ended(seq, &name, addr, reply),
            Errand::Message { name, expects_ack } => {
                let sent = reply.and_then(|frame| match frame.map(|frame| frame.message) {
                    Some(StreamMessage::Error { text, .. }) => Err(cause_of(&text)),
                    None if expects_ack => Err(Cause::Closed),
                    _ => Ok(Outcome::Sent),
                });
                self.finish(
                    ticket,
                    sent.map_err(|cause| Error::Unreachable { name: name.to_string(), cause }),
                );
            }
            Errand::Exchange(exchange) => {
                self.exchange_replied(exchange, reply.and_then(|frame| frame.ok_or(Cause::Closed)));
            }
        }
    }

    fn tcp_ping_ended(
        &mut self,
        seq: SeqNo,
        name: &str,
        addr: SocketAddr,
        reply: Result<Option<Frame>, Cause>,
    ) {
        match reply {
            Ok(Some(Frame { header, message: StreamMessage::Ack { seq: acked } }))
                if acked == seq =>
            {
                let digest = header.as_ref().map(|header| header.digest);
                let origin = Origin { addr, runs_swimlist: header.is_some(), digest };
                if self.prober.awaits(seq) {
                    self.probe_acked_over_tcp(seq);
                    self.note_contact(name, origin);
                } else {
                    self.check_acked(seq, origin);
                }
            }
            Err(Cause::Refused) if self.prober.awaits(seq) => self.probe_refused(seq),
            Err(Cause::Refused) => self.check_refused(seq),
            _ => {}
        }
    }

    /// A peer has sent a request, or bytes that are not one. [`Output::Respond`] follows with the
    /// returned ticket, and the driver then calls [`handle_closed`](Self::handle_closed).
    pub(crate) fn handle_request(
        &mut self,
        from: SocketAddr,
        request: Result<Frame, WireError>,
    ) -> Ticket {
        let ticket = self.next_ticket();
        let frame = match request {
            Ok(frame) if self.is_addressee(from, addressee_of(&frame)) => frame,
            Ok(_) => return self.respond(ticket, None),
            Err(error) => {
                self.warn(error.counter(), format_args!("dropped a stream from {from}: {error}"));
                // Another cluster's node learns nothing, not even our label.
                let text = match error.counter() {
                    Counter::WrongLabel => return self.respond(ticket, None),
                    Counter::WrongKey => format!("{KEY}{error}"),
                    _ => format!("bad request: {error}"),
                };
                return self.respond_with_error(ticket, text, Vec::new());
            }
        };
        self.last_heard = self.now;
        let peer =
            Peer { addr: from, name: frame.header.as_ref().map(|header| header.sender.clone()) };
        match frame.message {
            StreamMessage::Ping { seq, .. } => {
                self.respond(ticket, Some(StreamMessage::Ack { seq }))
            }
            StreamMessage::User { channel, payload } => {
                self.notify(channel, Notice::Message { from: peer, payload });
                self.respond(ticket, frame.header.map(|_| StreamMessage::Ack { seq: SeqNo(0) }))
            }
            StreamMessage::PushPull { .. } | StreamMessage::Pull { .. } => {
                if self.streams.serving.len() + self.streams.merging.len()
                    >= self.config.max_streams
                {
                    return self.turn_away(ticket, from);
                }
                self.streams.serving.insert(ticket);
                self.serve_exchange(ticket, peer, frame);
                ticket
            }
            StreamMessage::Ack { .. } | StreamMessage::Error { .. } | StreamMessage::Delta(_) => {
                self.warn(
                    Counter::Malformed,
                    format_args!("dropped a stream from {from}: not a request"),
                );
                self.respond(ticket, None)
            }
        }
    }

    /// The stream of a request has closed.
    pub(crate) fn handle_closed(&mut self, ticket: Ticket) {
        self.streams.serving.remove(&ticket);
    }

    fn turn_away(&mut self, ticket: Ticket, from: SocketAddr) -> Ticket {
        self.warn(Counter::ShedStreams, format_args!("turned {from} away: max_streams is reached"));
        let others =
            self.table.sample(&mut self.rng, Audience::Everyone, REDIRECTS, |slot| !slot.suspect);
        let redirect = others.iter().map(|slot| slot.record.addr()).collect();
        self.respond_with_error(ticket, BUSY.to_owned(), redirect)
    }

    pub(super) fn respond(&mut self, ticket: Ticket, message: Option<StreamMessage>) -> Ticket {
        let frame = message.map(|message| self.frame("", message));
        self.outputs.push(Output::Respond { ticket, frame });
        ticket
    }

    fn respond_with_error(
        &mut self,
        ticket: Ticket,
        text: String,
        redirect: Vec<SocketAddr>,
    ) -> Ticket {
        self.respond(ticket, Some(StreamMessage::Error { text, redirect }))
    }

    /// Tells the dialler why we will not go on.
    pub(super) fn refuse(&mut self, ticket: Ticket, cause: &Cause) {
        let text = match cause {
            Cause::Itself => ITSELF.to_owned(),
            Cause::Version(detail) => format!("{VERSION}{detail}"),
            Cause::Rejected(reason) => reason.clone(),
            other => other.to_string(),
        };
        self.respond_with_error(ticket, text, Vec::new());
    }
}

fn addressee_of(frame: &Frame) -> NameTag {
    match (&frame.message, &frame.header) {
        (StreamMessage::Ping { node, .. }, _) if !node.is_empty() => NameTag::of(node.as_bytes()),
        (_, header) => header.as_ref().map_or(NameTag::ANYONE, |header| header.addressee),
    }
}

/// Reads a peer's error message. Its text is escaped, since it ends up in logs and terminals.
pub(super) fn cause_of(text: &str) -> Cause {
    let printable = |c: char| if c.is_control() { char::REPLACEMENT_CHARACTER } else { c };
    let text: String = text.chars().map(printable).collect();
    match (text.as_str(), text.strip_prefix(VERSION)) {
        (BUSY, _) => Cause::Busy,
        (ITSELF, _) => Cause::Itself,
        (_, Some(detail)) => Cause::Version(detail.to_owned()),
        // Both our own wording and Go's.
        _ if text.contains("encrypt") || text.contains("decrypt") => {
            Cause::Key(format!("it says: {text}"))
        }
        _ => Cause::Rejected(text),
    }
}
