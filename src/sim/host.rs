//! One simulated host, and the process that may be running on it.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

use super::Observation;
use super::engine::{Action, Call, Delivery};
use crate::event::Event;
use crate::member::NodeName;
use crate::node::{Delegates, Node, Runtime};
use crate::swim::Ticket;
use crate::time::{Clocks, Time};

/// What every wall clock shows when a simulation starts: 2030-01-01, in seconds.
const EPOCH: Duration = Duration::from_secs(1_893_456_000);

/// Names one node of a [`Cluster`](super::Cluster), across its restarts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(pub(super) usize);

impl NodeId {
    /// Its place in the order in which nodes were started, from 0.
    pub fn index(self) -> usize {
        self.0
    }
}

/// What the cluster shares with its nodes.
#[derive(Debug, Default)]
pub(super) struct Board {
    pub(super) now: Time,
    /// Nodes that asked to be polled.
    pub(super) woken: VecDeque<NodeId>,
    /// `Some` while events are being recorded.
    pub(super) observations: Option<Vec<Observation>>,
    /// Events that wait to be logged, since they happen under a node's lock. `Some` while the
    /// [trace](super::trace) is on.
    pub(super) untraced: Option<Vec<Observation>>,
}

pub(super) struct Host {
    pub(super) name: NodeName,
    pub(super) addr: SocketAddr,
    /// Counts its processes, so that nothing meant for one reaches the next.
    pub(super) life: u32,
    pub(super) process: Option<Process>,
    /// A host that is gone does not even refuse connections.
    pub(super) vanished: bool,
    pub(super) rejects_tcp: bool,
    /// Milliseconds that its wall clock is ahead.
    pub(super) skew: Arc<AtomicI64>,
}

pub(super) struct Process {
    pub(super) node: Arc<Node>,
    pub(super) delegates: Arc<Delegates>,
    pub(super) started: Time,
    /// When its timer is set for.
    pub(super) alarm: Time,
    /// While it is paused, what waits for it in the kernel.
    pub(super) backlog: Option<Vec<Delivery>>,
    /// While it is stalled, its timers still run, and what it sends waits here.
    pub(super) unsent: Option<Vec<(Duration, Action)>>,
    /// The streams on which it owes an answer.
    pub(super) callers: BTreeMap<Ticket, Call>,
}

impl Drop for Process {
    fn drop(&mut self) {
        self.node.stop();
    }
}

/// One process's view of the virtual clock.
pub(super) struct VirtualRuntime {
    pub(super) id: NodeId,
    pub(super) board: Arc<Mutex<Board>>,
    pub(super) started: Time,
    pub(super) skew: Arc<AtomicI64>,
}

impl Clocks for VirtualRuntime {
    fn now(&self) -> Time {
        Time::ZERO + (self.board.lock().now - self.started)
    }

    fn wall_clock(&self) -> SystemTime {
        let true_time = SystemTime::UNIX_EPOCH + EPOCH + (self.board.lock().now - Time::ZERO);
        let skew = self.skew.load(Relaxed);
        let offset = Duration::from_millis(skew.unsigned_abs());
        let skewed =
            if skew < 0 { true_time.checked_sub(offset) } else { true_time.checked_add(offset) };
        skewed.unwrap_or(true_time)
    }
}

impl Runtime for VirtualRuntime {
    fn wake(&self) {
        let woken = &mut self.board.lock().woken;
        if woken.back() != Some(&self.id) {
            woken.push_back(self.id);
        }
    }

    fn observe(&self, events: &[Event]) {
        let mut board = self.board.lock();
        let at = board.now - Time::ZERO;
        let Board { observations, untraced, .. } = &mut *board;
        for log in [observations, untraced].into_iter().flatten() {
            log.extend(events.iter().map(|event| Observation {
                at,
                node: self.id,
                event: event.clone(),
            }));
        }
    }
}
