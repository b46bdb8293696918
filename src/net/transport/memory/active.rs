//! The faults that are in force, and what they do to each datagram, write and connect.

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use tokio::time::Instant;

use super::fault::{Effect, FaultId, NetworkFault, Path, Traffic};
use crate::swim::Rng;

/// A datagram that would wait for longer than this for a slow link is lost.
const LONGEST_QUEUE: Duration = Duration::from_secs(1);

/// On a slow link, one write takes the bytes of this much time, so that others get their turn.
const TURN: Duration = Duration::from_millis(5);

/// No delay is longer, which keeps it within the range of an [`Instant`].
const FOREVER: Duration = Duration::from_secs(10 * 365 * 86_400);

#[derive(Debug)]
pub(super) struct ActiveFaults {
    faults: BTreeMap<FaultId, NetworkFault>,
    /// For each limit on bandwidth and each sender: when its link has sent all that it was given.
    busy_until: HashMap<(FaultId, SocketAddr), Instant>,
    /// The tasks that wait for a cut to heal.
    stalled: Vec<Waker>,
    rng: Rng,
}

/// The times of some bytes that have been sent.
#[derive(Clone, Copy, Debug)]
pub(super) struct Journey {
    pub(super) arrives: Instant,
    /// When their stream may write again: just before they have left, so that the link never idles.
    pub(super) next_turn: Instant,
}

impl ActiveFaults {
    pub(super) fn new(seed: u64) -> ActiveFaults {
        ActiveFaults {
            faults: BTreeMap::new(),
            busy_until: HashMap::new(),
            stalled: Vec::new(),
            rng: Rng::seed_from_u64(seed),
        }
    }

    pub(super) fn inject(&mut self, fault: NetworkFault) -> FaultId {
        // Counted for the whole process, so that no id means anything on another network.
        static INJECTED: AtomicU64 = AtomicU64::new(0);
        let id = FaultId(INJECTED.fetch_add(1, Relaxed));
        self.faults.insert(id, fault);
        id
    }

    /// Ends the faults that pass `is_healed`, and returns the tasks to wake.
    pub(super) fn heal(&mut self, is_healed: impl Fn(FaultId) -> bool) -> Vec<Waker> {
        self.faults.retain(|id, _| !is_healed(*id));
        self.busy_until.retain(|(id, _), _| !is_healed(*id));
        std::mem::take(&mut self.stalled)
    }

    /// When each copy of a datagram arrives. A lost one has none.
    pub(super) fn send_datagram(&mut self, path: Path, len: usize) -> Vec<Instant> {
        let mut copies: usize = 1;
        for (_, effect) in effects(&self.faults, path, Traffic::Datagrams) {
            match *effect {
                Effect::Cut => return Vec::new(),
                Effect::Loss(share) if self.rng.random_bool(share) => return Vec::new(),
                Effect::Duplication(share) if self.rng.random_bool(share) => copies += 1,
                _ => {}
            }
        }
        let queues = effects(&self.faults, path, Traffic::Datagrams)
            .filter_map(|(id, _)| self.busy_until.get(&(id, path.from)));
        if queues.max().is_some_and(|free| *free > Instant::now() + LONGEST_QUEUE) {
            return Vec::new();
        }
        (0..copies).map(|_| self.send(path, Traffic::Datagrams, len).arrives).collect()
    }

    /// Puts `len` bytes on their way, behind whatever their sender's link has yet to send.
    pub(super) fn send(&mut self, path: Path, traffic: Traffic, len: usize) -> Journey {
        let now: Instant = Instant::now();
        let (mut leaves, mut delay) = (now, Duration::ZERO);
        for (id, effect) in effects(&self.faults, path, traffic) {
            match effect {
                Effect::Bandwidth(rate) => {
                    let free = self.busy_until.entry((id, path.from)).or_insert(now);
                    *free = now.max(*free) + Duration::from_secs_f64(len as f64 / *rate as f64);
                    leaves = leaves.max(*free);
                }
                Effect::Delay(range) => {
                    delay = delay.saturating_add(self.rng.random_range(range.clone()));
                }
                _ => {}
            }
        }
        let next_turn: Instant = now + (leaves - now).saturating_sub(TURN);
        Journey { arrives: leaves + delay.min(FOREVER), next_turn }
    }

    /// The most bytes that one write to a stream may take.
    pub(super) fn longest_write(&self, path: Path) -> usize {
        let limits =
            effects(&self.faults, path, Traffic::Streams).map(|(_, effect)| match effect {
                Effect::Bandwidth(rate) => (*rate as f64 * TURN.as_secs_f64()).ceil() as usize,
                _ => usize::MAX,
            });
        limits.min().unwrap_or(usize::MAX)
    }

    /// When a connect that starts now has its answer, unless the path is cut.
    pub(super) fn connect(&mut self, path: Path) -> Instant {
        let stalls =
            effects(&self.faults, path, Traffic::Streams).map(|(_, effect)| match effect {
                Effect::SlowConnects(stall) => FOREVER.min(*stall),
                _ => Duration::ZERO,
            });
        let (stall, now) = (stalls.sum::<Duration>(), Instant::now());
        let [there, back] = [path, path.reversed()].map(|it| self.send(it, Traffic::Streams, 0));
        there.arrives + (back.arrives - now) + stall
    }

    /// Ready once streams can move, which needs both directions.
    pub(super) fn poll_open(&mut self, path: Path, cx: &Context<'_>) -> Poll<()> {
        let is_cut = |path: Path| {
            effects(&self.faults, path, Traffic::Streams).any(|(_, it)| matches!(it, Effect::Cut))
        };
        if !is_cut(path) && !is_cut(path.reversed()) {
            return Poll::Ready(());
        }
        if !self.stalled.last().is_some_and(|last| last.will_wake(cx.waker())) {
            self.stalled.push(cx.waker().clone());
        }
        Poll::Pending
    }
}

fn effects(
    faults: &BTreeMap<FaultId, NetworkFault>,
    path: Path,
    traffic: Traffic,
) -> impl Iterator<Item = (FaultId, &Effect)> {
    let hitting = faults.iter().filter(move |(_, fault)| fault.hits(path, traffic));
    hitting.map(|(id, fault)| (*id, &fault.effect))
}
