//! Makes sure that a peer holds everything that this store holds.
//!
//! We *prompt* a peer by sending it a deliberately wrong digest, which makes it pull from us. Its
//! pull request lists the writes that it has accounted for. We serve it and prompt again, until a
//! request covers the *target*: all that we had accounted for when the flush began. That request is
//! the confirmation. No extra message type is needed, so this works with extension version 1 too.
//!
//! A peer that is leaving cannot confirm. Any other peer will flush when it leaves, including what
//! it took from us, so the data is always held by some node that is not leaving.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crate::store::data::{OriginId, Replica};
use crate::store::sync::pace::TransferTime;
use crate::store::wire::PeerStatus;
use crate::time::Time;
use crate::util::Ranges;

/// The time between batches of prompts. While no peer responds, each batch is twice as large.
const PROMPT_INTERVAL: Duration = Duration::from_millis(100);

/// How long to wait for the next request of a peer that is pulling, before prompting others.
const PULL_STEP_TIMEOUT: Duration = Duration::from_secs(2);

/// A flush fails when no peer has responded for this long.
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(10);

/// It waits longer for a chunk to arrive, but by no more than this.
const LONGEST_CHUNK: Duration = Duration::from_secs(60);

/// A peer that still lacks writes after this many pulls is assumed to be refusing them.
const MAX_PULLS: u8 = 4;

/// An origin due to be forgotten this soon is not in the target, since a peer may forget it first.
const FORGET_MARGIN: Duration = Duration::from_secs(60);

/// Identifies one call to flush. Ids increase with each call.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct FlushId(u64);

/// Tracks flush calls. One attempt (a *round*) runs at a time, and serves all calls made before it.
#[derive(Debug, Default)]
pub(crate) struct Flushes {
    requested: FlushId,
    /// Every call up to this one has succeeded.
    confirmed: FlushId,
    /// Every call up to this one that is not confirmed has failed, for this reason.
    failed: (FlushId, String),
    round: Option<FlushRound>,
    /// The last peer known to hold all our data, which is prompted first. It may have restarted
    /// since, so it must still confirm again.
    preferred: Option<Arc<str>>,
}

#[derive(Debug)]
struct FlushRound {
    id: FlushId,
    /// What we had accounted for when the round began.
    target: Vec<(OriginId, Ranges)>,
    /// The peers that have been prompted.
    peers: BTreeMap<Box<str>, Candidate>,
    next_prompt: Time,
    give_up_at: Time,
}

#[derive(Debug, Default)]
struct Candidate {
    is_pulling: bool,
    pulls_served: u8,
    /// Why it will not take our writes, if it will not.
    refusal: Option<String>,
}

impl Flushes {
    pub(crate) fn request(&mut self) -> FlushId {
        self.requested.0 += 1;
        self.requested
    }

    /// The result of the call, or `None` while it is pending.
    pub(crate) fn outcome(&self, id: FlushId) -> Option<Result<(), &str>> {
        match &self.failed {
            _ if id <= self.confirmed => Some(Ok(())),
            (failed, reason) => (id <= *failed).then_some(Err(reason)),
        }
    }

    /// The latest call that has ended.
    pub(crate) fn ended(&self) -> FlushId {
        self.confirmed.max(self.failed.0)
    }

    /// Whether [`poll`](Self::poll) has anything to do.
    pub(crate) fn is_due(&self, now: Time) -> bool {
        self.requested > self.ended() && self.round.as_ref().is_none_or(|it| now >= it.next_prompt)
    }

    /// Starts or ends a round, and returns the peers to prompt. `peers` are the members that may
    /// have a store, in order of preference. `searching` says that the node may still find more.
    pub(crate) fn poll(
        &mut self,
        replica: &Replica,
        peers: &[Box<str>],
        searching: bool,
    ) -> Vec<Box<str>> {
        let now = replica.now();
        let round = self.round.get_or_insert_with(|| FlushRound::new(self.requested, replica));
        let preferred = self.preferred.as_deref();
        if round.target.is_empty() {
            self.end_round(Ok(()));
            return Vec::new();
        }

        let is_willing = |peer: &&str| round.peers.get(*peer).is_none_or(|it| it.refusal.is_none());
        let others = peers.iter().map(|peer| &**peer).filter(|peer| Some(*peer) != preferred);
        let willing = preferred.into_iter().chain(others).filter(is_willing);
        let (fresh, prompted): (Vec<&str>, Vec<&str>) =
            willing.partition(|peer| !round.peers.contains_key(*peer));
        let is_overdue = now >= round.give_up_at;
        if is_overdue || (fresh.is_empty() && prompted.is_empty() && !searching) {
            let reason = round.pending_reason();
            self.end_round(Err(reason));
            return Vec::new();
        }
        // A prompt or its pull may have been lost, so once every peer is prompted, repeat them.
        let (chosen, pause) = match fresh.is_empty() && !prompted.is_empty() {
            true => (&prompted[..], 5 * PROMPT_INTERVAL),
            false => (&fresh[..fresh.len().min(prompted.len() + 1)], PROMPT_INTERVAL),
        };
        round.next_prompt = (now + pause).min(round.give_up_at);
        for peer in chosen {
            round.peers.entry((*peer).into()).or_default();
        }
        chosen.iter().map(|peer| (*peer).into()).collect()
    }

    /// Rules out a peer whose status says that it is leaving or full.
    pub(crate) fn on_status(&mut self, peer: &str, status: &PeerStatus, now: Time) {
        if status.leaving {
            self.rule_out(peer, format!("{peer:?} is leaving too"), now);
        } else if status.full {
            self.rule_out(peer, format!("{peer:?} is full, or has lower limits"), now);
        }
    }

    /// Records that `peer` will not take our writes in this round, so the next is tried at once.
    pub(crate) fn rule_out(&mut self, peer: &str, reason: String, now: Time) {
        self.stop_preferring(peer);
        if let Some(round) = &mut self.round
            && let Some(Candidate { refusal: refusal @ None, .. }) = round.peers.get_mut(peer)
        {
            *refusal = Some(reason);
            round.next_prompt = now;
        }
    }

    /// Forgets what we knew about a member that has joined, since it may have restarted.
    pub(crate) fn on_joined(&mut self, name: &str) {
        self.stop_preferring(name);
        if let Some(round) = &mut self.round {
            round.peers.remove(name);
        }
    }

    fn stop_preferring(&mut self, name: &str) {
        self.preferred.take_if(|preferred| &**preferred == name);
    }

    /// Confirms every pending flush, because `peer`'s replica equals ours, unless it is leaving.
    pub(crate) fn on_matched(&mut self, peer: &Arc<str>, status: &PeerStatus) {
        if !status.leaving {
            self.preferred = Some(peer.clone());
            (self.confirmed, self.round) = (self.requested, None);
        }
    }

    /// Handles a pull request, which may confirm the round. `has_seen` tests what the peer has.
    pub(crate) fn on_pull(
        &mut self,
        peer: &Arc<str>,
        status: &PeerStatus,
        has_seen: impl Fn(OriginId, &Ranges) -> bool,
    ) {
        let Some(round) = self.round.as_mut().filter(|_| !status.leaving) else { return };
        // The peer must have pulled once already: only that reveals removals with no tombstone.
        let was_served = round.peers.get(&**peer).is_some_and(|it| it.pulls_served > 0);
        if was_served && round.target.iter().all(|(origin, seen)| has_seen(*origin, seen)) {
            self.preferred = Some(peer.clone());
            return self.end_round(Ok(()));
        }
        round.peers.entry((&**peer).into()).or_default().is_pulling = true;
    }

    /// Extends the round's timeouts, because `peer` is being sent a chunk that takes this `time`.
    pub(crate) fn on_serving(&mut self, peer: &str, now: Time, time: TransferTime) {
        if let Some(round) = &mut self.round
            && round.peers.get(peer).is_some_and(|candidate| candidate.refusal.is_none())
        {
            round.give_up_at = now + time.longest.min(LONGEST_CHUNK) + RESPONSE_TIMEOUT;
            round.next_prompt = (now + time.likely + PULL_STEP_TIMEOUT).min(round.give_up_at);
        }
    }

    /// Counts a pull that was served to its end. Returns whether to prompt the peer to confirm.
    pub(crate) fn on_served(&mut self, peer: &str, now: Time) -> bool {
        let candidate = self.round.as_mut().and_then(|round| round.peers.get_mut(peer));
        let Some(candidate) = candidate.filter(|it| it.refusal.is_none()) else { return false };
        candidate.pulls_served += 1;
        let refuses = candidate.pulls_served > MAX_PULLS;
        if refuses {
            self.rule_out(peer, format!("{peer:?} does not take them"), now);
        }
        !refuses
    }

    pub(crate) fn pending_reason(&self) -> String {
        self.round.as_ref().map(FlushRound::pending_reason).unwrap_or_default()
    }

    fn end_round(&mut self, result: Result<(), String>) {
        let Some(FlushRound { id, .. }) = self.round.take() else { return };
        match result {
            Ok(()) => self.confirmed = id,
            Err(reason) => self.failed = (id, reason),
        }
    }
}

impl FlushRound {
    fn new(id: FlushId, replica: &Replica) -> FlushRound {
        let now = replica.now();
        // An origin without entries is included, since its `seen` set is what keeps its removed
        // entries from coming back.
        let lasting = replica
            .origins()
            .filter(|origin| origin.forget_at.is_none_or(|at| at > now + FORGET_MARGIN));
        FlushRound {
            id,
            target: lasting.map(|origin| (origin.writer.id, origin.seen.clone())).collect(),
            peers: BTreeMap::new(),
            next_prompt: now,
            give_up_at: now + RESPONSE_TIMEOUT,
        }
    }

    fn pending_reason(&self) -> String {
        const LISTED: usize = 3;
        if self.peers.is_empty() {
            return "there is no other swimlist member".to_owned();
        }
        let describe = |peer: &str, candidate: &Candidate| {
            let doing =
                if candidate.is_pulling { "is still taking them" } else { "does not answer" };
            candidate.refusal.clone().unwrap_or_else(|| format!("{peer:?} {doing}"))
        };
        let mut reasons: Vec<String> =
            self.peers.iter().take(LISTED).map(|(peer, it)| describe(peer, it)).collect();
        reasons.extend((self.peers.len() > LISTED).then(|| "and others".to_owned()));
        reasons.join(", ")
    }
}
