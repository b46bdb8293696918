//! Stands in for the events that a subscriber's queue had no room for.

use std::collections::BTreeMap;

use crate::event::Event;
use crate::member::{Member, MemberState, NodeName};

/// What has happened to each member, with the steps in between left out.
///
/// It has an entry only for a member that the subscriber knows or that is live, so its size is
/// bounded however long the subscriber lags.
#[derive(Debug, Default)]
pub(super) struct Missed(BTreeMap<NodeName, NetChange>);

#[derive(Debug, Default)]
struct NetChange {
    /// How the member that the subscriber knows has gone, if it has.
    departure: Option<Event>,
    /// The member as it is now, if it is live.
    present: Option<Member>,
    /// Whether the subscriber has yet to hear of its join.
    is_new: bool,
    is_updated: bool,
    /// Whether it has gone from alive to suspect or back, an odd number of times.
    is_suspicion_flipped: bool,
}

impl Missed {
    pub(super) fn add(&mut self, event: &Event) {
        let member: &Member = event.member();
        if matches!(event, Event::Conflict { .. }) {
            return;
        }
        let change: &mut NetChange = self.0.entry(member.name().into()).or_default();
        change.present = Some(member.clone()).filter(|it| it.state.is_live());
        match event {
            Event::Joined(_) => change.is_new = true,
            Event::Updated(_) => change.is_updated = true,
            Event::Suspected(_) | Event::Recovered(_) => change.is_suspicion_flipped ^= true,
            _ if !change.is_new => change.departure = Some(event.clone()),
            // It has come and gone unseen.
            _ if change.departure.is_none() => drop(self.0.remove(member.name())),
            _ => {}
        }
    }

    /// The events that lead to the present members, in the order of their names.
    pub(super) fn into_events(self) -> impl Iterator<Item = Event> {
        self.0.into_values().flat_map(NetChange::into_events).flatten()
    }
}

impl NetChange {
    fn into_events(self) -> [Option<Event>; 2] {
        let Some(member) = self.present else { return [self.departure, None] };
        if self.is_new {
            return [self.departure, Some(Event::Joined(member))];
        }
        let state: Option<Event> = self.is_suspicion_flipped.then(|| match member.state {
            MemberState::Suspect => Event::Suspected(member.clone()),
            _ => Event::Recovered(member.clone()),
        });
        [state, self.is_updated.then_some(Event::Updated(member))]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::member::{Incarnation, Record};

    /// Each letter is the first of an event's name.
    fn change(letters: &str) -> String {
        let member = |state| {
            Member::new(Record::bare("m", ([127, 0, 0, 1], 1).into()), Incarnation::FIRST, state)
        };
        let mut missed = Missed::default();
        for letter in letters.chars() {
            missed.add(&match letter {
                'J' => Event::Joined(member(MemberState::Alive)),
                'U' => Event::Updated(member(MemberState::Alive)),
                'S' => Event::Suspected(member(MemberState::Suspect)),
                'R' => Event::Recovered(member(MemberState::Alive)),
                'L' => Event::Left(member(MemberState::Left)),
                _ => Event::Failed(member(MemberState::Failed)),
            });
        }
        let is_empty = missed.0.is_empty();
        let text: String = missed.into_events().map(|it| format!("{it:?}").remove(0)).collect();
        if is_empty { "nothing".to_owned() } else { text }
    }

    #[test]
    fn a_departure_that_the_subscriber_is_owed_stays_and_the_steps_between_go() {
        let cases = ["LJ", "SFJUSR", "ULJFJ", "LJF", "JUF", "JFJ", "SRUU", "RUS", "US", "R"];
        let changes = ["LJ", "FJ", "LJ", "L", "nothing", "J", "U", "U", "SU", "R"];
        assert_eq!(cases.map(change), changes);
    }
}
