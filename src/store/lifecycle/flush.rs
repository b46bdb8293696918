//! Makes sure that a peer holds everything that this store holds.
//!
//! We *prompt* a peer with a digest that cannot be its own, which makes it pull from us. Its request
//! lists what it has accounted for, so once we have served it, a request that covers our *target* is
//! the receipt. After serving any other, we prompt again. This needs no message of its own, so it
//! works with nodes of extension version 1 too.
//!
//! A peer that is leaving does not count. Any other will flush in turn when it leaves, and that
//! covers what it took from us, so the data always has a holder that is not leaving.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crate::store::data::entry::OriginId;
use crate::store::data::replica::Replica;
use crate::store::wire::status::PeerStatus;
use crate::time::Time;
use crate::util::Ranges;

/// While no peer responds, twice as many are prompted each time that this passes.
const PROMPT_INTERVAL: Duration = Duration::from_millis(100);

/// A peer that is pulling from us has this long for its next step before others are prompted.
const PULL_STEP_TIMEOUT: Duration = Duration::from_secs(2);

/// A flush fails when no peer has responded for this long.
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(10);

/// A peer that still lacks writes after this many pulls is refusing them.
const MAX_PULLS: u8 = 4;

/// An origin that a peer may forget this soon is left out of the target.
const FORGET_MARGIN: Duration = Duration::from_secs(60);

/// Identifies one call to flush. A later call has a higher one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct FlushId(u64);

/// Runs one round at a time, for all the calls that were made before that round began.
#[derive(Debug, Default)]
pub(crate) struct Flushes {
    requested: FlushId,
    /// Every call up to this one has succeeded.
    confirmed: FlushId,
    /// Every other call up to this one has failed, for this reason.
    failed: (FlushId, String),
    round: Option<FlushRound>,
    /// The peer that was last seen to have all that we had, which is prompted first. It may have
    /// restarted since, so that is never taken for a confirmation.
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
    last_response: Time,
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

    /// How the call has ended, if it has.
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
    /// have a store, best first. `searching` says that the node may yet find some.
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
        let is_overdue = now >= round.last_response + RESPONSE_TIMEOUT;
        if is_overdue || (fresh.is_empty() && prompted.is_empty() && !searching) {
            let reason = round.pending_reason();
            self.end_round(Err(reason));
            return Vec::new();
        }
        // A prompt or its pull may have been lost, so with nobody new to try it is repeated.
        let (chosen, pause) = match fresh.is_empty() && !prompted.is_empty() {
            true => (&prompted[..], 5 * PROMPT_INTERVAL),
            false => (&fresh[..fresh.len().min(prompted.len() + 1)], PROMPT_INTERVAL),
        };
        round.next_prompt = (now + pause).min(round.last_response + RESPONSE_TIMEOUT);
        for peer in chosen {
            round.peers.entry((*peer).into()).or_default();
        }
        chosen.iter().map(|peer| (*peer).into()).collect()
    }

    /// A peer has sent us its status.
    pub(crate) fn on_status(&mut self, peer: &str, status: &PeerStatus, now: Time) {
        if status.leaving {
            self.rule_out(peer, format!("{peer:?} is leaving too"), now);
        } else if status.full {
            self.rule_out(peer, format!("{peer:?} is full, or has lower limits"), now);
        }
    }

    /// A peer will not take our writes, so the next is tried at once.
    pub(crate) fn rule_out(&mut self, peer: &str, reason: String, now: Time) {
        self.stop_preferring(peer);
        if let Some(round) = &mut self.round
            && let Some(Candidate { refusal: refusal @ None, .. }) = round.peers.get_mut(peer)
        {
            *refusal = Some(reason);
            round.next_prompt = now;
        }
    }

    /// A member is new or has restarted, so what we knew under its name no longer holds.
    pub(crate) fn on_joined(&mut self, name: &str) {
        self.stop_preferring(name);
        if let Some(round) = &mut self.round {
            round.peers.remove(name);
        }
    }

    fn stop_preferring(&mut self, name: &str) {
        self.preferred.take_if(|preferred| &**preferred == name);
    }

    /// A peer's replica is the same as ours is now.
    pub(crate) fn on_matched(&mut self, peer: &Arc<str>, status: &PeerStatus) {
        if !status.leaving {
            self.preferred = Some(peer.clone());
            (self.confirmed, self.round) = (self.requested, None);
        }
    }

    /// A peer has asked for what it lacks. `has_seen` says whether it has accounted for some writes.
    pub(crate) fn on_pull(
        &mut self,
        peer: &Arc<str>,
        status: &PeerStatus,
        now: Time,
        has_seen: impl Fn(OriginId, &Ranges) -> bool,
    ) {
        let Some(round) = self.round.as_mut().filter(|_| !status.leaving) else { return };
        // Only a pull from us shows the peer a removal whose tombstone is gone.
        let was_served = round.peers.get(&**peer).is_some_and(|it| it.pulls_served > 0);
        if was_served && round.target.iter().all(|(origin, seen)| has_seen(*origin, seen)) {
            self.preferred = Some(peer.clone());
            return self.end_round(Ok(()));
        }
        round.peers.entry((&**peer).into()).or_default().is_pulling = true;
        self.on_progress(peer, now);
    }

    /// A peer has taken a step in a pull from us.
    pub(crate) fn on_progress(&mut self, peer: &str, now: Time) {
        if let Some(round) = &mut self.round
            && round.peers.get(peer).is_some_and(|candidate| candidate.refusal.is_none())
        {
            (round.last_response, round.next_prompt) = (now, now + PULL_STEP_TIMEOUT);
        }
    }

    /// We have sent a peer the last chunk of a pull. Returns whether to prompt it for its receipt.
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

    /// Why the present round has not succeeded yet.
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
        // An origin without entries is included, since its marks are what keeps its removed entries
        // from coming back.
        let lasting = replica
            .origins()
            .filter(|origin| origin.forget_at.is_none_or(|at| at > now + FORGET_MARGIN));
        FlushRound {
            id,
            target: lasting.map(|origin| (origin.writer.id, origin.seen.clone())).collect(),
            peers: BTreeMap::new(),
            next_prompt: now,
            last_response: now,
        }
    }

    fn pending_reason(&self) -> String {
        /// How many peers are named.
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
