//! Answers the questions about a history that several checks ask.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::history::*;

pub(super) const NEVER: Duration = Duration::MAX;

pub(super) struct Timeline<'a> {
    pub(super) history: &'a History,
    pub(super) lives: Vec<Course>,
    /// The last is still open, and may be empty.
    pub(super) rounds: Vec<Round<'a>>,
}

/// How one life went.
#[derive(Clone)]
pub(super) struct Course {
    pub(super) start: Duration,
    /// When it first listed another member.
    pub(super) joined: Duration,
    /// When it began to exit, and when it was gone.
    pub(super) exit: Duration,
    pub(super) end: Duration,
    /// Whether it has stopped, and said that it left nothing undone.
    pub(super) is_clean: bool,
    /// Whether another life had its name at the same time.
    pub(super) is_contested: bool,
    /// When it first listed each life.
    pub(super) met: BTreeMap<Life, Duration>,
}

/// The time from one settled state to the next.
pub(super) struct Round<'a> {
    pub(super) start: Duration,
    /// The worst of its faults.
    pub(super) harm: Harm,
    /// The views at its start, and those at its end.
    pub(super) before: &'a [View],
    pub(super) after: &'a [View],
    pub(super) end: Duration,
    /// From when there was no fault, and no member had yet to find another.
    pub(super) in_touch: Duration,
}

impl<'a> Round<'a> {
    fn new(start: Duration, before: &'a [View]) -> Round<'a> {
        Round { start, harm: Harm::None, before, after: &[], end: NEVER, in_touch: start }
    }

    pub(super) fn began_with(&self, life: Life) -> bool {
        self.before.iter().any(|view| view.life == life)
    }

    pub(super) fn ended_with(&self, life: Life) -> bool {
        self.after.iter().any(|view| view.life == life)
    }
}

impl<'a> Timeline<'a> {
    pub(super) fn new(history: &'a History) -> Timeline<'a> {
        let unborn = Course {
            start: NEVER,
            joined: NEVER,
            exit: NEVER,
            end: NEVER,
            is_clean: false,
            is_contested: false,
            met: BTreeMap::new(),
        };
        let (mut lives, mut rounds) =
            (vec![unborn; history.lives.len()], vec![Round::new(Duration::ZERO, &[])]);
        for &Entry { at, life, ref fact } in &history.entries {
            let round = rounds.last_mut().unwrap();
            match (fact, life.map(|life| &mut lives[life])) {
                (Fact::Fault(harm, _), _) => round.harm = round.harm.max(*harm),
                (Fact::Calm, _) => round.in_touch = at,
                (Fact::Settled(views), _) => {
                    (round.after, round.end) = (views, at);
                    rounds.push(Round::new(at, views));
                }
                (Fact::Started { .. }, Some(course)) => course.start = at,
                (Fact::Saw(Change::Joined, other), Some(course))
                    if history.life_of(*other) != life =>
                {
                    (course.joined, round.in_touch) = (course.joined.min(at), at);
                    if let Some(other) = history.life_of(*other) {
                        course.met.entry(other).or_insert(at);
                    }
                }
                (Fact::Exiting, Some(course)) => course.exit = at,
                (Fact::Crashed, Some(course)) => (course.exit, course.end) = (at, at),
                (Fact::Stopped { unfinished }, Some(course)) => {
                    (course.end, course.is_clean) = (at, unfinished.is_empty())
                }
                _ => {}
            }
        }
        for (life, identity) in history.lives.iter().enumerate() {
            for earlier in (0..life).filter(|it| history.lives[*it].name == identity.name) {
                if lives[life].start < lives[earlier].end {
                    (lives[life].is_contested, lives[earlier].is_contested) = (true, true);
                }
            }
        }
        Timeline { history, lives, rounds }
    }

    /// What the nodes have said and done: when, who and what.
    pub(super) fn facts(&self) -> impl Iterator<Item = (Duration, Life, &'a Fact)> + use<'a> {
        self.history.entries.iter().filter_map(|it| Some((it.at, it.life?, &it.fact)))
    }

    pub(super) fn round_at(&self, at: Duration) -> &Round<'a> {
        self.rounds.iter().find(|round| at < round.end).unwrap()
    }

    pub(super) fn settled_rounds(&self) -> &[Round<'a>] {
        &self.rounds[..self.rounds.len() - 1]
    }

    /// The other lives of the same name.
    pub(super) fn namesakes(&self, life: Life) -> impl Iterator<Item = Life> {
        let lives = &self.history.lives;
        (0..lives.len())
            .filter(move |other| *other != life && lives[*other].name == lives[life].name)
    }

    pub(super) fn slack(&self) -> Duration {
        self.history.settings.slack
    }

    /// The lives that were gone at some time from `from` to `to`, having run within that span.
    pub(super) fn ended_between(
        &self,
        from: Duration,
        to: Duration,
    ) -> impl Iterator<Item = (Life, &Course)> {
        self.lives.iter().enumerate().filter(move |(_, course)| (from..=to).contains(&course.end))
    }
}
