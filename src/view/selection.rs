//! Works out from a node's events which members a view shows.

use std::collections::BTreeMap;
use std::time::Duration;

use super::flaps::Flaps;
use super::snapshot::{Snapshot, Stay};
use crate::event::Event;
use crate::member::{Member, NodeName};
use crate::time::Time;

/// The members that pass a view's filter.
#[derive(Debug)]
pub(super) struct Selection {
    passing: BTreeMap<NodeName, (Member, Stay)>,
    last_stay: Stay,
    flaps: Flaps,
    /// Whether anything has changed since the last snapshot.
    has_changed: bool,
}

impl Selection {
    pub(super) fn new(hold_down: Duration) -> Selection {
        let flaps = Flaps::new(hold_down);
        Selection { passing: BTreeMap::new(), last_stay: 0, flaps, has_changed: false }
    }

    pub(super) fn on_event(
        &mut self,
        event: &Event,
        filter: impl FnOnce(&Member) -> bool,
        now: Time,
    ) {
        let member: &Member = event.member();
        if matches!(event, Event::Failed(_)) {
            self.flaps.on_failure(member.name().into(), now);
        }
        match event {
            Event::Conflict { .. } => {}
            _ if member.state.is_live() && filter(member) => self.put(member, now),
            _ => self.has_changed |= self.passing.remove(member.name()).is_some(),
        }
    }

    fn put(&mut self, member: &Member, now: Time) {
        let stay: Stay = match self.passing.get(member.name()) {
            Some((old, stay)) if old.addr() == member.addr() => *stay,
            _ => {
                self.last_stay += 1;
                self.last_stay
            }
        };
        if self.passing.insert(member.name().into(), (member.clone(), stay)).is_none() {
            self.flaps.on_return(member.name(), now);
        }
        self.has_changed = true;
    }

    /// When the next snapshot may differ from the last, if no event comes first.
    pub(super) fn next_due(&self) -> Time {
        if self.has_changed { Time::ZERO } else { self.flaps.next_due() }
    }

    pub(super) fn snapshot(&mut self, now: Time) -> Snapshot {
        self.flaps.expire(now);
        self.has_changed = false;
        let held: usize = self.passing.keys().filter(|name| self.flaps.is_held(name)).count();
        let shows_all: bool = held == 0 || 2 * held > self.passing.len();
        let shown = self.passing.iter().filter(|(name, _)| shows_all || !self.flaps.is_held(name));
        Snapshot::new(shown.map(|(_, entry)| entry.clone()))
    }
}
