//! A store on a running node: local writes, gossip, and the timers that keep replicas in step.

use std::sync::Arc;
use std::time::Duration;

use super::entry::{Entry, Kind, Moment, OriginId, Stamp};
use super::message::{Batch, Message, Write};
use super::pull::Pulls;
use super::replica::{MAX_ORIGINS, Replica};
use super::serve::Offers;
use super::{StoreError, StoreStats};
use crate::Context;

/// With this many messages waiting to be gossiped, further writes are only announced. A pull moves
/// a burst much faster, and a TTL does not tick while it waits in the queue.
const GOSSIP_BACKLOG: usize = 32;

/// Gossip that would leave more holes than this in what we have seen of one origin is left to a
/// pull.
const MAX_GOSSIP_RUNS: usize = 64;

/// The shortest time between pulls that shorten a path.
const DIRECT_PULL_INTERVAL: Duration = Duration::from_secs(60);

/// The shortest time between returns to the seeds, and between warnings.
const NAG_INTERVAL: Duration = Duration::from_secs(10);

/// What a store keeps besides its data.
#[derive(Debug, Default)]
pub(super) struct SyncState {
    /// The origin that local writes go under, from the first of them.
    pub(super) own: Option<OriginId>,
    pub(super) stats: StoreStats,
    pub(super) pulls: Pulls,
    pub(super) offers: Offers,
    /// Whether the replica has ever matched a peer's, or taken all that one had.
    pub(super) has_synced: bool,
    /// Our writes below this number were made before that.
    blind_writes: u64,
    pub(super) next_summary: Moment,
    next_direct_pull: Moment,
    next_rejoin: Moment,
    next_warning: Moment,
    pub(super) warning: Option<String>,
    #[cfg(feature = "metrics")]
    pub(super) exporter: Option<Arc<crate::export::Exporter>>,
}

/// A store's state and its node, for the length of one call.
pub(super) struct Engine<'a> {
    pub(super) cx: &'a Context,
    pub(super) replica: &'a mut Replica,
    pub(super) sync: &'a mut SyncState,
}

/// What became of a peer's write.
pub(super) enum Received {
    /// It was accounted for already, or a later write is held.
    Old,
    New(Arc<Entry>),
    /// It is over a limit, and stays unaccounted for.
    Refused,
}

impl Engine<'_> {
    /// Makes a local write. `value` is `None` for a removal.
    pub(super) fn write(
        &mut self,
        key: &str,
        value: Option<&[u8]>,
        ephemeral: bool,
        ttl: Option<Duration>,
    ) -> Result<(), StoreError> {
        self.replica.check_limits(key, value, 0)?;
        // The stamp in between is left for a correction, which must defeat one entry and no other.
        let stamp = Stamp::at(self.cx.wall_clock()).max(self.replica.clock.next().next());
        let deadline = ttl.map_or(Moment::NEVER, |ttl| self.replica.now.plus(ttl));
        self.write_at(key, value.unwrap_or_default(), kind_of(value, ephemeral), stamp, deadline)?;
        if !self.sync.has_synced {
            self.sync.blind_writes =
                self.sync.own.map_or(0, |id| self.replica.origins[&id].seen.end());
        }
        Ok(())
    }

    pub(super) fn write_at(
        &mut self,
        key: &str,
        value: &[u8],
        kind: Kind,
        stamp: Stamp,
        mut deadline: Moment,
    ) -> Result<(), StoreError> {
        if kind == Kind::Tombstone {
            deadline = self.replica.now.plus(self.replica.config.tombstone_lifetime);
        }
        // Once everyone has forgotten our origin, its numbers mean nothing, and we start another.
        let remembered = self.sync.own.filter(|id| self.replica.origins.contains_key(id));
        let id = *self.sync.own.insert(remembered.unwrap_or_else(|| OriginId(self.cx.random())));
        let origin = self
            .replica
            .origin(id, self.cx.local_name())
            .ok_or(StoreError::TooManyWriters { limit: MAX_ORIGINS })?;
        let (writer, seq) = (origin.writer.clone(), origin.seen.end());
        let data = [key.as_bytes(), value].concat().into();
        let entry = Entry {
            data,
            key_len: key.len() as u32,
            kind,
            writer,
            seq,
            stamp,
            deadline,
            hops: 0,
            via: None,
        };
        if let Some(entry) = self.replica.apply(entry) {
            self.gossip(&entry);
        }
        Ok(())
    }

    /// Takes in one write of a peer's.
    pub(super) fn receive(
        &mut self,
        from: &Arc<str>,
        batch: &Batch<'_>,
        write: &Write<'_>,
    ) -> Received {
        if self.replica.has_seen(batch.origin, write.seq) {
            return Received::Old;
        }
        // Nodes that write at once can together pass the limit that each kept to.
        let within_limits =
            self.replica.check_limits(write.key, write.value, self.replica.config.max_size / 8);
        let origin = within_limits.and_then(|()| {
            self.replica
                .origin(batch.origin, batch.name)
                .ok_or(StoreError::TooManyWriters { limit: MAX_ORIGINS })
        });
        let (writer, had_ephemerals) = match origin {
            Ok(origin) => (origin.writer.clone(), origin.has_ephemerals()),
            Err(error) => {
                self.sync.stats.refused_infos += 1;
                self.warn(format_args!("did not take {:?} from {from:?}: {error}", write.key));
                return Received::Refused;
            }
        };
        let (kind, hops) = (kind_of(write.value, write.ephemeral), write.hops.saturating_add(1));
        if kind == Kind::Ephemeral && !had_ephemerals {
            self.replica.set_present(writer.id, self.cx.member(&writer.name).is_some());
        }
        self.note_hops(hops, &writer.name);
        let entry = Entry {
            data: [write.key.as_bytes(), write.value.unwrap_or_default()].concat().into(),
            key_len: write.key.len() as u32,
            kind,
            writer,
            seq: write.seq,
            stamp: Stamp(write.stamp),
            deadline: write.ttl.map_or(Moment::NEVER, |millis| {
                self.replica.now.plus(Duration::from_millis(millis))
            }),
            hops,
            via: Some(from.clone()),
        };
        self.outdo_earlier_life(&entry);
        self.replica.apply(entry).map_or(Received::Old, Received::New)
    }

    /// What we wrote before our first sync came after anything that an earlier life of ours wrote,
    /// even if the clock, which had not yet seen the cluster's stamps, says otherwise.
    fn outdo_earlier_life(&mut self, theirs: &Entry) {
        if &*theirs.writer.name != self.cx.local_name() {
            return;
        }
        let is_blind = |ours: &Arc<Entry>| {
            Some(ours.writer.id) == self.sync.own && ours.seq < self.sync.blind_writes
        };
        if let Some(ours) =
            self.replica.held(theirs.key()).filter(|ours| is_blind(ours) && theirs.beats(ours))
        {
            let _always_has_its_origin = self.write_at(
                ours.key(),
                ours.value(),
                ours.kind,
                theirs.stamp.next(),
                ours.deadline,
            );
        }
    }

    fn note_hops(&mut self, hops: u8, origin: &str) {
        self.sync.stats.highest_hops = self.sync.stats.highest_hops.max(hops.into());
        if hops > self.replica.config.max_hops && self.replica.now >= self.sync.next_direct_pull {
            self.sync.next_direct_pull = self.replica.now.plus(DIRECT_PULL_INTERVAL);
            if origin != self.cx.local_name() && self.cx.member(origin).is_some() {
                self.sync.stats.direct_pulls += 1;
                self.sync.pulls.want_directly(origin);
            }
        }
    }

    /// Entries of one origin, as they go on the wire.
    pub(super) fn batch<'e>(&self, entries: &'e [Arc<Entry>]) -> Batch<'e> {
        let writer = &entries[0].writer;
        let origin = self.replica.origins.get(&writer.id);
        let write = |entry: &'e Arc<Entry>| Write {
            seq: entry.seq,
            stamp: entry.stamp.0,
            key: entry.key(),
            value: entry.is_live().then(|| entry.value()),
            ttl: entry.deadline.left(self.replica.now).map(|left| left.as_millis() as u64),
            ephemeral: entry.kind == Kind::Ephemeral,
            hops: origin.map_or(entry.hops, |origin| origin.hops(entry)),
        };
        Batch { origin: writer.id, name: &writer.name, writes: entries.iter().map(write).collect() }
    }

    fn gossip(&mut self, entry: &Arc<Entry>) {
        let queue = self.cx.broadcast_queue();
        let small = entry.data.len() < queue.max_message_len() && queue.len() < GOSSIP_BACKLOG;
        if !(small
            && self.enqueue(
                &[b"w", entry.key_bytes()].concat(),
                &Message::Write(self.batch(std::slice::from_ref(entry))),
            ))
        {
            self.announce(entry.writer.id, entry.seq);
        }
    }

    pub(super) fn announce(&mut self, origin: OriginId, seq: u64) {
        self.enqueue(
            &[b"a".as_slice(), &origin.0.to_be_bytes()].concat(),
            &Message::Announce { origin, seq },
        );
    }

    /// Queues gossip, and says whether it went in. Whatever does not, a summary finds later.
    fn enqueue(&mut self, key: &[u8], message: &Message<'_>) -> bool {
        // With nobody to tell, it would wait in the queue until it was stale.
        if self.cx.random_peers(1).is_empty() {
            return false;
        }
        self.hand_over(message, |cx, bytes| cx.broadcast_queue().replace(key, bytes))
    }

    /// Sends one step of a pull. If it fails, the pull times out.
    pub(super) fn send(&mut self, to: &str, message: &Message<'_>) -> bool {
        self.hand_over(message, |cx, bytes| cx.send_reliable(to, bytes))
    }

    fn hand_over(
        &mut self,
        message: &Message<'_>,
        how: impl FnOnce(&Context, Vec<u8>) -> Result<(), crate::Error>,
    ) -> bool {
        let bytes = message.encode();
        let len = bytes.len() as u64;
        let taken = how(self.cx, bytes).is_ok();
        if taken {
            self.sync.stats.bytes_sent += len;
            self.sync.stats.infos_sent += message.write_count();
        }
        taken
    }

    pub(super) fn summary(&self, is_answer: bool) -> Message<'static> {
        Message::Summary { digest: self.replica.digest(), is_answer }
    }

    fn send_summary(&mut self, to: &str, is_answer: bool) {
        self.hand_over(&self.summary(is_answer), |cx, bytes| cx.send(to, bytes));
    }

    pub(super) fn handle(&mut self, from: &str, bytes: &[u8]) {
        self.sync.stats.bytes_received += bytes.len() as u64;
        let message = match Message::decode(bytes, Stamp::horizon(self.cx.wall_clock())) {
            Ok(message) => message,
            Err(problem) => {
                self.sync.stats.bad_messages += 1;
                return self.warn(format_args!("dropped a store message from {from:?}: {problem}"));
            }
        };
        self.sync.stats.infos_received += message.write_count();
        match message {
            Message::Summary { digest, .. } if digest == self.replica.digest() => {
                self.sync.has_synced |= self.sync.pulls.is_idle();
                self.sync.pulls.in_doubt = false;
            }
            Message::Summary { is_answer, .. } => {
                self.sync.pulls.want(from, None);
                if !is_answer {
                    self.send_summary(from, true);
                }
            }
            Message::Write(batch) => self.hear(&from.into(), &batch),
            Message::Announce { origin, seq } => self.want_write(from, origin, seq),
            Message::Compare { session, buckets } => self.compare(from, session, &buckets),
            Message::Differ { session, buckets } => self.differences_known(from, session, &buckets),
            Message::Pull { session, compared, audit, seen } => {
                self.offer(from, session, compared, audit, seen)
            }
            Message::Chunk { session, index, batches, end } => {
                self.take_chunk(from, session, index, &batches, end)
            }
            Message::Next { session, index } => self.send_chunk(from, session, index),
        }
        self.start_wanted_pull();
    }

    fn want_write(&mut self, from: &str, origin: OriginId, seq: u64) {
        if !self.replica.has_seen(origin, seq) {
            self.sync.pulls.want(from, Some((origin, seq)));
        }
    }

    fn hear(&mut self, from: &Arc<str>, batch: &Batch<'_>) {
        for write in &batch.writes {
            let runs =
                self.replica.origins.get(&batch.origin).map_or(0, |origin| origin.seen.runs());
            if runs >= MAX_GOSSIP_RUNS {
                self.want_write(from, batch.origin, write.seq);
            } else if let Received::New(entry) = self.receive(from, batch, write) {
                self.gossip(&entry);
                if self.replica.origins[&batch.origin].seen.high_water() < write.seq {
                    // An earlier write was lost, or is only late. The next tick finds out.
                    self.sync.next_summary = self.replica.now;
                }
            }
        }
    }

    pub(super) fn tick(&mut self) {
        let now = self.replica.now;
        self.replica.forget_empty_origins();
        self.review_ephemerals(|_| true);
        self.sync.stats.failed_pulls += self.sync.pulls.expire(now);
        self.sync.offers.expire(now);
        self.start_wanted_pull();

        if now >= self.sync.next_summary
            && let Some(peer) = self.cx.random_peers(1).pop()
        {
            self.sync.next_summary = now.plus(self.replica.config.sync_interval);
            self.send_summary(peer.name(), false);
        }
        if now >= self.sync.next_rejoin && sentinel_is_missing(self.replica) {
            self.sync.next_rejoin = now.plus(NAG_INTERVAL);
            self.cx.rejoin();
            if self.sync.has_synced {
                self.warn(format_args!(
                    "the sentinel key is missing, so this node may be partitioned"
                ));
            }
        }
    }

    /// Rate-limited. The store's handle logs it once the lock is released.
    fn warn(&mut self, text: std::fmt::Arguments<'_>) {
        if self.replica.now >= self.sync.next_warning {
            self.sync.next_warning = self.replica.now.plus(NAG_INTERVAL);
            self.sync.warning = Some(text.to_string());
        }
    }
}

pub(super) fn sentinel_is_missing(replica: &Replica) -> bool {
    replica.config.sentinel.as_ref().is_some_and(|key| replica.get(key).is_none())
}

fn kind_of(value: Option<&[u8]>, ephemeral: bool) -> Kind {
    match (value, ephemeral) {
        (None, _) => Kind::Tombstone,
        (Some(_), true) => Kind::Ephemeral,
        (Some(_), false) => Kind::Value,
    }
}
