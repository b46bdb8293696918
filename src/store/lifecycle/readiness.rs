//! Decides whether the store is *ready*, meaning that it holds its cluster's data.
//!
//! A store syncs by catching up with a peer that has synced. In a new cluster none has, so one
//! store makes a *survey*: it pulls from every member, and checks that each is also new, has
//! finished looking for members, and knows the same ones. A store that finds no other is a
//! *founder*: it is ready, but has not synced. New stores leave the survey to a founder, or else to
//! the store with the lowest name, and then catch up with that one.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::neighbours::Neighbours;
use crate::JoinStatus;
use crate::store::wire::{PeerStatus, Unsynced};
use crate::time::Time;

/// Once this many pulls within the zone have stalled, the survey no longer prefers it.
const MAX_STALLED_NEAR: usize = 2;

/// A member of extension version 1 that leaves this many pulls unanswered is assumed to have no
/// store. It silently drops a message for which it has no delegate; later versions report it.
const MAX_UNANSWERED_PULLS: u8 = 3;

/// What the engine must do next for readiness.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum ReadinessStep {
    PullFrom(Box<str>),
    /// The survey is over and we have synced, so tell these peers, which can then sync from us.
    /// With `missed_seed`, some seed has never answered, and may hold data.
    NotifySynced {
        peers: Vec<Arc<str>>,
        missed_seed: bool,
    },
    /// The store has become a founder, because its seeds were unreachable for `founding_wait`.
    FoundedAlone,
}

/// The store is ready while `survey` is `None`, or it is a `founder`.
#[derive(Debug)]
pub(crate) struct Readiness {
    local_name: Box<str>,
    /// How long to wait for seeds and members that cannot be reached.
    wait: Duration,
    has_synced: bool,
    /// The node's count of successful joins at the last `update`. A change starts a new survey.
    joins: u64,
    /// For how long its seeds have been unreachable, if some are.
    searching_for: Option<Duration>,
    /// Why a node at one of them keeps us out, and when it last did. `wait` counts from then.
    refusal: Option<(String, Time)>,
    balanced_seed: Option<SocketAddr>,
    awaits_listing: bool,
    /// Whether we found no other store, and have not heard from a synced one since.
    founder: bool,
    /// `Some` until the store has caught up, and again after a later join.
    survey: Option<Survey>,
}

#[derive(Debug)]
struct Survey {
    started: Time,
    /// The seed of the latest join.
    seed: Option<Box<str>>,
    /// The members that the survey is done with: we have their data, or they have no store.
    checked: BTreeMap<Arc<str>, Checked>,
    /// The members that we have started a pull from since the last tick.
    asked: BTreeSet<Box<str>>,
    /// The members in this node's zone that have ever been asked.
    asked_near: BTreeSet<Box<str>>,
    /// Whether one of them had synced, and has given us its data.
    has_pulled_near: bool,
    /// The status in the latest pull of each peer since the last tick.
    pullers: BTreeMap<Arc<str>, PeerStatus>,
    /// The unsynced peer that makes the survey instead of us. It is reset at each tick.
    surveyor: Option<Arc<str>>,
    unanswered_pulls: BTreeMap<Arc<str>, u8>,
    /// The latest member to fail before it was checked, and when. It may have held data.
    failed: Option<(Box<str>, Time)>,
    /// Why the survey has not finished, for `InfoStore::unready_reason`.
    reason: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Checked {
    HasStore,
    HasNoStore,
}

impl Survey {
    fn new(started: Time, seed: Option<&str>) -> Survey {
        Survey {
            started,
            seed: seed.map(Box::from),
            checked: BTreeMap::new(),
            asked: BTreeSet::new(),
            asked_near: BTreeSet::new(),
            has_pulled_near: false,
            pullers: BTreeMap::new(),
            surveyor: None,
            unanswered_pulls: BTreeMap::new(),
            failed: None,
            reason: "it is catching up with the cluster".to_owned(),
        }
    }
}

impl Readiness {
    pub(crate) fn new(local_name: &str, wait: Duration, now: Time) -> Readiness {
        Readiness {
            local_name: local_name.into(),
            wait,
            has_synced: false,
            joins: 0,
            searching_for: None,
            refusal: None,
            balanced_seed: None,
            awaits_listing: false,
            founder: false,
            survey: Some(Survey::new(now, None)),
        }
    }

    /// Whether the store has ever caught up.
    pub(crate) fn has_synced(&self) -> bool {
        self.has_synced
    }

    /// Whether it has caught up since the latest join.
    pub(crate) fn is_synced(&self) -> bool {
        self.survey.is_none()
    }

    pub(crate) fn unready_reason(&self) -> Option<&str> {
        let survey: &Survey = self.survey.as_ref().filter(|_| !self.founder)?;
        let refusal = self.refusal.as_ref();
        Some(refusal.map_or(&survey.reason, |(reason, _)| reason))
    }

    /// The survey state to report to peers, or `None` if the store has caught up.
    pub(crate) fn unsynced(&self, neighbours: impl FnOnce() -> Neighbours) -> Option<Unsynced> {
        self.survey.as_ref()?;
        let (searching, founder) = (self.is_searching(), self.founder);
        Some(Unsynced { searching, founder, members: neighbours().digest })
    }

    /// Whether some seed refuses us, or has not answered yet and `founding_wait` has not run out.
    pub(crate) fn is_searching(&self) -> bool {
        self.refusal.is_some() || self.searching_for.is_some_and(|time| time < self.wait)
    }

    /// Reads the node's join status. Call it first when handling each input.
    pub(crate) fn update(&mut self, status: &JoinStatus, holds_entries: bool, now: Time) {
        let was_searching = self.is_searching();
        self.searching_for = status.searching_for();
        (self.balanced_seed, self.awaits_listing) =
            (status.balanced_seed(), status.awaits_listing());
        // A store that has a cluster's data is not the one that is being kept out.
        let is_new: bool = !(self.has_synced || (self.founder && holds_entries));
        match status.refusal().filter(|_| is_new) {
            Some(reason) => self.refusal = Some((reason.to_owned(), now)),
            None if !is_new || self.searching_for.is_none() => self.refusal = None,
            None => drop(self.refusal.take_if(|(_, at)| now >= *at + self.wait)),
        }
        if self.joins != status.joins() {
            self.joins = status.joins();
            (self.founder, self.survey) = (false, Some(Survey::new(now, status.last_seed())));
        } else if was_searching != self.is_searching() {
            self.founder &= was_searching;
            // Our `searching` flag has changed. Pulling from the peers again tells them so.
            self.on_tick();
        }
    }

    /// Allows another pull from every unchecked member, and stops waiting for the `surveyor`.
    pub(crate) fn on_tick(&mut self) {
        if let Some(survey) = &mut self.survey {
            survey.asked.clear();
            survey.pullers.clear();
            survey.surveyor = None;
        }
    }

    /// Records that `peer` has answered, and whether it has synced.
    pub(crate) fn on_status(&mut self, peer: &str, status: &PeerStatus) {
        let Some(survey) = &mut self.survey else { return };
        survey.unanswered_pulls.remove(peer);
        if status.is_synced() {
            // A synced store exists, so catch up with it instead of founding or waiting.
            self.founder = false;
            survey.surveyor = None;
        }
    }

    /// Allows another pull from a peer that is pulling from us, if its status has changed. Without
    /// that condition, two stores would set off each other's pulls without a pause.
    pub(crate) fn on_pulled_by(&mut self, peer: &Arc<str>, status: &PeerStatus) {
        if let Some(survey) = &mut self.survey
            && survey.surveyor.is_none()
            && survey.pullers.insert(peer.clone(), *status) != Some(*status)
        {
            survey.asked.remove(&**peer);
        }
    }

    /// Records that we hold everything that `peer` held when it sent `status`.
    pub(crate) fn on_caught_up(
        &mut self,
        peer: &Arc<str>,
        status: &PeerStatus,
        now: Time,
        neighbours: impl FnOnce() -> Neighbours,
    ) {
        let Some(survey) = &mut self.survey else { return };
        match status.unsynced {
            // A peer in our zone only saves bytes. It may be behind the seed, which is asked next.
            None if survey.asked_near.contains(&**peer)
                && !survey.has_pulled_near
                && survey.seed.as_deref() != Some(peer) =>
            {
                survey.has_pulled_near = true
            }
            // After a later join, only its seed is sure to have the newly joined members' data.
            None if !self.has_synced || survey.seed.as_deref() == Some(peer) => {
                return self.finish();
            }
            None => {}
            Some(theirs) => {
                let goes_first = (!theirs.founder, &**peer) < (!self.founder, &*self.local_name);
                if goes_first && !self.has_synced {
                    survey.reason = format!("it waits for {peer:?}, which is new too, to sync");
                    survey.surveyor = Some(peer.clone());
                    return;
                }
                // Delegates that refuse members can keep two lists different forever, so time out.
                let same_members =
                    now >= survey.started + self.wait || theirs.members == neighbours().digest;
                if (theirs.searching && !self.has_synced) || !same_members {
                    survey.reason = format!("{peer:?} is new too, and may yet find more members");
                    return;
                }
            }
        }
        survey.checked.insert(peer.clone(), Checked::HasStore);
    }

    /// Makes the store unready, because a pull from `peer` brought writes that are over our limits.
    /// It lacks some of the cluster's data, so new stores must not sync from it.
    pub(crate) fn on_over_limit(&mut self, peer: &str, now: Time) {
        self.founder = false;
        let survey = self.survey.get_or_insert_with(|| Survey::new(now, Some(peer)));
        survey.reason = format!("it cannot take all that {peer:?} holds; see its limits");
    }

    pub(crate) fn on_unreachable(&mut self, peer: &str, error: &impl std::fmt::Display) {
        if let Some(survey) = self.survey.as_mut().filter(|it| !it.checked.contains_key(peer)) {
            survey.reason = format!("it cannot catch up: {error}");
        }
    }

    pub(crate) fn on_no_store(&mut self, peer: &str) {
        if let Some(survey) = &mut self.survey {
            survey.checked.insert(peer.into(), Checked::HasNoStore);
        }
    }

    /// Records how far a pull from `peer` has come: the size that we hold, and that still to come.
    pub(crate) fn on_progress(&mut self, peer: &str, held: u64, unsent: u64) {
        let Some(survey) = &mut self.survey else { return };
        let [held, total] = [held, held.saturating_add(unsent)].map(|size| size as f64 / 1e6);
        let percent: f64 = (100.0 * held / total.max(f64::MIN_POSITIVE)).floor();
        survey.reason =
            format!("it is catching up with {peer:?}: {held:.1} of {total:.1} MB ({percent} %)");
    }

    /// `may_lack_store` says that the peer would not tell us if it had none.
    pub(crate) fn on_pull_timed_out(&mut self, peer: &Arc<str>, may_lack_store: bool) {
        let Some(survey) = &mut self.survey else { return };
        if !may_lack_store {
            survey.reason = format!(
                "{peer:?} takes this store's pulls, but no answer arrives; that peer may be unable to connect to this node"
            );
            return;
        }
        let unanswered = survey.unanswered_pulls.entry(peer.clone()).or_default();
        *unanswered = unanswered.saturating_add(1);
        if *unanswered >= MAX_UNANSWERED_PULLS {
            self.on_no_store(peer);
        }
    }

    /// Checks every member again, since the one that left may have handed its data to any of them.
    pub(crate) fn on_member_left(&mut self) {
        if let Some(survey) = &mut self.survey {
            survey.checked.clear();
            survey.unanswered_pulls.clear();
        }
        self.on_tick();
    }

    pub(crate) fn on_member_failed(&mut self, name: &str, now: Time) {
        let Some(survey) = &mut self.survey else { return };
        survey.unanswered_pulls.remove(name);
        if survey.checked.remove(name).is_none() {
            survey.failed = Some((name.into(), now));
        }
    }

    /// Whether [`advance`](Self::advance) has anything to do.
    pub(crate) fn is_surveying(&self) -> bool {
        self.survey.as_ref().is_some_and(|survey| survey.surveyor.is_none())
    }

    /// Whether a survey is running that has not checked this peer, nor asked it since the last tick.
    pub(crate) fn has_yet_to_ask(&self, peer: &str) -> bool {
        self.survey
            .as_ref()
            .is_some_and(|it| !(it.checked.contains_key(peer) || it.asked.contains(peer)))
    }

    /// Takes the survey one step further. Call it while no pull is running.
    pub(crate) fn advance(&mut self, neighbours: &Neighbours, now: Time) -> Option<ReadinessStep> {
        // A store that has synced has found its cluster, so it does not wait for other seeds.
        let (wait, is_searching) = (self.wait, self.is_searching() && !self.has_synced);
        let survey = self.survey.as_mut()?;
        let unchecked =
            || neighbours.peers.iter().filter(|peer| !survey.checked.contains_key(&***peer));
        if unchecked().next().is_some() {
            // A first pull is cheapest within the zone, and the seed is the likeliest to have synced.
            let stalled =
                survey.asked_near.iter().filter(|it| !survey.checked.contains_key(&***it));
            let prefers_near: bool =
                !(self.has_synced || survey.has_pulled_near) && stalled.count() < MAX_STALLED_NEAR;
            let is_near = |peer: &str| {
                prefers_near && neighbours.near.contains(peer) && !survey.asked_near.contains(peer)
            };
            let is_seed = |peer: &str| survey.seed.as_deref() == Some(peer);
            let unasked = unchecked().filter(|peer| !survey.asked.contains(*peer));
            let peer = unasked.min_by_key(|it| (!is_near(it), !is_seed(it)))?.clone();
            if neighbours.near.contains(&peer) {
                survey.asked_near.insert(peer.clone());
            }
            survey.asked.insert(peer.clone());
            return Some(ReadinessStep::PullFrom(peer));
        }

        // A store answers only the nodes that it lists.
        let has_found_store: bool = survey.checked.values().any(|it| *it == Checked::HasStore);
        let failed = survey.failed.as_ref().filter(|(_, at)| now < *at + wait);
        let reason = match (neighbours.suspects.first(), failed) {
            _ if is_searching => Some(match self.balanced_seed {
                Some(seed) => format!(
                    "the seed {seed} may be a balancer, and has led only to this node or to other \
                     new ones; it waits up to {wait:?}"
                ),
                None => format!("a seed has not answered; it waits up to {wait:?}"),
            }),
            (Some(name), _) | (_, Some((name, _))) => Some(format!(
                "{name:?} does not answer, and may hold data; it waits up to {wait:?}"
            )),
            _ if neighbours.has_non_peers && now < survey.started + wait => {
                Some(format!("it waits up to {wait:?} to find a store among the members"))
            }
            _ if self.awaits_listing && (neighbours.has_non_peers || !has_found_store) => {
                Some("it has yet to see that the members list its node".to_owned())
            }
            _ => None,
        };
        if let Some(reason) = reason {
            survey.reason = reason;
            return None;
        }

        let stores = survey.checked.iter().filter(|(_, checked)| **checked == Checked::HasStore);
        let stores: Vec<Arc<str>> = stores.map(|(name, _)| name.clone()).collect();
        if !stores.is_empty() {
            let missed_seed = self.searching_for.is_some() && !self.has_synced;
            self.finish();
            return Some(ReadinessStep::NotifySynced { peers: stores, missed_seed });
        }
        let just_founded = !std::mem::replace(&mut self.founder, true);
        (just_founded && self.searching_for.is_some()).then_some(ReadinessStep::FoundedAlone)
    }

    fn finish(&mut self) {
        (self.has_synced, self.founder, self.survey, self.refusal) = (true, false, None, None);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peers_pulls_set_off_one_of_ours_only_when_its_status_is_new() {
        let mut readiness = Readiness::new("a", Duration::from_secs(30), Time::ZERO);
        let neighbours = Neighbours { peers: vec!["b".into()], ..Neighbours::default() };
        let pulls_back = [true, true, true, false].map(|searching| {
            let unsynced = Unsynced { searching, founder: false, members: 0 };
            readiness.on_pulled_by(&"b".into(), &PeerStatus::new(false, false, Some(unsynced)));
            readiness.advance(&neighbours, Time::ZERO).is_some()
        });
        assert_eq!(pulls_back, [true, false, false, true]);
    }
}
