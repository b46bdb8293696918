//! Finds the members that fail again soon after they have come back.

use std::time::Duration;

use crate::member::NodeName;
use crate::time::Time;
use crate::util::DeadlineMap;

/// A member that stays away for longer than this, or than the hold-down, comes back as a new one.
const REMEMBER_FOR: Duration = Duration::from_secs(3600);

/// Past this many, the failure that would be forgotten next is forgotten at once.
const MAX_FAILURES: usize = 8192;

/// The members that have failed lately. The value in both maps says whether the member flaps.
#[derive(Debug)]
pub(super) struct Flaps {
    hold_down: Duration,
    /// Due when they are forgotten.
    away: DeadlineMap<NodeName, bool>,
    /// Due when they have been back for the whole hold-down.
    back: DeadlineMap<NodeName, bool>,
}

impl Flaps {
    pub(super) fn new(hold_down: Duration) -> Flaps {
        Flaps { hold_down, away: DeadlineMap::default(), back: DeadlineMap::default() }
    }

    pub(super) fn on_failure(&mut self, name: NodeName, now: Time) {
        if self.hold_down.is_zero() {
            return;
        }
        self.expire(now);
        if self.away.len() == MAX_FAILURES {
            self.away.pop_due(Time::NEVER);
        }
        let flaps: bool = self.back.remove(&name).is_some();
        self.away.insert(name, now + REMEMBER_FOR.max(self.hold_down), flaps);
    }

    pub(super) fn on_return(&mut self, name: &str, now: Time) {
        self.expire(now);
        if let Some(flaps) = self.away.remove(name) {
            self.back.insert(name.into(), now + self.hold_down, flaps);
        }
    }

    pub(super) fn is_held(&self, name: &str) -> bool {
        self.back.get(name) == Some(&true)
    }

    /// When a hold-down may next end.
    pub(super) fn next_due(&self) -> Time {
        self.back.next_due()
    }

    pub(super) fn expire(&mut self, now: Time) {
        while self.away.pop_due(now).is_some() {}
        while self.back.pop_due(now).is_some() {}
    }
}
