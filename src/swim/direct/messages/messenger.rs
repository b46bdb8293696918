//! Sends reliable messages, at the pace at which each recipient accepts them.
//!
//! Each recipient and channel has its own queue, whose *window* limits its open streams. The window
//! starts at one and grows by one for each accepted message. So a member that has vanished, or
//! whose delegate is slow, ties up few connections and delays no other member.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;

use crate::delegate::{Channel, MAX_STREAM_PAYLOAD};
use crate::error::{Cause, Error};
use crate::member::NodeName;
use crate::stats::Counter;
use crate::swim::Ctx;
use crate::swim::io::{DialClass, DialOwner, DialReply, Env, Notice, Outbox, Outcome, Ticket};
use crate::time::Time;
use crate::util::{Backoff, DeadlineMap};
use crate::wire::StreamMessage;

/// How many messages may be unfinished for one recipient and channel, and for one channel.
const MAX_PER_RECIPIENT: usize = 4096;
const MAX_PER_CHANNEL: usize = 65_536;

/// The most streams that one queue has open.
const MAX_WINDOW: usize = 32;

/// While a queue has fewer streams than this, it may open one beyond its window in each probe
/// timeout. A stream that is stuck, or that carries a large message, then holds up no other.
const MAX_OVERTAKING: usize = 8;

/// The pause after a recipient says that its delegate is busy. It doubles while that lasts.
const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

/// Who learns what became of a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ReportTo {
    /// The caller, who waits for the result under the message's ticket.
    Caller,
    /// The channel's delegate, which is told only of a failure.
    Delegate,
}

#[derive(Debug)]
pub(crate) struct ReliableMessage {
    pub(crate) to: NodeName,
    pub(crate) channel: Channel,
    pub(crate) payload: Bytes,
    pub(crate) report_to: ReportTo,
}

/// The reliable messages that have neither been accepted nor failed.
///
/// Each is either waiting in its queue or in `dials`, and is reported exactly once. A message is
/// sent again only after the recipient has refused it, so none is delivered twice.
#[derive(Debug, Default)]
pub(crate) struct Messenger {
    /// A queue exists while it has a message. It is due when it may next dial.
    queues: DeadlineMap<QueueKey, SendQueue>,
    dials: BTreeMap<Ticket, InFlight>,
    totals: BTreeMap<Channel, Totals>,
}

type QueueKey = (NodeName, Channel);

#[derive(Debug)]
struct SendQueue {
    /// Keyed by ticket, and so in the order in which they were queued.
    waiting: BTreeMap<Ticket, Unfinished>,
    open: usize,
    window: usize,
    backoff: Backoff,
    paused_until: Time,
    last_dial: Time,
    last_accepted: Time,
}

#[derive(Debug)]
struct Unfinished {
    ticket: Ticket,
    queued_at: Time,
    message: ReliableMessage,
}

#[derive(Debug)]
struct InFlight {
    unfinished: Unfinished,
    /// A swimlist node acks a message. A Go node only closes the stream.
    expects_ack: bool,
}

#[derive(Debug, Default)]
struct Totals {
    unfinished: usize,
    /// Failures that no caller waited for.
    undelivered: u64,
}

impl Messenger {
    pub(crate) fn next_due(&self) -> Time {
        self.queues.next_due()
    }

    /// How many messages on `channel` have neither been accepted nor failed.
    pub(crate) fn unfinished(&self, channel: Channel) -> usize {
        self.totals.get(&channel).map_or(0, |totals| totals.unfinished)
    }

    /// How many messages on `channel` have ever failed with no caller waiting for them.
    pub(crate) fn undelivered(&self, channel: Channel) -> u64 {
        self.totals.get(&channel).map_or(0, |totals| totals.undelivered)
    }

    pub(crate) fn send(
        &mut self,
        ctx: &mut Ctx<'_>,
        message: ReliableMessage,
    ) -> Result<Ticket, Error> {
        Error::check_len("a reliable message", message.payload.len(), MAX_STREAM_PAYLOAD)?;
        let recipient = ctx.members.recipient(ctx.env, message.channel, &message.to)?;
        if !recipient.is_extended() {
            let what = "an encrypted message to a Go node";
            Error::check_len(what, message.payload.len(), ctx.env.stream_room_for_go(0))?;
        }
        let key: QueueKey = (message.to.clone(), message.channel);
        let queued = self.queues.get(&key).map_or(0, |queue| queue.waiting.len() + queue.open);
        if queued >= MAX_PER_RECIPIENT {
            let queue = "queue of reliable messages to that member";
            return Err(Error::QueueFull { queue, limit: MAX_PER_RECIPIENT });
        }
        let totals = self.totals.entry(message.channel).or_default();
        // A failed message counts toward the limit until the delegate has been told of it.
        if totals.unfinished + ctx.out.backlog.must_deliver_count(message.channel)
            >= MAX_PER_CHANNEL
        {
            let queue = "channel's queue of reliable messages";
            return Err(Error::QueueFull { queue, limit: MAX_PER_CHANNEL });
        }
        totals.unfinished += 1;
        let ticket = ctx.env.next_ticket();
        let mut queue = self.queues.remove(&key).unwrap_or_else(SendQueue::new);
        queue.waiting.insert(ticket, Unfinished { ticket, queued_at: ctx.env.now(), message });
        self.advance(ctx, key, queue);
        Ok(ticket)
    }

    /// Resumes the queues whose wait before the next dial is over.
    pub(crate) fn poll(&mut self, ctx: &mut Ctx<'_>) {
        while let Some((key, queue)) = self.queues.pop_due(ctx.env.now()) {
            self.advance(ctx, key, queue);
        }
    }

    /// Fails the messages that wait for a member that has left or failed.
    pub(crate) fn on_departure(&mut self, ctx: &mut Ctx<'_>, name: &str) {
        for channel in self.totals.keys().copied().collect::<Vec<Channel>>() {
            let key: QueueKey = (name.into(), channel);
            if let Some(queue) = self.queues.remove(&key) {
                self.advance(ctx, key, queue);
            }
        }
    }

    pub(crate) fn on_reply(&mut self, ctx: &mut Ctx<'_>, reply: DialReply) {
        let Some(InFlight { unfinished, expects_ack }) = self.dials.remove(&reply.ticket) else {
            return;
        };
        let key: QueueKey = (unfinished.message.to.clone(), unfinished.message.channel);
        let mut queue = self.queues.remove(&key).expect("a queue outlives its dials");
        queue.open -= 1;
        let result: Result<(), Cause> = match reply.result {
            Ok(None) if !expects_ack => Ok(()),
            _ => reply.into_answer().map(drop),
        };
        match result {
            Ok(()) => {
                queue.on_accepted(ctx.env);
                self.finish(ctx.out, unfinished, Ok(()));
            }
            Err(cause) => {
                for failed in queue.on_not_accepted(ctx.env, unfinished, &cause) {
                    let error =
                        Error::Unreachable { name: key.0.to_string(), cause: cause.clone() };
                    self.finish(ctx.out, failed, Err(error));
                }
            }
        }
        self.advance(ctx, key, queue);
    }

    /// Fails every message, because this node stops.
    pub(crate) fn give_up(&mut self, out: &mut Outbox) {
        for (dial, InFlight { unfinished, .. }) in std::mem::take(&mut self.dials) {
            out.hang_up(dial);
            self.finish(out, unfinished, Err(Error::Stopped));
        }
        while let Some((_, queue)) = self.queues.pop_due(Time::NEVER) {
            for unfinished in queue.waiting.into_values() {
                self.finish(out, unfinished, Err(Error::Stopped));
            }
        }
    }

    /// Opens the streams that `queue` may open now, and keeps it if it has messages left.
    fn advance(&mut self, ctx: &mut Ctx<'_>, key: QueueKey, mut queue: SendQueue) {
        let (name, channel) = (&key.0, key.1);
        loop {
            let next_dial = queue.next_dial(ctx.env);
            let Some(next) = queue.waiting.first_entry() else { break };
            // The member is looked up each time, since it may have gone or moved meanwhile.
            match ctx.members.recipient(ctx.env, channel, name) {
                Err(error) => self.finish(ctx.out, next.remove(), Err(error)),
                Ok(_) if ctx.env.now() < next_dial => break,
                Ok(to) => {
                    let unfinished: Unfinished = next.remove();
                    let payload = unfinished.message.payload.clone();
                    let request = StreamMessage::User { channel, payload, sender_retries: true };
                    let dial = ctx.dial(DialOwner::Messenger, DialClass::Message, &to, request);
                    let expects_ack = ctx.env.uses_extensions_with(&to);
                    self.dials.insert(dial, InFlight { unfinished, expects_ack });
                    (queue.open, queue.last_dial) = (queue.open + 1, ctx.env.now());
                }
            }
        }
        if queue.open + queue.waiting.len() > 0 {
            self.queues.insert(key, queue.next_dial(ctx.env), queue);
        }
    }

    fn finish(&mut self, out: &mut Outbox, unfinished: Unfinished, result: Result<(), Error>) {
        let ReliableMessage { to, channel, payload, report_to } = unfinished.message;
        let totals = self.totals.entry(channel).or_default();
        totals.unfinished -= 1;
        match (report_to, result) {
            (ReportTo::Caller, result) => {
                out.finish(unfinished.ticket, result.map(|()| Outcome::Sent));
            }
            (ReportTo::Delegate, Ok(())) => {}
            (ReportTo::Delegate, Err(error)) => {
                totals.undelivered += 1;
                out.count(Counter::UndeliveredMessages);
                out.notify(channel, Notice::Undelivered { to, payload, error });
            }
        }
    }
}

impl SendQueue {
    fn new() -> SendQueue {
        SendQueue {
            waiting: BTreeMap::new(),
            open: 0,
            window: 1,
            backoff: Backoff::default(),
            paused_until: Time::ZERO,
            last_dial: Time::ZERO,
            last_accepted: Time::ZERO,
        }
    }

    /// When the next waiting message may be sent, unless a reply arrives first.
    fn next_dial(&self, env: &Env) -> Time {
        match self.open {
            _ if self.waiting.is_empty() => Time::NEVER,
            open if open < self.window => self.paused_until,
            ..MAX_OVERTAKING => self.paused_until.max(self.last_dial + env.config.probe_timeout),
            _ => Time::NEVER,
        }
    }

    fn on_accepted(&mut self, env: &Env) {
        self.window = (self.window + 1).min(MAX_WINDOW);
        self.backoff.halve();
        self.last_accepted = env.now();
    }

    /// Returns the messages that have failed: `tried`, unless it is to be sent again, and those
    /// that have waited for `tcp_timeout` without the recipient accepting any message.
    fn on_not_accepted(
        &mut self,
        env: &mut Env,
        tried: Unfinished,
        cause: &Cause,
    ) -> Vec<Unfinished> {
        self.window = 1;
        let mut failed = Vec::new();
        if *cause != Cause::DelegateBusy {
            failed.push(tried);
        } else {
            self.waiting.insert(tried.ticket, tried);
            // Streams that were open together are refused together, and share one pause.
            if env.now() >= self.paused_until {
                self.paused_until = env.jittered(self.backoff.next(FIRST_PAUSE, LONGEST_PAUSE));
            }
        }
        while let Some(oldest) = self.waiting.first_entry()
            && env.now() - oldest.get().queued_at.max(self.last_accepted) >= env.config.tcp_timeout
        {
            failed.push(oldest.remove());
        }
        failed
    }
}
