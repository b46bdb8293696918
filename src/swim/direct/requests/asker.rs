//! This node's requests, from the call until the answer.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use bytes::Bytes;
use rand::RngExt;

use super::fits_datagram;
use crate::delegate::{Channel, MAX_STREAM_PAYLOAD};
use crate::error::{Cause, Error};
use crate::member::{Generation, NodeName, Record};
use crate::stats::Counter;
use crate::swim::Ctx;
use crate::swim::io::{
    DialClass, DialOwner, DialReply, Env, Outbox, Outcome, Route, Ticket, refusal,
};
use crate::time::Time;
use crate::util::{Backoff, DeadlineMap};
use crate::wire::{
    Message, RequestHead, RequestId, RequestStatus, RequestStep, ResponseHead, StreamMessage,
};

/// How many requests may be open for one member, and in all.
const MAX_PER_MEMBER: usize = 65_536;
const MAX_OPEN: usize = 4 * MAX_PER_MEMBER;

/// How many requests to one member may be sent but not yet acknowledged. That many datagrams fit
/// the smallest socket buffer.
const WINDOW: usize = 64;

/// The most streams that may be open to one member.
const STREAM_WINDOW: usize = 8;

/// After this many datagrams in a row without a response, a stream is tried too.
const SILENT_DATAGRAMS: u32 = 3;

/// The shortest wait before asking again. It doubles up to the probe interval.
const SHORTEST_WAIT: Duration = Duration::from_millis(20);

/// The open requests. A request's serial is the number of its caller's ticket.
///
/// Each is in its recipient's `open` set, and is reported exactly once unless it is cancelled.
#[derive(Debug, Default)]
pub(crate) struct Asker {
    /// This process's random id, chosen at the first request.
    life: Option<u64>,
    /// Due at the next attempt, or at the deadline.
    requests: DeadlineMap<Ticket, OpenRequest>,
    recipients: BTreeMap<NodeName, Recipient>,
    to_self: VecDeque<(RequestHead, Bytes)>,
}

#[derive(Debug, Default)]
struct Recipient {
    open: BTreeSet<Ticket>,
    /// The requests that wait for room in [`WINDOW`].
    unsent: BTreeSet<Ticket>,
    /// The requests that have been sent, and that the member is not known to have accepted.
    in_flight: BTreeSet<Ticket>,
    /// The requests that wait for room in [`STREAM_WINDOW`].
    undialled: BTreeSet<Ticket>,
    streams: usize,
    /// Why the latest sent request timed out. Requests that time out unsent report the same cause.
    stall_cause: Option<Cause>,
}

#[derive(Debug)]
struct OpenRequest {
    to: NodeName,
    /// The only run of that member that may take the request, if it is known.
    asked: Option<Generation>,
    channel: Channel,
    /// `None` once the member has accepted the request.
    payload: Option<Bytes>,
    /// This and `deadline` are uptimes, which include process pauses, as the member's clock does.
    first_sent: Option<Duration>,
    deadline: Duration,
    first_wait: Duration,
    backoff: Backoff,
    silent_datagrams: u32,
    has_large_answer: bool,
    /// Whether no stream has been dialled since the member said that the answer is large.
    awaits_fetch: bool,
    dial: Option<Ticket>,
    /// The latest error that held the request up, which is reported if it times out.
    stall_cause: Option<Cause>,
}

impl OpenRequest {
    fn time_left(&self, env: &Env) -> Duration {
        self.deadline.saturating_sub(env.uptime())
    }

    fn payload(&self) -> Bytes {
        self.payload.clone().unwrap_or_default()
    }

    fn cause_of_timeout(&self, timeout: Duration) -> Cause {
        match &self.stall_cause {
            Some(cause) => cause.clone(),
            None if self.payload.is_none() => Cause::NoReply(timeout),
            None => Cause::TimedOut(timeout),
        }
    }
}

impl Asker {
    pub(super) fn next_due(&self) -> Time {
        self.requests.next_due()
    }

    pub(super) fn next_to_self(&mut self) -> Option<(RequestHead, Bytes)> {
        self.to_self.pop_front()
    }

    /// Starts a request. `round_trip` is a high estimate of the round-trip time.
    pub(crate) fn start(
        &mut self,
        ctx: &mut Ctx<'_>,
        (channel, to, payload): (Channel, &str, Bytes),
        round_trip: Duration,
    ) -> Result<Ticket, Error> {
        ctx.env.ensure_extensions()?;
        Error::check_len("a request", payload.len(), MAX_STREAM_PAYLOAD)?;
        let member: Record = ctx.members.live_record(to)?;
        if !member.is_extended() {
            return Err(Error::NotSwimlist { name: to.into() });
        }
        if self.recipients.get(to).is_some_and(|recipient| recipient.open.len() >= MAX_PER_MEMBER) {
            return Err(Error::QueueFull {
                queue: "queue of requests to that member",
                limit: MAX_PER_MEMBER,
            });
        }
        if self.requests.len() >= MAX_OPEN {
            return Err(Error::QueueFull { queue: "queue of requests", limit: MAX_OPEN });
        }
        ctx.out.count(Counter::Requests);
        self.life.get_or_insert_with(|| ctx.env.rng.random());
        let (ticket, to, timeout) =
            (ctx.env.next_ticket(), NodeName::from(to), ctx.env.config.request_timeout);
        let request = OpenRequest {
            to: to.clone(),
            asked: member.generation(),
            channel,
            payload: Some(payload),
            first_sent: None,
            deadline: ctx.env.uptime() + timeout,
            first_wait: SHORTEST_WAIT.max(round_trip * 2),
            backoff: Backoff::default(),
            silent_datagrams: 0,
            has_large_answer: false,
            awaits_fetch: false,
            dial: None,
            stall_cause: None,
        };
        self.requests.insert(ticket, ctx.env.now() + timeout, request);
        let recipient = self.recipients.entry(to.clone()).or_default();
        recipient.open.insert(ticket);
        recipient.unsent.insert(ticket);
        self.advance(ctx, &to);
        Ok(ticket)
    }

    /// Gives up a request that nobody waits for any more.
    pub(crate) fn cancel(&mut self, ctx: &mut Ctx<'_>, ticket: Ticket) {
        if let Some(request) = self.close(ctx.out, ticket) {
            self.advance(ctx, &request.to);
        }
    }

    pub(super) fn poll(&mut self, ctx: &mut Ctx<'_>) {
        while let Some((&ticket, request)) = self.requests.first_due(ctx.env.now()) {
            let to: NodeName = request.to.clone();
            if request.time_left(ctx.env).is_zero() {
                let (name, cause) =
                    (to.to_string(), request.cause_of_timeout(ctx.env.config.request_timeout));
                let recipient = self.recipients.get_mut(&to).expect("it has an open request");
                let error = match request.first_sent {
                    Some(_) => {
                        Error::NoAnswer { name, cause: recipient.stall_cause.insert(cause).clone() }
                    }
                    None => Error::Unreachable {
                        name,
                        cause: recipient.stall_cause.clone().unwrap_or(cause),
                    },
                };
                self.finish(ctx.out, ticket, Err(error));
            } else {
                self.attempt(ctx, ticket);
            }
            self.advance(ctx, &to);
        }
    }

    pub(crate) fn on_departure(&mut self, out: &mut Outbox, name: &str) {
        let Some(recipient) = self.recipients.get(name) else { return };
        let has_been_sent = |ticket: &Ticket| (*ticket, !recipient.unsent.contains(ticket));
        for (ticket, has_been_sent) in recipient.open.iter().map(has_been_sent).collect::<Vec<_>>()
        {
            let (name, cause) = (name.to_owned(), Cause::Departed);
            let error = match has_been_sent {
                true => Error::NoAnswer { name, cause },
                false => Error::Unreachable { name, cause },
            };
            self.finish(out, ticket, Err(error));
        }
    }

    /// A response has come over UDP, so this request need not fall back to a stream.
    pub(super) fn on_datagram(&mut self, head: ResponseHead) {
        let is_ours: bool = self.life == Some(head.id.life);
        if let Some(request) = self.requests.get_mut(&Ticket(head.id.serial)).filter(|_| is_ours) {
            request.silent_datagrams = 0;
        }
    }

    pub(super) fn on_response(
        &mut self,
        ctx: &mut Ctx<'_>,
        ResponseHead { id, status }: ResponseHead,
        payload: Bytes,
    ) {
        let (ticket, is_ours) = (Ticket(id.serial), self.life == Some(id.life));
        let Some(request) = self.requests.get_mut(&ticket).filter(|_| is_ours) else { return };
        let to: NodeName = request.to.clone();
        let not_taken = |cause| Some(Err(Error::Unreachable { name: to.to_string(), cause }));
        let result: Option<Result<Bytes, Error>> = match status {
            RequestStatus::Answered => Some(Ok(payload)),
            RequestStatus::Refused => {
                let reason: String = refusal::printable(&String::from_utf8_lossy(&payload));
                Some(Err(Error::Refused { name: to.to_string(), reason }))
            }
            RequestStatus::NoDelegate => not_taken(Cause::NoDelegate),
            RequestStatus::ShuttingDown => not_taken(Cause::ShuttingDown),
            RequestStatus::Restarted => {
                ctx.members.send_entry_to_refute(ctx.env, ctx.out, &to);
                Some(Err(Error::NoAnswer { name: to.to_string(), cause: Cause::Restarted }))
            }
            RequestStatus::Busy => {
                request.stall_cause = request.payload.is_some().then_some(Cause::DelegateBusy);
                None
            }
            RequestStatus::Working | RequestStatus::Ready => {
                let recipient = self.recipients.get_mut(&to).expect("it has an open request");
                recipient.in_flight.remove(&ticket);
                (request.payload, request.stall_cause) = (None, None);
                if status == RequestStatus::Ready && !request.has_large_answer {
                    (request.has_large_answer, request.awaits_fetch) = (true, true);
                }
                // An open stream may still bring the answer. If it brings `Working`, we return here.
                if request.awaits_fetch && request.dial.is_none() {
                    recipient.undialled.insert(ticket);
                }
                None
            }
        };
        if let Some(result) = result {
            self.send_receipt(ctx, ticket);
            self.finish(ctx.out, ticket, result);
        }
        self.advance(ctx, &to);
    }

    pub(crate) fn on_reply(&mut self, ctx: &mut Ctx<'_>, ticket: Ticket, reply: DialReply) {
        self.hang_up(ctx.out, ticket);
        let request = self.requests.get_mut(&ticket).expect("a request outlives its stream");
        let to: NodeName = request.to.clone();
        match reply.into_answer() {
            Ok(StreamMessage::Response(head, payload)) => {
                self.on_response(ctx, head, payload);
            }
            Ok(StreamMessage::Ack { .. }) => {
                let cause = Cause::Version("its release takes no requests".to_owned());
                self.finish(
                    ctx.out,
                    ticket,
                    Err(Error::Unreachable { name: to.to_string(), cause }),
                );
            }
            Ok(_) => request.stall_cause = Some(Cause::Closed),
            Err(cause) => request.stall_cause = Some(cause),
        }
        self.advance(ctx, &to);
    }

    /// Sends and dials for as many of the requests to `to` as its windows allow.
    fn advance(&mut self, ctx: &mut Ctx<'_>, to: &str) {
        while let Some(recipient) = self.recipients.get_mut(to) {
            // An expired request stays unsent, so that its caller may safely ask another member.
            let next = recipient.unsent.first().and_then(|ticket| self.requests.get(ticket));
            if recipient.in_flight.len() < WINDOW
                && next.is_some_and(|request| !request.time_left(ctx.env).is_zero())
                && let Some(ticket) = recipient.unsent.pop_first()
            {
                recipient.in_flight.insert(ticket);
                self.attempt(ctx, ticket);
            } else if recipient.streams < STREAM_WINDOW
                && let Some(ticket) = recipient.undialled.pop_first()
            {
                self.dial(ctx, ticket);
            } else {
                break;
            }
        }
    }

    /// Sends the request in a datagram if it fits, queues it for a stream if it needs one, and
    /// schedules the next attempt.
    fn attempt(&mut self, ctx: &mut Ctx<'_>, ticket: Ticket) {
        let mut request = self.requests.remove(&ticket).expect("only an open request is tried");
        let others: usize = self.recipients[&request.to].in_flight.len().saturating_sub(1);
        let ahead: Option<usize> = request.first_sent.is_none().then_some(others);
        request.first_sent.get_or_insert(ctx.env.uptime());
        let (head, payload) = (self.head(ctx.env, ticket, &request), request.payload());
        if ctx.env.is_own_name(&request.to) {
            self.to_self.push_back((head, payload));
        } else {
            // Extension version 1 ignores such a datagram, and answers a stream with a plain ack.
            let member: Option<Record> = ctx.members.live_record(&request.to).ok();
            let route = member
                .filter(|member| {
                    member.versions().has_tree() && fits_datagram(ctx, &payload, ahead)
                })
                .map(|member| Route::to(&member, &ctx.env.config));
            if route.is_none()
                || request.has_large_answer
                || request.silent_datagrams >= SILENT_DATAGRAMS
            {
                let recipient =
                    self.recipients.get_mut(&request.to).expect("it has an open request");
                recipient.undialled.insert(ticket);
            }
            if let Some(route) = route {
                ctx.out.send_unbounded(route, &Message::Request(head, &payload));
                request.silent_datagrams += 1;
            }
        }
        let longest: Duration = ctx.env.config.probe_interval.max(request.first_wait);
        let wait: Duration = request.backoff.next(request.first_wait, longest);
        self.requests.insert(ticket, ctx.env.now() + wait.min(request.time_left(ctx.env)), request);
    }

    fn dial(&mut self, ctx: &mut Ctx<'_>, ticket: Ticket) {
        let Some(request) = self.requests.get(&ticket).filter(|it| it.dial.is_none()) else {
            return;
        };
        let Ok(member) = ctx.members.live_record(&request.to) else { return };
        let message =
            StreamMessage::Request(self.head(ctx.env, ticket, request), request.payload());
        let dial = ctx.dial(DialOwner::Asker(ticket), DialClass::Request, &member, message);
        self.recipients.get_mut(member.name()).expect("it has an open request").streams += 1;
        let request = self.requests.get_mut(&ticket).expect("it was just seen");
        (request.dial, request.awaits_fetch) = (Some(dial), false);
    }

    /// Lets the member drop its copy of the answer. If this is lost, a later floor does the same.
    fn send_receipt(&mut self, ctx: &mut Ctx<'_>, ticket: Ticket) {
        let Some(request) = self.requests.get(&ticket) else { return };
        let head =
            RequestHead { step: RequestStep::Receipt, ..self.head(ctx.env, ticket, request) };
        if ctx.env.is_own_name(&request.to) {
            self.to_self.push_back((head, Bytes::new()));
        } else if let Ok(member) = ctx.members.live_record(&request.to) {
            ctx.out.send(Route::to(&member, &ctx.env.config), &Message::Request(head, &[]));
        }
    }

    fn head(&self, env: &Env, ticket: Ticket, request: &OpenRequest) -> RequestHead {
        let oldest: Ticket = *self.recipients[&request.to].open.first().unwrap_or(&ticket);
        RequestHead {
            id: RequestId { life: self.life.unwrap_or_default(), serial: ticket.0 },
            step: if request.payload.is_some() { RequestStep::Deliver } else { RequestStep::Poll },
            channel: request.channel,
            reach: u32::try_from(ticket.0 - oldest.0).unwrap_or(u32::MAX),
            age: request.first_sent.map_or(Duration::ZERO, |first| env.uptime() - first),
            time_left: request.time_left(env),
            asked: request.asked,
        }
    }

    fn hang_up(&mut self, out: &mut Outbox, ticket: Ticket) {
        let Some(request) = self.requests.get_mut(&ticket) else { return };
        if let Some(dial) = request.dial.take() {
            let recipient = self.recipients.get_mut(&request.to).expect("it has an open request");
            recipient.streams -= 1;
            out.hang_up(dial);
        }
    }

    fn finish(&mut self, out: &mut Outbox, ticket: Ticket, result: Result<Bytes, Error>) {
        self.close(out, ticket);
        if let Err(Error::NoAnswer { .. } | Error::Unreachable { .. }) = result {
            out.count(Counter::FailedRequests);
        }
        out.finish(ticket, result.map(Outcome::Answered));
    }

    fn close(&mut self, out: &mut Outbox, ticket: Ticket) -> Option<OpenRequest> {
        self.hang_up(out, ticket);
        let request: OpenRequest = self.requests.remove(&ticket)?;
        let Recipient { open, unsent, in_flight, undialled, .. } =
            self.recipients.get_mut(&request.to)?;
        for set in [&mut *open, unsent, in_flight, undialled] {
            set.remove(&ticket);
        }
        if open.is_empty() {
            self.recipients.remove(&request.to);
        }
        Some(request)
    }
}
