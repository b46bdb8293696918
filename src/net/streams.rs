//! Carries frames over the transport's streams.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::Transport;
use super::driver::Driver;
use super::gate::Pass;
use crate::error::Cause;
use crate::node::Node;
use crate::stats::Counter;
use crate::swim::Ticket;
use crate::wire::{Frame, Framer, Scratch, Side, StreamMessage, WireError, limit};

/// Up to this size a frame is decoded on the task itself. Even as LZW it stays under 300 KiB.
const INLINE_DECODE: usize = 1024;

/// Up to this size a frame is encoded on the task itself.
const INLINE_ENCODE: usize = 32 << 10;

/// Frames decoded, and as many encoded, on the blocking pool at once. It bounds the memory that
/// decompression takes.
const CODING_JOBS: usize = 2;

/// A frame that expands more than this many times is finished apart from the others, one at a time,
/// so that a stream of bombs cannot keep ordinary frames from their decoders.
const ORDINARY_EXPANSION: usize = 32;

/// Dials open at once, pings aside: they must never wait behind a large transfer.
const OPEN_DIALS: usize = 128;

/// The most that is read in answer to a ping or a message, which is an ack or an error.
const SHORT_REPLY: u64 = 16 << 10;

/// The first read's size. A buffer grows only by half of what has already arrived.
const FIRST_READ: usize = 2048;

/// The limits that a node's streams share.
#[derive(Debug)]
pub(super) struct StreamLimits {
    decoding: Arc<Semaphore>,
    expanding: Arc<Semaphore>,
    encoding: Arc<Semaphore>,
    dials: Semaphore,
}

impl Default for StreamLimits {
    fn default() -> StreamLimits {
        let jobs = || Arc::new(Semaphore::new(CODING_JOBS));
        StreamLimits {
            decoding: jobs(),
            expanding: Arc::new(Semaphore::new(1)),
            encoding: jobs(),
            dials: Semaphore::new(OPEN_DIALS),
        }
    }
}

enum ReadError {
    Io(io::Error),
    Wire(WireError),
}

impl Driver {
    /// Sends `frame` to `to`, and reads what comes back.
    pub(super) async fn dial<T: Transport>(
        &self,
        transport: &T,
        to: SocketAddr,
        frame: Frame,
        limit: Duration,
    ) -> Result<Option<Frame>, Cause> {
        let converse = async {
            let _permit = match frame.message {
                StreamMessage::Ping { .. } => None,
                _ => self.limits.dials.acquire().await.ok(),
            };
            let longest_reply = match frame.message {
                StreamMessage::Ping { .. } | StreamMessage::User { .. } => SHORT_REPLY,
                _ => u64::MAX,
            };
            let mut stream = transport.connect(to).await.map_err(ReadError::Io)?;
            self.write_frame(&mut stream, frame, Side::Dialler).await.map_err(ReadError::Io)?;
            self.read_frame(&mut stream.take(longest_reply), Side::Listener, |_| {}).await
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
        pass: Pass,
    ) {
        let shed = |why: &str| {
            self.node.with(|swim| {
                swim.warn(Counter::ShedStreams, format_args!("closed a stream from {from}: {why}"))
            });
        };
        let limit = self.node.config.tcp_timeout;
        let read =
            timeout(limit, self.read_frame(&mut stream, Side::Dialler, |bytes| pass.hold(bytes)));
        let request = tokio::select! {
            biased;
            () = pass.evicted() => return shed(CROWDED_OUT),
            read = read => match read {
                Ok(Ok(Some(frame))) => Ok(frame),
                Ok(Err(ReadError::Wire(error))) => Err(error),
                // Such as a load balancer's health check.
                Ok(Ok(None) | Err(ReadError::Io(_))) => return,
                Err(_) => return shed("no whole request within tcp_timeout"),
            },
        };
        let understood = request.is_ok();
        pass.hold(request.as_ref().map_or(0, Frame::size_hint));
        if understood && !pass.settle() {
            return shed(CROWDED_OUT);
        }

        let (ticket, response) =
            self.node.with(|swim| self.responses.expect(swim.handle_request(from, request)));
        let _open = OpenRequest { node: &self.node, ticket };
        let respond = async {
            let Ok(Some(frame)) = response.await else { return Ok(()) };
            self.write_frame(&mut stream, frame, Side::Listener).await?;
            stream.shutdown().await?;
            if !understood {
                // Closing on unread bytes resets the stream, which could destroy our explanation.
                let mut rest = (&mut stream).take(limit::FRAME_LEN as u64);
                tokio::io::copy(&mut rest, &mut tokio::io::sink()).await?;
            }
            io::Result::Ok(())
        };
        // A dialler that does not wait for its answer knows best why.
        tokio::select! {
            _ = timeout(limit, respond) => {}
            () = pass.evicted() => {}
        }
    }

    async fn write_frame(
        &self,
        stream: &mut (impl AsyncWrite + Unpin),
        frame: Frame,
        writer: Side,
    ) -> io::Result<()> {
        let inline = frame.size_hint() <= INLINE_ENCODE;
        let encode = move |node: &Node, scratch: &mut Scratch| {
            node.envelope.wrap_frame(&frame, writer, scratch)
        };
        let bytes = self.code(inline, &self.limits.encoding, encode).await?;
        stream.write_all(&bytes).await?;
        self.node.counters.add(Counter::StreamBytesSent, bytes.len());
        stream.flush().await
    }

    /// `None` if the stream ends before its first byte. `hold` is told each size the buffer grows
    /// to.
    async fn read_frame(
        &self,
        stream: &mut (impl AsyncRead + Unpin),
        writer: Side,
        hold: impl Fn(usize),
    ) -> Result<Option<Frame>, ReadError> {
        let (mut framer, mut received) = (Framer::new(writer), Vec::new());
        let len = loop {
            if received.len() == received.capacity() {
                received.reserve_exact(FIRST_READ.max(received.len() / 2));
                hold(received.capacity());
            }
            let count = stream.read_buf(&mut received).await.map_err(ReadError::Io)?;
            self.node.counters.add(Counter::StreamBytesReceived, count);
            match framer.advance(&self.node.envelope, &received).map_err(ReadError::Wire)? {
                Some(len) => break len,
                None if received.is_empty() => return Ok(None),
                None if count == 0 => return Err(ReadError::Wire(WireError::Truncated)),
                None => {}
            }
        };
        received.truncate(len);
        received.shrink_to_fit();
        let frame = self.decode(received.into(), writer).await;
        frame.map_err(ReadError::Io)?.map(Some).map_err(ReadError::Wire)
    }

    async fn decode(&self, bytes: Bytes, writer: Side) -> io::Result<Result<Frame, WireError>> {
        let within = |max_len| {
            let bytes = bytes.clone();
            move |node: &Node, scratch: &mut Scratch| {
                node.envelope.open_frame_within(bytes, writer, max_len, scratch)
            }
        };
        let (inline, ordinary) = (bytes.len() <= INLINE_DECODE, ORDINARY_EXPANSION * bytes.len());
        let first_limit = if inline { limit::FRAME_LEN } else { ordinary.min(limit::FRAME_LEN) };
        match self.code(inline, &self.limits.decoding, within(first_limit)).await? {
            Err(WireError::OverLimit { .. }) if first_limit < limit::FRAME_LEN => {
                self.code(false, &self.limits.expanding, within(limit::FRAME_LEN)).await
            }
            decoded => Ok(decoded),
        }
    }

    /// Runs an encoder or a decoder, away from the runtime's threads unless it is `inline`.
    async fn code<R: Send + 'static>(
        &self,
        inline: bool,
        jobs: &Arc<Semaphore>,
        job: impl FnOnce(&Node, &mut Scratch) -> R + Send + 'static,
    ) -> io::Result<R> {
        let node = self.node.clone();
        let run = move || job(&node, &mut Scratch::new(rand::random()));
        if inline {
            return Ok(run());
        }
        let permit = jobs.clone().acquire_owned().await.map_err(io::Error::other)?;
        let job = tokio::task::spawn_blocking(move || {
            let _permit = permit;
            run()
        });
        job.await.map_err(io::Error::other)
    }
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
