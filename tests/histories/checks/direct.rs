//! Requests and reliable messages.

use std::collections::BTreeMap;
use std::time::Duration;

use super::timeline::{NEVER, Timeline};
use super::{Breaches, Promise};
use crate::history::*;

const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);

/// Everything that was recorded under one id.
type Trail<'a> = Vec<(Duration, Life, &'a Fact)>;

pub(super) fn check(timeline: &Timeline<'_>, found: &mut Breaches) {
    use Fact::*;

    let mut trails = BTreeMap::<Id, Trail<'_>>::new();
    for entry in timeline.facts() {
        if let Asked { id, .. }
        | Handled { id }
        | Ended { id, .. }
        | Sent { id, .. }
        | Receipt { id, .. }
        | Received { id }
        | Undelivered { id } = entry.2
        {
            trails.entry(*id).or_default().push(entry);
        }
    }
    for (id, trail) in &trails {
        match *trail[0].2 {
            Asked { to, reaction, .. } => {
                check_request(timeline, (*id, timeline.history.life_of(to), reaction), trail, found)
            }
            Sent { is_awaited, .. } => check_message(timeline, (*id, is_awaited), trail, found),
            _ => {}
        }
    }
}

fn check_request(
    timeline: &Timeline<'_>,
    (id, to, reaction): (Id, Option<Life>, Reaction),
    trail: &Trail<'_>,
    found: &mut Breaches,
) {
    let (asked, asker, _) = trail[0];
    let handlers = Vec::from_iter(
        trail.iter().filter(|it| matches!(it.2, Fact::Handled { .. })).map(|it| it.1),
    );
    let lives = Vec::from_iter([asker].into_iter().chain(to).chain(handlers.clone()));
    if handlers.len() > 1 {
        found.add(
            Promise::RequestAtMostOnce,
            &lives,
            format_args!("had request {id} handled by {handlers:?}"),
        );
    }
    let end = trail.iter().find_map(|it| {
        if let Fact::Ended { outcome, .. } = it.2 { Some((it.0, outcome)) } else { None }
    });
    let round = timeline.round_at(asked);
    let Some((ended, outcome)) = end else {
        if round.end != NEVER {
            found.add(Promise::RequestEnds, &lives, format_args!("still waits for request {id}"));
        }
        return;
    };
    let answers = matches!(reaction, Reaction::Answer | Reaction::AnswerLate);
    let is_true = match outcome {
        Outcome::Answer(answered) => *answered == id && answers && !handlers.is_empty(),
        Outcome::Refused => !answers && !handlers.is_empty(),
        Outcome::No(_) => handlers.is_empty(),
        Outcome::Perhaps(_) | Outcome::GivenUp => true,
    };
    if !is_true {
        found.add(
            Promise::RequestOutcome,
            &lives,
            format_args!("had {outcome:?} for request {id}"),
        );
    }
    let Some(to) = to else { return };
    let is_departure = |fact: &Fact| matches!(fact, Fact::Saw(Change::Left | Change::Failed, it) if timeline.history.life_of(*it) == Some(to));
    let departure = timeline
        .facts()
        .find(|it| it.0 > asked && it.1 == asker && to != asker && is_departure(it.2));
    if ended > departure.map_or(NEVER, |it| it.0).min(asked + REQUEST_TIMEOUT) + timeline.slack() {
        found.add(
            Promise::RequestEnds,
            &lives,
            format_args!("waited until {ended:?} for request {id}"),
        );
    }
    let [own, other] = [asker, to].map(|life| &timeline.lives[life]);
    let is_owed = other.exit > ended || (other.is_clean && !handlers.is_empty());
    let is_healthy =
        round.harm == Harm::None && own.exit > ended && !own.is_contested && !other.is_contested;
    if is_healthy && is_owed && matches!(outcome, Outcome::Perhaps(_) | Outcome::No(_)) {
        found.add(
            Promise::RequestAnswered,
            &lives,
            format_args!("had {outcome:?} for request {id}"),
        );
    }
}

fn check_message(
    timeline: &Timeline<'_>,
    (id, is_awaited): (Id, bool),
    trail: &Trail<'_>,
    found: &mut Breaches,
) {
    let ((sent, sender, _), has) =
        (trail[0], |wanted: Fact| trail.iter().filter(|it| *it.2 == wanted).count());
    let (round, received) = (timeline.round_at(sent), has(Fact::Received { id }));
    let last = timeline.settled_rounds().last().map_or(Duration::ZERO, |it| it.end);
    // It is not known which life took it, so any that ended badly may have.
    let may_be_lost = timeline.ended_between(sent, round.end).any(|(_, it)| !it.is_clean);
    let is_missing = received == 0 && sent < last && !may_be_lost;
    if received > 1 || (is_missing && has(Fact::Receipt { id, error: None }) > 0) {
        found.add(
            Promise::MessageArrives,
            &[sender],
            format_args!("had message {id} arrive {received} times"),
        );
    } else if is_missing && !is_awaited && has(Fact::Undelivered { id }) == 0 {
        found.add(
            Promise::MessageReported,
            &[sender],
            format_args!("never heard that message {id} was lost"),
        );
    }
}
