//! Finds out whether a peer's replica differs from ours, by comparing one digest of each.
//!
//! This is the store's anti-entropy: it catches every write that broadcast and gossip missed.

use super::outbox::StoreOutbox;
use crate::store::data::Replica;
use crate::store::wire::{PeerStatus, StoreMessage};
use crate::time::Time;

/// Sends our digest to a random peer once in each `sync_interval`.
#[derive(Debug, Default)]
pub(crate) struct Summaries {
    next_due: Time,
}

/// How a peer's digest compares with ours.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Comparison {
    /// Both replicas have accounted for the same writes, and agree on which are live.
    Matched,
    /// At least one of them lacks something. A digest cannot tell which.
    Differs,
}

impl Summaries {
    pub(crate) fn on_tick(&mut self, replica: &Replica, outbox: &mut StoreOutbox) {
        if replica.now() >= self.next_due
            && let Some(peer) = outbox.cx.random_peers(1).pop()
        {
            self.next_due = replica.now() + replica.config().sync_interval;
            outbox.send(peer.name(), &message(replica, false));
        }
    }

    /// Brings the next summary forward, when there is reason to think that we lack something.
    pub(crate) fn send_at_next_tick(&mut self, now: Time) {
        self.next_due = now;
    }
}

/// Our summary. `is_answer` tells the receiver not to send its own in return.
pub(crate) fn message(replica: &Replica, is_answer: bool) -> StoreMessage<'static> {
    StoreMessage::Summary { digest: replica.digest(), is_answer }
}

/// A summary with an inverted digest, so that even an identical replica pulls from us and answers.
pub(crate) fn prompt(replica: &Replica) -> StoreMessage<'static> {
    StoreMessage::Summary { digest: !replica.digest(), is_answer: false }
}

/// Compares a peer's digest with ours. Unless its summary was itself an answer, replies with ours
/// if they differ, so that it pulls too, or if it has not synced, since a match lets it sync.
pub(crate) fn compare(
    replica: &Replica,
    outbox: &mut StoreOutbox,
    peer: &str,
    digest: u64,
    is_answer: bool,
    status: &PeerStatus,
) -> Comparison {
    let matched = digest == replica.digest();
    if !is_answer && (!matched || !status.is_synced()) {
        outbox.send(peer, &message(replica, true));
    }
    if matched { Comparison::Matched } else { Comparison::Differs }
}
