//! Finds out whether a peer's replica differs from ours, by comparing one digest of each.
//!
//! This is the store's anti-entropy: it catches every write that broadcast and gossip missed.

use super::outbox::StoreOutbox;
use crate::store::data::Replica;
use crate::store::wire::{PeerStatus, StoreMessage};
use crate::time::Time;
use crate::{Context, Member};

/// With zones, one summary in this many goes to a peer in any zone.
const ANY_ZONE_EVERY: u64 = 4;

/// The others go to a peer in this node's zone, if there is one among this many random peers.
const NEAR_SAMPLE_SIZE: usize = 16;

/// Sends our digest to a random peer once in each `sync_interval`.
#[derive(Debug, Default)]
pub(crate) struct Summaries {
    next_due: Time,
    picks: u64,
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
            && let Some(peer) = self.pick_peer(&outbox.cx)
        {
            self.next_due = replica.now() + replica.config().sync_interval;
            outbox.send(peer.name(), &message(replica, false));
        }
    }

    /// Mostly a peer in this node's zone, since a summary that differs leads to a pull.
    fn pick_peer(&mut self, cx: &Context) -> Option<Member> {
        self.picks += 1;
        let local: Member = cx.local_member().ok()?;
        let may_cross: bool = local.zone().is_none() || self.picks.is_multiple_of(ANY_ZONE_EVERY);
        let peers: Vec<Member> = cx.random_peers(if may_cross { 1 } else { NEAR_SAMPLE_SIZE });
        peers.into_iter().min_by_key(|peer| peer.zone() != local.zone())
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
