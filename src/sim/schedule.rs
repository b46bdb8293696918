//! The queue of everything that is yet to happen in a simulation.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use super::node_id::NodeId;
use crate::error::Cause;
use crate::swim::{LinkEvent, Ticket};
use crate::time::Time;
use crate::wire::Frame;

/// Actions in order of time. Those at the same time keep the order in which they were added, which
/// makes runs repeatable.
#[derive(Default)]
pub(super) struct Schedule {
    actions: BTreeMap<(Time, u64), Action>,
    serial: u64,
}

impl Schedule {
    pub(super) fn push(&mut self, at: Time, action: Action) {
        self.serial += 1;
        self.actions.insert((at, self.serial), action);
    }

    /// Takes out the first action, unless it comes after `end`.
    pub(super) fn pop_due(&mut self, end: Time) -> Option<(Time, Action)> {
        let next = self.actions.first_entry().filter(|next| next.key().0 <= end)?;
        let ((at, _), action) = next.remove_entry();
        Some((at, action))
    }
}

/// Something that happens at a scheduled time.
pub(super) enum Action {
    /// A node's timer fires.
    Alarm(NodeId),
    /// A datagram reaches an address, where there may or may not be a node.
    Datagram { from: NodeId, to: SocketAddr, bytes: Vec<u8> },
    /// A connection attempt reaches its host.
    Connect { dialler: StreamEnd, to: SocketAddr, request: Box<Frame> },
    /// A packet on a link reaches the other host, or would have.
    Segment(Segment),
    /// Something reaches a node. The number is the life that it is meant for, and it is dropped if
    /// the node has restarted since.
    Deliver(NodeId, u32, Delivery),
}

/// A packet on a link.
#[derive(Clone, Copy, Debug)]
pub(super) struct Segment {
    pub(super) from: StreamEnd,
    pub(super) to: StreamEnd,
    pub(super) event: LinkEvent,
    /// How often it was lost before.
    pub(super) retries: u32,
}

/// One end of a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct StreamEnd {
    pub(super) node: NodeId,
    pub(super) life: u32,
    pub(super) ticket: Ticket,
}

/// An input for a running node.
pub(super) enum Delivery {
    Datagram {
        from: SocketAddr,
        bytes: Vec<u8>,
    },
    Request {
        dialler: StreamEnd,
        bytes: Vec<u8>,
    },
    Connected(Ticket),
    /// More of a slow message has come: the reply to this dial, or else a request.
    SlowArrival(Option<Ticket>),
    Reply {
        ticket: Ticket,
        result: Result<Option<Vec<u8>>, Cause>,
    },
    Closed(Ticket),
    Link(Ticket, LinkEvent),
    Resolved(Ticket, Result<Vec<SocketAddr>, String>),
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn due_actions_come_by_time_and_then_in_the_order_added() {
        let at = |seconds| Time::ZERO + Duration::from_secs(seconds);
        let mut schedule = Schedule::default();
        for (seconds, node) in [(2, 9), (3, 0), (1, 5), (2, 1)] {
            schedule.push(at(seconds), Action::Alarm(NodeId(node)));
        }
        let mut nodes = Vec::new();
        while let Some((_, Action::Alarm(node))) = schedule.pop_due(at(2)) {
            nodes.push(node.index());
        }
        assert_eq!(nodes, [5, 9, 1]);
    }
}
