//! Serving a peer's pull, from a snapshot, in bounded chunks.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use super::engine::Engine;
use super::entry::{Entry, Moment, OriginId};
use super::message::{Coverage, End, Message, Session};
use super::origin::Origin;
use super::pull::{TIMEOUT, bucket_of};
use super::ranges::Ranges;

/// A chunk is closed once its entries hold this many bytes.
const CHUNK_SIZE: usize = 1 << 20;

/// Pulls served at once that take more than one message. Each holds a pointer for each entry.
const MAX_OFFERS: usize = 32;

/// The pulls being served, one for each peer at most.
#[derive(Debug, Default)]
pub(super) struct Offers(BTreeMap<Box<str>, Offer>);

#[derive(Debug)]
struct Offer {
    session: Session,
    last_heard: Moment,
    stage: Stage,
}

#[derive(Debug)]
enum Stage {
    /// What we had seen of the origins whose buckets matched, which the peer has therefore seen
    /// too.
    Compared(BTreeMap<OriginId, Ranges>),
    /// Taken at one instant, so that the marks in `end` cover nothing that the entries leave out.
    Sending { next_index: u32, entries: VecDeque<Arc<Entry>>, end: End },
}

impl Offers {
    pub(super) fn expire(&mut self, now: Moment) {
        self.0.retain(|_, offer| offer.last_heard.plus(TIMEOUT) > now);
    }

    fn take(&mut self, peer: &str, session: Session) -> Option<Stage> {
        self.0.get(peer).filter(|offer| offer.session == session)?;
        self.0.remove(peer).map(|offer| offer.stage)
    }
}

impl Engine<'_> {
    /// Keeps a pull's state for its next message. Without room, the peer times out and tries
    /// another.
    fn keep(&mut self, peer: &str, session: Session, stage: Stage) {
        let offers = &mut self.sync.offers.0;
        if offers.len() < MAX_OFFERS || offers.contains_key(peer) {
            offers.insert(peer.into(), Offer { session, last_heard: self.replica.now, stage });
        } else {
            self.sync.stats.failed_pulls += 1;
        }
    }

    pub(super) fn compare(&mut self, peer: &str, session: Session, theirs: &[u32]) {
        let ours = self.bucket_digests(theirs.len());
        let differs = |bucket: usize| ours[bucket] != theirs[bucket];
        let buckets: Vec<u8> = (0..theirs.len())
            .filter(|bucket| differs(*bucket))
            .map(|bucket| bucket as u8)
            .collect();
        if !buckets.is_empty() {
            let matching = self
                .replica
                .origins
                .values()
                .filter(|origin| !differs(bucket_of(origin, theirs.len())));
            let shared = matching.map(|origin| (origin.writer.id, origin.seen.clone())).collect();
            self.keep(peer, session, Stage::Compared(shared));
        }
        self.send(peer, &Message::Differ { session, buckets });
    }

    pub(super) fn offer(
        &mut self,
        peer: &str,
        session: Session,
        compared: bool,
        audit: bool,
        seen: Vec<(OriginId, Ranges)>,
    ) {
        let shared = match (compared, self.sync.offers.take(peer, session)) {
            (false, _) => BTreeMap::new(),
            (true, Some(Stage::Compared(shared))) => shared,
            (true, _) => return,
        };
        let (listed, nothing): (BTreeMap<OriginId, Ranges>, Ranges) =
            (seen.into_iter().collect(), Ranges::default());
        let (mut entries, mut origins) = (VecDeque::new(), Vec::new());
        for (id, origin) in &self.replica.origins {
            if shared.get(id) != Some(&origin.seen) {
                let theirs = listed.get(id).or(shared.get(id)).unwrap_or(&nothing);
                entries.extend(origin.beyond(theirs).cloned());
                origins.push(self.coverage(origin, audit));
            }
        }
        self.send_next(peer, session, 0, entries, End { clock: self.replica.clock.0, origins });
    }

    fn coverage(&self, origin: &Origin, audit: bool) -> Coverage {
        Coverage {
            origin: origin.writer.id,
            name: origin.writer.name.to_string(),
            seen: origin.seen.clone(),
            live_digest: origin.live_digest(),
            live: audit.then(|| origin.live().map(|entry| entry.seq).collect()),
            forget_in: origin
                .forget_at
                .and_then(|at| at.left(self.replica.now))
                .map(|left| left.as_secs()),
        }
    }

    pub(super) fn send_chunk(&mut self, peer: &str, session: Session, index: u32) {
        if let Some(Stage::Sending { next_index, entries, end }) =
            self.sync.offers.take(peer, session)
            && next_index == index
        {
            self.send_next(peer, session, index, entries, end);
        }
    }

    fn send_next(
        &mut self,
        peer: &str,
        session: Session,
        index: u32,
        mut entries: VecDeque<Arc<Entry>>,
        end: End,
    ) {
        let (mut chunk, mut size): (Vec<Arc<Entry>>, usize) = (Vec::new(), 0);
        while size < CHUNK_SIZE
            && let Some(entry) = entries.pop_front()
        {
            size += entry.size();
            chunk.push(entry);
        }
        let batches =
            chunk.chunk_by(|a, b| a.writer.id == b.writer.id).map(|run| self.batch(run)).collect();
        let end = if entries.is_empty() {
            Some(end)
        } else {
            self.keep(peer, session, Stage::Sending { next_index: index + 1, entries, end });
            None
        };
        self.send(peer, &Message::Chunk { session, index, batches, end });
    }
}
