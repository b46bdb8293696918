//! The server side of a pull, which sends a peer the writes that it lacks, in bounded chunks.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use super::outbox::StoreOutbox;
use super::pace::{ChunkPace, LARGEST_CHUNK, TransferTime};
use crate::store::data::{Entry, Origin, OriginId, Replica};
use crate::store::stats::StoreStats;
use crate::store::wire::{
    Batch, Coverage, PullRequest, SESSION_TIMEOUT, Session, SnapshotInfo, StoreMessage,
};
use crate::time::Time;
use crate::util::Ranges;

/// The most pulls that are remembered between messages. Each holds a pointer to every entry that it
/// has yet to send.
const MAX_SERVED_PULLS: usize = 32;

/// The pulls that peers have open with us, at most one for each peer.
///
/// Invariant: all the chunks of a pull come from one snapshot of the replica. So the `seen` sets in
/// the last chunk cover no write that the chunks left out, however the replica changes meanwhile.
#[derive(Debug, Default)]
pub(crate) struct PullServer(BTreeMap<Box<str>, ServedPull>);

#[derive(Debug)]
struct ServedPull {
    session: Session,
    expires: Time,
    state: ServeState,
}

#[derive(Debug)]
enum ServeState {
    /// Buckets were compared, and the peer's request comes next. This holds our `seen` sets for the
    /// origins in matching buckets, which the peer has too and so leaves out of its request.
    Compared(BTreeMap<OriginId, Ranges>),
    /// Some chunks were sent, and the peer asks for the others one at a time.
    Sending(UnsentSnapshot),
}

/// What remains to be sent of a snapshot.
#[derive(Debug)]
struct UnsentSnapshot {
    next_index: u32,
    entries: VecDeque<Arc<Entry>>,
    /// The size of those entries.
    size: usize,
    pace: ChunkPace,
    info: SnapshotInfo,
}

/// A peer's request, together with the comparison that came before it.
#[derive(Debug)]
pub(crate) struct ResolvedRequest {
    session: Session,
    audit: bool,
    /// Our own `seen` sets of the origins in matching buckets.
    shared: BTreeMap<OriginId, Ranges>,
    /// The peer's `seen` sets of the others.
    listed: BTreeMap<OriginId, Ranges>,
}

impl ResolvedRequest {
    fn seen(&self, origin: OriginId) -> Option<&Ranges> {
        self.listed.get(&origin).or(self.shared.get(&origin))
    }

    /// Whether the peer has accounted for these writes. Always false if it asks for an audit,
    /// because it may still hold writes that we know to be dead.
    pub(crate) fn has_seen(&self, origin: OriginId, writes: &Ranges) -> bool {
        !self.audit && self.seen(origin).unwrap_or(&Ranges::default()).includes(writes)
    }
}

/// One chunk of a pull, ready to send.
#[derive(Debug)]
pub(crate) struct OutgoingChunk {
    session: Session,
    index: u32,
    /// The entries of each origin are adjacent.
    entries: Vec<Arc<Entry>>,
    end: Option<SnapshotInfo>,
    /// The size of the entries in later chunks.
    unsent: usize,
    pub(crate) time: TransferTime,
}

impl PullServer {
    /// Compares a peer's bucket digests with ours, and tells it which differ. Returns whether
    /// all match.
    pub(crate) fn on_compare(
        &mut self,
        replica: &Replica,
        outbox: &mut StoreOutbox,
        peer: &str,
        session: Session,
        theirs: &[u32],
    ) -> bool {
        let count = theirs.len();
        let ours = replica.bucket_digests(count);
        let differs = |bucket: usize| ours[bucket] != theirs[bucket];
        let buckets: Vec<u8> =
            (0..count).filter(|bucket| differs(*bucket)).map(|bucket| bucket as u8).collect();
        let matched: bool = buckets.is_empty();
        if !matched {
            let matching = replica.origins().filter(|origin| !differs(origin.bucket(count)));
            let shared = matching.map(|origin| (origin.writer.id, origin.seen.clone())).collect();
            let state = ServeState::Compared(shared);
            self.keep(replica.now(), outbox.stats_mut(), peer, session, state);
        }
        outbox.send_reliable(peer, &StoreMessage::Differ { session, buckets });
        matched
    }

    /// Works out what the peer has accounted for. Returns `None` if its request relies on a
    /// comparison that we no longer remember.
    pub(crate) fn resolve(&mut self, peer: &str, request: PullRequest) -> Option<ResolvedRequest> {
        let PullRequest { session, compared, audit, seen } = request;
        let shared = match (compared, self.take(peer, session)) {
            (false, _) => BTreeMap::new(),
            (true, Some(ServeState::Compared(shared))) => shared,
            (true, _) => return None,
        };
        Some(ResolvedRequest { session, audit, shared, listed: seen.into_iter().collect() })
    }

    /// Takes a snapshot of what the peer lacks, and returns its first chunk.
    pub(crate) fn on_pull(
        &mut self,
        replica: &Replica,
        stats: &mut StoreStats,
        peer: &str,
        request: &ResolvedRequest,
    ) -> OutgoingChunk {
        let nothing = Ranges::default();
        let (mut entries, mut origins) = (VecDeque::new(), Vec::new());
        for origin in replica.origins() {
            let id = &origin.writer.id;
            // Skip an origin in a matching bucket, unless its `seen` set has changed since.
            if request.shared.get(id) != Some(&origin.seen) {
                let theirs = request.seen(*id).unwrap_or(&nothing);
                entries.extend(origin.held_outside(theirs).cloned());
                origins.push(coverage(origin, request.audit, replica.now()));
            }
        }
        let info = SnapshotInfo { clock: replica.clock.latest().0, origins };
        let (size, pace) = (entries.iter().map(|entry| entry.size()).sum(), ChunkPace::default());
        let snapshot = UnsentSnapshot { next_index: 0, entries, size, pace, info };
        self.next_chunk(replica.now(), stats, peer, request.session, snapshot)
    }

    /// Returns the chunk that the peer asks for. Asking for any but the next one ends the pull.
    pub(crate) fn on_next(
        &mut self,
        now: Time,
        stats: &mut StoreStats,
        peer: &str,
        session: Session,
        index: u32,
    ) -> Option<OutgoingChunk> {
        match self.take(peer, session)? {
            ServeState::Sending(snapshot) if snapshot.next_index == index => {
                Some(self.next_chunk(now, stats, peer, session, snapshot))
            }
            ServeState::Sending(_) | ServeState::Compared(_) => None,
        }
    }

    /// Drops the pulls whose peers have gone silent.
    pub(crate) fn expire(&mut self, now: Time) {
        self.0.retain(|_, pull| pull.expires > now);
    }

    /// Splits a chunk off the snapshot, and keeps the rest for the peer's next request.
    fn next_chunk(
        &mut self,
        now: Time,
        stats: &mut StoreStats,
        peer: &str,
        session: Session,
        mut snapshot: UnsentSnapshot,
    ) -> OutgoingChunk {
        let (index, mut entries, mut size) = (snapshot.next_index, Vec::new(), 0);
        // A pull that cannot be remembered must get as far as it can with one chunk.
        let limit =
            if self.has_room_for(peer) { snapshot.pace.next_size(now) } else { LARGEST_CHUNK };
        while size < limit
            && let Some(entry) = snapshot.entries.pop_front()
        {
            size += entry.size();
            entries.push(entry);
        }
        snapshot.size -= size;
        let (unsent, time) = (snapshot.size, snapshot.pace.on_sent(now, size));
        let end = if snapshot.entries.is_empty() {
            Some(snapshot.info)
        } else {
            snapshot.next_index += 1;
            self.keep(now + time.longest, stats, peer, session, ServeState::Sending(snapshot));
            None
        };
        OutgoingChunk { session, index, entries, end, unsent, time }
    }

    fn has_room_for(&self, peer: &str) -> bool {
        self.0.len() < MAX_SERVED_PULLS || self.0.contains_key(peer)
    }

    /// Remembers a pull until its next message, which is expected by `due`. If too many are open,
    /// it is dropped, so that message is ignored and the peer's pull times out.
    fn keep(
        &mut self,
        due: Time,
        stats: &mut StoreStats,
        peer: &str,
        session: Session,
        state: ServeState,
    ) {
        if self.has_room_for(peer) {
            self.0
                .insert(peer.into(), ServedPull { session, expires: due + SESSION_TIMEOUT, state });
        } else {
            stats.failed_pulls += 1;
        }
    }

    fn take(&mut self, peer: &str, session: Session) -> Option<ServeState> {
        self.0.get(peer).filter(|pull| pull.session == session)?;
        self.0.remove(peer).map(|pull| pull.state)
    }
}

impl OutgoingChunk {
    pub(crate) fn is_last(&self) -> bool {
        self.end.is_some()
    }

    pub(crate) fn send(self, replica: &Replica, outbox: &mut StoreOutbox, peer: &str) {
        let OutgoingChunk { session, index, entries, end, unsent, .. } = self;
        let batches = entries
            .chunk_by(|a, b| a.writer.id == b.writer.id)
            .map(|run| Batch::new(run, replica.now()))
            .collect();
        outbox.send_chunk(peer, &StoreMessage::Chunk { session, index, batches, end }, unsent);
    }
}

fn coverage(origin: &Origin, audit: bool, now: Time) -> Coverage {
    Coverage {
        origin: origin.writer.id,
        name: origin.writer.name.to_string(),
        seen: origin.seen.clone(),
        live_digest: origin.live_digest(),
        live: audit.then(|| origin.live().map(|entry| entry.seq).collect()),
        forget_in: origin.forget_at.and_then(|at| at.left(now)).map(|left| left.as_secs()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::testing::{ORIGIN, entry, replica_with};

    const SESSION: Session = 7;

    fn request(seen: &[u64]) -> ResolvedRequest {
        let seen = vec![(ORIGIN, seen.iter().copied().collect())];
        let request = PullRequest { session: SESSION, compared: false, audit: false, seen };
        PullServer::default().resolve("peer", request).unwrap()
    }

    fn keys(chunk: &OutgoingChunk) -> Vec<&str> {
        chunk.entries.iter().map(|entry| entry.key()).collect()
    }

    #[test]
    fn chunks_hold_what_the_peer_lacked_when_it_asked() {
        let mut replica = replica_with(&["a", "b", "c"], &vec![0; LARGEST_CHUNK]);
        let (mut server, mut stats) = (PullServer::default(), StoreStats::default());
        let first = server.on_pull(&replica, &mut stats, "peer", &request(&[1]));
        assert_eq!((keys(&first), &first.end), (vec!["a"], &None));

        let later = entry(&mut replica, "writer", 3, "d", b"");
        replica.apply(later);
        let last = server.on_next(replica.now(), &mut stats, "peer", SESSION, 1).unwrap();
        assert_eq!(keys(&last), ["c"]);
        assert_eq!(last.end.unwrap().origins[0].seen, (0..3).collect());
    }

    #[test]
    fn a_pull_beyond_the_limit_is_counted_and_not_continued() {
        let replica = replica_with(&["a", "b"], &vec![0; LARGEST_CHUNK]);
        let (mut server, mut stats) = (PullServer::default(), StoreStats::default());
        for peer in 0..MAX_SERVED_PULLS {
            server.on_pull(&replica, &mut stats, &peer.to_string(), &request(&[]));
        }
        server.on_pull(&replica, &mut stats, "extra", &request(&[]));
        assert_eq!(stats.failed_pulls(), 1);
        assert!(server.on_next(replica.now(), &mut stats, "extra", SESSION, 1).is_none());
        assert!(server.on_next(replica.now(), &mut stats, "0", SESSION, 1).is_some());
    }
}
