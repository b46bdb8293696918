//! Connects a replica to a running node.
//!
//! [`Engine`] takes each input (a local write, a message, a membership event or a tick), hands it
//! to the component that deals with it, and routes the result onwards. Components never call one
//! another, so every interaction between them is in this file.

use std::sync::Arc;
use std::time::Duration;

use super::entry::{Entry, Kind, Moment};
use super::ephemeral;
use super::error::StoreError;
use super::inbound::{self, Rejection};
use super::local::LocalWriter;
use super::message::{Batch, SnapshotInfo, StoreMessage, Write};
use super::origin::Origin;
use super::outbox::Outbox;
use super::pull::{FinishedPull, OpenPull, Pulls};
use super::reconcile::{self, LiveWrites};
use super::replica::Replica;
use super::sentinel::Sentinel;
use super::serve::Offers;
use super::stats::StoreStats;
use super::summary::{self, Comparison, Summaries};
use crate::{Context, Event};

/// The part of a store that lasts for one life of one node. The [`Replica`] can outlive the node,
/// so it is passed to each call.
#[derive(Debug)]
pub(super) struct Engine {
    cx: Context,
    /// The replica's time when the node started.
    started: Moment,
    /// Whether the replica has ever matched a peer's, or taken everything that a peer had.
    has_synced: bool,
    outbox: Outbox,
    local: LocalWriter,
    summaries: Summaries,
    pulls: Pulls,
    offers: Offers,
    sentinel: Sentinel,
}

impl Engine {
    pub(super) fn new(cx: &Context, started: Moment) -> Engine {
        Engine {
            cx: cx.clone(),
            started,
            has_synced: false,
            outbox: Outbox::new(cx.clone()),
            local: LocalWriter::new(cx.clone()),
            summaries: Summaries::default(),
            pulls: Pulls::default(),
            offers: Offers::default(),
            sentinel: Sentinel::default(),
        }
    }

    pub(super) fn context(&self) -> &Context {
        &self.cx
    }

    /// The present time on the replica's clock.
    pub(super) fn now(&self) -> Moment {
        self.started.plus(self.cx.uptime())
    }

    pub(super) fn has_synced(&self) -> bool {
        self.has_synced
    }

    pub(super) fn stats(&self) -> &StoreStats {
        self.outbox.stats()
    }

    pub(super) fn take_warning(&mut self) -> Option<String> {
        self.outbox.take_warning()
    }

    /// Makes a local write. `value` is empty for a tombstone.
    pub(super) fn write(
        &mut self,
        replica: &mut Replica,
        key: &str,
        value: &[u8],
        kind: Kind,
        ttl: Option<Duration>,
    ) -> Result<(), StoreError> {
        self.local.write(replica, &mut self.outbox, key, value, kind, ttl)?;
        if !self.has_synced {
            self.local.mark_unsynced(replica);
        }
        Ok(())
    }

    pub(super) fn on_tick(&mut self, replica: &mut Replica) {
        let now = replica.now();
        replica.forget_empty_origins();
        self.review_ephemerals(replica, |_| true);

        let timed_out = self.pulls.expire(now);
        self.outbox.stats_mut().failed_pulls += timed_out.len() as u64;
        self.offers.expire(now);
        self.pulls.start_next(&self.cx, replica, &mut self.outbox);
        self.summaries.on_tick(&self.cx, replica, &mut self.outbox);

        if self.sentinel.poll_rejoin(replica) {
            self.cx.rejoin();
            // Before the first sync, the key may simply not have arrived yet.
            if self.has_synced {
                let text = "the sentinel key is missing, so this node may be partitioned";
                self.outbox.warn(now, text);
            }
        }
    }

    pub(super) fn on_event(&mut self, replica: &mut Replica, event: &Event) {
        let name = event.member().name();
        if matches!(event, Event::Joined(_) | Event::Left(_) | Event::Failed(_)) {
            self.review_ephemerals(replica, |origin| origin.is_named(name));
        }
        if matches!(event, Event::Left(_)) {
            ephemeral::on_leave(replica, name);
        }
    }

    pub(super) fn on_message(&mut self, replica: &mut Replica, from: &str, bytes: &[u8]) {
        let Some(message) = inbound::decode(&self.cx, replica, &mut self.outbox, from, bytes)
        else {
            return;
        };
        let outbox = &mut self.outbox;
        match message {
            StoreMessage::Summary { digest, is_answer } => {
                match summary::compare(replica, outbox, from, digest, is_answer) {
                    Comparison::Matched => self.on_digest_matched(),
                    Comparison::Differs => self.pulls.want_all(from),
                }
            }
            StoreMessage::Write(batch) => self.on_gossip(replica, &from.into(), &batch),
            StoreMessage::Announce { origin, seq } => {
                self.pulls.want_write(replica, from, origin, seq);
            }

            // A peer is pulling from us.
            StoreMessage::Compare { session, buckets } => {
                let reply =
                    self.offers.on_compare(replica, outbox.stats_mut(), from, session, &buckets);
                outbox.send_reliable(from, &reply);
            }
            StoreMessage::Pull(request) => {
                if let Some(chunk) = self.offers.on_pull(replica, outbox.stats_mut(), from, request)
                {
                    chunk.send(replica, outbox, from);
                }
            }
            StoreMessage::Next { session, index } => {
                if let Some(chunk) =
                    self.offers.on_next(replica.now(), outbox.stats_mut(), from, session, index)
                {
                    chunk.send(replica, outbox, from);
                }
            }

            // We are pulling from the peer.
            StoreMessage::Differ { session, buckets } => {
                if let Some(pull) = self.pulls.on_differ(replica, outbox, from, session, &buckets) {
                    self.on_pull_finished(replica, pull);
                }
            }
            StoreMessage::Chunk { session, index, batches, end } => {
                let pull = self.pulls.begin_chunk(outbox, from, session, index, end.is_some());
                self.on_chunk(replica, &from.into(), pull, &batches, end);
            }
        }
        self.pulls.start_next(&self.cx, replica, &mut self.outbox);
    }

    /// Applies the writes in a chunk. They are valid even if it came too late for its `pull`.
    fn on_chunk(
        &mut self,
        replica: &mut Replica,
        from: &Arc<str>,
        mut pull: Option<OpenPull>,
        batches: &[Batch<'_>],
        end: Option<SnapshotInfo>,
    ) {
        for batch in batches {
            for write in &batch.writes {
                match (self.apply_peer_write(replica, from, batch, write), &mut pull) {
                    (Ok(entry), Some(pull)) => pull.record_new(&entry),
                    (Err(Rejection::OverLimit), Some(pull)) => pull.record_refusal(),
                    (Err(Rejection::Stale), _) | (_, None) => {}
                }
            }
        }
        if let Some(pull) = pull.and_then(|pull| self.pulls.end_chunk(replica.now(), pull, end)) {
            self.on_pull_finished(replica, pull);
        }
    }

    /// A peer's replica is the same as ours.
    fn on_digest_matched(&mut self) {
        // While a pull is open or queued, some other peer may have writes that we lack.
        self.has_synced |= self.pulls.is_idle();
        self.pulls.set_audit(false);
    }

    /// A peer has answered our pull to the end.
    fn on_pull_finished(&mut self, replica: &mut Replica, pull: FinishedPull) {
        let FinishedPull { peer, complete, snapshot, learned } = pull;
        self.outbox.stats_mut().pulls += 1;
        self.has_synced |= complete;

        let live_writes =
            snapshot.map(|snapshot| reconcile::merge(replica, &peer, &snapshot, complete));
        let needs_audit = live_writes == Some(LiveWrites::NeedAudit);
        // Writes in flight and expiry cause brief disagreements, and an audit is costly. So it
        // waits for the next pull, which happens only if the digests still differ.
        self.pulls.set_audit(needs_audit);
        if needs_audit {
            self.summaries.send_at_next_tick(replica.now());
        }

        for (origin, seq) in learned {
            self.outbox.announce(origin, seq);
        }
        // The pull may have brought ephemeral entries from an earlier life of this node.
        let cx = self.cx.clone();
        self.review_ephemerals(replica, |origin| origin.is_named(cx.local_name()));
    }

    /// Applies gossiped writes, and passes on those that are new.
    fn on_gossip(&mut self, replica: &mut Replica, from: &Arc<str>, batch: &Batch<'_>) {
        for write in &batch.writes {
            if inbound::is_too_fragmented(replica, batch.origin) {
                self.pulls.want_write(replica, from, batch.origin, write.seq);
            } else if let Ok(entry) = self.apply_peer_write(replica, from, batch, write) {
                self.outbox.gossip(replica, &entry);
                // An earlier write is lost or late. Comparing digests soon will show which.
                if replica.origin_of(&entry).seen.high_water() < write.seq {
                    self.summaries.send_at_next_tick(replica.now());
                }
            }
        }
    }

    /// Applies one write that came by gossip or in a pull, and returns its entry if it is now held.
    fn apply_peer_write(
        &mut self,
        replica: &mut Replica,
        from: &Arc<str>,
        batch: &Batch<'_>,
        write: &Write<'_>,
    ) -> Result<Arc<Entry>, Rejection> {
        let entry = inbound::admit(&self.cx, replica, &mut self.outbox, from, batch, write)?;
        self.pulls.shorten_path(&self.cx, replica, self.outbox.stats_mut(), &entry);
        self.local.override_earlier_life(replica, &mut self.outbox, &entry);
        replica.apply(entry).ok_or(Rejection::Stale)
    }

    /// Brings the ephemeral entries of the chosen origins into line with the member list.
    fn review_ephemerals(&mut self, replica: &mut Replica, which: impl Fn(&Origin) -> bool) {
        for writer in ephemeral::writers(replica, which) {
            replica.set_present(writer.id, self.cx.member(&writer.name).is_some());
            if self.local.is_earlier_life(&writer) {
                self.local.remove_ephemerals(replica, &mut self.outbox, writer.id);
            } else {
                ephemeral::remove_if_overdue(replica, writer.id);
            }
        }
    }
}

/// What the fuzz target needs in order to build messages that get past the first checks.
#[cfg(feature = "fuzzing")]
impl Engine {
    pub(super) fn local_origin(&self) -> Option<super::entry::OriginId> {
        self.local.origin()
    }

    pub(super) fn session_with(&self, peer: &str) -> Option<super::message::Session> {
        self.pulls.session_with(peer)
    }
}
