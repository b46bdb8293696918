//! What the protocol asks of its driver, as data.

use std::net::SocketAddr;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;

use super::call_backlog::QueuedCall;
use super::ticket::Ticket;
use crate::diagnosis::Diagnosis;
use crate::error::{Cause, Error};
use crate::seed::Lookup;
use crate::stats::Counter;
use crate::wire::{Frame, Hints, PacketBuilder, Signal};

/// One thing for the driver to do.
#[derive(Debug)]
pub(crate) enum Output {
    /// Connect, write the frame, read the answer or see the stream close, and report to
    /// [`Swim::handle_reply`](crate::swim::Swim::handle_reply) within `timeout`. A long message
    /// that keeps moving may take longer.
    Dial { ticket: Ticket, class: DialClass, to: SocketAddr, frame: Frame, timeout: Duration },
    /// Close the stream of a dial, and do not report its result.
    HangUp { ticket: Ticket },
    /// Write the answer to a request, if there is one, and close its stream.
    Respond { ticket: Ticket, frame: Option<Frame> },
    /// Write this on a link (a watcher's long-lived stream), and close it after a goodbye. A stream
    /// whose answer [opens a link](Frame::opens_link) stays open at both ends under its ticket, and
    /// reports to [`Swim::handle_link`](crate::swim::Swim::handle_link).
    Signal { ticket: Ticket, signal: Signal },
    /// Report to [`Swim::handle_resolved`](crate::swim::Swim::handle_resolved) within `timeout`.
    Resolve { ticket: Ticket, lookup: Lookup, timeout: Duration },
    /// Make this call to a delegate, in its [lane](super::Lane). The driver must not drop it.
    Call(QueuedCall),
    /// The public API call with this ticket has finished.
    Done { ticket: Ticket, result: Result<Outcome, Error> },
    /// Log this. The core does not log by itself, because a log subscriber is user code and must
    /// not run under the node's lock.
    Warn { counter: Counter, text: String },
}

/// What a dial is for, which sets its limits. Other classes can never crowd out pings or links.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DialClass {
    /// The driver also reports when the connection is accepted.
    Ping,
    /// The driver is [silent](Self::silence) at first. A node waits for the request, whereas a
    /// balancer without backends hangs up, and the dial then ends with [`Self::hung_up_unasked`].
    PatientPing,
    /// The stream stays open if the answer [agrees to that](Frame::opens_link).
    Link,
    Message,
    Request,
    Exchange,
}

impl DialClass {
    /// How long to wait between connecting and writing, for a dial with this timeout. A balancer
    /// may first try a dead backend for three seconds, which the default timeout covers.
    pub(crate) fn silence(self, timeout: Duration) -> Duration {
        if self == DialClass::PatientPing { timeout * 2 / 5 } else { Duration::ZERO }
    }

    pub(crate) fn hung_up_unasked() -> Cause {
        Cause::Io("it hangs up before it is asked anything, like a balancer with no backend".into())
    }

    /// Whether the reply can be large, and so needs a [memory reservation](super::ReplyMemory).
    pub(crate) fn has_long_reply(self) -> bool {
        matches!(self, DialClass::Request | DialClass::Exchange)
    }
}

/// The result of a user's call that succeeded.
#[derive(Debug)]
pub(crate) enum Outcome {
    Joined(SocketAddr),
    Left(Farewell),
    RoundTrip(Duration),
    Sent,
    Answered(Bytes),
    Slept,
    Forgotten,
    Diagnosed(Diagnosis),
    Drained,
}

impl Outcome {
    pub(crate) fn joined(self) -> SocketAddr {
        let Outcome::Joined(addr) = self else { unreachable!("a join came to {self:?}") };
        addr
    }

    pub(crate) fn farewell(self) -> Farewell {
        let Outcome::Left(farewell) = self else { unreachable!("a leave came to {self:?}") };
        farewell
    }

    pub(crate) fn diagnosis(self) -> Diagnosis {
        let Outcome::Diagnosed(found) = self else { unreachable!("a checkup came to {self:?}") };
        found
    }

    pub(crate) fn answer(self) -> Bytes {
        let Outcome::Answered(answer) = self else { unreachable!("a request came to {self:?}") };
        answer
    }

    pub(crate) fn round_trip(self) -> Duration {
        let Outcome::RoundTrip(rtt) = self else { unreachable!("a ping came to {self:?}") };
        rtt
    }
}

/// How a [leave](crate::Memberlist::leave) went.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Farewell {
    /// A member acknowledged it, and will tell the others.
    Heard,
    /// No member answered in time. The cluster may report this node as failed.
    Unheard,
    /// There was nobody to tell. What only this node held ends with it, if it was the last of its
    /// cluster. If it had members or seeds that it could not reach, that is `Incomplete` instead.
    Alone,
    /// The node has left, but could not first hand everything over, so something may be lost.
    /// [`Memberlist::unfinished_work`](crate::Memberlist::unfinished_work) says what.
    Incomplete,
    /// Another member holds this node's name, so a goodbye would have been taken as that member's.
    Withheld,
}

/// Datagrams to send, in one reusable buffer. The driver adds compression, checksum and encryption.
#[derive(Debug, Default)]
pub(crate) struct Datagrams {
    bytes: Vec<u8>,
    list: Vec<(SocketAddr, Hints, Range<usize>)>,
}

impl Datagrams {
    /// How many bytes may queue up while the driver's transport is stalled.
    pub(super) const MAX_BYTES: usize = 4 << 20;

    pub(super) fn is_full(&self) -> bool {
        self.bytes.len() >= Datagrams::MAX_BYTES
    }

    pub(super) fn push(&mut self, to: SocketAddr, hints: Hints, packet: &PacketBuilder) {
        let start = self.bytes.len();
        packet.finish(&mut self.bytes);
        self.list.push((to, hints, start..self.bytes.len()));
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.list.is_empty()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (SocketAddr, Hints, &[u8])> {
        self.list.iter().map(|(to, hints, range)| (*to, *hints, &self.bytes[range.clone()]))
    }

    pub(super) fn clear(&mut self) {
        self.bytes.clear();
        self.bytes.shrink_to(64 << 10);
        self.list.clear();
    }
}
