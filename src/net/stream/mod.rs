//! The two ends of a stream: the dialler sends one request, and the listener at most one answer.
//! Then the stream closes, unless it has become one of the [`links`](self::links).

mod frame_io;
pub(super) mod inbound_limiter;
mod links;

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use self::frame_io::{FrameIo, ReadError};
use self::inbound_limiter::{InboundLimiter, InboundPermit};
use self::links::Links;
use super::transport::Transport;
use crate::error::Cause;
use crate::node::{Node, Waiters};
use crate::stats::Counter;
use crate::swim::Ticket;
use crate::wire::{Frame, Side, Signal, StreamMessage, limit};

/// How many state exchanges, and how many reliable messages and requests, are dialled at once. The
/// limits are separate, and pings and links have none, so that no kind can make another wait.
const OPEN_EXCHANGES: usize = 128;
const OPEN_MESSAGES: usize = 256;

/// The most that is read in answer to a ping or a message, which is an ack or an error.
const SHORT_REPLY: u64 = 16 << 10;

/// A node's streams, in both directions.
pub(super) struct Streams {
    node: Arc<Node>,
    frames: FrameIo,
    exchanges: Semaphore,
    messages: Semaphore,
    /// Bounds the bytes in replies to our own state exchanges.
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
            exchanges: Semaphore::new(OPEN_EXCHANGES),
            messages: Semaphore::new(OPEN_MESSAGES),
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
        ticket: Ticket,
        to: SocketAddr,
        frame: Frame,
        limit: Duration,
    ) {
        let report = |reply| self.node.with(|swim| swim.handle_reply(ticket, reply));
        if let StreamMessage::Ping { .. }
        | StreamMessage::User { .. }
        | StreamMessage::Watch { .. } = frame.message
        {
            let link = is_watch(&frame).then(|| self.links.expect(ticket));
            let (reply, stream) =
                match self.converse(transport, ticket, to, frame, limit, None).await {
                    Ok(answered) => answered,
                    Err(cause) => return report(Err(cause)),
                };
            let link = link.filter(|_| reply.as_ref().is_some_and(Frame::opens_link));
            report(Ok(reply));
            if let Some(link) = link {
                link.run(stream).await;
            }
            return;
        }

        // The reply to a state exchange or a request takes a share of the memory for replies.
        let too_large = || {
            self.node.counters.bump(Counter::ShedStreams);
            report(Err(Cause::Io(
                "its reply was dropped, since too many large ones came at once".into(),
            )));
        };
        let share = self.replies.admit().await;
        let reply = tokio::select! {
            biased;
            () = share.evicted() => return too_large(),
            reply = self.converse(transport, ticket, to, frame, limit, Some(&share)) => {
                reply.map(|(reply, _stream)| reply)
            }
        };
        let Ok(Some(frame)) = &reply else { return report(reply) };
        share.hold(frame.size_hint());
        if !share.protect() {
            return too_large();
        }
        report(reply);
        // The protocol holds the reply until it hangs up, which aborts this task.
        std::future::pending::<()>().await;
    }

    async fn converse<T: Transport>(
        &self,
        transport: &T,
        ticket: Ticket,
        to: SocketAddr,
        frame: Frame,
        limit: Duration,
        share: Option<&InboundPermit>,
    ) -> Result<(Option<Frame>, T::Stream), Cause> {
        let converse = async {
            let (_permit, longest_reply) = match frame.message {
                StreamMessage::Ping { .. } | StreamMessage::Watch { .. } => (None, SHORT_REPLY),
                StreamMessage::User { .. } => (self.messages.acquire().await.ok(), SHORT_REPLY),
                StreamMessage::Request(..) => (self.messages.acquire().await.ok(), u64::MAX),
                _ => (self.exchanges.acquire().await.ok(), u64::MAX),
            };
            let mut stream = transport.connect(to).await.map_err(ReadError::Io)?;
            if matches!(frame.message, StreamMessage::Ping { .. }) {
                self.node.with(|swim| swim.handle_connected(ticket));
            }
            self.frames.write(&mut stream, frame, Side::Dialler).await.map_err(ReadError::Io)?;
            let hold = |bytes: usize| share.into_iter().for_each(|share| share.hold(bytes));
            let mut limited = stream.take(longest_reply);
            let reply = self.frames.read(&mut limited, Side::Listener, hold).await?;
            Ok((reply, limited.into_inner()))
        };
        match timeout(limit, converse).await {
            Ok(Ok(reply)) => Ok(reply),
            Ok(Err(ReadError::Wire(error))) => {
                self.node.counters.bump(error.counter());
                Err(error.cause())
            }
            Ok(Err(ReadError::Io(error))) => Err(match error.kind() {
                ErrorKind::ConnectionRefused => Cause::Refused,
                ErrorKind::ConnectionReset
                | ErrorKind::ConnectionAborted
                | ErrorKind::BrokenPipe => Cause::Closed,
                _ => Cause::Io(error.to_string()),
            }),
            Err(_) => Err(Cause::TimedOut(limit)),
        }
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
        let read = timeout(
            limit,
            self.frames.read(&mut stream, Side::Dialler, |bytes| permit.hold(bytes)),
        );
        let request = tokio::select! {
            biased;
            () = permit.evicted() => return shed(CROWDED_OUT),
            read = read => match read {
                Ok(Ok(Some(frame))) => Ok(frame),
                Ok(Err(ReadError::Wire(error))) => Err(error),
                // Such as a load balancer's health check.
                Ok(Ok(None) | Err(ReadError::Io(_))) => return,
                Err(_) => return shed("no whole request within tcp_timeout"),
            },
        };
        let understood = request.is_ok();
        permit.hold(request.as_ref().map_or(0, Frame::size_hint));
        if understood && !permit.protect() {
            return shed(CROWDED_OUT);
        }

        let may_link = request.as_ref().is_ok_and(is_watch);
        let ((ticket, response), link) = self.node.with(|swim| {
            let ticket = swim.handle_request(from, request);
            (self.responses.expect(ticket), may_link.then(|| self.links.expect(ticket)))
        });
        let _open = OpenRequest { node: &self.node, ticket };
        // Returns whether the stream has become a link.
        let respond = async {
            let Ok(Some(frame)) = response.await else { return Ok(false) };
            let opens_link = frame.opens_link();
            self.frames.write(&mut stream, frame, Side::Listener).await?;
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
            result = timeout(limit, respond) => matches!(result, Ok(Ok(true))),
            () = permit.evicted() => false,
        };
        // The protocol bounds the links, so they need not take the room that joins have.
        drop(permit);
        if let Some(link) = link.filter(|_| is_link) {
            link.run(stream).await;
        }
    }
}

fn is_watch(request: &Frame) -> bool {
    matches!(request.message, StreamMessage::Watch { .. })
}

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
