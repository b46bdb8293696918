//! The two ends of a stream: the dialler sends one request, and the listener at most one answer.
//! Then the stream closes, unless it has become one of the [`links`].

mod deadline;
mod frame_io;
mod links;

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::timeout;

use self::deadline::ProgressDeadline;
use self::frame_io::{FrameIo, ReadError};
use self::links::Links;
use super::transport::Transport;
use super::transport::inbound_limiter::{InboundLimiter, InboundPermit};
use super::transport::refusal::Refusal;
use crate::error::Cause;
use crate::node::{Node, Waiters};
use crate::stats::Counter;
use crate::swim::{DialClass, ReplyMemory, Ticket};
use crate::wire::{Frame, Side, Signal, StreamMessage, limit};

/// The most that is read in answer to a ping or a message, which is an ack or an error.
const SHORT_REPLY: u64 = 16 << 10;

/// A node's streams, in both directions.
pub(super) struct Streams {
    node: Arc<Node>,
    frames: FrameIo,
    /// Bounds the bytes in long replies to our own dials.
    replies: Arc<InboundLimiter>,
    /// The inbound streams that wait for the protocol's answer.
    responses: Waiters<Option<Frame>>,
    links: Links,
}

impl Streams {
    pub(super) fn new(node: Arc<Node>) -> Streams {
        Streams {
            frames: FrameIo::new(node.clone()),
            links: Links::new(node.clone()),
            node,
            replies: InboundLimiter::new(usize::MAX),
            responses: Waiters::default(),
        }
    }

    /// Hands the protocol's answer to the inbound stream that waits for it.
    pub(super) fn respond(&self, ticket: Ticket, frame: Option<Frame>) {
        self.responses.deliver(ticket, frame);
    }

    pub(super) fn signal(&self, ticket: Ticket, signal: Signal) {
        self.links.send(ticket, signal);
    }

    /// Sends `frame` to `to`, and reports what comes back to the protocol.
    pub(super) async fn dial<T: Transport>(
        &self,
        transport: &T,
        (ticket, class): (Ticket, DialClass),
        to: SocketAddr,
        frame: Frame,
        limit: Duration,
    ) {
        let link = (class == DialClass::Link).then(|| self.links.expect(ticket));
        let memory = if class.has_long_reply() { Some(self.replies.admit().await) } else { None };
        let deadline = ProgressDeadline::new(limit);
        let converse = async {
            let mut stream = transport.connect(to).await.map_err(ReadError::Io)?;
            if class == DialClass::Ping {
                self.node.with(|swim| swim.handle_connected(ticket));
            }
            stay_silent(&mut stream, class.silence(limit)).await?;
            let written = self.frames.write(&mut stream, frame, (Side::Dialler, &deadline));
            written.await.map_err(ReadError::Io)?;
            let hold = |bytes: usize| memory.iter().for_each(|memory| memory.hold(bytes));
            let mut limited = stream.take(if memory.is_some() { u64::MAX } else { SHORT_REPLY });
            let reply: Option<Frame> =
                self.frames.read(&mut limited, (Some(ticket), &deadline), hold).await?;
            hold(reply.as_ref().map_or(0, Frame::size_hint));
            Ok((reply, limited.into_inner()))
        };
        let evicted = async {
            memory.as_ref()?.evicted().await;
            Some(())
        };
        let ended = tokio::select! {
            biased;
            Some(()) = evicted => None,
            ended = deadline.bound(converse) => Some(self.name_cause(ended, limit)),
        };
        let ended = ended.filter(|_| memory.as_ref().is_none_or(InboundPermit::protect));
        let (result, stream) = match ended {
            Some(Ok((reply, stream))) => {
                let opens_link: bool = reply.as_ref().is_some_and(Frame::opens_link);
                (Ok(reply), opens_link.then_some(stream))
            }
            Some(Err(cause)) => (Err(cause), None),
            None => {
                self.node.counters.bump(Counter::ShedStreams);
                (Err(Cause::Io(REPLY_DROPPED.into())), None)
            }
        };
        let memory: ReplyMemory = memory.map(|memory| Box::new(memory) as _);
        self.node.with(|swim| {
            swim.count_if_cross_zone(to, deadline.bytes_moved());
            swim.handle_reply(ticket, result, memory);
        });
        if let Some((link, stream)) = link.zip(stream) {
            link.run(stream).await;
        }
    }

    /// Names the cause if a dial has failed. `None` means that it has run out of its `limit`.
    fn name_cause<R>(
        &self,
        ended: Option<Result<R, ReadError>>,
        limit: Duration,
    ) -> Result<R, Cause> {
        ended.ok_or(Cause::TimedOut(limit))?.map_err(|error| match error {
            ReadError::Wire(error) => {
                self.node.counters.bump(error.counter());
                error.cause()
            }
            ReadError::HungUpUnasked => DialClass::hung_up_unasked(),
            ReadError::Io(error) => match error.kind() {
                ErrorKind::ConnectionRefused => Cause::Refused,
                ErrorKind::ConnectionReset
                | ErrorKind::ConnectionAborted
                | ErrorKind::BrokenPipe => Cause::Closed,
                _ => Refusal::cause_of(&error).unwrap_or_else(|| Cause::Io(error.to_string())),
            },
        })
    }

    /// Serves one inbound stream.
    pub(super) async fn serve(
        &self,
        mut stream: impl AsyncRead + AsyncWrite + Unpin,
        from: SocketAddr,
        permit: InboundPermit,
    ) {
        let shed = |why: &str| {
            self.node.with(|swim| {
                swim.warn(Counter::ShedStreams, format_args!("closed a stream from {from}: {why}"))
            });
        };
        let limit = self.node.config.tcp_timeout;
        let deadline = ProgressDeadline::new(limit);
        let read = self.frames.read(&mut stream, (None, &deadline), |bytes| permit.hold(bytes));
        let request = tokio::select! {
            biased;
            () = permit.evicted() => return shed(CROWDED_OUT),
            read = deadline.bound(read) => match read {
                Some(Ok(Some(frame))) => Ok(frame),
                Some(Err(ReadError::Wire(error))) => Err(error),
                // Such as a load balancer's health check.
                Some(Ok(None) | Err(_)) => return,
                None => return shed("its request stalled for tcp_timeout"),
            },
        };
        let understood = request.is_ok();
        permit.hold(request.as_ref().map_or(0, Frame::size_hint));
        if understood && !permit.protect() {
            return shed(CROWDED_OUT);
        }

        let may_link =
            request.as_ref().is_ok_and(|it| matches!(it.message, StreamMessage::Watch { .. }));
        let ((ticket, response), link) = self.node.with(|swim| {
            let ticket = swim.handle_request(from, request);
            (self.responses.expect(ticket), may_link.then(|| self.links.expect(ticket)))
        });
        let _open = OpenRequest { node: &self.node, ticket };
        let deadline = ProgressDeadline::new(limit);
        // Returns whether the stream has become a link.
        let respond = async {
            let Ok(Some(frame)) = response.await else { return Ok(false) };
            let opens_link = frame.opens_link();
            self.frames.write(&mut stream, frame, (Side::Listener, &deadline)).await?;
            if opens_link {
                return Ok(true);
            }
            stream.shutdown().await?;
            if !understood {
                // Closing on unread bytes resets the stream, which could destroy our explanation.
                let mut rest = (&mut stream).take(limit::FRAME_LEN as u64);
                tokio::io::copy(&mut rest, &mut tokio::io::sink()).await?;
            }
            io::Result::Ok(false)
        };
        // A failure here is not logged, since the dialler reports the answer that it did not get.
        let is_link = tokio::select! {
            result = deadline.bound(respond) => matches!(result, Some(Ok(true))),
            () = permit.evicted() => false,
        };
        // The protocol bounds the links, so they need not take the room that joins have.
        drop(permit);
        if let Some(link) = link.filter(|_| is_link) {
            link.run(stream).await;
        }
    }
}

/// Fails if the peer says anything or hangs up within `span`.
async fn stay_silent(
    stream: &mut (impl AsyncRead + Unpin),
    span: Duration,
) -> Result<(), ReadError> {
    if span.is_zero() {
        return Ok(());
    }
    match timeout(span, stream.read_u8()).await {
        Err(_) => Ok(()),
        Ok(Err(error)) if Refusal::cause_of(&error).is_some() => Err(ReadError::Io(error)),
        Ok(_) => Err(ReadError::HungUpUnasked),
    }
}

const REPLY_DROPPED: &str = "its reply was dropped, since too many large ones came at once";
const CROWDED_OUT: &str = "too many connections or bytes are waiting";

/// Tells the protocol when a request's stream closes, however it does.
struct OpenRequest<'a> {
    node: &'a Node,
    ticket: Ticket,
}

impl Drop for OpenRequest<'_> {
    fn drop(&mut self) {
        self.node.with(|swim| swim.handle_closed(self.ticket));
    }
}
