//! The inbound links, from the members that this node watches, which are called its *subjects*.

use std::num::NonZeroU8;
use std::time::Duration;

use super::step::LinkEvent;
use super::watchers::SILENT_INTERVALS;
use crate::member::Record;
use crate::swim::Ctx;
use crate::swim::io::{Env, Outbox, Ticket};
use crate::swim::membership::{Direction, Membership, RingPlace, WATCHERS};
use crate::time::Time;
use crate::wire::{NameTag, Signal};

/// A heartbeat on a link is answered, so that the dialler finds out if the link stops working. After
/// an answer, there is none for this many of the dialler's probe intervals.
const ANSWER_PAUSE: u32 = 10;

/// What an answer gives as the intervals until the next. No release reads it.
const ANSWER: Signal = Signal::Heartbeat(NonZeroU8::MAX);

/// The members that this node watches: at most [`WATCHERS`], each with one link.
#[derive(Debug, Default)]
pub(crate) struct Subjects(Vec<Subject>);

#[derive(Debug)]
struct Subject {
    member: Record,
    ticket: Ticket,
    /// The member's probe interval, which is the unit of the delay that each heartbeat announces.
    interval: Duration,
    /// The link counts as established only from the first heartbeat on. Before that, the dialler
    /// may have abandoned it without a goodbye.
    last_beat: Option<Time>,
    answer_pause: Duration,
    next_answer: Time,
    /// When the next heartbeat is overdue.
    due: Time,
    state: HeartbeatState,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum HeartbeatState {
    OnTime,
    Overdue,
    /// It was heard in another way after its heartbeat was overdue, so its TCP may be dropped.
    LinkStalled,
}

impl Subject {
    fn on_heartbeat(&mut self, env: &Env, intervals: NonZeroU8) {
        let leeway: Duration = env.config.probe_timeout / 2;
        (self.last_beat, self.state) = (Some(env.now()), HeartbeatState::OnTime);
        self.due = env.now() + self.interval * intervals.get().into() + leeway;
    }
}

impl Subjects {
    pub(super) fn next_due(&self) -> Time {
        self.0.iter().map(|subject| subject.due).fold(Time::NEVER, Time::min)
    }

    pub(crate) fn held_count(&self) -> usize {
        self.held().count()
    }

    pub(super) fn holds_link_from(&self, name: &str) -> bool {
        self.held().any(|subject| subject.member.name_bytes() == name.as_bytes())
    }

    pub(super) fn is_link_stalled(&self, name: &str) -> bool {
        self.held().any(|it| it.state == HeartbeatState::LinkStalled && it.member.name() == name)
    }

    /// Notes traffic from `name` outside its link. With a heartbeat overdue, the link has stalled.
    pub(super) fn on_sign_of_life(&mut self, name: &str) {
        let is_overdue =
            |it: &&mut Subject| it.state == HeartbeatState::Overdue && it.member.name() == name;
        if let Some(subject) = self.0.iter_mut().find(is_overdue) {
            subject.state = HeartbeatState::LinkStalled;
        }
    }

    fn held(&self) -> impl Iterator<Item = &Subject> {
        self.0.iter().filter(|subject| subject.last_beat.is_some())
    }

    /// Starts watching `member`, unless every place is taken by one that is nearer on the ring.
    pub(super) fn admit(
        &mut self,
        ctx: &mut Ctx<'_>,
        member: &Record,
        ticket: Ticket,
        interval: Duration,
    ) -> bool {
        self.close_where(ctx.out, |subject| subject.member.name_bytes() == member.name_bytes());
        if self.0.len() >= WATCHERS {
            let place = RingPlace::of(ctx.env.name().as_bytes());
            let distance = |record: &Record| place.distance(Direction::Backward, record);
            let farthest = self.0.iter().map(|subject| distance(&subject.member)).max();
            if farthest <= Some(distance(member)) {
                return false;
            }
            self.close_where(ctx.out, |subject| Some(distance(&subject.member)) == farthest);
        }
        self.0.push(Subject {
            member: member.clone(),
            ticket,
            // A member cannot make this node probe more often than it would by itself.
            interval: interval.max(ctx.env.config.probe_interval),
            last_beat: None,
            answer_pause: interval * ANSWER_PAUSE,
            next_answer: Time::ZERO,
            due: ctx.env.now() + ctx.env.config.tcp_timeout,
            state: HeartbeatState::OnTime,
        });
        true
    }

    /// Closes the links of members that have gone or moved, or all if this node has left.
    pub(super) fn review(&mut self, out: &mut Outbox, members: &Membership) {
        self.close_where(out, |subject| {
            members.has_left() || members.table().get_if_same_process(&subject.member).is_none()
        });
    }

    fn close_where(&mut self, out: &mut Outbox, unwanted: impl Fn(&Subject) -> bool) {
        for subject in self.0.extract_if(.., |subject| unwanted(subject)) {
            out.signal(subject.ticket, Signal::Goodbye);
        }
    }

    /// A member whose heartbeat is overdue. Call it until it returns `None`.
    pub(super) fn poll(&mut self, ctx: &mut Ctx<'_>) -> Option<Record> {
        let now = ctx.env.now();
        self.close_where(ctx.out, |subject| {
            let is_given_up = |last: Time| now - last > subject.interval * SILENT_INTERVALS;
            subject.due <= now && subject.last_beat.is_none_or(is_given_up)
        });
        let subject = self.0.iter_mut().find(|subject| subject.due <= now)?;
        subject.due = now + subject.interval * WATCHERS as u32;
        if subject.state == HeartbeatState::OnTime {
            subject.state = HeartbeatState::Overdue;
        }
        Some(subject.member.clone())
    }

    /// Returns the member at the other end, if the ticket is that of an established link.
    pub(super) fn on_event(
        &mut self,
        ctx: &mut Ctx<'_>,
        ticket: Ticket,
        event: LinkEvent,
    ) -> Option<Record> {
        let index = self.0.iter().position(|subject| subject.ticket == ticket)?;
        let LinkEvent::Signal(Signal::Heartbeat(intervals)) = event else {
            let subject = self.0.remove(index);
            return subject.last_beat.map(|_| subject.member);
        };
        let subject = &mut self.0[index];
        subject.on_heartbeat(ctx.env, intervals);
        if ctx.env.now() >= subject.next_answer {
            subject.next_answer = ctx.env.now() + subject.answer_pause;
            ctx.out.signal(ticket, ANSWER);
        }
        Some(subject.member.clone())
    }

    /// Takes a heartbeat that came in a datagram, and returns its sender if that has a link.
    pub(super) fn on_datagram(
        &mut self,
        env: &Env,
        from: NameTag,
        intervals: NonZeroU8,
    ) -> Option<&Record> {
        let is_sender = |it: &&mut Subject| NameTag::of(it.member.name_bytes()) == from;
        let subject = self.0.iter_mut().find(is_sender).filter(|it| it.last_beat.is_some())?;
        subject.on_heartbeat(env, intervals);
        Some(&subject.member)
    }
}
