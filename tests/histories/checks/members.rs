//! Events, failures, healing, and what a leave says.

use std::collections::BTreeMap;
use std::time::Duration;

use swimlist::{Farewell, MemberState};

use super::timeline::Timeline;
use super::{Breaches, Promise};
use crate::history::*;

/// `drain_timeout`, and a probe interval for the goodbye.
const LONGEST_LEAVE: Duration = Duration::from_secs(11);

pub(super) fn check(timeline: &Timeline<'_>, found: &mut Breaches) {
    check_events(timeline, found);
    check_restarts(timeline, found);
    check_deaths(timeline, found);
    check_views(timeline, found);
    check_exits(timeline, found);
}

fn listed(timeline: &Timeline<'_>, view: &View) -> Vec<Option<Life>> {
    let mut lives = Vec::from_iter(view.members.iter().map(|it| timeline.history.life_of(it.0)));
    lives.sort_unstable();
    lives
}

/// Each run joins before anything else is said of it, and goes before the next under its name joins.
fn check_events(timeline: &Timeline<'_>, found: &mut Breaches) {
    let history = timeline.history;
    let mut told = vec![BTreeMap::<&str, Life>::new(); history.lives.len()];
    for Entry { life, fact, .. } in &history.entries {
        if let (Some(life), Fact::Saw(change, generation)) = (*life, fact) {
            let Some(other) = history.life_of(*generation) else {
                found.add(Promise::EventsAddUp, &[life], "had an event without a generation");
                continue;
            };
            let name = history.lives[other].name.as_str();
            let fits = match change {
                Change::Joined => told[life].insert(name, other).is_none(),
                Change::Left | Change::Failed => told[life].remove(name) == Some(other),
                Change::Other => told[life].contains_key(name),
            };
            if !fits {
                found.add(
                    Promise::EventsAddUp,
                    &[life, other],
                    format_args!("had {change:?} for {name} out of turn"),
                );
            }
        } else if let Fact::Settled(views) = fact {
            for view in views {
                let mut expected = Vec::from_iter(told[view.life].values().copied().map(Some));
                expected.sort_unstable();
                if listed(timeline, view) != expected {
                    found.add(
                        Promise::EventsAddUp,
                        &[view.life],
                        format_args!("was told of the lives {expected:?}"),
                    );
                }
            }
        }
    }
}

/// No run joins after the next under its name has, or joins twice unless a fault can have cut it off.
/// With the other checks here, a node that lists one run and later the next saw exactly one departure
/// and one join in between.
fn check_restarts(timeline: &Timeline<'_>, found: &mut Breaches) {
    let mut latest = BTreeMap::<(Life, &str), (Life, Duration)>::new();
    for (at, life, fact) in timeline.facts() {
        let Fact::Saw(Change::Joined, generation) = fact else { continue };
        let Some(run) = timeline.history.life_of(*generation) else { continue };
        let name = timeline.history.lives[run].name.as_str();
        let Some((before, since)) = latest.insert((life, name), (run, at)) else { continue };
        let was_mild =
            timeline.round_at(at).harm <= Harm::Mild && since >= timeline.round_at(at).start;
        let is_contested = [life, run, before].iter().any(|it| timeline.lives[*it].is_contested);
        if !is_contested && (run < before || (run == before && was_mild)) {
            let [run_label, before_label] = [run, before].map(|it| timeline.history.label(it));
            found.add(
                Promise::RestartShowsOnce,
                &[life, run, before],
                format_args!("had {run_label} join at {at:?}, after {before_label}"),
            );
        }
    }
}

fn check_deaths(timeline: &Timeline<'_>, found: &mut Breaches) {
    let was_heard = |life: Life| {
        timeline
            .facts()
            .any(|it| it.1 == life && matches!(it.2, Fact::Left { farewell: Farewell::Heard, .. }))
    };
    // A node that was not yet a member must learn of a leave from a peer that saw it, or else from the
    // next run. That one cannot tell it if it is over too, or if its seed did not see the leave.
    let cannot_learn = |observer: Life, leaver: Life, at: Duration| {
        let (course, leave) = (
            &timeline.lives[leaver],
            Fact::Saw(Change::Left, Some(timeline.history.lives[leaver].generation)),
        );
        let is_near =
            |witness: Life| timeline.lives[observer].met.get(&witness).is_some_and(|met| *met < at);
        let has_witness = timeline
            .facts()
            .any(|it| *it.2 == leave && timeline.lives[it.1].exit > at && is_near(it.1));
        let cannot_tell = |next: Life| {
            let join = Fact::Saw(Change::Joined, Some(timeline.history.lives[next].generation));
            let seed = timeline.facts().find(|it| it.1 != next && *it.2 == join).map(|it| it.1);
            timeline.lives[next].exit <= at
                || !timeline.facts().any(|it| Some(it.1) == seed && *it.2 == leave)
        };
        course.met.get(&observer).is_none_or(|met| *met >= course.exit)
            && (!has_witness
                || timeline.namesakes(leaver).any(|next| next > leaver && cannot_tell(next)))
    };
    for (at, life, fact) in timeline.facts() {
        let Fact::Saw(change @ (Change::Failed | Change::Left), generation) = fact else {
            continue;
        };
        let Some(other) = timeline.history.life_of(*generation) else { continue };
        let (course, round, label) =
            (&timeline.lives[other], timeline.round_at(at), timeline.history.label(other));
        if *change == Change::Left && at < course.exit {
            found.add(
                Promise::NoFalseDeath,
                &[life, other],
                format_args!("was told that {label} had left"),
            );
        } else if *change == Change::Left
            || course.is_contested
            || timeline.lives[life].is_contested
        {
            continue;
        } else if at < course.exit && round.harm <= Harm::Mild {
            found.add(
                Promise::NoFalseDeath,
                &[life, other],
                format_args!("took {label} for dead at {at:?}"),
            );
        } else if round.harm == Harm::None
            && at < timeline.lives[life].exit
            && was_heard(other)
            && !cannot_learn(life, other, at)
        {
            found.add(
                Promise::FarewellHeard,
                &[life, other],
                format_args!("saw the leave of {label} as a failure"),
            );
        }
    }
}

fn check_views(timeline: &Timeline<'_>, found: &mut Breaches) {
    for Entry { at, fact, .. } in &timeline.history.entries {
        let (Fact::Healed(views) | Fact::Settled(views)) = fact else { continue };
        for view in views {
            let (life, listed) = (view.life, listed(timeline, view));
            for other in views {
                let own = Some(timeline.history.lives[other.life].generation);
                let [truth, belief] =
                    [other, view].map(|it| it.members.iter().find(|it| it.0 == own));
                let label = timeline.history.label(other.life);
                let have_met =
                    timeline.lives[life].met.get(&other.life).is_some_and(|met| met < at)
                        && !timeline.lives[other.life].is_contested;
                if belief.is_none() && have_met {
                    found.add(
                        Promise::PartitionsHeal,
                        &[life, other.life],
                        format_args!("lacks {label} at {at:?}"),
                    );
                } else if matches!(fact, Fact::Settled(_))
                    && (belief != truth || belief.is_none_or(|it| it.1 != MemberState::Alive))
                {
                    found.add(
                        Promise::MembersAgree,
                        &[life, other.life],
                        format_args!("has {label} as {belief:?}"),
                    );
                }
            }
            if matches!(fact, Fact::Settled(_)) && listed.len() > views.len() {
                found.add(
                    Promise::MembersAgree,
                    &[life],
                    format_args!("lists the lives {listed:?}"),
                );
            }
        }
    }
}

fn check_exits(timeline: &Timeline<'_>, found: &mut Breaches) {
    let mut has_stopped = vec![false; timeline.lives.len()];
    let (mut listed, mut peers_at_goodbye) =
        (vec![0; has_stopped.len()], vec![0; has_stopped.len()]);
    for (at, life, fact) in timeline.facts() {
        let course = &timeline.lives[life];
        match *fact {
            Fact::Left { farewell, unfinished } => {
                if at.saturating_sub(course.exit) > LONGEST_LEAVE + timeline.slack() {
                    found.add(Promise::ExitInTime, &[life], "took too long to leave");
                }
                let round = timeline.round_at(at);
                let stays = |view: &View| {
                    timeline.lives[view.life].exit > at && !timeline.lives[view.life].is_contested
                };
                let had_it_easy = round.harm == Harm::None
                    && round.began_with(life)
                    && !course.is_contested
                    && round.before.iter().any(stays)
                    && !timeline.facts().any(|it| {
                        it.1 == life
                            && it.0 >= course.exit
                            && matches!(it.2, Fact::Undelivered { .. })
                    });
                let is_true = match farewell {
                    Farewell::Heard => unfinished == 0,
                    _ if had_it_easy => false,
                    Farewell::Unheard => unfinished == 0,
                    Farewell::Alone => peers_at_goodbye[life] == 0,
                    Farewell::Incomplete => unfinished > 0,
                    _ => timeline.namesakes(life).next().is_some(),
                };
                if !is_true {
                    found.add(Promise::FarewellIsTrue, &[life], format_args!("left with {fact:?}"));
                }
            }
            Fact::Saw(Change::Joined, _) => listed[life] += 1,
            Fact::Saw(Change::Left | Change::Failed, other) => {
                listed[life] -= 1;
                if timeline.history.life_of(other) == Some(life) {
                    peers_at_goodbye[life] = listed[life];
                }
            }
            Fact::Stopped { .. } => has_stopped[life] = true,
            Fact::Delivered { .. }
            | Fact::Missed { .. }
            | Fact::Handled { .. }
            | Fact::Received { .. }
                if has_stopped[life] =>
            {
                found.add(
                    Promise::SilentAfterShutdown,
                    &[life],
                    format_args!("had {fact:?} after its shutdown"),
                );
            }
            _ => {}
        }
    }
}
