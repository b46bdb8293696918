//! Routes what peers send to the [`Engine`]: writes, summaries, and both sides of a pull.

use std::sync::Arc;
use std::time::Duration;

use super::Engine;
use crate::store::data::{Entry, Replica};
use crate::store::lifecycle::neighbours::{Neighbours, is_in_other_zone};
use crate::store::sync::far;
use crate::store::sync::inbound::{self, Rejection};
use crate::store::sync::pull::{FinishedPull, OpenPull};
use crate::store::sync::reconcile::{self, LiveWrites};
use crate::store::sync::serve::OutgoingChunk;
use crate::store::sync::summary::{self, Comparison};
use crate::store::wire::{Batch, PeerStatus, PullRequest, SnapshotInfo, StoreMessage, Write};

impl Engine {
    pub(in crate::store) fn on_message(&mut self, replica: &mut Replica, from: &str, bytes: &[u8]) {
        let Some((message, status)) = inbound::decode(replica, &mut self.outbox, from, bytes)
        else {
            return;
        };
        let from: Arc<str> = from.into();
        match message {
            StoreMessage::Write(batch) => self.on_writes(replica, (&from, None), &batch, true),
            StoreMessage::Announce { origin, seq } if is_in_other_zone(&self.cx, &from) => {
                self.far_announcements.put_off(replica.now(), from, (origin, seq));
            }
            StoreMessage::Announce { origin, seq } => {
                self.pulls.want_write(replica, &from, origin, seq);
            }
            // It is from a rival for our name. Any reply would come back to us, and confirm a flush.
            _ if &*from == self.cx.local_name() => {}
            message => {
                let is_request =
                    matches!(message, StoreMessage::Pull(_) | StoreMessage::Compare { .. });
                if is_request && self.cx.member(&from).is_none() {
                    self.early_requests.keep(from.clone(), bytes);
                }
                self.update_status(replica);
                self.readiness.on_status(&from, &status);
                self.flushes.on_status(&from, &status, replica.now());
                self.on_direct_message(replica, &from, message, status);
                return self.start_due_work(replica);
            }
        }
        self.pulls.start_next(replica, &mut self.outbox);
    }

    /// Applies a write that `sender` broadcast `age` ago, or takes note of one that it has announced.
    pub(in crate::store) fn on_broadcast(
        &mut self,
        replica: &mut Replica,
        sender: &str,
        bytes: &[u8],
        age: Duration,
    ) {
        if sender == self.cx.local_name() {
            return self.outbox.on_echo();
        }
        let mut batch: Batch<'_> = match inbound::decode(replica, &mut self.outbox, sender, bytes) {
            Some((StoreMessage::Write(batch), _)) => batch,
            // If all pulled now, they would all pull from the writer. Most soon hear it by gossip.
            Some((StoreMessage::Announce { origin, seq }, _)) if !replica.has_seen(origin, seq) => {
                self.summaries.send_at_next_tick(replica.now());
                if is_in_other_zone(&self.cx, sender) && far::pulls_for_zone(&self.cx, origin) {
                    self.pulls.want_write(replica, sender, origin, seq);
                }
                return self.pulls.start_next(replica, &mut self.outbox);
            }
            _ => return,
        };
        for ttl in batch.writes.iter_mut().filter_map(|write| write.ttl.as_mut()) {
            *ttl = ttl.saturating_sub(age.as_millis() as u64);
        }
        self.on_writes(
            replica,
            (&sender.into(), Some(age)),
            &batch,
            !self.cx.broadcast_reaches_all(),
        );
        self.pulls.start_next(replica, &mut self.outbox);
    }

    /// The node missed some broadcasts, so compare digests soon, which leads to a pull of them.
    pub(in crate::store) fn on_missed_broadcasts(&mut self, replica: &Replica) {
        self.summaries.send_at_next_tick(replica.now());
    }

    fn on_direct_message(
        &mut self,
        replica: &mut Replica,
        from: &Arc<str>,
        message: StoreMessage<'_>,
        status: PeerStatus,
    ) {
        let (outbox, now) = (&mut self.outbox, replica.now());
        match message {
            StoreMessage::Summary { digest, is_answer } => {
                match summary::compare(replica, outbox, from, digest, is_answer, &status) {
                    Comparison::Matched => self.on_matched(replica, from, &status),
                    Comparison::Differs if self.is_leaving() => {}
                    // The survey tries this node's own zone first.
                    Comparison::Differs
                        if self.readiness.has_yet_to_ask(from)
                            && is_in_other_zone(&self.cx, from) => {}
                    Comparison::Differs => self.pulls.want_all(from),
                }
            }

            // The peer is pulling from us.
            StoreMessage::Compare { session, buckets } => {
                if self.server.on_compare(replica, outbox, from, session, &buckets) {
                    self.on_matched(replica, from, &status);
                }
            }
            StoreMessage::Pull(request) => self.on_pull_request(replica, from, request, &status),
            StoreMessage::Next { session, index } => {
                if let Some(chunk) =
                    self.server.on_next(now, outbox.stats_mut(), from, session, index)
                {
                    self.serve(replica, from, chunk);
                }
            }

            // We are pulling from the peer.
            StoreMessage::Differ { session, buckets } => {
                if let Some(pull) =
                    self.pulls.on_differ(replica, outbox, from, session, &buckets, status)
                {
                    self.on_pull_finished(replica, pull);
                }
            }
            StoreMessage::Chunk { session, index, batches, end } => {
                let pull =
                    self.pulls.begin_chunk(outbox, from, session, index, end.is_some(), status);
                self.on_chunk(replica, from, pull, &batches, end);
                if let Some(unsent) = status.unsent {
                    self.readiness.on_progress(from, replica.size() as u64, unsent);
                }
            }
            StoreMessage::Write(_) | StoreMessage::Announce { .. } => {}
        }
    }

    /// Answers the request that `peer` sent before we knew it as a member. It may be from an
    /// earlier life of that peer, so it does not count towards readiness or a flush.
    pub(super) fn answer_early_request(&mut self, replica: &mut Replica, peer: &str) {
        let Some(bytes) = self.early_requests.take(peer) else { return };
        let (peer, outbox) = (Arc::<str>::from(peer), &mut self.outbox);
        match inbound::decode(replica, outbox, &peer, &bytes) {
            Some((StoreMessage::Compare { session, buckets }, _)) => {
                self.server.on_compare(replica, outbox, &peer, session, &buckets);
            }
            Some((StoreMessage::Pull(request), _)) => {
                if let Some(request) = self.server.resolve(&peer, request) {
                    let chunk = self.server.on_pull(replica, outbox.stats_mut(), &peer, &request);
                    chunk.send(replica, outbox, &peer);
                }
            }
            _ => {}
        }
    }

    fn on_pull_request(
        &mut self,
        replica: &Replica,
        peer: &Arc<str>,
        request: PullRequest,
        status: &PeerStatus,
    ) {
        let Some(request) = self.server.resolve(peer, request) else { return };
        self.readiness.on_pulled_by(peer, status);
        self.flushes.on_pull(peer, status, |origin, seen| request.has_seen(origin, seen));
        let chunk = self.server.on_pull(replica, self.outbox.stats_mut(), peer, &request);
        self.serve(replica, peer, chunk);
    }

    fn serve(&mut self, replica: &Replica, peer: &str, chunk: OutgoingChunk) {
        let is_last = chunk.is_last();
        self.flushes.on_serving(peer, replica.now(), chunk.time);
        chunk.send(replica, &mut self.outbox, peer);
        if is_last && self.flushes.on_served(peer, replica.now()) {
            self.outbox.send_reliable(peer, &summary::prompt(replica));
        }
    }

    /// Applies the writes in a chunk. They are valid even if no open `pull` was waiting for it.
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
                match (self.apply_peer_write(replica, (from, None), batch, write), &mut pull) {
                    (Ok(entry), Some(pull)) => pull.record_new(&entry),
                    (Err(Rejection::OverLimit), Some(pull)) => pull.record_refusal(replica, write),
                    (Err(Rejection::Stale), _) | (_, None) => {}
                }
            }
        }
        if let Some(pull) = pull.and_then(|pull| self.pulls.end_chunk(replica.now(), pull, end)) {
            self.on_pull_finished(replica, pull);
        }
    }

    /// Handles a digest comparison that showed that `peer`'s replica equals ours.
    fn on_matched(&mut self, replica: &Replica, peer: &Arc<str>, status: &PeerStatus) {
        self.pulls.set_audit(peer, false);
        self.flushes.on_matched(peer, status);
        self.readiness.on_caught_up(peer, status, replica.now(), || Neighbours::of(&self.cx));
    }

    /// Handles the end of one of our pulls: updates readiness, and merges the peer's `seen` sets.
    fn on_pull_finished(&mut self, replica: &mut Replica, pull: FinishedPull) {
        let FinishedPull { peer, status, complete, snapshot, new_writes } = pull;
        self.outbox.stats_mut().pulls += 1;
        if complete {
            self.readiness.on_caught_up(&peer, &status, replica.now(), || Neighbours::of(&self.cx));
        } else {
            self.readiness.on_over_limit(&peer, replica.now());
        }
        self.update_status(replica);

        let live_writes =
            snapshot.map(|snapshot| reconcile::merge(replica, &peer, &snapshot, complete));
        let needs_audit = live_writes == Some(LiveWrites::NeedAudit);
        // Writes in flight and expiry cause brief disagreements, and an audit is costly. So it
        // waits for the next pull, which happens only if the digests still differ.
        self.pulls.set_audit(&peer, needs_audit);
        if needs_audit {
            self.summaries.send_at_next_tick(replica.now());
        }

        for (origin, seq) in new_writes {
            self.outbox.announce(origin, seq);
        }
        // The pull may have brought ephemeral entries from an earlier life of this node.
        let cx = self.cx.clone();
        self.update_ephemerals(replica, |origin| origin.is_named(cx.local_name()));
    }

    /// Applies writes that came by gossip, or by a broadcast of this `age`. With `relay`, gossips
    /// the new ones onwards.
    fn on_writes(
        &mut self,
        replica: &mut Replica,
        (from, age): (&Arc<str>, Option<Duration>),
        batch: &Batch<'_>,
        relay: bool,
    ) {
        for write in &batch.writes {
            if inbound::is_too_fragmented(replica, batch.origin) {
                self.pulls.want_write(replica, from, batch.origin, write.seq);
            } else if let Ok(entry) = self.apply_peer_write(replica, (from, age), batch, write) {
                if relay {
                    self.outbox.gossip(replica, &entry);
                }
                // An earlier write is lost or late. Comparing digests soon will show which.
                if replica.origin_of(&entry).seen.high_water() < write.seq {
                    self.summaries.send_at_next_tick(replica.now());
                }
            }
        }
    }

    /// Applies one write from a peer, and returns its entry unless it is stale or over a limit.
    fn apply_peer_write(
        &mut self,
        replica: &mut Replica,
        (from, age): (&Arc<str>, Option<Duration>),
        batch: &Batch<'_>,
        write: &Write<'_>,
    ) -> Result<Arc<Entry>, Rejection> {
        let entry = inbound::admit(replica, &mut self.outbox, from, batch, write)?;
        self.skew.on_write((replica, &mut self.outbox), (batch.name, write), age);
        self.pulls.shorten_path(replica, &mut self.outbox, &entry);
        self.local.override_earlier_life(replica, &mut self.outbox, &entry);
        replica.apply(entry).ok_or(Rejection::Stale)
    }
}
