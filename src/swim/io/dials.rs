//! Tracks every outgoing stream. A *dial* is one connection that carries a request and its reply.
//!
//! A component adds a [`Dial`], and gets exactly one [`DialReply`] unless it cancels (*hangs up*)
//! first. A dial is queued here while its class is at its limit of open streams.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;
use std::net::SocketAddr;
use std::time::Duration;

use super::output::{DialClass, Output};
use super::refusal;
use super::ticket::Ticket;
use crate::delegate::Peer;
use crate::error::Cause;
use crate::time::Time;
use crate::util::DeadlineMap;
use crate::wire::{Frame, SeqNo, StreamMessage};

/// The limits on open streams: one for state exchanges, and one that messages and requests share.
const MAX_EXCHANGES: usize = 128;
const MAX_MESSAGES: usize = 256;

/// The component that gets a dial's reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DialOwner {
    /// The detector, for the TCP ping that backs up the UDP ping with this sequence number.
    Detector(SeqNo),
    Watch,
    Sync,
    Tree,
    Messenger,
    /// The sending side of the application's request with this ticket.
    Asker(Ticket),
    Checkup,
    ListingCheck,
    /// The user's call to `forget` with this ticket.
    Forget(Ticket),
}

/// A request to send on a new stream. The `timeout` includes any time that it spends queued.
#[derive(Debug)]
pub(crate) struct Dial {
    pub(crate) ticket: Ticket,
    pub(crate) owner: DialOwner,
    pub(crate) class: DialClass,
    pub(crate) peer: Peer,
    pub(crate) frame: Frame,
    pub(crate) timeout: Duration,
}

/// A reservation from the driver's memory budget for replies, which is released on drop.
pub(crate) type ReplyMemory = Option<Box<dyn Debug + Send>>;

#[derive(Debug)]
pub(crate) struct DialReply {
    pub(crate) ticket: Ticket,
    pub(crate) owner: DialOwner,
    pub(crate) peer: Peer,
    /// `Ok(None)` means that the peer read the request, and closed without an answer.
    pub(crate) result: Result<Option<Frame>, Cause>,
    /// Keep this for as long as the frame, so that the frame's memory stays accounted for.
    pub(crate) memory: ReplyMemory,
}

impl DialReply {
    /// The error that [`into_answer`](Self::into_answer) would return.
    pub(crate) fn failure(&self) -> Option<Cause> {
        match &self.result {
            Err(cause) => Some(cause.clone()),
            Ok(None) => Some(Cause::Closed),
            Ok(Some(Frame { message: StreamMessage::Error { text, .. }, .. })) => {
                Some(refusal::cause_of(text))
            }
            Ok(Some(_)) => None,
        }
    }

    /// Returns the answer, and turns an error message or a close without an answer into an `Err`.
    pub(crate) fn into_answer(self) -> Result<StreamMessage, Cause> {
        self.failure().map_or(Ok(()), Err)?;
        Ok(self.result?.ok_or(Cause::Closed)?.message)
    }
}

#[derive(Debug)]
pub(crate) struct Dials {
    /// A queued dial is due at its deadline. An open one is never due, as the driver times it out.
    entries: DeadlineMap<Ticket, Entry>,
    exchanges: StreamLimit,
    messages: StreamLimit,
}

#[derive(Debug)]
struct Entry {
    owner: DialOwner,
    class: DialClass,
    peer: Peer,
    timeout: Duration,
    /// The request and its deadline, while the dial is queued.
    waiting: Option<(Frame, Time)>,
}

impl Dials {
    pub(super) fn new() -> Dials {
        let [exchanges, messages] = [MAX_EXCHANGES, MAX_MESSAGES].map(StreamLimit::new);
        Dials { entries: DeadlineMap::default(), exchanges, messages }
    }

    pub(crate) fn next_due(&self) -> Time {
        self.entries.next_due()
    }

    pub(crate) fn owner_of(&self, ticket: Ticket) -> Option<DialOwner> {
        self.entries.get(&ticket).map(|entry| entry.owner)
    }

    /// A dial whose deadline has passed while it was queued.
    pub(crate) fn first_overdue(&self, now: Time) -> Option<Ticket> {
        self.entries.first_due(now).map(|(ticket, _)| *ticket)
    }

    fn limit_of(&mut self, class: DialClass) -> Option<&mut StreamLimit> {
        match class {
            DialClass::Ping | DialClass::PatientPing | DialClass::Link => None,
            DialClass::Message | DialClass::Request => Some(&mut self.messages),
            DialClass::Exchange => Some(&mut self.exchanges),
        }
    }

    /// Adds a dial. If its class has no limit, this returns the output that opens it at once.
    pub(super) fn add(&mut self, dial: Dial, now: Time) -> Option<Output> {
        let Dial { ticket, owner, class, peer, frame, timeout } = dial;
        let (addr, waiting) = (peer.addr, Some((frame, now + timeout)));
        self.entries.insert(ticket, now + timeout, Entry { owner, class, peer, timeout, waiting });
        let Some(limit) = self.limit_of(class) else { return self.open(ticket, now) };
        limit.update(addr, |dials| dials.waiting.insert(ticket));
        None
    }

    /// Opens the next queued dial that the limits allow.
    pub(super) fn open_next(&mut self, now: Time) -> Option<Output> {
        let ticket: Ticket = self.exchanges.admit().or_else(|| self.messages.admit())?;
        self.open(ticket, now)
    }

    fn open(&mut self, ticket: Ticket, now: Time) -> Option<Output> {
        let mut entry: Entry = self.entries.remove(&ticket)?;
        let ((frame, deadline), class, to) = (entry.waiting.take()?, entry.class, entry.peer.addr);
        self.entries.insert(ticket, Time::NEVER, entry);
        Some(Output::Dial { ticket, class, to, frame, timeout: deadline - now })
    }

    /// Cancels a dial. If it is already open, this returns the output that closes its stream.
    pub(super) fn hang_up(&mut self, ticket: Ticket) -> Option<Output> {
        self.remove(ticket)?.waiting.is_none().then_some(Output::HangUp { ticket })
    }

    /// Ends a dial with this result. `None` if its owner has hung up.
    pub(crate) fn end(
        &mut self,
        ticket: Ticket,
        mut result: Result<Option<Frame>, Cause>,
        memory: ReplyMemory,
    ) -> Option<DialReply> {
        let Entry { owner, peer, timeout, .. } = self.remove(ticket)?;
        if let Err(Cause::TimedOut(waited)) = &mut result {
            *waited = timeout;
        }
        Some(DialReply { ticket, owner, peer, result, memory })
    }

    fn remove(&mut self, ticket: Ticket) -> Option<Entry> {
        let entry: Entry = self.entries.remove(&ticket)?;
        if let Some(limit) = self.limit_of(entry.class) {
            limit.update(entry.peer.addr, |dials| {
                dials.open -= usize::from(!dials.waiting.remove(&ticket));
            });
        }
        Some(entry)
    }
}

/// Divides a limit on open streams between peers, so that unresponsive ones cannot exhaust it.
///
/// A peer with no open stream may use the whole limit. Any other may use only the first half, and
/// only while it holds fewer streams than are free there. The peer with the fewest goes first.
#[derive(Debug)]
struct StreamLimit {
    limit: usize,
    open: usize,
    peers: BTreeMap<SocketAddr, PeerDials>,
    /// Each peer's oldest queued dial, ordered by how many streams that peer has open.
    queue: BTreeSet<(usize, Ticket, SocketAddr)>,
}

#[derive(Debug, Default)]
struct PeerDials {
    open: usize,
    waiting: BTreeSet<Ticket>,
}

impl StreamLimit {
    fn new(limit: usize) -> StreamLimit {
        StreamLimit { limit, open: 0, peers: BTreeMap::new(), queue: BTreeSet::new() }
    }

    /// Counts the next queued dial as open and returns it, if the limit allows.
    fn admit(&mut self) -> Option<Ticket> {
        let &(peer_open, ticket, peer) = self.queue.first()?;
        let limit: usize = if peer_open == 0 { self.limit } else { self.limit / 2 };
        (self.open + peer_open < limit).then(|| {
            self.update(peer, |dials| dials.open += usize::from(dials.waiting.remove(&ticket)));
            ticket
        })
    }

    /// Changes one peer's dials, and keeps `open` and `queue` consistent with them.
    fn update<R>(&mut self, peer: SocketAddr, change: impl FnOnce(&mut PeerDials) -> R) {
        let mut dials: PeerDials = self.peers.remove(&peer).unwrap_or_default();
        let key = |dials: &PeerDials| Some((dials.open, *dials.waiting.first()?, peer));
        key(&dials).map(|key| self.queue.remove(&key));
        self.open -= dials.open;
        change(&mut dials);
        self.open += dials.open;
        self.queue.extend(key(&dials));
        if dials.open + dials.waiting.len() > 0 {
            self.peers.insert(peer, dials);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::swim::fixture::{Fixture, addr, record};

    /// Dials `peer` so many times, and returns the dials that opened.
    fn dial(f: &mut Fixture, class: DialClass, peer: u8, count: usize) -> Vec<Ticket> {
        for _ in 0..count {
            f.ctx().dial(DialOwner::Messenger, class, &record(peer), StreamMessage::Watching);
        }
        opened(f).into_iter().map(|(ticket, _)| ticket).collect()
    }

    fn opened(f: &mut Fixture) -> Vec<(Ticket, SocketAddr)> {
        f.out.open_dials();
        let dial = |output| match output {
            Output::Dial { ticket, to, .. } => Some((ticket, to)),
            _ => None,
        };
        f.out.take_outputs().into_iter().filter_map(dial).collect()
    }

    #[test]
    fn peers_that_never_answer_leave_room_for_every_other() {
        let mut f = Fixture::new(0);
        let stuck: usize = (1..=100).map(|id| dial(&mut f, DialClass::Message, id, 32).len()).sum();
        assert!(stuck < MAX_MESSAGES, "{stuck}");
        assert_eq!(dial(&mut f, DialClass::Request, 101, 1).len(), 1);
        assert_eq!(dial(&mut f, DialClass::Exchange, 1, 1).len(), 1);
        assert_eq!(dial(&mut f, DialClass::Ping, 1, 1000).len(), 1000);
    }

    #[test]
    fn the_limit_holds_and_freed_room_goes_to_the_peer_with_the_fewest_streams() {
        let mut f = Fixture::new(0);
        let open: Vec<_> =
            (1..=200).flat_map(|id| dial(&mut f, DialClass::Exchange, id, 2)).collect();
        assert_eq!(open.len(), MAX_EXCHANGES);
        assert!(f.out.dials.end(open[0], Ok(None), None).is_some());
        let [(_, to)] = opened(&mut f)[..] else { panic!("not one dial") };
        assert!(to > addr(64), "{to} has a stream already");
    }

    #[test]
    fn a_dial_that_never_gets_room_ends_at_its_deadline() {
        let mut f = Fixture::new(0);
        assert_eq!(dial(&mut f, DialClass::Exchange, 1, 33).len(), 32);
        assert_eq!(f.advance_to(f.out.dials.next_due()).as_secs(), 10);
        let ticket = f.out.dials.first_overdue(f.env.now()).unwrap();
        f.out.hang_up(ticket);
        assert!(f.out.take_outputs().is_empty(), "the driver never knew of it");
    }

    #[test]
    fn a_dial_that_was_hung_up_gets_no_reply_and_leaves_nothing_behind() {
        let mut f = Fixture::new(0);
        let ticket = dial(&mut f, DialClass::Message, 1, 1)[0];
        f.out.hang_up(ticket);
        assert!(matches!(f.output(), Output::HangUp { .. }));
        assert!(f.out.dials.end(ticket, Ok(None), None).is_none());
        assert!(f.out.dials.messages.peers.is_empty() && f.out.dials.messages.open == 0);
    }
}
