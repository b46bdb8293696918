//! Bounds the connections that we read from, and the bytes that they hold. One limiter is for
//! peers' requests, and another for the replies to our own.
//!
//! At a bound, the limiter closes a connection that is still sending its request: the oldest for the
//! count, the largest for the bytes. Turning the newcomer away instead would let idle connections
//! shut real peers out.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

/// Bytes that all of one limiter's connections may hold, as received and as decoded.
const MAX_BYTES: usize = 96 << 20;

/// No connection is closed for a newcomer before it has had this long to send its request.
const GRACE: Duration = Duration::from_millis(250);

#[derive(Debug)]
pub(crate) struct InboundLimiter {
    state: Mutex<Connections>,
    vacated: Notify,
    max_connections: usize,
}

#[derive(Debug, Default)]
struct Connections {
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

impl Connections {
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

impl InboundLimiter {
    pub(crate) fn new(max_connections: usize) -> Arc<InboundLimiter> {
        Arc::new(InboundLimiter {
            state: Mutex::default(),
            vacated: Notify::new(),
            max_connections,
        })
    }

    /// Waits until there is room for one more connection, or room can be made.
    pub(crate) async fn admit(self: &Arc<InboundLimiter>) -> InboundPermit {
        loop {
            match self.try_admit() {
                Ok(permit) => return permit,
                Err(retry) => drop(timeout_at(retry, self.vacated.notified()).await),
            }
        }
    }

    /// If the process has run out of descriptors, closes a connection as if the limiter were full.
    pub(crate) fn on_accept_error(&self, error: &io::Error) {
        if is_out_of_descriptors(error) {
            // If none has had its grace yet, the next failed accept asks again.
            let _ = self.state.lock().evict_oldest(Instant::now());
        }
    }

    fn try_admit(self: &Arc<InboundLimiter>) -> Result<InboundPermit, Instant> {
        let (mut state, now) = (self.state.lock(), Instant::now());
        if state.connections.len() >= self.max_connections {
            state.evict_oldest(now)?;
        }
        let (id, evict) = (state.next_id, Arc::new(Notify::new()));
        state.next_id += 1;
        state
            .connections
            .insert(id, Connection { opened: now, bytes: 0, evict: Some(evict.clone()) });
        Ok(InboundPermit { limiter: self.clone(), id, evict })
    }
}

/// One connection's share of the limits. Dropping it frees that share.
#[derive(Debug)]
pub(crate) struct InboundPermit {
    limiter: Arc<InboundLimiter>,
    id: u64,
    evict: Arc<Notify>,
}

impl InboundPermit {
    /// Records that the connection now holds `bytes`, which may evict it or another.
    pub(crate) fn hold(&self, bytes: usize) {
        let mut state = self.limiter.state.lock();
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

    /// Protects the connection from eviction, once its request is complete. Returns false if it already was.
    pub(crate) fn protect(&self) -> bool {
        let mut state = self.limiter.state.lock();
        state.connections.get_mut(&self.id).map(|connection| connection.evict = None).is_some()
    }

    pub(crate) async fn evicted(&self) {
        self.evict.notified().await;
    }
}

impl Drop for InboundPermit {
    fn drop(&mut self) {
        self.limiter.state.lock().remove(self.id);
        self.limiter.vacated.notify_one();
    }
}

/// [`io::ErrorKind`] has no name for it.
fn is_out_of_descriptors(error: &io::Error) -> bool {
    // WSAEMFILE, or else ENFILE and EMFILE, which Linux, macOS and the BSDs number alike.
    let codes: &[i32] = if cfg!(windows) { &[10024] } else { &[23, 24] };
    error.raw_os_error().is_some_and(|code| codes.contains(&code))
}
