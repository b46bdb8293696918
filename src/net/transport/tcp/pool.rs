//! Hands each outgoing packet to its peer's [`Courier`], and bounds how many of those there are.

use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use std::{io, mem};

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::mpsc::{self, error::TrySendError};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{Instant, timeout};

use super::config::SPARE_CONNECTIONS;
use super::courier::Courier;
use super::endpoint::Endpoint;
use crate::net::TransportFault;

/// How many packets may wait for one peer.
const QUEUE_LEN: usize = 256;

/// For how long after a packet its connection counts as in use.
const IN_USE: Duration = Duration::from_secs(5);

/// How many couriers that have made way for others may still be sending their last packets.
const MAX_RETIRING: usize = 256;

/// How long the last packets have after the transport is dropped.
const LAST_PACKETS: Duration = Duration::from_millis(250);

pub(super) struct Pool {
    endpoint: Arc<Endpoint>,
    runtime: Handle,
    state: Mutex<Couriers>,
}

#[derive(Default)]
struct Couriers {
    by_peer: HashMap<SocketAddr, Slot>,
    /// Oldest first.
    retiring: VecDeque<AbortHandle>,
    tasks: JoinSet<()>,
}

/// Dropping it lets the courier send what is queued, and then end.
struct Slot {
    queue: mpsc::Sender<Vec<u8>>,
    heard: Arc<AtomicBool>,
    task: AbortHandle,
    last_used: Instant,
}

impl Pool {
    pub(super) fn new(endpoint: Arc<Endpoint>) -> Pool {
        Pool { endpoint, runtime: Handle::current(), state: Mutex::default() }
    }

    /// Queues a frame, and never waits.
    pub(super) fn send(&self, frame: Vec<u8>, to: SocketAddr) -> io::Result<()> {
        let (mut state, now) = (self.state.lock(), Instant::now());
        let queued = match state.by_peer.get_mut(&to) {
            Some(slot) => {
                slot.last_used = now;
                slot.queue.try_send(frame)
            }
            None => Err(TrySendError::Closed(frame)),
        };
        match queued {
            Ok(()) => {}
            Err(TrySendError::Closed(frame)) => {
                state.forget_ended();
                let ((queue, frames), heard) = (mpsc::channel(QUEUE_LEN), Arc::default());
                queue.try_send(frame).expect("a new queue has room");
                let courier = Courier::new(self.endpoint.clone(), to, frames, Arc::clone(&heard));
                let task: AbortHandle = state.tasks.spawn_on(courier.run(), &self.runtime);
                state.by_peer.insert(to, Slot { queue, heard, task, last_used: now });
            }
            // Not `WouldBlock`, which would slow the node's broadcasts to every other peer.
            Err(TrySendError::Full(_)) => {
                return Err(io::Error::other(format!("{QUEUE_LEN} packets are waiting for it")));
            }
        }
        let lost_packets: bool = state.trim(self.endpoint.config.max_connections, now);
        drop(state);
        if lost_packets {
            let text = "gave up a connection, since too many peers were dialled at once; \
                        raise max_connections";
            self.endpoint.node.report(TransportFault::Limit, text);
        }
        Ok(())
    }

    /// A packet has come from `peer`.
    pub(super) fn on_heard(&self, peer: SocketAddr) {
        if let Some(slot) = self.state.lock().by_peer.get(&peer) {
            slot.heard.store(true, Relaxed);
        }
    }
}

impl Couriers {
    fn forget_ended(&mut self) {
        while self.tasks.try_join_next().is_some() {}
        self.by_peer.retain(|_, slot| !slot.queue.is_closed());
    }

    /// Retires those beyond `capacity` that can be spared. Returns whether one had to be stopped
    /// before it was done.
    fn trim(&mut self, capacity: usize, now: Instant) -> bool {
        while self.by_peer.len() > capacity
            && let Some((&to, oldest)) = self.by_peer.iter().min_by_key(|(_, slot)| slot.last_used)
            && (now - oldest.last_used >= IN_USE
                || self.by_peer.len() > capacity + SPARE_CONNECTIONS)
        {
            self.retiring.retain(|task| !task.is_finished());
            self.retiring.extend(self.by_peer.remove(&to).map(|slot| slot.task));
        }
        let excess: usize = self.retiring.len().saturating_sub(MAX_RETIRING);
        self.retiring.drain(..excess).for_each(|task| task.abort());
        excess > 0
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        let mut tasks: JoinSet<()> = mem::take(&mut self.state.get_mut().tasks);
        self.runtime.spawn(async move {
            let finish = async { while tasks.join_next().await.is_some() {} };
            let _a_peer_is_slow = timeout(LAST_PACKETS, finish).await;
        });
    }
}
