//! The virtual clock, and the other services that a simulated node gets from its surroundings.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

use super::node_id::NodeId;
use super::observation::Observation;
use crate::event::Event;
use crate::node::Runtime;
use crate::time::{Clocks, Time};

/// What every wall clock shows when a simulation starts: 2030-01-01, in seconds.
const EPOCH: Duration = Duration::from_secs(1_893_456_000);

/// What the simulator shares with every node's [`VirtualRuntime`]. The simulator sets the time, and
/// the nodes fill the queues.
#[derive(Debug, Default)]
pub(super) struct SharedState {
    pub(super) now: Time,
    /// Nodes that asked to be polled.
    pub(super) woken: VecDeque<NodeId>,
    /// `Some` while events are being recorded.
    pub(super) observations: Option<Vec<Observation>>,
    /// Events that wait to be logged, since they happen under a node's lock. `Some` while the
    /// [trace](super::trace) is on.
    pub(super) untraced: Option<Vec<Observation>>,
}

/// One process's view of the virtual clock.
pub(super) struct VirtualRuntime {
    pub(super) id: NodeId,
    pub(super) shared: Arc<Mutex<SharedState>>,
    pub(super) started: Time,
    pub(super) skew: Arc<AtomicI64>,
}

impl Clocks for VirtualRuntime {
    fn now(&self) -> Time {
        Time::ZERO + (self.shared.lock().now - self.started)
    }

    fn wall_clock(&self) -> SystemTime {
        let true_time = SystemTime::UNIX_EPOCH + EPOCH + (self.shared.lock().now - Time::ZERO);
        let skew = self.skew.load(Relaxed);
        let offset = Duration::from_millis(skew.unsigned_abs());
        let skewed =
            if skew < 0 { true_time.checked_sub(offset) } else { true_time.checked_add(offset) };
        skewed.unwrap_or(true_time)
    }
}

impl Runtime for VirtualRuntime {
    fn wake(&self) {
        let woken = &mut self.shared.lock().woken;
        if woken.back() != Some(&self.id) {
            woken.push_back(self.id);
        }
    }

    fn observe(&self, events: &[Event]) {
        let mut shared = self.shared.lock();
        let at = shared.now - Time::ZERO;
        let SharedState { observations, untraced, .. } = &mut *shared;
        for log in [observations, untraced].into_iter().flatten() {
            log.extend(events.iter().map(|event| Observation {
                at,
                node: self.id,
                event: event.clone(),
            }));
        }
    }
}
