//! Learns from the [`SnapshotInfo`] that ends a pull: which writes the peer has accounted for, and
//! which of them are no longer live.

use std::sync::Arc;
use std::time::Duration;

use crate::store::data::watch::Change;
use crate::store::data::{Entry, Replica, Stamp};
use crate::store::wire::{Coverage, SnapshotInfo};

/// Whether we agree with a peer on which of the writes that it has seen are live.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LiveWrites {
    /// We agree, or the peer listed its live writes and we have removed the others.
    Settled,
    /// We disagree, and can find out where only by asking the peer to list its live writes.
    NeedAudit,
}

/// Merges what `peer` reported at the end of a pull. `complete` says whether every write in the
/// pull was accepted.
pub(crate) fn merge(
    replica: &mut Replica,
    peer: &str,
    snapshot: &SnapshotInfo,
    complete: bool,
) -> LiveWrites {
    replica.clock.observe(Stamp(snapshot.clock));
    // After an incomplete pull, the peer's `seen` sets cover writes that we refused, so adopting
    // them would lose those writes. Live writes are still compared, since an audit can make room.
    if complete {
        adopt_seen(replica, peer, snapshot);
    }
    compare_live(replica, snapshot)
}

/// Adds the peer's `seen` sets to ours.
fn adopt_seen(replica: &mut Replica, peer: &str, snapshot: &SnapshotInfo) {
    let now = replica.now();
    for coverage in &snapshot.origins {
        // If we learned an origin that the peer is about to forget, the peer would learn it back
        // from us, and it would never be forgotten.
        if coverage.forget_in == Some(0) && replica.origin(coverage.origin).is_none() {
            continue;
        }
        let Ok(origin) = replica.origin_or_insert(coverage.origin, &coverage.name) else {
            continue;
        };
        origin.seen.union(&coverage.seen);
        if origin.is_empty() {
            let theirs = coverage.forget_in.map(|seconds| now + Duration::from_secs(seconds));
            origin.forget_at = origin.forget_at.into_iter().chain(theirs).min();
        }
        if origin.is_named(peer) {
            origin.writer.note_direct_pull(coverage.seen.high_water());
        }
    }
}

/// Compares our live writes with the peer's. If the peer listed its own, removes those of ours that
/// it has seen and does not hold: they are dead, even if no tombstone is left to say so.
fn compare_live(replica: &mut Replica, snapshot: &SnapshotInfo) -> LiveWrites {
    let mut result = LiveWrites::Settled;
    for Coverage { origin, seen, live_digest, live, .. } in &snapshot.origins {
        let Some(origin) = replica.origin(*origin) else { continue };
        if origin.live_digest_within(seen) == *live_digest {
            continue;
        }
        let Some(live) = live else {
            result = LiveWrites::NeedAudit;
            continue;
        };
        let is_dead = |entry: &&Arc<Entry>| seen.contains(entry.seq) && !live.contains(entry.seq);
        let dead: Vec<Arc<Entry>> = origin.live().filter(is_dead).cloned().collect();
        for entry in dead {
            replica.replace_with_tombstone(&entry, Change::Removed);
        }
    }
    result
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::testing::{ORIGIN, empty_replica, replica_with};
    use crate::util::Ranges;

    /// From a peer that has seen write 0 and no longer holds it.
    fn snapshot(live: Option<Ranges>) -> SnapshotInfo {
        let (name, seen) = ("writer".into(), [0].into_iter().collect());
        let coverage =
            Coverage { origin: ORIGIN, name, seen, live_digest: 0, live, forget_in: None };
        SnapshotInfo { clock: 0, origins: vec![coverage] }
    }

    #[test]
    fn seen_sets_are_adopted_only_from_a_complete_pull() {
        for complete in [false, true] {
            let mut replica = empty_replica();
            merge(&mut replica, "peer", &snapshot(None), complete);
            assert_eq!(replica.has_seen(ORIGIN, 0), complete);
        }
    }

    #[test]
    fn only_an_audit_removes_writes_and_only_those_that_the_peer_has_seen() {
        let mut replica = replica_with(&["seen", "unseen"], b"value");
        assert_eq!(compare_live(&mut replica, &snapshot(None)), LiveWrites::NeedAudit);
        assert!(replica.get("seen").is_some());

        let audit = snapshot(Some(Ranges::default()));
        assert_eq!(compare_live(&mut replica, &audit), LiveWrites::Settled);
        assert!(replica.get("seen").is_none());
        assert!(replica.get("unseen").is_some());
    }
}
