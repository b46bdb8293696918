//! Everything that leaves the store: messages, broadcasts, gossip, counters and warnings.

use std::fmt::Display;
use std::sync::Arc;
use std::{mem, slice};

use super::echo::Echo;
use crate::store::data::{Entry, OriginId, Replica};
use crate::store::stats::StoreStats;
use crate::store::wire::{Batch, PeerStatus, StoreMessage};
use crate::time::Time;
use crate::util::Throttle;
use crate::{Context, Error};

/// With this many messages in the gossip queue, further writes are only announced, so that peers
/// pull them. A pull moves a burst much faster, and a queued write's TTL does not count down.
const GOSSIP_BACKLOG: usize = 32;

/// Gives messages to the node, and counts those that it accepts.
///
/// Nothing is retried here. A pull that loses a message times out, and lost gossip is repaired when
/// digests are next compared.
#[derive(Debug)]
pub(crate) struct StoreOutbox {
    pub(super) cx: Context,
    /// What the store says about itself in each message to one peer.
    status: PeerStatus,
    stats: StoreStats,
    echo: Echo,
    /// Logging runs user code, so warnings wait here until the store's lock is released.
    warnings: Vec<String>,
    throttle: Throttle,
}

impl StoreOutbox {
    pub(crate) fn new(cx: Context) -> StoreOutbox {
        StoreOutbox {
            cx,
            status: PeerStatus::UNSTATED,
            stats: StoreStats::default(),
            echo: Echo::default(),
            warnings: Vec::new(),
            throttle: Throttle::default(),
        }
    }

    pub(crate) fn set_status(&mut self, status: PeerStatus) {
        self.status = status;
    }

    /// The bytes of a message for one peer.
    pub(crate) fn encode(&self, message: &StoreMessage<'_>) -> Vec<u8> {
        message.encode(Some(&self.status))
    }

    pub(crate) fn stats(&self) -> &StoreStats {
        &self.stats
    }

    pub(crate) fn stats_mut(&mut self) -> &mut StoreStats {
        &mut self.stats
    }

    /// Sends a small message that may be lost.
    pub(crate) fn send(&mut self, to: &str, message: &StoreMessage<'_>) {
        self.submit(message, self.encode(message), |cx, bytes| cx.send(to, bytes));
    }

    /// Sends a message on a stream, and returns whether the node accepted it.
    pub(crate) fn send_reliable(&mut self, to: &str, message: &StoreMessage<'_>) -> bool {
        self.submit(message, self.encode(message), |cx, bytes| cx.send_reliable(to, bytes))
    }

    /// Like [`send_reliable`](Self::send_reliable), and says how much of the pull is still to come.
    pub(crate) fn send_chunk(&mut self, to: &str, chunk: &StoreMessage<'_>, unsent: usize) {
        self.status.unsent = (unsent > 0).then_some(unsent as u64);
        self.send_reliable(to, chunk);
        self.status.unsent = None;
    }

    /// Sends a write of this node's to every peer. One that is too large, or that finds the queue
    /// full, is announced instead.
    pub(crate) fn publish(&mut self, replica: &Replica, entry: &Arc<Entry>) {
        // With no peer there is nobody to send to. One that joins or returns later pulls the write.
        if self.cx.random_peers(1).is_empty() {
            return;
        }
        let is_sent = entry.data.len() < self.cx.broadcast_queue().max_message_len() && {
            let message = StoreMessage::Write(Batch::new(slice::from_ref(entry), replica.now()));
            self.submit(&message, message.encode(None), |cx, bytes| cx.broadcast(bytes))
        };
        if !is_sent {
            // Gossip spreads the pulls over the nodes, but can miss one. The broadcast cannot.
            let (origin, seq) = (entry.writer.id, entry.seq);
            let message = StoreMessage::Announce { origin, seq };
            self.submit(&message, message.encode(None), |cx, bytes| cx.broadcast(bytes));
            return self.announce(origin, seq);
        }
        self.echo.on_sent(replica.now());
        if !self.cx.broadcast_reaches_all() || self.echo.is_missing(replica.now()) {
            self.gossip(replica, entry);
        }
    }

    /// One of our own broadcasts has come back to us.
    pub(crate) fn on_echo(&mut self) {
        self.echo = Echo::Received;
    }

    /// Gossips a write for the stores that get no broadcasts, in place of any queued write to the
    /// same key. If it is too large, or the queue is too long, announces it instead.
    pub(crate) fn gossip(&mut self, replica: &Replica, entry: &Arc<Entry>) {
        let queue = self.cx.broadcast_queue();
        let fits = entry.data.len() < queue.max_message_len() && queue.len() < GOSSIP_BACKLOG;
        let queued = fits && {
            let batch = Batch::new(slice::from_ref(entry), replica.now());
            self.enqueue(&[b"w", entry.key_bytes()].concat(), &StoreMessage::Write(batch))
        };
        if !queued {
            self.announce(entry.writer.id, entry.seq);
        }
    }

    /// Gossips that we have a write, so that peers who lack it pull from us. This replaces any
    /// queued announcement about the same origin.
    pub(crate) fn announce(&mut self, origin: OriginId, seq: u64) {
        let key = [b"a".as_slice(), &origin.0.to_be_bytes()].concat();
        self.enqueue(&key, &StoreMessage::Announce { origin, seq });
    }

    /// Queues a warning, subject to a rate limit.
    pub(crate) fn warn(&mut self, now: Time, text: impl Display) {
        if self.throttle.admit(now) {
            self.warnings.push(text.to_string());
        }
    }

    /// Queues a warning without the rate limit, for an event that is reported only once.
    pub(crate) fn warn_always(&mut self, text: impl Display) {
        self.warnings.push(text.to_string());
    }

    pub(crate) fn take_warnings(&mut self) -> Vec<String> {
        mem::take(&mut self.warnings)
    }

    /// Puts a message in the gossip queue under `key`, and returns whether it went in.
    fn enqueue(&mut self, key: &[u8], message: &StoreMessage<'_>) -> bool {
        // Without a peer to send it to, the message would stay in the queue until it was stale.
        !self.cx.random_peers(1).is_empty()
            && self.submit(message, message.encode(None), |cx, bytes| {
                cx.broadcast_queue().replace(key, bytes)
            })
    }

    fn submit(
        &mut self,
        message: &StoreMessage<'_>,
        bytes: Vec<u8>,
        send: impl FnOnce(&Context, Vec<u8>) -> Result<(), Error>,
    ) -> bool {
        let len = bytes.len() as u64;
        let accepted = send(&self.cx, bytes).is_ok();
        if accepted {
            self.stats.bytes_sent += len;
            self.stats.infos_sent += message.write_count();
        }
        accepted
    }
}
