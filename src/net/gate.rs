//! Bounds the inbound connections and the bytes that they hold.
//!
//! At a bound, the gate closes a connection that is still sending its request: the oldest for the
//! count, the largest for the bytes. Turning the newcomer away instead would let idle connections
//! shut real peers out.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

/// Bytes that all inbound connections may hold, as received and as decoded.
const MAX_BYTES: usize = 96 << 20;

/// No connection is closed for a newcomer before it has had this long to send its request.
const GRACE: Duration = Duration::from_millis(250);

#[derive(Debug)]
pub(super) struct Gate {
    state: Mutex<State>,
    vacated: Notify,
    max_connections: usize,
}

#[derive(Debug, Default)]
struct State {
    /// Oldest first.
    connections: BTreeMap<u64, Connection>,
    next_id: u64,
    bytes: usize,
}

#[derive(Debug)]
struct Connection {
    opened: Instant,
    bytes: usize,
    /// Present while it may be evicted.
    evict: Option<Arc<Notify>>,
}

impl State {
    fn evictable(&self) -> impl Iterator<Item = (u64, &Connection)> {
        self.connections
            .iter()
            .filter(|(_, connection)| connection.evict.is_some())
            .map(|(id, c)| (*id, c))
    }

    fn remove(&mut self, id: u64) -> Option<Connection> {
        let connection = self.connections.remove(&id)?;
        self.bytes -= connection.bytes;
        Some(connection)
    }

    fn evict(&mut self, id: u64) {
        if let Some(evict) = self.remove(id).and_then(|connection| connection.evict) {
            evict.notify_one();
        }
    }

    /// Evicts the oldest connection, or says when one may next be evicted.
    fn evict_oldest(&mut self, now: Instant) -> Result<(), Instant> {
        let oldest = self.evictable().next().map(|(id, oldest)| (id, oldest.opened + GRACE));
        let (id, grace_ends) = oldest.ok_or(now + GRACE)?;
        if now < grace_ends {
            return Err(grace_ends);
        }
        self.evict(id);
        Ok(())
    }
}

impl Gate {
    pub(super) fn new(max_connections: usize) -> Arc<Gate> {
        Arc::new(Gate { state: Mutex::default(), vacated: Notify::new(), max_connections })
    }

    /// Waits until there is room for one more connection, or room can be made.
    pub(super) async fn enter(self: &Arc<Gate>) -> Pass {
        loop {
            match self.try_enter() {
                Ok(pass) => return pass,
                Err(retry) => drop(timeout_at(retry, self.vacated.notified()).await),
            }
        }
    }

    /// Closes a connection as if the gate were full, for when the process runs out of descriptors
    /// before it is.
    pub(super) fn make_room(&self) {
        // If none has had its grace yet, the next failed accept asks again.
        let _ = self.state.lock().evict_oldest(Instant::now());
    }

    fn try_enter(self: &Arc<Gate>) -> Result<Pass, Instant> {
        let (mut state, now) = (self.state.lock(), Instant::now());
        if state.connections.len() >= self.max_connections {
            state.evict_oldest(now)?;
        }
        let (id, evict) = (state.next_id, Arc::new(Notify::new()));
        state.next_id += 1;
        state
            .connections
            .insert(id, Connection { opened: now, bytes: 0, evict: Some(evict.clone()) });
        Ok(Pass { gate: self.clone(), id, evict })
    }
}

/// One connection's place inside the gate.
#[derive(Debug)]
pub(super) struct Pass {
    gate: Arc<Gate>,
    id: u64,
    evict: Arc<Notify>,
}

impl Pass {
    /// Records that the connection now holds `bytes`, which may evict it or another.
    pub(super) fn hold(&self, bytes: usize) {
        let mut state = self.gate.state.lock();
        let Some(connection) = state.connections.get_mut(&self.id) else { return };
        let before = std::mem::replace(&mut connection.bytes, bytes);
        state.bytes = state.bytes - before + bytes;
        while state.bytes > MAX_BYTES {
            let Some((largest, _)) =
                state.evictable().max_by_key(|(_, connection)| connection.bytes)
            else {
                break;
            };
            state.evict(largest);
        }
    }

    /// Ends the time in which it may be evicted. Returns false if it already was.
    pub(super) fn settle(&self) -> bool {
        let mut state = self.gate.state.lock();
        state.connections.get_mut(&self.id).map(|connection| connection.evict = None).is_some()
    }

    pub(super) async fn evicted(&self) {
        self.evict.notified().await;
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        self.gate.state.lock().remove(self.id);
        self.gate.vacated.notify_one();
    }
}
