//! The client side of a pull, which fetches from one peer the writes that we lack.
//!
//! ```text
//! puller                             server
//!   Compare (digests of buckets)  ->            only with many origins
//!                                 <-  Differ
//!   Pull (our `seen` sets)        ->
//!                                 <-  Chunk
//!   Next                          ->            until a chunk has a SnapshotInfo
//!                                 <-  Chunk
//! ```
//!
//! Writes are applied as their chunks arrive. The peer's `seen` sets come only with the last chunk,
//! because they also cover writes that were superseded, perhaps by a write in a later chunk.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use super::outbox::StoreOutbox;
use super::pause::{RefusalPause, Refused};
use crate::store::data::{Entry, Origin, OriginId, Replica};
use crate::store::wire::{
    MAX_BUCKETS, PeerStatus, PullRequest, SESSION_TIMEOUT, Session, SnapshotInfo, StoreMessage,
    Write,
};
use crate::time::Time;

/// With more origins than this, a pull first groups them into buckets and compares a digest of each
/// bucket. With fewer, sending all their `seen` sets is cheaper.
const FEW_ORIGINS: usize = 32;

/// A pull that has been silent this long no longer holds up a pull from another peer.
const STALLED_AFTER: Duration = Duration::from_secs(2);

/// A chunk may take this long on a slow link, so a silent pull is not restarted any sooner.
const MAX_CHUNK_WAIT: Duration = Duration::from_secs(10);

/// The node cannot say whose bytes are arriving, so they keep a pull open for at most this long.
const LONGEST_ARRIVAL: Duration = Duration::from_secs(300);

/// The shortest time between pulls from a writer whose entries came over too many hops.
const DIRECT_PULL_INTERVAL: Duration = Duration::from_secs(60);

/// The most pulls that are queued. Many peers can ask for one at once, as when they all leave.
const MAX_WANTED: usize = 64;

/// The most origins whose new writes are announced after one pull.
const MAX_ANNOUNCED: usize = 4;

/// Decides whom to pull from and when, and follows each pull to its end.
///
/// Invariant: at most one pull is open with each peer, and a pull starts only when all open ones
/// have stalled, so that a large backlog is not fetched from several peers at once.
#[derive(Debug, Default)]
pub(crate) struct Pulls {
    open: BTreeMap<Arc<str>, OpenPull>,
    /// The pulls that have yet to start, in order.
    wanted: VecDeque<WantedPull>,
    pause: RefusalPause,
    next_direct_pull: Time,
    /// Whether requests ask the peer to list its live writes.
    audit: bool,
    /// The peers whose live writes differed from ours in the latest pull from them. Pulls from
    /// these stay audits even after another peer has agreed with us, because a peer that is
    /// flushing takes a request without `audit` as confirmation that we have applied its removals.
    peers_to_audit: BTreeSet<Box<str>>,
}

#[derive(Debug)]
struct WantedPull {
    peer: Arc<str>,
    /// The write that the peer announced, if that is the only reason to pull.
    write: Option<(OriginId, u64)>,
    /// Whether to ask about the peer's own writes even if we seem to have them all.
    direct: bool,
}

/// A pull that has started and not finished.
#[derive(Debug)]
pub(crate) struct OpenPull {
    peer: Arc<str>,
    session: Session,
    /// How many buckets were compared, or zero if that step was skipped.
    buckets: usize,
    /// The index of the chunk that comes next.
    next_index: u32,
    last_message: Time,
    /// The same, or the latest time at which its next message may have been arriving.
    last_heard: Time,
    /// The status in the peer's first reply. A later one could claim more than its snapshot holds.
    status: Option<PeerStatus>,
    refused: Option<Refused>,
    new_writes: BTreeMap<OriginId, u64>,
}

/// A pull that the peer has answered to the end.
#[derive(Debug)]
pub(crate) struct FinishedPull {
    pub(crate) peer: Arc<str>,
    pub(crate) status: PeerStatus,
    /// Whether we now have everything that the peer had. False if a write was over our limits.
    pub(crate) complete: bool,
    /// `None` if comparing buckets showed that there was nothing to fetch.
    pub(crate) snapshot: Option<SnapshotInfo>,
    /// The number of the last new write from each of up to [`MAX_ANNOUNCED`] origins.
    pub(crate) new_writes: BTreeMap<OriginId, u64>,
}

impl Pulls {
    /// Queues a pull from a peer whose digest differs from ours.
    pub(crate) fn want_all(&mut self, peer: &str) {
        self.want(peer, None);
    }

    /// Queues a pull for one write. It is skipped if the write arrives in some other way first.
    pub(crate) fn want_write(&mut self, replica: &Replica, peer: &str, origin: OriginId, seq: u64) {
        if !replica.has_seen(origin, seq) {
            self.pause.on_new_writes();
            self.want(peer, Some((origin, seq)));
        }
    }

    fn want(&mut self, peer: &str, write: Option<(OriginId, u64)>) {
        if let Some(wanted) = self.wanted.iter_mut().find(|wanted| &*wanted.peer == peer) {
            // The pull has a second reason, so it must run even if the first write arrives.
            wanted.write.take_if(|first| Some(*first) != write);
            return;
        }
        if self.wanted.len() == MAX_WANTED {
            self.wanted.pop_back();
        }
        self.wanted.push_back(WantedPull { peer: peer.into(), write, direct: false });
    }

    /// If `entry` came over too many hops, puts a pull from its writer at the front of the queue.
    pub(crate) fn shorten_path(
        &mut self,
        replica: &Replica,
        outbox: &mut StoreOutbox,
        entry: &Entry,
    ) {
        if entry.hops <= replica.config().max_hops || replica.now() < self.next_direct_pull {
            return;
        }
        self.next_direct_pull = replica.now() + DIRECT_PULL_INTERVAL;
        let writer = &*entry.writer.name;
        if writer != outbox.cx.local_name() && outbox.cx.member(writer).is_some() {
            outbox.stats_mut().direct_pulls += 1;
            self.wanted.truncate(MAX_WANTED - 1);
            self.wanted.push_front(WantedPull { peer: writer.into(), write: None, direct: true });
        }
    }

    /// Records whether our live writes differ from those of `peer`. If so, later pulls are audits.
    pub(crate) fn set_audit(&mut self, peer: &str, audit: bool) {
        self.audit = audit;
        if audit {
            self.peers_to_audit.insert(peer.into());
        } else {
            self.peers_to_audit.remove(peer);
        }
    }

    pub(crate) fn on_departure(&mut self, peer: &str) {
        self.abandon(peer);
        self.peers_to_audit.remove(peer);
    }

    /// Whether a pull that is queued now would start at once.
    pub(crate) fn is_idle(&self, replica: &Replica) -> bool {
        self.wanted.is_empty() && self.may_start(replica)
    }

    /// Whether pulls are paused because writes were over our limits.
    pub(crate) fn is_paused(&self, replica: &Replica) -> bool {
        self.pause.is_active(replica)
    }

    fn may_start(&self, replica: &Replica) -> bool {
        let is_active = |pull: &OpenPull| pull.heard_within(STALLED_AFTER, replica.now());
        !self.is_paused(replica) && !self.open.values().any(is_active)
    }

    /// Drops the queued and open pulls from `peer`. Returns whether one was open.
    pub(crate) fn abandon(&mut self, peer: &str) -> bool {
        self.wanted.retain(|wanted| &*wanted.peer != peer);
        self.open.remove(peer).is_some()
    }

    /// Starts the open pulls again, since their answers may have gone astray.
    pub(crate) fn restart(&mut self) {
        std::mem::take(&mut self.open).into_keys().for_each(|peer| self.want_all(&peer));
    }

    #[cfg(any(test, feature = "fuzzing"))]
    pub(crate) fn session_with(&self, peer: &str) -> Option<Session> {
        self.open.get(peer).map(|pull| pull.session)
    }

    /// A long message is arriving slowly. It is probably a chunk, so no pull has stalled.
    pub(crate) fn on_receiving(&mut self, now: Time) {
        for pull in self.open.values_mut().filter(|pull| now < pull.last_message + LONGEST_ARRIVAL)
        {
            pull.last_heard = now;
        }
    }

    /// Drops the pulls that have timed out, and returns their peers.
    pub(crate) fn expire(&mut self, now: Time) -> Vec<Arc<str>> {
        let mut timed_out = Vec::new();
        self.open.retain(|peer, pull| {
            let alive = pull.heard_within(SESSION_TIMEOUT, now);
            if !alive {
                timed_out.push(peer.clone());
            }
            alive
        });
        timed_out
    }

    /// Starts the first queued pull that is still needed, unless another is making progress.
    pub(crate) fn start_next(&mut self, replica: &Replica, outbox: &mut StoreOutbox) {
        let now = replica.now();
        if !self.may_start(replica) {
            return;
        }
        while let Some(WantedPull { peer, write, direct }) = self.wanted.pop_front() {
            let arrived = write.is_some_and(|(origin, seq)| replica.has_seen(origin, seq));
            let open = self.open.get(&peer);
            if arrived || open.is_some_and(|pull| pull.heard_within(MAX_CHUNK_WAIT, now)) {
                continue;
            }
            let pull = OpenPull::new(peer, outbox.cx.random() as Session, replica);
            if outbox.send_reliable(&pull.peer, &self.first_message(replica, &pull, direct)) {
                return self.keep_open(now, pull);
            }
        }
    }

    /// Handles the answer to our `Compare`, by asking about the origins in the buckets that differ.
    /// If none does, the pull is finished.
    pub(crate) fn on_differ(
        &mut self,
        replica: &Replica,
        outbox: &mut StoreOutbox,
        peer: &str,
        session: Session,
        differing: &[u8],
        status: PeerStatus,
    ) -> Option<FinishedPull> {
        let mut pull = self.take(peer, session, 0).filter(|pull| pull.buckets > 0)?;
        pull.status.get_or_insert(status);
        if differing.is_empty() {
            return Some(pull.finish(None));
        }
        let differs = |origin: &Origin| differing.contains(&(origin.bucket(pull.buckets) as u8));
        outbox.send_reliable(peer, &self.request(replica, &pull, differs));
        self.keep_open(replica.now(), pull);
        None
    }

    /// Takes out the pull that is waiting for this chunk, if there is one. The caller applies the
    /// chunk's writes, records what became of them, and passes the pull to [`Self::end_chunk`].
    pub(crate) fn begin_chunk(
        &mut self,
        outbox: &mut StoreOutbox,
        peer: &str,
        session: Session,
        index: u32,
        is_last: bool,
        status: PeerStatus,
    ) -> Option<OpenPull> {
        let mut pull = self.take(peer, session, index)?;
        pull.status.get_or_insert(status);
        pull.next_index = index.saturating_add(1);
        if !is_last {
            // Asking now lets the peer prepare the next chunk while this one is applied.
            outbox.send_reliable(peer, &StoreMessage::Next { session, index: pull.next_index });
        }
        Some(pull)
    }

    /// Finishes the pull if its chunk had an `end`, and otherwise waits for the next chunk.
    pub(crate) fn end_chunk(
        &mut self,
        now: Time,
        pull: OpenPull,
        end: Option<SnapshotInfo>,
    ) -> Option<FinishedPull> {
        if end.is_none() {
            self.keep_open(now, pull);
            return None;
        }
        if let Some(refused) = pull.refused {
            self.pause.on_refused(now, refused);
            self.want_all(&pull.peer);
        }
        Some(pull.finish(end))
    }

    fn first_message(
        &self,
        replica: &Replica,
        pull: &OpenPull,
        direct: bool,
    ) -> StoreMessage<'static> {
        if pull.buckets == 0 {
            return self.request(replica, pull, |_| true);
        }
        let mut buckets = replica.bucket_digests(pull.buckets);
        if direct {
            // A wrong digest makes the peer report on the origins in that bucket.
            for origin in replica.origins().filter(|origin| origin.is_named(&pull.peer)) {
                buckets[origin.bucket(pull.buckets)] = pull.session;
            }
        }
        StoreMessage::Compare { session: pull.session, buckets }
    }

    /// A request that lists what we have seen of the origins that `which` accepts.
    fn request(
        &self,
        replica: &Replica,
        pull: &OpenPull,
        which: impl Fn(&Origin) -> bool,
    ) -> StoreMessage<'static> {
        let origins = replica.origins().filter(|origin| which(origin));
        StoreMessage::Pull(PullRequest {
            session: pull.session,
            compared: pull.buckets > 0,
            audit: self.audit || self.peers_to_audit.contains(&*pull.peer),
            seen: origins.map(|origin| (origin.writer.id, origin.seen.clone())).collect(),
        })
    }

    fn keep_open(&mut self, now: Time, pull: OpenPull) {
        self.open
            .insert(pull.peer.clone(), OpenPull { last_message: now, last_heard: now, ..pull });
    }

    /// Takes out the pull with `peer`, if it has this session and is waiting for this chunk.
    fn take(&mut self, peer: &str, session: Session, index: u32) -> Option<OpenPull> {
        self.open.get(peer).filter(|pull| (pull.session, pull.next_index) == (session, index))?;
        self.open.remove(peer)
    }
}

impl OpenPull {
    fn new(peer: Arc<str>, session: Session, replica: &Replica) -> OpenPull {
        let origins = replica.origins().len();
        OpenPull {
            peer,
            session,
            buckets: if origins > FEW_ORIGINS { (origins / 4).min(MAX_BUCKETS) } else { 0 },
            next_index: 0,
            last_message: replica.now(),
            last_heard: replica.now(),
            status: None,
            refused: None,
            new_writes: BTreeMap::new(),
        }
    }

    /// Records that the pull brought a write that is new here.
    pub(crate) fn record_new(&mut self, entry: &Entry) {
        if self.new_writes.len() < MAX_ANNOUNCED || self.new_writes.contains_key(&entry.writer.id) {
            self.new_writes.insert(entry.writer.id, entry.seq);
        }
    }

    /// Records that the pull brought a write that is over our limits.
    pub(crate) fn record_refusal(&mut self, replica: &Replica, write: &Write<'_>) {
        let refused =
            self.refused.get_or_insert(Refused { bytes: 0, live_size: replica.live_size() });
        refused.bytes += Entry::size_of(write.key.as_bytes(), write.value.unwrap_or_default());
    }

    fn heard_within(&self, span: Duration, now: Time) -> bool {
        self.last_heard + span > now
    }

    fn finish(self, snapshot: Option<SnapshotInfo>) -> FinishedPull {
        let OpenPull { peer, status, refused, new_writes, .. } = self;
        let status = status.expect("a pull ends with a reply");
        FinishedPull { peer, status, complete: refused.is_none(), snapshot, new_writes }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::testing::{ORIGIN, empty_replica, replica_with, two_nodes};

    #[test]
    fn a_refused_write_makes_the_pull_incomplete_and_delays_the_next() {
        let (_cluster, cx, peer) = two_nodes();
        let (mut replica, mut outbox) = (empty_replica(), StoreOutbox::new(cx.clone()));
        let mut pulls = Pulls::default();
        pulls.want_all(&peer);
        pulls.start_next(&replica, &mut outbox);
        let session = pulls.session_with(&peer).unwrap();

        assert!(
            pulls.begin_chunk(&mut outbox, &peer, session, 1, true, PeerStatus::UNSTATED).is_none(),
            "wrong index"
        );
        let mut pull =
            pulls.begin_chunk(&mut outbox, &peer, session, 0, true, PeerStatus::UNSTATED).unwrap();
        let value = Some(&b"value"[..]);
        let write =
            Write { seq: 0, stamp: 0, key: "key", value, ttl: None, ephemeral: false, hops: 0 };
        pull.record_refusal(&replica, &write);
        let end = SnapshotInfo { clock: 0, origins: Vec::new() };
        let finished = pulls.end_chunk(replica.now(), pull, Some(end)).unwrap();
        assert_eq!((&*finished.peer, finished.complete), (&*peer, false));

        pulls.start_next(&replica, &mut outbox);
        assert_eq!(pulls.session_with(&peer), None);
        replica.advance(replica.now() + Duration::from_secs(2));
        pulls.start_next(&replica, &mut outbox);
        assert!(pulls.session_with(&peer).is_some());
    }

    #[test]
    fn a_pull_for_one_write_is_skipped_once_that_write_has_arrived() {
        let (_cluster, cx, peer) = two_nodes();
        let mut pulls = Pulls::default();
        pulls.want_write(&empty_replica(), &peer, ORIGIN, 0);
        assert!(!pulls.is_idle(&empty_replica()));
        pulls.start_next(&replica_with(&["key"], b""), &mut StoreOutbox::new(cx.clone()));
        assert!(pulls.is_idle(&empty_replica()));
    }

    #[test]
    fn a_silent_peer_is_reported_at_the_timeout() {
        let (_cluster, cx, peer) = two_nodes();
        let (replica, mut pulls) = (empty_replica(), Pulls::default());
        pulls.want_all(&peer);
        pulls.start_next(&replica, &mut StoreOutbox::new(cx.clone()));
        assert!(pulls.expire(replica.now() + SESSION_TIMEOUT / 2).is_empty());
        assert_eq!(pulls.expire(replica.now() + SESSION_TIMEOUT), [Arc::from(peer)]);
        assert!(pulls.is_idle(&empty_replica()));
    }
}
