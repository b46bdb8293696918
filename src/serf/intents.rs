//! An intent is a gossiped message, with a Lamport time, saying that a member joins or leaves.
//!
//! Serf ignores whether the SWIM layer reports a departure as a leave or a failure. It counts the
//! member as having left only if the latest intent about it is a leave, and otherwise as failed.

use std::collections::BTreeMap;
use std::time::Duration;

use super::codec::Text;
use super::lamport::LamportClock;
use super::message::State;

/// How long Serf remembers a departed member, before it *reaps* it.
const REAP_AFTER: Duration = Duration::from_secs(24 * 3600);

/// How long Serf keeps an intent for a member that has yet to appear.
const UNMET_TTL: Duration = Duration::from_secs(300);

/// How long a partition counts as healing. It is time for a few push/pulls.
const HEALING_TIME: Duration = Duration::from_secs(120);

/// Once this many names are stored, those of further non-members are not.
const MAX_NAMES: usize = 16_384;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Intent {
    Join,
    Leave,
    /// A leave after which the member is no longer listed at all.
    Prune,
}

/// Times are this node's uptime.
#[derive(Debug, Default)]
pub(super) struct Intents {
    pub(super) clock: LamportClock,
    statuses: BTreeMap<String, Status>,
    /// When a failed member last came back.
    last_return: Option<Duration>,
}

#[derive(Debug)]
struct Status {
    /// The latest intent and its Lamport time, if any has come. A cluster's first node has time 0.
    latest: Option<(Intent, u64)>,
    presence: Presence,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Presence {
    /// It was never a member, was pruned, or departed while the map was full. Push/pull states leave
    /// it out.
    IntentOnly {
        since: Duration,
    },
    Member,
    Departed {
        since: Duration,
    },
}

impl Status {
    fn intent(&self) -> Intent {
        self.latest.map_or(Intent::Join, |(intent, _)| intent)
    }

    fn has_failed(&self) -> bool {
        matches!(self.presence, Presence::Departed { .. }) && self.intent() == Intent::Join
    }
}

impl Intents {
    /// Records an intent. Returns whether it is new, and so should be gossiped onward.
    pub(super) fn record(&mut self, name: &str, time: u64, intent: Intent, now: Duration) -> bool {
        self.clock.witness(time);
        let has_room: bool = self.statuses.len() < MAX_NAMES && name.len() <= crate::MAX_NAME_LEN;
        if !(self.is_later(name, time) && (has_room || self.knows(name))) {
            return false;
        }
        let unmet = Status { latest: None, presence: Presence::IntentOnly { since: now } };
        let status: &mut Status = self.statuses.entry(name.to_owned()).or_insert(unmet);
        status.latest = Some((intent, time));
        if intent == Intent::Prune && status.presence != Presence::Member {
            status.presence = Presence::IntentOnly { since: now };
        }
        time > 0
    }

    /// Whether `time` is later than the latest recorded intent about `name`.
    pub(super) fn is_later(&self, name: &str, time: u64) -> bool {
        self.statuses.get(name).and_then(|it| it.latest).is_none_or(|(_, known)| time > known)
    }

    pub(super) fn knows(&self, name: &str) -> bool {
        self.statuses.contains_key(name)
    }

    /// Whether no intent about `name` has come, by gossip or in a state.
    pub(super) fn is_stranger(&self, name: &str) -> bool {
        self.statuses.get(name).is_none_or(|status| status.latest.is_none())
    }

    pub(super) fn has_left(&self, name: &str) -> bool {
        self.statuses.get(name).is_some_and(|status| status.intent() != Intent::Join)
    }

    pub(super) fn has_failed(&self, name: &str) -> bool {
        self.statuses.get(name).is_some_and(Status::has_failed)
    }

    /// Whether a failed member has come back lately.
    pub(super) fn is_healing(&self, now: Duration) -> bool {
        self.last_return.is_some_and(|at| now < at + HEALING_TIME)
    }

    pub(super) fn on_joined(&mut self, name: &str, now: Duration) {
        let new = Status { latest: None, presence: Presence::Member };
        let status: &mut Status = self.statuses.entry(name.to_owned()).or_insert(new);
        if status.has_failed() {
            self.last_return = Some(now);
        }
        // A leave intent that came ahead of its member still counts, and one from its last life does not.
        let is_back: bool = matches!(status.presence, Presence::Departed { .. });
        if is_back || status.intent() == Intent::Prune {
            status.latest = status.latest.map(|(_, time)| (Intent::Join, time));
        }
        status.presence = Presence::Member;
    }

    /// Records a departure. Returns the member's latest intent.
    pub(super) fn on_departed(&mut self, name: &str, now: Duration) -> Intent {
        let is_full: bool = self.statuses.len() > MAX_NAMES;
        let Some(status) = self.statuses.get_mut(name) else { return Intent::Join };
        let intent: Intent = status.intent();
        status.presence = match intent == Intent::Prune || is_full {
            true => Presence::IntentOnly { since: now },
            false => Presence::Departed { since: now },
        };
        intent
    }

    pub(super) fn expire(&mut self, now: Duration) {
        self.statuses.retain(|_, status| match status.presence {
            Presence::IntentOnly { since } => now < since + UNMET_TTL,
            Presence::Member => true,
            Presence::Departed { since } => now < since + REAP_AFTER,
        });
    }

    /// Writes the intent clock, the members and those that have left into a push/pull state.
    ///
    /// The receiver reads each entry as a join at its time or, if listed as left, as a leave one
    /// tick later, so leave times are written minus one. Members still leaving are omitted. So are
    /// failed ones, since the node may have been told to forget them.
    pub(super) fn fill_state(&self, state: &mut State) {
        state.l_time = self.clock.now();
        for (name, status) in &self.statuses {
            let (name, time) = (Text::from(name.as_str()), status.latest.map_or(0, |it| it.1));
            match (status.intent(), status.presence) {
                (Intent::Join, Presence::Member) => drop(state.status_l_times.insert(name, time)),
                (Intent::Leave, Presence::Departed { .. }) => {
                    state.status_l_times.insert(name.clone(), time.saturating_sub(1));
                    state.left_members.push(name);
                }
                _ => {}
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn left(intents: &Intents) -> Vec<Text> {
        let mut state = State::default();
        intents.fill_state(&mut state);
        state.left_members
    }

    #[test]
    fn only_members_that_were_met_and_are_not_reaped_or_pruned_are_passed_on() {
        let (mut intents, now) = (Intents::default(), Duration::ZERO);
        for (name, intent) in [("met", Intent::Leave), ("pruned", Intent::Prune)] {
            intents.on_joined(name, now);
            assert!(intents.record(name, 3, intent, now));
            assert_eq!(intents.on_departed(name, now), intent);
        }
        assert!(intents.record("unmet", 4, Intent::Leave, now));
        assert_eq!(left(&intents), ["met".into()]);

        intents.expire(REAP_AFTER);
        assert!(intents.record("met", 3, Intent::Leave, REAP_AFTER), "a peer still lists it");
        assert_eq!(left(&intents), []);
    }
}
