//! Which writes must have survived, and so what the stores may show.
//!
//! All clocks agree, so of two writes the one with the higher id is the later. The exception is
//! a node that shares its name: it repeats its first writes to beat what it takes for an earlier life.

use std::collections::BTreeMap;
use std::time::Duration;

use super::timeline::{NEVER, Round, Timeline};
use super::{Breaches, Promise};
use crate::history::*;

/// What a TTL may gain in transit under the slowest faults.
const LONGEST_TRANSIT: Duration = Duration::from_secs(20);

struct Write<'a> {
    id: Id,
    key: &'a str,
    kind: WriteKind,
    writer: Life,
    at: Duration,
    /// What its writer showed under the key just before.
    replaced: Option<Id>,
    /// Who is known to have had it or a later write, and since when.
    holders: Vec<(Life, Duration)>,
    /// Whether it, or a later write, must be in the stores at the end of the round being checked.
    is_safe: bool,
    /// When it was first known to have reached every store.
    everywhere: Duration,
}

pub(super) fn check(timeline: &Timeline<'_>, found: &mut Breaches) {
    let mut writes = gather(timeline);
    check_watches(timeline, &writes, found);
    check_first_readiness(timeline, &writes, found);
    for round in timeline.settled_rounds() {
        for write in writes.values_mut().filter(|it| it.at < round.end) {
            write.is_safe = has_survived(timeline, round, write);
            if write.is_safe {
                write.holders.extend(round.after.iter().map(|view| (view.life, round.end)));
                write.everywhere = write.everywhere.min(round.end);
            }
        }
        let Some(first) = round.after.first() else { continue };
        for view in round.after {
            if view.contents != first.contents {
                found.add(
                    Promise::StoresAgree,
                    &[view.life, first.life],
                    "differs from the first store",
                );
            }
            if let Some(reason) = &view.unready_reason {
                found.add(
                    Promise::BecomesReady,
                    &[view.life],
                    format_args!("is not ready: {reason}"),
                );
            }
        }
        let mut by_key = BTreeMap::<&str, Vec<&Write<'_>>>::new();
        writes
            .values()
            .filter(|it| it.at < round.end)
            .for_each(|it| by_key.entry(it.key).or_default().push(it));
        for (key, writes) in by_key {
            let shown = first.contents.get(key).copied();
            if let Some((promise, write)) = judge(timeline, round, &writes, shown) {
                let text = format!("has {shown:?} under {key}, which write {} rules out", write.id);
                found.add(promise, &[first.life, write.writer], text);
            }
        }
    }
}

fn gather<'a>(timeline: &Timeline<'a>) -> BTreeMap<Id, Write<'a>> {
    let mut writes = BTreeMap::new();
    for (at, writer, fact) in timeline.facts() {
        if let Fact::Wrote { id, ref key, kind, replaced } = *fact {
            let holders = vec![(writer, at)];
            writes.insert(
                id,
                Write {
                    id,
                    key,
                    kind,
                    writer,
                    at,
                    replaced,
                    holders,
                    is_safe: false,
                    everywhere: NEVER,
                },
            );
        }
    }
    for (at, life, fact) in timeline.facts() {
        if let Fact::Shows { id: Some(id), .. } = fact {
            writes.get_mut(id).into_iter().for_each(|write| write.holders.push((life, at)));
        }
    }
    writes
}

/// Whether a holder still runs, or has handed it to a chain of nodes that all handed over in turn.
fn has_survived(timeline: &Timeline<'_>, round: &Round<'_>, write: &Write<'_>) -> bool {
    write.holders.iter().filter(|it| it.1 <= round.end).any(|&(holder, since)| {
        let course = &timeline.lives[holder];
        let flush = timeline.facts().find_map(|(_, life, fact)| match *fact {
            Fact::Flushed { after, began }
                if life == holder && write.writer == holder && after > write.id =>
            {
                Some(began)
            }
            _ => None,
        });
        let leave = (course.is_clean && since <= course.exit).then_some(course.exit);
        // The holder itself may crash, unless a peer has left and so handed the write back to it.
        let is_handed_on = |from: Duration| {
            let is_spared = |life: Life| {
                life == holder && timeline.ended_between(from, course.end).count() == 1
            };
            timeline.ended_between(from, round.end).all(|(life, it)| it.is_clean || is_spared(life))
        };
        // A store that holds only ephemeral entries hands nothing over.
        let is_worth_handing_on = write.kind != WriteKind::Ephemeral;
        round.ended_with(holder)
            || (is_worth_handing_on && flush.into_iter().chain(leave).any(is_handed_on))
    })
}

/// The promise that is broken if the stores show `shown` after these writes to one key, and by which write.
fn judge<'w, 'a>(
    timeline: &Timeline<'_>,
    round: &Round<'_>,
    writes: &[&'w Write<'a>],
    shown: Option<Id>,
) -> Option<(Promise, &'w Write<'a>)> {
    let is_present = |it: &Write<'_>| round.ended_with(it.writer);
    let is_contested = |it: &Write<'_>| timeline.lives[it.writer].is_contested;
    let Some(shown) = shown else {
        let may_be_gone = |it: &Write<'_>| match it.kind {
            WriteKind::Value => false,
            WriteKind::Removal => true,
            WriteKind::Expiring(ttl) => it.at + ttl < round.end + timeline.slack(),
            WriteKind::Ephemeral => !is_present(it) || is_contested(it),
        };
        if writes.iter().any(|it| is_contested(it) && may_be_gone(it)) {
            return None;
        }
        let lost = writes.iter().rev().take_while(|it| !may_be_gone(it)).find(|it| it.is_safe)?;
        let promise = match lost.kind {
            WriteKind::Expiring(_) => Promise::TtlHolds,
            WriteKind::Ephemeral => Promise::EphemeralFollowsOrigin,
            _ => Promise::WriteSurvives,
        };
        return Some((promise, lost));
    };
    let (write, later) = writes[writes.iter().position(|it| it.id == shown)?..].split_first()?;
    let transit = if timeline.round_at(write.at).harm == Harm::Severe {
        LONGEST_TRANSIT
    } else {
        Duration::from_millis(300)
    };
    match write.kind {
        WriteKind::Expiring(ttl) if write.at + ttl + transit + timeline.slack() < round.end => {
            return Some((Promise::TtlHolds, write));
        }
        WriteKind::Ephemeral if !is_present(write) => {
            return Some((Promise::EphemeralFollowsOrigin, write));
        }
        _ if is_contested(write) => return None,
        _ => {}
    }
    // A write that a later writer never saw survives it once its tombstone is gone.
    let lifetime = timeline.history.settings.tombstone_lifetime;
    let may_survive =
        later.iter().any(|it| it.kind != WriteKind::Value && it.at + lifetime <= round.end);
    let has_seen_it = |it: &Write<'_>| {
        let has_held_it = write.holders.iter().any(|&(life, at)| life == it.writer && at <= it.at);
        it.replaced == Some(shown) || (write.everywhere <= it.at && has_held_it)
    };
    let winner = later.iter().find(|it| it.is_safe && (!may_survive || has_seen_it(it)))?;
    Some((
        if winner.kind == WriteKind::Removal {
            Promise::RemovalLasts
        } else {
            Promise::LaterWriteWins
        },
        winner,
    ))
}

/// No store goes from one value straight to an earlier one, or shows a value again after its own
/// removal of it.
fn check_watches(timeline: &Timeline<'_>, writes: &BTreeMap<Id, Write<'_>>, found: &mut Breaches) {
    let is_ordered =
        |id: Id| writes.get(&id).is_some_and(|it| !timeline.lives[it.writer].is_contested);
    let mut showing = BTreeMap::<(Life, &str), Option<Id>>::new();
    for (at, life, fact) in timeline.facts() {
        let Fact::Shows { key, id } = fact else { continue };
        let before = showing.insert((life, key), *id).flatten();
        if id.is_some_and(is_ordered) && *id < before {
            found.add(
                Promise::LaterWriteWins,
                &[life],
                format_args!("went back from {before:?} to {id:?} at {at:?}"),
            );
        }
        // The store hears of a restart a moment after the node's subscribers.
        let is_replaced = |it: &&Write<'_>| {
            let has_met = |next: Life| {
                timeline.lives[life].met.get(&next).is_some_and(|met| *met + timeline.slack() < at)
            };
            it.kind == WriteKind::Ephemeral
                && timeline.namesakes(it.writer).any(|next| next > it.writer && has_met(next))
        };
        if let Some(stale) =
            id.filter(|id| is_ordered(*id)).map(|id| &writes[&id]).filter(is_replaced)
        {
            found.add(
                Promise::EphemeralFollowsOrigin,
                &[life, stale.writer],
                format_args!("showed {id:?} at {at:?}, after its writer's restart"),
            );
        }
        let undoes = |it: &Write<'_>| {
            it.writer == life && it.replaced == *id && it.at + timeline.slack() < at
        };
        if id.is_some_and(is_ordered) && writes.values().any(undoes) {
            found.add(
                Promise::RemovalLasts,
                &[life],
                format_args!("showed {id:?} again at {at:?}"),
            );
        }
    }
}

/// With no fault, a node whose seeds are all old members has the old data when it is first ready.
fn check_first_readiness(
    timeline: &Timeline<'_>,
    writes: &BTreeMap<Id, Write<'_>>,
    found: &mut Breaches,
) {
    let mut seeds_of = BTreeMap::<Life, &[Option<Life>]>::new();
    for (at, life, fact) in timeline.facts() {
        match fact {
            Fact::Started { seeds } => drop(seeds_of.insert(life, seeds)),
            Fact::Ready(contents) => {
                let (round, seeds) =
                    (timeline.round_at(at), seeds_of.get(&life).copied().unwrap_or_default());
                let is_old = |seed: &Option<Life>| {
                    seed.is_some_and(|it| {
                        round.began_with(it)
                            && timeline.lives[it].exit > at
                            && !timeline.lives[it].is_contested
                    })
                };
                if round.harm > Harm::None || seeds.is_empty() || !seeds.iter().all(is_old) {
                    continue;
                }
                let is_untouched = |key: &str, id: Id| {
                    writes.range(id..).all(|(other, it)| {
                        it.key != key || (*other == id && it.kind == WriteKind::Value)
                    })
                };
                for (key, id) in &round.before[0].contents {
                    if is_untouched(key, *id) && contents.get(key) != Some(id) {
                        found.add(
                            Promise::ReadyMeansCaughtUp,
                            &[life],
                            format_args!("was ready without write {id}"),
                        );
                    }
                }
            }
            _ => {}
        }
    }
}
