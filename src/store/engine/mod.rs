//! Connects a replica to a running node.
//!
//! [`Engine`] takes each input (a local write, a message, a membership event or a tick), hands it
//! to the component that deals with it, and routes the result onwards. Components share the replica
//! and the outbox, and every other interaction between them is here or, for what peers send, in
//! [`messages`].

mod messages;

use std::time::Duration;

use super::data::{Kind, Origin, Replica, StoreClock, ephemeral};
use super::error::StoreError;
use super::lifecycle::flush::{FlushId, Flushes};
use super::lifecycle::neighbours::Neighbours;
use super::lifecycle::readiness::{Readiness, ReadinessStep};
use super::lifecycle::sentinel::Sentinel;
use super::stats::StoreStats;
use super::sync::early::EarlyRequests;
use super::sync::far::FarAnnouncements;
use super::sync::local::LocalWriter;
use super::sync::outbox::StoreOutbox;
use super::sync::pull::Pulls;
use super::sync::serve::PullServer;
use super::sync::skew::SkewCheck;
use super::sync::summary::{self, Summaries};
use super::wire::PeerStatus;
use crate::time::Time;
use crate::{Cause, Context, Error, Event, Exclusion, Handover};

/// The shortest time between polls triggered by membership events. Joining a large cluster brings
/// thousands of events at once, and a poll may walk the whole member list.
const EVENT_POLL_INTERVAL: Duration = Duration::from_millis(10);

/// The part of a store that lasts for one life of one node. The [`Replica`] can outlive the node,
/// so it is passed to each call.
#[derive(Debug)]
pub(super) struct Engine {
    cx: Context,
    clock: StoreClock,
    /// The final flush. It is `Some` once the node has begun to leave or shut down.
    leaving: Option<FlushId>,
    /// Why the node is excluded from its cluster, if it is. Peers' writes do not reach it then.
    exclusion: Option<Exclusion>,
    /// Whether the cluster lists this node's name at another address, and that is still unresolved.
    has_rival: bool,
    next_event_poll: Time,
    outbox: StoreOutbox,
    local: LocalWriter,
    summaries: Summaries,
    pulls: Pulls,
    server: PullServer,
    early_requests: EarlyRequests,
    far_announcements: FarAnnouncements,
    skew: SkewCheck,
    sentinel: Sentinel,
    readiness: Readiness,
    flushes: Flushes,
}

impl Engine {
    pub(super) fn new(cx: &Context, replica: &Replica) -> Engine {
        let started = replica.now();
        Engine {
            cx: cx.clone(),
            clock: StoreClock::new(cx.clone(), started),
            leaving: None,
            exclusion: None,
            has_rival: false,
            next_event_poll: started,
            outbox: StoreOutbox::new(cx.clone()),
            local: LocalWriter::default(),
            summaries: Summaries::default(),
            pulls: Pulls::default(),
            server: PullServer::default(),
            early_requests: EarlyRequests::default(),
            far_announcements: FarAnnouncements::default(),
            skew: SkewCheck::default(),
            sentinel: Sentinel::default(),
            readiness: Readiness::new(cx.local_name(), replica.config().founding_wait, started),
            flushes: Flushes::default(),
        }
    }

    pub(super) fn context(&self) -> &Context {
        &self.cx
    }

    pub(super) fn clock(&self) -> &StoreClock {
        &self.clock
    }

    pub(super) fn has_synced(&self) -> bool {
        self.readiness.has_synced()
    }

    /// Why the store is not ready, or `None` if it is. Call [`poll`](Self::poll) first.
    pub(super) fn unready_reason(&self) -> Option<String> {
        let leaving = self.leaving.map(|_| "its node is leaving".to_owned());
        let excluded = || self.exclusion.map(|exclusion| exclusion.to_string());
        leaving.or_else(excluded).or_else(|| self.unsynced_reason().map(str::to_owned))
    }

    /// Fails until the store has synced or founded a cluster, as keys may not have arrived yet.
    pub(super) fn ensure_caught_up(&mut self, replica: &Replica) -> Result<(), StoreError> {
        if self.has_synced() {
            return Ok(());
        }
        self.poll(replica);
        self.unsynced_reason()
            .map_or(Ok(()), |reason| Err(StoreError::NotReady { reason: reason.to_owned() }))
    }

    fn unsynced_reason(&self) -> Option<&str> {
        let rival = self.has_rival.then_some("another member may hold its node's name");
        rival.or(self.readiness.unready_reason())
    }

    /// A value that changes whenever tasks that wait for readiness or a flush should be woken.
    pub(super) fn progress(&self) -> (bool, bool, FlushId) {
        (
            self.exclusion.is_none() && self.unsynced_reason().is_none(),
            self.is_leaving(),
            self.flushes.ended(),
        )
    }

    pub(super) fn is_leaving(&self) -> bool {
        self.leaving.is_some()
    }

    pub(super) fn stats(&self) -> &StoreStats {
        self.outbox.stats()
    }

    pub(super) fn take_warnings(&mut self) -> Vec<String> {
        self.outbox.take_warnings()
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
        if self.is_leaving() {
            return Err(StoreError::Leaving);
        }
        // A write under a name that another member holds could overwrite or remove its entries.
        if matches!(self.exclusion, Some(Exclusion::NameTaken { .. })) {
            return Err(StoreError::NameTaken);
        }
        self.local.write(replica, &mut self.outbox, key, value, kind, ttl)?;
        if !self.readiness.is_synced() {
            self.local.mark_unsynced(replica);
        }
        Ok(())
    }

    pub(super) fn start_flush(&mut self, replica: &Replica) -> FlushId {
        let id = self.flushes.request();
        self.poll(replica);
        id
    }

    pub(super) fn flush_outcome(&self, id: FlushId) -> Option<Result<(), StoreError>> {
        let outcome = self.flushes.outcome(id)?;
        Some(outcome.map_err(|reason| StoreError::NotFlushed { reason: reason.to_owned() }))
    }

    /// Stops taking writes, and flushes.
    pub(super) fn hand_over(&mut self, replica: &Replica) -> Handover {
        let id = *self.leaving.get_or_insert_with(|| self.flushes.request());
        self.poll(replica);
        match self.flush_outcome(id) {
            Some(Ok(())) => Handover::Confirmed,
            // Ephemeral entries vanish with their writers anyway, so they need no handover.
            Some(Err(_)) if replica.origins().all(Origin::is_all_ephemeral) => Handover::Confirmed,
            Some(Err(error)) => Handover::Failed(error.to_string()),
            None => {
                let reason = self.flushes.pending_reason();
                Handover::Pending(StoreError::NotFlushed { reason }.to_string())
            }
        }
    }

    /// Reads the node's join status, and starts any flush, pull or survey step that is due.
    pub(super) fn poll(&mut self, replica: &Replica) {
        self.update_status(replica);
        self.start_due_work(replica);
    }

    /// Reads the node's join status, and refreshes the [`PeerStatus`] that we send to peers.
    fn update_status(&mut self, replica: &Replica) {
        let status = self.cx.join_status();
        // Until now, peers have answered to the other address of this node's name.
        if self.has_rival && !status.has_rival() {
            self.pulls.restart();
        }
        (self.exclusion, self.has_rival) = (status.exclusion(), status.has_rival());
        self.readiness.update(&status, replica.value_count() > 0, replica.now());
        let unsynced = self.readiness.unsynced(|| Neighbours::of(&self.cx));
        let full = self.pulls.is_paused(replica);
        self.outbox.set_status(PeerStatus::new(self.is_leaving(), full, unsynced));
    }

    /// Sends the flush prompts that are due, starts the next pull, and advances the survey.
    fn start_due_work(&mut self, replica: &Replica) {
        let now = replica.now();
        while self.flushes.is_due(now) {
            let Neighbours { mut peers, suspects, .. } = Neighbours::of(&self.cx);
            let first = self.cx.random() as usize % peers.len().max(1);
            peers.rotate_left(first);
            peers.extend(suspects);
            for peer in self.flushes.poll(replica, &peers, self.readiness.is_searching()) {
                self.outbox.send_reliable(&peer, &summary::prompt(replica));
            }
        }
        self.pulls.start_next(replica, &mut self.outbox);
        if self.is_leaving() || !self.readiness.is_surveying() || !self.pulls.is_idle(replica) {
            return;
        }
        match self.readiness.advance(&Neighbours::of(&self.cx), now) {
            None => {}
            Some(ReadinessStep::PullFrom(peer)) => {
                self.pulls.want_all(&peer);
                self.pulls.start_next(replica, &mut self.outbox);
            }
            Some(ReadinessStep::NotifySynced { peers, missed_seed }) => {
                if missed_seed {
                    self.outbox.warn_always(format_args!(
                        "a seed has led to no cluster for {:?}, so the stores that have just started \
                         begin a new cluster without it and are ready",
                        replica.config().founding_wait,
                    ));
                }
                self.update_status(replica);
                for peer in peers {
                    self.outbox.send(&peer, &summary::message(replica, false));
                }
            }
            Some(ReadinessStep::FoundedAlone) => self.outbox.warn_always(format_args!(
                "no seed has led to a cluster for {:?}, so this store starts a new cluster and is ready",
                replica.config().founding_wait,
            )),
        }
    }

    /// Our encoded summary, which the node includes in its push/pull state exchange.
    pub(super) fn local_state(&mut self, replica: &Replica, join: bool) -> Vec<u8> {
        self.update_status(replica);
        // In a periodic push/pull both sides send a summary, so neither needs an answer.
        self.outbox.encode(&summary::message(replica, !join))
    }

    pub(super) fn on_tick(&mut self, replica: &mut Replica) {
        let now = replica.now();
        replica.clock.set_wall(self.cx.wall_clock());
        replica.forget_empty_origins();
        self.update_ephemerals(replica, |_| true);

        if self.cx.is_receiving() {
            self.pulls.on_receiving(now);
        }
        for peer in self.pulls.expire(now) {
            self.outbox.stats_mut().failed_pulls += 1;
            let version = self.cx.member(&peer).and_then(|member| member.extension_version());
            self.readiness.on_pull_timed_out(&peer, version == Some(1));
        }
        while let Some((peer, origin, seq)) = self.far_announcements.pop_due(now) {
            self.pulls.want_write(replica, &peer, origin, seq);
        }
        self.server.expire(now);
        self.readiness.on_tick();
        self.poll(replica);
        self.summaries.on_tick(replica, &mut self.outbox);

        if self.sentinel.poll_rejoin(replica) {
            self.cx.rejoin();
            // Before the first sync, the key may simply not have arrived yet.
            if self.has_synced() {
                let text = "the sentinel key is missing, so this node may be partitioned";
                self.outbox.warn(now, text);
            }
        }
    }

    pub(super) fn on_event(&mut self, replica: &mut Replica, event: &Event) {
        let (name, now) = (event.member().name(), replica.now());
        match event {
            Event::Joined(_) => {
                self.flushes.on_joined(name);
                self.answer_early_request(replica, name);
            }
            Event::Conflict { .. } => return self.poll(replica),
            Event::Left(_) => self.readiness.on_member_left(),
            Event::Failed(_) => self.readiness.on_member_failed(name, now),
            _ => return,
        }
        self.update_ephemerals(replica, |origin| origin.is_named(name));
        if matches!(event, Event::Left(_)) {
            ephemeral::on_leave(replica, name);
        }
        if !matches!(event, Event::Joined(_)) {
            self.pulls.on_departure(name);
            // After a quick restart the next run is a member already, and can take a flush.
            if self.cx.member(name).is_none() {
                self.flushes.rule_out(name, format!("{name:?} has gone"), now);
            }
        }
        if now >= self.next_event_poll {
            self.next_event_poll = now + EVENT_POLL_INTERVAL;
            self.poll(replica);
        }
    }

    /// Handles the node's report that a message to `peer` could not be delivered.
    pub(super) fn on_undelivered(&mut self, replica: &Replica, peer: &str, error: &Error) {
        let was_pulling = self.pulls.abandon(peer);
        match error {
            Error::Unreachable { cause: Cause::NoDelegate, .. } => {
                self.readiness.on_no_store(peer);
                self.flushes.rule_out(peer, format!("{peer:?} has no such store"), replica.now());
            }
            // A network error may be temporary, as when a proxy restarts, so a flush keeps trying
            // this peer. If it has really gone, a membership event reports that.
            Error::Unreachable {
                cause:
                    Cause::Refused
                    | Cause::TimedOut(_)
                    | Cause::Closed
                    | Cause::Io(_)
                    | Cause::Certificate(_),
                ..
            } => {}
            _ => self.flushes.rule_out(peer, error.to_string(), replica.now()),
        }
        self.outbox.stats_mut().failed_pulls += u64::from(was_pulling);
        self.readiness.on_unreachable(peer, error);
        self.poll(replica);
    }

    /// Shows, hides or removes the chosen origins' ephemeral entries, to match the member list.
    fn update_ephemerals(&mut self, replica: &mut Replica, which: impl Fn(&Origin) -> bool) {
        for writer in ephemeral::writers(replica, which) {
            replica.set_present(writer.id, writer.is_member(&self.cx));
            // During a name conflict, a writer with our name may be another running node.
            let is_ours: bool = self.local.is_earlier_life(self.cx.local_name(), &writer);
            if is_ours && !self.cx.join_status().has_rival() {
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
    pub(super) fn local_origin(&self) -> Option<super::data::OriginId> {
        self.local.origin()
    }

    pub(super) fn session_with(&self, peer: &str) -> Option<super::wire::Session> {
        self.pulls.session_with(peer)
    }
}
