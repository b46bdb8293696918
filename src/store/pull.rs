//! Pulling: getting from one peer whatever it has accounted for and we have not.
//!
//! Entries are applied as their chunks arrive. The peer's marks are adopted only with the last,
//! because they also cover writes that were superseded, perhaps by an entry in a later chunk.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use super::Change;
use super::engine::{Engine, Received};
use super::entry::{Entry, Moment, OriginId, Stamp};
use super::message::{Batch, Coverage, End, MAX_BUCKETS, Message, Session};
use super::origin::Origin;
use super::ranges::Ranges;

/// With up to this many origins, sending all their marks is cheaper than comparing buckets first.
const FEW_ORIGINS: usize = 32;

/// A pull that has been silent this long no longer holds up the next.
const STALL: Duration = Duration::from_secs(2);

/// A chunk may take this long on a slow link, so until then the same peer is not asked again.
const SLOW_CHUNK: Duration = Duration::from_secs(10);

/// An exchange that has been silent this long is dropped, by either side.
pub(super) const TIMEOUT: Duration = Duration::from_secs(30);

/// After entries were refused, asking again at once would only move the same bytes again.
const PAUSE_WHEN_FULL: Duration = Duration::from_secs(30);

/// Peers that wait to be pulled from. More would have nothing new.
const MAX_WANTED: usize = 8;

/// How many origins' news is announced after a pull.
const MAX_ANNOUNCED: usize = 4;

#[derive(Debug, Default)]
pub(super) struct Pulls {
    open: BTreeMap<Arc<str>, Pull>,
    wanted: VecDeque<Wanted>,
    not_before: Moment,
    /// Whether the last pull left us disagreeing with the peer on which writes are live.
    pub(super) in_doubt: bool,
}

#[derive(Debug)]
struct Wanted {
    peer: Arc<str>,
    /// The write that it announced, if that is the only reason.
    write: Option<(OriginId, u64)>,
    /// Whether to ask about its own writes even if we seem to have them all.
    direct: bool,
}

#[derive(Debug)]
struct Pull {
    session: Session,
    /// How many buckets were compared.
    buckets: usize,
    next_index: u32,
    last_heard: Moment,
    refused_any: bool,
    /// The latest new write of each origin.
    learned: BTreeMap<OriginId, u64>,
}

impl Pulls {
    pub(super) fn want(&mut self, peer: &str, write: Option<(OriginId, u64)>) {
        if let Some(wanted) = self.wanted.iter_mut().find(|wanted| &*wanted.peer == peer) {
            wanted.write = wanted.write.and(write);
            return;
        }
        if self.wanted.len() == MAX_WANTED {
            self.wanted.pop_back();
        }
        self.wanted.push_back(Wanted { peer: peer.into(), write, direct: false });
    }

    pub(super) fn want_directly(&mut self, peer: &str) {
        self.wanted.truncate(MAX_WANTED - 1);
        self.wanted.push_front(Wanted { peer: peer.into(), write: None, direct: true });
    }

    pub(super) fn is_idle(&self) -> bool {
        self.open.is_empty() && self.wanted.is_empty()
    }

    /// Drops the pulls that have timed out, and returns their number.
    pub(super) fn expire(&mut self, now: Moment) -> u64 {
        let before = self.open.len();
        self.open.retain(|_, pull| pull.last_heard.plus(TIMEOUT) > now);
        (before - self.open.len()) as u64
    }

    #[cfg(feature = "fuzzing")]
    pub(super) fn session_with(&self, peer: &str) -> Option<Session> {
        self.open.get(peer).map(|pull| pull.session)
    }

    /// Takes out the pull that a message belongs to.
    fn take(&mut self, peer: &str, session: Session, index: u32) -> Option<(Arc<str>, Pull)> {
        self.open.get(peer).filter(|pull| (pull.session, pull.next_index) == (session, index))?;
        self.open.remove_entry(peer)
    }
}

/// Which bucket an origin falls in. Ids are random, so they need no hashing.
pub(super) fn bucket_of(origin: &Origin, buckets: usize) -> usize {
    (origin.writer.id.0 % buckets as u64) as usize
}

impl Engine<'_> {
    pub(super) fn bucket_digests(&self, count: usize) -> Vec<u32> {
        let mut digests = vec![0; count];
        for origin in self.replica.origins.values() {
            digests[bucket_of(origin, count)] ^= origin.digest() as u32;
        }
        digests
    }

    /// Pulls go one at a time, so that a node that lacks much does not fetch it twice.
    pub(super) fn start_wanted_pull(&mut self) {
        let (now, pulls) = (self.replica.now, &self.sync.pulls);
        if now < pulls.not_before
            || pulls.open.values().any(|pull| pull.last_heard.plus(STALL) > now)
        {
            return;
        }
        while let Some(wanted) = self.sync.pulls.wanted.pop_front() {
            let have_it =
                wanted.write.is_some_and(|(origin, seq)| self.replica.has_seen(origin, seq));
            let open = self.sync.pulls.open.get(&wanted.peer);
            let still_coming = open.is_some_and(|pull| pull.last_heard.plus(SLOW_CHUNK) > now);
            if !have_it && !still_coming && self.start_pull(wanted) {
                return;
            }
        }
    }

    fn start_pull(&mut self, Wanted { peer, direct, .. }: Wanted) -> bool {
        let (session, origins) = (self.cx.random() as Session, self.replica.origins.len());
        let count = if origins > FEW_ORIGINS { (origins / 4).min(MAX_BUCKETS) } else { 0 };
        let request = if count == 0 {
            self.request(session, false, |_| true)
        } else {
            let mut buckets = self.bucket_digests(count);
            // Spoiling a bucket's digest makes the peer report on the origins in it.
            for origin in self
                .replica
                .origins
                .values()
                .filter(|origin| direct && *origin.writer.name == *peer)
            {
                buckets[bucket_of(origin, count)] = session;
            }
            Message::Compare { session, buckets }
        };
        let sent = self.send(&peer, &request);
        if sent {
            let last_heard = self.replica.now;
            let pull = Pull {
                session,
                buckets: count,
                next_index: 0,
                last_heard,
                refused_any: false,
                learned: BTreeMap::new(),
            };
            self.sync.pulls.open.insert(peer, pull);
        }
        sent
    }

    fn request(
        &self,
        session: Session,
        compared: bool,
        which: impl Fn(&Origin) -> bool,
    ) -> Message<'static> {
        let origins = self.replica.origins.values().filter(|origin| which(origin));
        let seen = origins.map(|origin| (origin.writer.id, origin.seen.clone())).collect();
        Message::Pull { session, compared, audit: self.sync.pulls.in_doubt, seen }
    }

    pub(super) fn differences_known(&mut self, from: &str, session: Session, differing: &[u8]) {
        let Some((peer, pull)) =
            self.sync.pulls.take(from, session, 0).filter(|(_, pull)| pull.buckets > 0)
        else {
            return;
        };
        if differing.is_empty() {
            return self.finish_pull(&pull, false);
        }
        let request = self.request(session, true, |origin| {
            differing.contains(&(bucket_of(origin, pull.buckets) as u8))
        });
        self.send(from, &request);
        self.sync.pulls.open.insert(peer, Pull { last_heard: self.replica.now, ..pull });
    }

    pub(super) fn take_chunk(
        &mut self,
        from: &str,
        session: Session,
        index: u32,
        batches: &[Batch<'_>],
        end: Option<End>,
    ) {
        let Some((peer, mut pull)) = self.sync.pulls.take(from, session, index) else {
            // Too late for its pull, but its writes are as true as any.
            let peer: Arc<str> = from.into();
            for batch in batches {
                batch.writes.iter().for_each(|write| drop(self.receive(&peer, batch, write)));
            }
            return;
        };
        pull.next_index = index.saturating_add(1);
        if end.is_none() {
            // First, so that the peer prepares the next chunk while we apply this one.
            self.send(from, &Message::Next { session, index: pull.next_index });
        }
        for batch in batches {
            for write in &batch.writes {
                match self.receive(&peer, batch, write) {
                    Received::New(_)
                        if pull.learned.len() < MAX_ANNOUNCED
                            || pull.learned.contains_key(&batch.origin) =>
                    {
                        pull.learned.insert(batch.origin, write.seq);
                    }
                    Received::Refused => pull.refused_any = true,
                    Received::New(_) | Received::Old => {}
                }
            }
        }
        let Some(end) = end else {
            self.sync.pulls.open.insert(peer, Pull { last_heard: self.replica.now, ..pull });
            return;
        };
        self.replica.clock = self.replica.clock.max(Stamp(end.clock));
        // The peer's marks may cover writes that we refused. An audit still helps: it makes room.
        if pull.refused_any {
            self.sync.pulls.not_before = self.replica.now.plus(PAUSE_WHEN_FULL);
        } else {
            end.origins.iter().for_each(|coverage| self.adopt(from, coverage));
        }
        let disagreements = end.origins.iter().filter(|coverage| !self.reconcile(coverage)).count();
        self.finish_pull(&pull, disagreements > 0);
    }

    fn finish_pull(&mut self, pull: &Pull, in_doubt: bool) {
        self.sync.stats.pulls += 1;
        self.sync.has_synced |= !pull.refused_any;
        // Writes in flight and expiry cause passing disagreements, and an audit lists every live
        // write. So it waits for the next pull, which happens only if the digests still differ.
        self.sync.pulls.in_doubt = in_doubt;
        if in_doubt {
            self.sync.next_summary = self.replica.now;
        }
        for (origin, seq) in &pull.learned {
            self.announce(*origin, *seq);
        }
        let cx = self.cx;
        self.review_ephemerals(|origin| &*origin.writer.name == cx.local_name());
    }

    /// Adopts a peer's account of one origin.
    fn adopt(&mut self, peer: &str, coverage: &Coverage) {
        let forget_at =
            coverage.forget_in.map(|seconds| self.replica.now.plus(Duration::from_secs(seconds)));
        // Learning an origin that is about to be forgotten would keep it going round for ever.
        if coverage.forget_in == Some(0) && !self.replica.origins.contains_key(&coverage.origin) {
            return;
        }
        let Some(origin) = self.replica.origin(coverage.origin, &coverage.name) else { return };
        origin.seen.union(&coverage.seen);
        if origin.is_empty() {
            origin.forget_at = origin.forget_at.into_iter().chain(forget_at).min();
        }
        if *origin.writer.name == *peer {
            origin.direct = origin.direct.max(coverage.seen.high_water());
        }
    }

    /// Returns false if we hold other live writes than the peer does among those that it has seen,
    /// and it did not say which.
    fn reconcile(&mut self, coverage: &Coverage) -> bool {
        let origin = self.replica.origins.get(&coverage.origin);
        if origin
            .is_none_or(|origin| origin.live_digest_within(&coverage.seen) == coverage.live_digest)
        {
            return true;
        }
        let Some(live) = &coverage.live else { return false };
        self.audit(coverage.origin, &coverage.seen, live);
        true
    }

    /// A write that the peer has seen and does not hold has died, even if no tombstone is left to
    /// say so.
    fn audit(&mut self, id: OriginId, seen: &Ranges, live: &Ranges) {
        let ours = self.replica.origins[&id].live();
        let dead: Vec<Arc<Entry>> = ours
            .filter(|entry| seen.contains(entry.seq) && !live.contains(entry.seq))
            .cloned()
            .collect();
        for entry in dead {
            self.replica.bury(&entry, Change::Removed);
        }
    }
}
