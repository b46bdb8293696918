//! Who is owed each broadcast, and whether they got it or were told that they had missed it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::timeline::{Round, Timeline};
use super::{Breaches, Promise};
use crate::history::*;

/// A broadcast can be on its way for this long under the slowest faults, and so seem that much
/// younger than it is to a node that joins meanwhile.
const LONGEST_JOURNEY: Duration = Duration::from_secs(20);

/// A member counts as back in touch in time if it is so this long before a broadcast is too old.
const MARGIN: Duration = Duration::from_secs(1);

struct Broadcast {
    origin: Life,
    made: Duration,
    /// A node that is alone keeps nothing for later members.
    has_peers: bool,
    /// When each life's delegate got it.
    delivered: BTreeMap<Life, Duration>,
}

impl Broadcast {
    fn has_reached(&self, life: Life, by: Duration) -> bool {
        self.delivered.get(&life).is_some_and(|at| *at <= by)
    }

    fn is_held_by(&self, life: Life, by: Duration) -> bool {
        self.has_reached(life, by) && (life != self.origin || self.has_peers)
    }
}

pub(super) fn check(timeline: &Timeline<'_>, found: &mut Breaches) {
    let broadcasts = gather(timeline, found);
    for round in timeline.settled_rounds() {
        for view in round.after.iter().filter(|it| !timeline.lives[it.life].is_contested) {
            for (id, broadcast) in broadcasts.iter().filter(|(_, it)| it.made < round.end) {
                if !broadcast.has_reached(view.life, round.end)
                    && let Some((promise, holder)) = owed(timeline, round, broadcast, view.life)
                {
                    found.add(
                        promise,
                        &[view.life, broadcast.origin, holder],
                        format_args!("never got broadcast {id}"),
                    );
                }
            }
            check_misses(timeline, round, &broadcasts, view.life, found);
        }
    }
}

/// Also checks what each delivery shows by itself.
fn gather(timeline: &Timeline<'_>, found: &mut Breaches) -> BTreeMap<Id, Broadcast> {
    let (mut broadcasts, mut latest) = (BTreeMap::new(), BTreeMap::<(Life, Life), Id>::new());
    for (at, life, fact) in timeline.facts() {
        match *fact {
            Fact::Broadcast { id, has_peers } => {
                broadcasts.insert(
                    id,
                    Broadcast { origin: life, made: at, has_peers, delivered: BTreeMap::new() },
                );
            }
            Fact::Delivered { id, ref origin } => {
                let Some(broadcast) = broadcasts.get_mut(&id) else { continue };
                let (lives, before) =
                    ([life, broadcast.origin], latest.insert((life, broadcast.origin), id));
                if before >= Some(id) || *origin != timeline.history.lives[broadcast.origin].name {
                    found.add(
                        Promise::BroadcastOnceInOrder,
                        &lives,
                        format_args!("got {id} of {origin} after {before:?}"),
                    );
                }
                if broadcast.made < earliest_owed(timeline, life, broadcast) {
                    found.add(
                        Promise::BroadcastFromJoinOn,
                        &lives,
                        format_args!("got {id}, which is from before its time"),
                    );
                }
                broadcast.delivered.insert(life, at);
            }
            _ => {}
        }
    }
    broadcasts
}

/// A broadcast from before this moment was neither made nor on its way while `life` ran.
fn earliest_owed(timeline: &Timeline<'_>, life: Life, broadcast: &Broadcast) -> Duration {
    let start = timeline.lives[life].start;
    let harm = timeline.round_at(start).harm.max(timeline.round_at(broadcast.made).harm);
    let journey = match harm {
        _ if !broadcast.has_peers || timeline.lives[broadcast.origin].is_contested => Duration::MAX,
        Harm::Severe => LONGEST_JOURNEY,
        // A node holds its broadcasts until it knows that an earlier run has given up its name.
        _ if timeline.namesakes(broadcast.origin).any(|other| other < broadcast.origin) => {
            Duration::from_secs(3) + timeline.slack()
        }
        _ => Duration::from_millis(200) + timeline.slack(),
    };
    start.saturating_sub(journey)
}

fn was_member(timeline: &Timeline<'_>, life: Life, broadcast: &Broadcast) -> bool {
    timeline.lives[life].joined < broadcast.made && !timeline.lives[broadcast.origin].is_contested
}

/// The promise by which `life` must have the broadcast at the end of `round`, and who had it.
fn owed(
    timeline: &Timeline<'_>,
    round: &Round<'_>,
    broadcast: &Broadcast,
    life: Life,
) -> Option<(Promise, Life)> {
    let Broadcast { origin, made, has_peers, .. } = *broadcast;
    if life == origin {
        return Some((Promise::BroadcastToOrigin, origin));
    }
    let is_in_time = round.in_touch + MARGIN <= made + timeline.history.settings.broadcast_history;
    if made < round.start || !is_in_time || !was_member(timeline, life, broadcast) {
        return None;
    }
    if let Some(holder) = round.after.iter().find(|it| broadcast.is_held_by(it.life, round.end)) {
        let has_crashed = !round.ended_with(origin) && !timeline.lives[origin].is_clean;
        let promise =
            if has_crashed { Promise::BroadcastAfterCrash } else { Promise::BroadcastAfterAbsence };
        return Some((promise, holder.life));
    }
    // Each node that went has vouched that a peer has it. It can answer only for members that it knew.
    let mut exits = timeline.ended_between(made, round.end);
    let is_handed_on = has_peers
        && exits.all(|(_, it)| it.is_clean && !it.is_contested && it.met.contains_key(&life));
    is_handed_on.then_some((Promise::BroadcastAfterLeave, origin))
}

/// A life must count each broadcast that it was owed and lacks, if any survivor knows that it was
/// made. It may count one that was on its way when it joined, and those just before a true miss if
/// it had nothing of their origin that would show where its own begin.
fn check_misses(
    timeline: &Timeline<'_>,
    round: &Round<'_>,
    broadcasts: &BTreeMap<Id, Broadcast>,
    life: Life,
    found: &mut Breaches,
) {
    let mut counts = BTreeMap::<&str, [u64; 3]>::new();
    let (mut known_origins, mut uncharted_origins) =
        (BTreeSet::<Life>::new(), BTreeSet::<Life>::new());
    for broadcast in broadcasts.values().rev().filter(|it| it.made < round.end) {
        if round.after.iter().any(|it| broadcast.is_held_by(it.life, round.end)) {
            known_origins.insert(broadcast.origin);
        }
        if broadcast.has_reached(life, round.end) {
            uncharted_origins.remove(&broadcast.origin);
        } else {
            if broadcast.made >= earliest_owed(timeline, life, broadcast) {
                uncharted_origins.insert(broadcast.origin);
            }
            let is_known = broadcast.has_peers && known_origins.contains(&broadcast.origin);
            let [least, _, most] =
                counts.entry(&timeline.history.lives[broadcast.origin].name).or_default();
            *least += u64::from(is_known && was_member(timeline, life, broadcast));
            *most += u64::from(uncharted_origins.contains(&broadcast.origin));
        }
    }
    for (_, _, fact) in timeline.facts().filter(|it| it.1 == life && it.0 <= round.end) {
        if let Fact::Missed { origin, count } = fact {
            counts.entry(origin).or_default()[1] += count;
        }
    }
    for (name, [least, told, most]) in counts {
        if !(least..=most).contains(&told) {
            let origins =
                (0..timeline.lives.len()).filter(|it| timeline.history.lives[*it].name == name);
            let text =
                format!("was told of {told} missed broadcasts of {name}, not of {least} to {most}");
            found.add(
                Promise::MissesCounted,
                &Vec::from_iter([life].into_iter().chain(origins)),
                text,
            );
        }
    }
}
