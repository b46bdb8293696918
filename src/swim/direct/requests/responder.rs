//! Incoming requests: hands each to its delegate once, and keeps the reply until it has arrived.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;

use super::fits_datagram;
use crate::config::MAX_REQUEST_TIMEOUT;
use crate::delegate::{Channel, Peer};
use crate::swim::Ctx;
use crate::swim::io::{Env, Notice, ReplyToken, Route, Ticket};
use crate::time::Time;
use crate::util::DeadlineMap;
use crate::wire::{
    Message, RequestHead, RequestId, RequestStatus, RequestStep, ResponseHead, StreamMessage,
};

/// How many requests one delegate may hold without a reply, and how many bytes of them.
const MAX_UNANSWERED: usize = 2048;
const MAX_UNANSWERED_BYTES: usize = 64 << 20;

/// New requests are refused while the stored records and replies take more bytes than this.
const MAX_KEPT_BYTES: usize = 64 << 20;
const RECORD_BYTES: usize = 160;

/// An asker is remembered for this long after its last deadline, to recognise late duplicates.
const ASKER_MEMORY: Duration = Duration::from_secs(120);

/// How long to wait for a receipt after each transmission of a reply, as fractions of the probe
/// timeout. After the last wait the reply is not resent, and no longer delays this node's exit.
const REPEAT_AFTER: [f64; 4] = [0.125, 0.125, 0.25, 0.5];

/// The stream that has brought a request is held open for this long, so that a prompt reply needs no
/// second connection.
const STREAM_HOLD: Duration = Duration::from_millis(10);

/// No stream is held for a delegate with more unanswered requests than this. Its replies are not
/// prompt, and the asker needs its streams for further requests.
const MAX_UNANSWERED_TO_HOLD: usize = 8;

const MAX_REASON_LEN: usize = 512;

type Response = (ResponseHead, Bytes);

/// How a request arrived, which decides how the reply can be sent without being polled for.
#[derive(Clone, Copy, Debug)]
pub(super) enum ReplyPath {
    Local,
    Datagram(Route),
    /// With the route to the asker, if it is a known member.
    Stream(Ticket, Option<Route>),
}

impl ReplyPath {
    fn route(self) -> Option<Route> {
        match self {
            ReplyPath::Local => None,
            ReplyPath::Datagram(route) => Some(route),
            ReplyPath::Stream(_, route) => route,
        }
    }
}

/// One channel's unfinished incoming requests, which the node waits for before it exits.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct RequestLoad {
    pub(crate) unanswered: usize,
    unanswered_bytes: usize,
    /// Recent replies for which no receipt has come.
    pub(crate) unreceipted: usize,
}

/// Invariant: a request whose serial is at or above its asker's floor, and that has been handed to
/// a delegate, has a record.
#[derive(Debug, Default)]
pub(crate) struct Responder {
    askers: BTreeMap<u64, AskerState>,
    loads: BTreeMap<Channel, RequestLoad>,
    /// The replies that await a receipt, each with its channel and how often it has been resent.
    unreceipted: DeadlineMap<RequestId, (Channel, usize)>,
    /// The streams that wait for a reply, each due at the end of its [`STREAM_HOLD`].
    held: DeadlineMap<RequestId, Ticket>,
    closed: BTreeSet<Channel>,
    kept_bytes: usize,
}

#[derive(Debug, Default)]
struct AskerState {
    floor: u64,
    records: BTreeMap<u64, RequestRecord>,
    last_deadline: Time,
}

#[derive(Debug)]
struct RequestRecord {
    deadline: Time,
    path: ReplyPath,
    progress: Progress,
}

#[derive(Debug)]
enum Progress {
    Working,
    Replied(RequestStatus, Bytes),
    Receipted,
}

impl Progress {
    fn kept_bytes(&self) -> usize {
        if let Progress::Replied(_, payload) = self { payload.len() } else { 0 }
    }
}

/// Sends a response in a datagram. If it does not fit, sends `Ready`, so that the asker dials.
fn send(ctx: &mut Ctx<'_>, route: Route, (head, payload): &Response, ahead: Option<usize>) {
    let message = match fits_datagram(ctx, payload, ahead) {
        true => Message::Response(*head, payload),
        false => Message::Response(ResponseHead { status: RequestStatus::Ready, ..*head }, &[]),
    };
    ctx.out.send_unbounded(route, &message);
}

/// Writes the response on a stream, if there is one, and closes the stream.
fn write(ctx: &mut Ctx<'_>, stream: Ticket, response: Option<Response>) {
    let message = response.map(|(head, payload)| StreamMessage::Response(head, payload));
    ctx.out.respond(stream, message.map(|it| ctx.members.frame(ctx.env, "", it)));
}

fn without_payload(id: RequestId, status: RequestStatus) -> Option<Response> {
    Some((ResponseHead { id, status }, Bytes::new()))
}

impl Responder {
    pub(super) fn next_due(&self) -> Time {
        self.unreceipted.next_due().min(self.held.next_due())
    }

    pub(crate) fn load(&self, channel: Channel) -> RequestLoad {
        self.loads.get(&channel).copied().unwrap_or_default()
    }

    /// The delegate on `channel` has finished its work before an exit, so it gets no more requests.
    pub(crate) fn close(&mut self, channel: Channel) {
        self.closed.insert(channel);
    }

    /// Responds along `path`, or returns the response if the asker is this node.
    pub(super) fn on_request(
        &mut self,
        ctx: &mut Ctx<'_>,
        (from, path): (Peer, ReplyPath),
        head: RequestHead,
        payload: Bytes,
    ) -> Option<Response> {
        let response: Option<Response> = self.take_request(ctx, (from, path), head, payload);
        match path {
            ReplyPath::Local => return response,
            ReplyPath::Datagram(route) => response.iter().for_each(|it| send(ctx, route, it, None)),
            ReplyPath::Stream(stream, _) if self.held.get(&head.id) == Some(&stream) => {}
            ReplyPath::Stream(stream, _) => write(ctx, stream, response),
        }
        None
    }

    /// Returns the response that is due at once, if any.
    fn take_request(
        &mut self,
        ctx: &mut Ctx<'_>,
        (from, path): (Peer, ReplyPath),
        head: RequestHead,
        payload: Bytes,
    ) -> Option<Response> {
        let id: RequestId = head.id;
        let respond = |status: RequestStatus| without_payload(id, status);
        self.raise_floor(id.life, head.floor());
        if self.askers.get(&id.life).is_some_and(|asker| id.serial < asker.floor) {
            return None;
        }
        if head.step == RequestStep::Receipt {
            self.set_progress(id, Progress::Receipted);
            self.stop_repeating(id);
            return None;
        }
        if let Some(record) = self.record_mut(id) {
            // A stream from a node that we do not list gave no way to send the reply unasked.
            if record.path.route().is_none() {
                record.path = path;
            }
            return match &record.progress {
                Progress::Working => respond(RequestStatus::Working),
                Progress::Replied(status, reply) => {
                    Some((ResponseHead { id, status: *status }, reply.clone()))
                }
                Progress::Receipted => None,
            };
        }
        if let Some(status) = self.rejection(ctx, &head, payload.len()) {
            return respond(status);
        }
        self.accept(ctx.env, path, &head, payload.len());
        let token = ReplyToken { id, channel: head.channel, len: payload.len() };
        ctx.out.notify(head.channel, Notice::Request { from, token, payload });
        // Most replies come at once, so a `Working` would be wasted.
        let is_prompt: bool = self.load(head.channel).unanswered <= MAX_UNANSWERED_TO_HOLD;
        match path {
            ReplyPath::Datagram(_) => None,
            ReplyPath::Stream(stream, _) if is_prompt => {
                self.held.insert(id, ctx.env.now() + STREAM_HOLD, stream);
                None
            }
            ReplyPath::Stream(..) | ReplyPath::Local => respond(RequestStatus::Working),
        }
    }

    /// The status with which to reject a request that has no record, or `None` to accept it.
    fn rejection(&self, ctx: &Ctx<'_>, head: &RequestHead, len: usize) -> Option<RequestStatus> {
        let load: RequestLoad = self.load(head.channel);
        // Older releases name no generation. Their age leaves out the time on the way, so it can let
        // through a request that an earlier process has taken.
        let is_for_other_run: bool = match head.asked {
            Some(asked) => Some(asked) != ctx.members.local().generation(),
            None => head.age > ctx.env.uptime(),
        };
        if head.step == RequestStep::Poll || is_for_other_run {
            Some(RequestStatus::Restarted)
        } else if !ctx.out.channels().contains(&head.channel) {
            Some(RequestStatus::NoDelegate)
        } else if self.closed.contains(&head.channel) {
            Some(RequestStatus::ShuttingDown)
        } else {
            let is_full = load.unanswered >= MAX_UNANSWERED
                || load.unanswered_bytes + len > MAX_UNANSWERED_BYTES
                || self.kept_bytes > MAX_KEPT_BYTES;
            is_full.then_some(RequestStatus::Busy)
        }
    }

    fn accept(&mut self, env: &Env, path: ReplyPath, head: &RequestHead, len: usize) {
        let deadline: Time = env.now() + head.time_left.min(MAX_REQUEST_TIMEOUT);
        let asker = self.askers.entry(head.id.life).or_insert_with(|| {
            self.kept_bytes += RECORD_BYTES;
            AskerState { floor: head.floor(), ..AskerState::default() }
        });
        asker.last_deadline = asker.last_deadline.max(deadline);
        asker
            .records
            .insert(head.id.serial, RequestRecord { deadline, path, progress: Progress::Working });
        self.kept_bytes += RECORD_BYTES;
        let load = self.loads.entry(head.channel).or_default();
        load.unanswered += 1;
        load.unanswered_bytes += len;
    }

    /// Sends a delegate's reply, or returns it if the asker is this node.
    pub(super) fn reply(
        &mut self,
        ctx: &mut Ctx<'_>,
        ReplyToken { id, channel, len }: ReplyToken,
        reply: Result<Bytes, String>,
    ) -> Option<Response> {
        let load = self.loads.entry(channel).or_default();
        load.unanswered -= 1;
        load.unanswered_bytes -= len;
        // Without a `Working` record, the asker has given up and the reply is dropped.
        let path: ReplyPath =
            self.record(id).filter(|it| matches!(it.progress, Progress::Working))?.path;
        let (status, payload) = match reply {
            Ok(answer) => (RequestStatus::Answered, answer),
            Err(reason) => {
                let cut: &[u8] = &reason.as_bytes()[..reason.len().min(MAX_REASON_LEN)];
                (RequestStatus::Refused, Bytes::copy_from_slice(cut))
            }
        };
        self.set_progress(id, Progress::Replied(status, payload.clone()));
        if let ReplyPath::Local = path {
            return Some((ResponseHead { id, status }, payload));
        }
        self.send_reply(ctx, id, (channel, 0));
        None
    }

    /// Releases the streams whose replies are not prompt, and repeats replies that lack a receipt.
    pub(super) fn poll(&mut self, ctx: &mut Ctx<'_>) {
        while let Some((id, stream)) = self.held.pop_due(ctx.env.now()) {
            write(ctx, stream, without_payload(id, RequestStatus::Working));
        }
        while let Some((&id, &(channel, repeats))) = self.unreceipted.first_due(ctx.env.now()) {
            self.stop_repeating(id);
            if repeats + 1 < REPEAT_AFTER.len() {
                self.send_reply(ctx, id, (channel, repeats + 1));
            }
        }
    }

    fn send_reply(
        &mut self,
        ctx: &mut Ctx<'_>,
        id: RequestId,
        (channel, repeats): (Channel, usize),
    ) {
        let Some(RequestRecord { path, progress: Progress::Replied(status, payload), .. }) =
            self.record(id)
        else {
            return;
        };
        let (route, response) =
            (path.route(), (ResponseHead { id, status: *status }, payload.clone()));
        if let Some(stream) = self.held.remove(&id) {
            write(ctx, stream, Some(response));
        } else if let Some(route) = route {
            send(ctx, route, &response, (repeats == 0).then_some(self.unreceipted.len()));
        }
        let due: Time = ctx.env.now() + ctx.env.config.probe_timeout.mul_f64(REPEAT_AFTER[repeats]);
        self.unreceipted.insert(id, due, (channel, repeats));
        self.loads.entry(channel).or_default().unreceipted += 1;
    }

    fn stop_repeating(&mut self, id: RequestId) {
        if let Some((channel, _)) = self.unreceipted.remove(&id) {
            self.loads.entry(channel).or_default().unreceipted -= 1;
        }
    }

    /// Forgets the requests whose askers have given up. All of an asker's requests have the same
    /// timeout, so it has then given up its earlier ones too.
    pub(crate) fn expire(&mut self, env: &Env) {
        let new_floor = |(life, asker): (&u64, &AskerState)| {
            let expired =
                asker.records.iter().take_while(|(_, record)| record.deadline < env.now());
            expired.last().map(|(serial, _)| (*life, serial.saturating_add(1)))
        };
        for (life, floor) in self.askers.iter().filter_map(new_floor).collect::<Vec<_>>() {
            self.raise_floor(life, floor);
        }
        self.askers.retain(|_, asker| {
            let keep = env.now() < asker.last_deadline + ASKER_MEMORY;
            if !keep {
                let records =
                    asker.records.values().map(|it| RECORD_BYTES + it.progress.kept_bytes());
                self.kept_bytes -= RECORD_BYTES + records.sum::<usize>();
            }
            keep
        });
    }

    fn raise_floor(&mut self, life: u64, floor: u64) {
        while let Some(asker) = self.askers.get_mut(&life) {
            asker.floor = asker.floor.max(floor);
            let Some(oldest) = asker.records.first_entry().filter(|it| *it.key() < floor) else {
                break;
            };
            let (serial, record) = oldest.remove_entry();
            self.kept_bytes -= RECORD_BYTES + record.progress.kept_bytes();
            self.stop_repeating(RequestId { life, serial });
        }
    }

    fn record(&self, id: RequestId) -> Option<&RequestRecord> {
        self.askers.get(&id.life)?.records.get(&id.serial)
    }

    fn record_mut(&mut self, id: RequestId) -> Option<&mut RequestRecord> {
        self.askers.get_mut(&id.life)?.records.get_mut(&id.serial)
    }

    fn set_progress(&mut self, id: RequestId, progress: Progress) {
        let asker = self.askers.get_mut(&id.life);
        if let Some(record) = asker.and_then(|asker| asker.records.get_mut(&id.serial)) {
            self.kept_bytes =
                self.kept_bytes + progress.kept_bytes() - record.progress.kept_bytes();
            record.progress = progress;
        }
    }
}
