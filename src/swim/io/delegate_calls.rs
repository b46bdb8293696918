//! The calls that the protocol makes to delegates, and the [`Policy`] of each kind.

use std::time::Duration;

use bytes::Bytes;

use super::moment::Moment;
use super::ticket::Ticket;
use crate::delegate::{Channel, Handover, Peer};
use crate::error::Error;
use crate::member::{Member, NodeName};
use crate::wire::RequestId;

#[derive(Debug)]
pub(crate) enum DelegateCall {
    Notify(Notice),
    /// The answer goes to [`Swim::handle_answer`](crate::swim::Swim::handle_answer). Several
    /// delegates can be asked under one ticket.
    Ask(Ticket, Question),
}

/// What happens to a call when its delegate has a backlog.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Policy {
    /// The call is dropped and counted if too many droppable calls are queued in its lane.
    MayDrop,
    /// The call is never dropped. The component that makes it applies backpressure instead.
    PushesBack,
    /// The call is never dropped, because a sender was promised delivery or a report of failure. It
    /// is made even after the delegate has shut its node down from an earlier call.
    MustDeliver,
}

/// A *lane* is one of a delegate's separate call queues. With them, a delegate that is stuck on a
/// message or on its state can neither block new members nor hold up a leave.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Lane {
    /// These are made in order, one at a time.
    Notices,
    States,
    Decisions,
}

impl DelegateCall {
    pub(crate) fn policy(&self) -> Policy {
        use {DelegateCall::*, Notice::*, Question::*};

        match self {
            Notify(Tick | Events | Message { .. } | Ack { .. }) => Policy::MayDrop,
            Ask(_, LocalState { .. } | MergeState { .. } | Review { .. }) => Policy::MayDrop,
            Notify(Request { .. } | Broadcasts(_)) | Ask(_, HandOver) => Policy::PushesBack,
            Notify(Reliable { .. } | Undelivered { .. }) => Policy::MustDeliver,
        }
    }

    pub(crate) fn lane(&self) -> Lane {
        use {DelegateCall::*, Question::*};

        match self {
            Notify(_) => Lane::Notices,
            Ask(_, LocalState { .. } | MergeState { .. }) => Lane::States,
            Ask(_, Review { .. } | HandOver) => Lane::Decisions,
        }
    }

    /// About how many bytes a call that may be dropped holds on to.
    pub(super) fn size_hint(&self) -> usize {
        use {DelegateCall::*, Notice::*, Question::*};

        match self {
            Notify(Message { payload, .. } | Ack { payload, .. }) => payload.len(),
            Ask(_, MergeState { state, .. }) => state.len(),
            Ask(_, Review { join, candidates }) => {
                let listed: usize = join.as_ref().map_or(0, |(_, all)| all.len());
                Member::SIZE_HINT * (candidates.len() + listed)
            }
            _ => 0,
        }
    }
}

/// A call to one delegate that needs no answer.
#[derive(Debug)]
pub(crate) enum Notice {
    Tick,
    /// Membership events are queued for the delegate.
    Events,
    Message {
        from: Peer,
        payload: Bytes,
    },
    /// A message whose sender was promised delivery. The driver reports to
    /// [`Swim::handle_delivered`](crate::swim::Swim::handle_delivered).
    Reliable {
        from: Peer,
        payload: Bytes,
    },
    /// The token goes back to [`Swim::reply`](crate::swim::Swim::reply).
    Request {
        from: Peer,
        token: ReplyToken,
        payload: Bytes,
    },
    Undelivered {
        to: NodeName,
        payload: Bytes,
        error: Error,
    },
    /// The driver reports to
    /// [`Swim::handle_broadcasts_done`](crate::swim::Swim::handle_broadcasts_done).
    Broadcasts(Vec<Delivery>),
    Ack {
        member: Member,
        rtt: Duration,
        payload: Bytes,
    },
}

/// A call to one delegate whose [`Answer`] the protocol needs.
#[derive(Clone, Debug)]
pub(crate) enum Question {
    LocalState {
        peer: Peer,
        join: bool,
    },
    /// Whether to go on with a join, and which of the candidates to admit.
    Review {
        join: Option<(Peer, Vec<Member>)>,
        candidates: Vec<Member>,
    },
    MergeState {
        peer: Peer,
        join: bool,
        state: Bytes,
    },
    HandOver,
}

/// What one delegate answered, or several together.
#[derive(Debug)]
pub(crate) enum Answer {
    /// The delegates' states, by channel. Empty ones are left out.
    States(Vec<(Channel, Bytes)>),
    /// The candidates are admitted, except for these, each refused for the reason given.
    Admitted {
        except: Vec<(Member, String)>,
    },
    Refused(String),
    HandedOver(Handover),
    /// The question has no result, or the delegates did not answer in time.
    None,
}

/// A broadcast for a delegate, or a count of broadcasts that it has missed for good.
#[derive(Debug)]
pub(crate) enum Delivery {
    Broadcast { origin: NodeName, payload: Bytes, made: Moment },
    Missed { origin: NodeName, count: u64 },
}

/// Goes to the delegate with a request, and must come back with the reply.
#[derive(Debug)]
pub(crate) struct ReplyToken {
    pub(in crate::swim) id: RequestId,
    pub(in crate::swim) channel: Channel,
    pub(in crate::swim) len: usize,
}
