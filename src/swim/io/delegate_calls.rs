//! The calls that the protocol makes to delegates, as data.

use std::time::Duration;

use bytes::Bytes;

use super::moment::Moment;
use crate::delegate::{Channel, Handover, Peer};
use crate::error::Error;
use crate::member::{Member, NodeName};
use crate::wire::RequestId;

/// A call to one delegate that needs no answer.
#[derive(Debug)]
pub(crate) enum Notice {
    Tick,
    /// The delegate's feed has events.
    Events,
    Message {
        from: Peer,
        payload: Bytes,
    },
    /// A message whose sender was promised delivery. The driver must not drop it, and reports to
    /// [`Swim::handle_delivered`](crate::swim::Swim::handle_delivered).
    Reliable {
        from: Peer,
        payload: Bytes,
    },
    /// The driver must not drop it, and the token goes back to [`Swim::reply`](crate::swim::Swim::reply).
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
    /// The driver must not drop it, and reports to
    /// [`Swim::handle_broadcasts_done`](crate::swim::Swim::handle_broadcasts_done).
    Broadcasts(Vec<Delivery>),
    Ack {
        member: Member,
        rtt: Duration,
        payload: Bytes,
    },
}

impl Notice {
    /// About how many bytes it holds on to.
    pub(crate) fn size_hint(&self) -> usize {
        match self {
            // Broadcasts are counted where they wait their turn.
            Notice::Tick | Notice::Events | Notice::Broadcasts(_) => 0,
            Notice::Message { payload, .. }
            | Notice::Reliable { payload, .. }
            | Notice::Request { payload, .. }
            | Notice::Undelivered { payload, .. }
            | Notice::Ack { payload, .. } => payload.len(),
        }
    }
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

impl Question {
    /// About how many bytes it holds on to.
    pub(crate) fn size_hint(&self) -> usize {
        match self {
            Question::LocalState { .. } | Question::HandOver => 0,
            Question::Review { join, candidates } => {
                Member::SIZE_HINT
                    * (candidates.len() + join.as_ref().map_or(0, |(_, all)| all.len()))
            }
            Question::MergeState { state, .. } => state.len(),
        }
    }
}

/// What one delegate answered, or several together.
#[derive(Debug)]
pub(crate) enum Answer {
    /// The states that are not empty.
    States(Vec<(Channel, Bytes)>),
    /// Go on, without these candidates, each refused for the reason given.
    Admitted {
        except: Vec<(Member, String)>,
    },
    Refused(String),
    HandedOver(Handover),
    /// The question has no result, or the delegates did not answer in time.
    None,
}

/// A broadcast for a delegate, or word of some that it will never get.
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
