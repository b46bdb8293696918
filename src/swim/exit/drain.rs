//! The *drain*: finishes this node's outstanding work before it leaves or shuts down.
//!
//! The delegates take turns, in the order in which they were added, so that one can still use a
//! later one. Each handles the reliable messages already accepted for it, and is then asked to
//! [hand over](crate::Delegate::hand_over) (finish its own work) until it is done. After that, it
//! replies to its open requests, the queued messages go out, and a peer confirms that it has the
//! recent broadcasts. Whatever is not done within `drain_timeout` is reported.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::delegate::{Channel, Handover};
use crate::error::{Cause, Error};
use crate::stats::Counter;
use crate::swim::Ctx;
use crate::swim::direct::requests::RequestLoad;
use crate::swim::io::{Env, Outbox, Output, Question, Ticket};
use crate::swim::membership::Membership;
use crate::swim::spread::tree::BroadcastLoad;
use crate::time::Time;

/// How often to check the queues. It also scales the wait before a busy delegate is asked again.
const POLL_INTERVAL: Duration = Duration::from_millis(2);

/// The interval between `hand_over` calls to a busy delegate grows up to this.
const LONGEST_ASK_INTERVAL: Duration = Duration::from_millis(50);

/// A snapshot of the other components' outstanding work on one channel.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ChannelLoad {
    /// Reliable messages ever accepted for its delegate, and how many of them it has handled.
    pub(crate) accepted: u64,
    pub(crate) handled: u64,
    /// Reliable messages that are still being sent.
    pub(crate) sending: usize,
    /// Reliable messages that have ever failed with no caller waiting.
    pub(crate) undelivered: u64,
    /// Messages and broadcasts that have yet to be gossiped often enough.
    pub(crate) gossiping: usize,
    pub(crate) requests: RequestLoad,
    pub(crate) broadcasts: BroadcastLoad,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum AfterDrain {
    /// The node announces its leave.
    Leave,
    /// The user's call with this ticket ends, and the node stops.
    Shutdown(Ticket),
}

/// Each delegate hands over at most once in a node's life. A shutdown after a leave waits only for
/// the messages that have come or were queued since.
#[derive(Debug, Default)]
pub(crate) struct Drain {
    /// One for each delegate, and then for each other channel in use. Empty until the first drain.
    channels: Vec<ChannelDrain>,
    /// The channels that have been sent on, which needs no delegate.
    used: BTreeSet<Channel>,
    /// A drain runs exactly while this is not empty.
    waiting: Vec<AfterDrain>,
    deadline: Time,
    next_poll: Time,
    shutting_down: bool,
    /// Descriptions of the work that has failed permanently.
    failures: Vec<String>,
    /// Descriptions of the work that the latest drain left queued, which a later one may finish.
    leftovers: Vec<String>,
}

#[derive(Debug)]
struct ChannelDrain {
    channel: Channel,
    /// The delegate's latest answer to `hand_over`, if any.
    answer: Option<Handover>,
    /// The ticket of the `hand_over` call that the delegate has yet to answer.
    asked: Option<Ticket>,
    next_ask: Time,
    times_asked: u32,
    /// The delegate reported its own failure, so skip the generic counts of what was not sent.
    reported_failure: bool,
    /// When its turn starts even if an earlier delegate is not done.
    latest_start: Time,
    /// The load when the present drain began.
    at_start: ChannelLoad,
    /// This delegate's own callback waits for the drain, so it cannot handle messages meanwhile.
    is_caller: bool,
}

impl ChannelDrain {
    fn new(channel: Channel, answer: Option<Handover>, latest_start: Time) -> ChannelDrain {
        ChannelDrain {
            channel,
            answer,
            asked: None,
            next_ask: Time::ZERO,
            times_asked: 0,
            reported_failure: false,
            latest_start,
            at_start: ChannelLoad::default(),
            is_caller: false,
        }
    }

    fn has_finished(&self) -> bool {
        !matches!(self.answer, None | Some(Handover::Pending(_)))
    }

    /// How many of the messages that were accepted as of `up_to` the drain must still wait for.
    fn unhandled(&self, up_to: ChannelLoad, now: ChannelLoad) -> u64 {
        if self.is_caller { 0 } else { up_to.accepted.saturating_sub(now.handled) }
    }

    /// How many unanswered requests the drain must still wait for.
    fn unanswered(&self, load: ChannelLoad) -> u64 {
        if self.is_caller { 0 } else { load.requests.unanswered as u64 }
    }

    /// The counts that must reach zero for the drain to end, each with its text for the report.
    fn awaited(&self, load: ChannelLoad, shutting_down: bool) -> [(u64, &'static str); 6] {
        let up_to = if shutting_down { load } else { self.at_start };
        let sending = if self.answer == Some(Handover::Confirmed) { 0 } else { load.sending };
        let queued = if self.is_caller { 0 } else { self.at_start.broadcasts.queued };
        [
            (self.unhandled(up_to, load), "accepted messages were not handled"),
            (sending as u64, "reliable messages were not sent"),
            (self.unanswered(load), "requests were not answered"),
            (load.gossiping as u64, "messages were not gossiped"),
            (load.broadcasts.unsent as u64, "broadcasts were not sent"),
            (queued.saturating_sub(load.broadcasts.handled), "broadcasts were not handled"),
        ]
    }

    /// Ends this channel's part in a drain. Describes what has failed, and what is left queued.
    fn conclude(&mut self, load: ChannelLoad, shutting_down: bool) -> (Vec<String>, Vec<String>) {
        let (channel, mut failures) = (self.channel, Vec::new());
        let [unhandled, mut unsent, others @ ..] = self.awaited(load, shutting_down);
        let mut unconfirmed = load.broadcasts.is_unconfirmed || load.broadcasts.is_stranded;
        match self.answer.replace(Handover::Done) {
            None => failures.push(format!("the delegate on {channel:?} did not hand over")),
            Some(Handover::Pending(reason) | Handover::Failed(reason)) => {
                failures.push(reason);
                self.reported_failure = true;
            }
            finished => self.answer = finished,
        }
        self.asked = None;
        let mut lost = load.undelivered - self.at_start.undelivered;
        if self.reported_failure || self.answer == Some(Handover::Confirmed) {
            (lost, unsent.0, unconfirmed) = (0, 0, false);
        }
        let describe = |(count, what): (u64, &str)| {
            (count > 0).then(|| format!("{count} {what} on {channel:?}"))
        };
        failures.extend(describe((lost, "reliable messages could not be delivered")));
        let counted = [unhandled, unsent].into_iter().chain(others).filter_map(describe);
        let unconfirmed = unconfirmed
            .then(|| format!("no member confirmed the latest broadcasts on {channel:?}"));
        (failures, counted.chain(unconfirmed).collect())
    }
}

impl Drain {
    pub(crate) fn next_due(&self) -> Time {
        if self.waiting.is_empty() { Time::NEVER } else { self.next_poll.min(self.deadline) }
    }

    /// Something is being queued on `channel`, which a drain must wait for.
    pub(crate) fn on_sending(&mut self, channel: Channel) {
        self.used.insert(channel);
    }

    /// Those with a delegate, those that have been sent on, and the shared one.
    pub(crate) fn channels_in_use(&self, out: &Outbox) -> BTreeSet<Channel> {
        out.channels().iter().chain(&self.used).copied().chain([Channel::SHARED]).collect()
    }

    /// Describes the work that the drains so far have left undone.
    pub(crate) fn unfinished(&self) -> Vec<String> {
        self.failures.iter().chain(&self.leftovers).cloned().collect()
    }

    /// Fails if reliable messages for `channel` must be refused: its delegate has handed over, and
    /// either the node is shutting down, or a later delegate, which it may rely on, drains next.
    pub(crate) fn ensure_open(&self, out: &Outbox, channel: Channel) -> Result<(), Cause> {
        let is_closed = (self.shutting_down || out.channels().last() != Some(&channel))
            && out.channels().contains(&channel)
            && self.handed_over().any(|closed| closed == channel);
        if is_closed { Err(Cause::ShuttingDown) } else { Ok(()) }
    }

    /// Fails once every delegate has handed over, after which the node starts no more broadcasts.
    pub(crate) fn ensure_broadcasting(&self, members: &Membership) -> Result<(), Error> {
        members.ensure_not_left()?;
        if self.channels.is_empty() || !self.channels.iter().all(ChannelDrain::has_finished) {
            return Ok(());
        }
        Err(if self.shutting_down { Error::Stopped } else { Error::Left })
    }

    pub(crate) fn handed_over(&self) -> impl Iterator<Item = Channel> {
        self.channels.iter().filter(|drain| drain.has_finished()).map(|drain| drain.channel)
    }

    /// Whether a drain is running that will be followed by a leave.
    pub(crate) fn is_leaving(&self) -> bool {
        self.waiting.contains(&AfterDrain::Leave)
    }

    /// Starts a drain, or joins the running one. `caller` is the channel of the delegate whose
    /// callback waits for it, if any.
    pub(crate) fn start(
        &mut self,
        ctx: &mut Ctx<'_>,
        then: AfterDrain,
        caller: Option<Channel>,
        load: impl Fn(Channel) -> ChannelLoad,
    ) {
        if self.channels.is_empty() {
            self.channels = schedule_turns(ctx.env, ctx.out.channels());
        }
        self.add_used_channels(ctx);
        if self.waiting.is_empty() {
            self.deadline = ctx.env.now() + ctx.env.config.drain_timeout;
            for drain in &mut self.channels {
                (drain.at_start, drain.is_caller) = (load(drain.channel), false);
            }
        }
        for drain in &mut self.channels {
            drain.is_caller |= caller == Some(drain.channel);
        }
        self.shutting_down |= then != AfterDrain::Leave;
        self.waiting.push(then);
        self.next_poll = ctx.env.now();
    }

    fn add_used_channels(&mut self, ctx: &Ctx<'_>) {
        for channel in self.channels_in_use(ctx.out) {
            if self.channels.iter().all(|drain| drain.channel != channel) {
                self.channels.push(ChannelDrain::new(channel, Some(Handover::Done), ctx.env.now()));
            }
        }
    }

    pub(crate) fn awaits(&self, question: Ticket) -> bool {
        self.channels.iter().any(|drain| drain.asked == Some(question))
    }

    pub(crate) fn on_answer(&mut self, env: &Env, question: Ticket, answer: Handover) {
        if let Some(drain) = self.channels.iter_mut().find(|drain| drain.asked == Some(question)) {
            (drain.asked, drain.answer) = (None, Some(answer));
            if drain.has_finished() {
                self.next_poll = env.now();
            }
        }
    }

    /// Call this when [`next_due`](Self::next_due) has come. Once the drain is over, it returns
    /// what is to follow.
    pub(crate) fn poll(
        &mut self,
        ctx: &mut Ctx<'_>,
        load: impl Fn(Channel) -> ChannelLoad,
    ) -> Vec<AfterDrain> {
        self.add_used_channels(ctx);
        let shutting_down = self.shutting_down;
        let is_done = |drain: &ChannelDrain| {
            let load = load(drain.channel);
            drain.has_finished()
                && !load.broadcasts.is_unconfirmed
                && load.requests.unreceipted == 0
                && drain.awaited(load, shutting_down).iter().all(|(count, _)| *count == 0)
        };
        if ctx.env.now() < self.deadline && !self.channels.iter().all(is_done) {
            self.ask_delegates(ctx, load);
            self.next_poll = ctx.env.now() + POLL_INTERVAL;
            return Vec::new();
        }
        let known = self.failures.len();
        self.leftovers.clear();
        for drain in &mut self.channels {
            let (failures, leftovers) = drain.conclude(load(drain.channel), shutting_down);
            self.failures.extend(failures);
            self.leftovers.extend(leftovers);
        }
        let undone = self.unfinished().split_off(known);
        if !undone.is_empty() {
            let text = format!("this node exits with work undone: {}", undone.join("; "));
            // It is not rate-limited, since there may be no later chance to log it.
            ctx.out.count(Counter::IncompleteExits);
            ctx.out.push(Output::Warn { counter: Counter::IncompleteExits, text });
        }
        std::mem::take(&mut self.waiting)
    }

    fn ask_delegates(&mut self, ctx: &mut Ctx<'_>, load: impl Fn(Channel) -> ChannelLoad) {
        let mut earlier_are_done = true;
        for drain in &mut self.channels {
            if drain.has_finished() {
                // The messages and requests that it accepted earlier may need a later delegate.
                let load: ChannelLoad = load(drain.channel);
                earlier_are_done &= drain.unhandled(load, load) + drain.unanswered(load) == 0;
                continue;
            }
            let has_turn = earlier_are_done || ctx.env.now() >= drain.latest_start;
            let caught_up = drain.unhandled(drain.at_start, load(drain.channel)) == 0;
            if has_turn && caught_up && drain.asked.is_none() && ctx.env.now() >= drain.next_ask {
                drain.times_asked += 1;
                drain.next_ask =
                    ctx.env.now() + LONGEST_ASK_INTERVAL.min(POLL_INTERVAL * drain.times_asked / 8);
                let (ticket, channel) = (*drain.asked.insert(ctx.env.next_ticket()), drain.channel);
                ctx.out.ask(channel, ticket, Question::HandOver);
            }
            earlier_are_done = false;
        }
    }
}

/// Spreads the delegates' latest start times over the first half of `drain_timeout`, so that a
/// stuck delegate leaves the others time to finish.
fn schedule_turns(env: &Env, delegates: &[Channel]) -> Vec<ChannelDrain> {
    let turn = env.config.drain_timeout / (2 * delegates.len().saturating_sub(1).max(1) as u32);
    let new =
        |(nth, channel): (u32, &Channel)| ChannelDrain::new(*channel, None, env.now() + turn * nth);
    (0..).zip(delegates).map(new).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;
    use crate::swim::fixture::{Fixture, question};

    const FIRST: Channel = Channel::SHARED;
    const SECOND: Channel = Channel::named("second");

    /// Runs a leave's drain. Returns when it ended, when each delegate was first asked, and what
    /// it left undone, with times in milliseconds.
    fn run(
        answer: impl Fn(Channel) -> Option<Handover>,
        load: impl Fn(Channel, u128) -> ChannelLoad,
    ) -> (u128, Vec<u128>, Vec<String>) {
        let (mut f, mut drain) =
            (Fixture::with(Config::lan(), &[FIRST, SECOND], 0), Drain::default());
        drain.start(&mut f.ctx(), AfterDrain::Leave, None, |channel| load(channel, 0));
        let mut first_asked = std::collections::BTreeMap::new();
        loop {
            let now = f.advance_to(drain.next_due()).as_millis();
            if !drain.poll(&mut f.ctx(), |channel| load(channel, now)).is_empty() {
                return (now, first_asked.into_values().collect(), drain.unfinished());
            }
            for output in f.out.take_outputs() {
                let (channel, ticket, _) = question(output);
                first_asked.entry(channel).or_insert(now);
                answer(channel).into_iter().for_each(|it| drain.on_answer(&f.env, ticket, it));
            }
        }
    }

    #[test]
    fn with_nothing_pending_it_takes_no_time() {
        assert_eq!(
            run(|_| Some(Handover::Done), |_, _| ChannelLoad::default()),
            (0, vec![0, 0], vec![])
        );
    }

    #[test]
    fn a_stuck_delegate_is_reported_and_leaves_the_next_half_of_the_time() {
        let answer = |channel| (channel == SECOND).then_some(Handover::Done);
        let undone = vec!["the delegate on Channel::SHARED did not hand over".to_owned()];
        assert_eq!(run(answer, |_, _| ChannelLoad::default()), (10_000, vec![0, 5000], undone));
    }

    #[test]
    fn a_delegate_first_handles_what_it_had_been_promised_and_the_next_waits_for_the_rest() {
        let load = |channel, now: u128| match channel {
            FIRST => ChannelLoad {
                accepted: 10 + now.min(10) as u64,
                handled: now as u64,
                ..Default::default()
            },
            _ => ChannelLoad::default(),
        };
        assert_eq!(run(|_| Some(Handover::Done), load), (20, vec![10, 20], vec![]));
    }

    #[test]
    fn queued_messages_are_waited_for_unless_their_delegate_has_its_confirmation() {
        let load = |channel, _| ChannelLoad {
            sending: usize::from(channel == FIRST) * 3,
            ..Default::default()
        };
        let undone = vec!["3 reliable messages were not sent on Channel::SHARED".to_owned()];
        assert_eq!(run(|_| Some(Handover::Done), load), (10_000, vec![0, 0], undone));
        assert_eq!(run(|_| Some(Handover::Confirmed), load), (0, vec![0, 0], vec![]));
    }
}
