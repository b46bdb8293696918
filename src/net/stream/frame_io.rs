//! Reads and writes frames on a stream, and keeps the large ones off the runtime's threads.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::Semaphore;
use tokio::time::Instant;

use super::deadline::ProgressDeadline;
use crate::node::Node;
use crate::stats::Counter;
use crate::swim::Ticket;
use crate::wire::{Frame, Framer, Scratch, Side, WireError, limit};

/// A frame is decoded on the task itself if its ordinary expansion is at most this size.
const INLINE_DECODE: usize = 288 << 10;

/// Up to this size a frame is encoded on the task itself.
const INLINE_ENCODE: usize = 32 << 10;

/// Frames decoded, and as many encoded, on the blocking pool at once. It bounds the memory that
/// decompression takes.
const CODING_JOBS: usize = 2;

/// A frame that expands more than this many times is finished apart from the others, one at a time,
/// so that a stream of bombs cannot keep ordinary frames from their decoders.
const ORDINARY_EXPANSION: usize = 32;

/// The first read's size. A buffer grows only by half of what has already arrived.
const FIRST_READ: usize = 2048;

/// The protocol is told of a frame that is still arriving after this long, and then again each time.
const SLOW_AFTER: Duration = Duration::from_millis(100);

/// It is not told of one with at most so many bytes yet, so that a trickle counts for nothing.
const SHORT_FRAME: usize = 4 << 10;

/// The encoders and decoders that a node's streams share.
pub(super) struct FrameIo {
    node: Arc<Node>,
    encoding: Arc<Semaphore>,
    decoding: Arc<Semaphore>,
    /// For the frames that expand by more than [`ORDINARY_EXPANSION`].
    expanding: Arc<Semaphore>,
}

pub(super) enum ReadError {
    Io(io::Error),
    Wire(WireError),
    /// The peer closed the stream before we had written anything.
    HungUpUnasked,
}

impl FrameIo {
    pub(super) fn new(node: Arc<Node>) -> FrameIo {
        let jobs = |count: usize| Arc::new(Semaphore::new(count));
        FrameIo {
            node,
            encoding: jobs(CODING_JOBS),
            decoding: jobs(CODING_JOBS),
            expanding: jobs(1),
        }
    }

    pub(super) async fn write(
        &self,
        stream: &mut (impl AsyncWrite + Unpin),
        frame: Frame,
        (writer, deadline): (Side, &ProgressDeadline),
    ) -> io::Result<()> {
        let inline = frame.size_hint() <= INLINE_ENCODE;
        let encode = move |node: &Node, scratch: &mut Scratch| {
            node.envelope.wrap_frame(&frame, writer, scratch)
        };
        let bytes = self.code(inline, &self.encoding, encode).await?;
        let mut rest: &[u8] = &bytes;
        while !rest.is_empty() {
            let count: usize = stream.write_buf(&mut rest).await?;
            if count == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            }
            self.node.counters.add(Counter::StreamBytesSent, count);
            deadline.on_written(count);
        }
        stream.flush().await
    }

    /// Reads the reply to `dial`, or else a peer's request. `None` if the stream ends before its
    /// first byte. `hold` is told each size the buffer grows to.
    pub(super) async fn read(
        &self,
        stream: &mut (impl AsyncRead + Unpin),
        (dial, deadline): (Option<Ticket>, &ProgressDeadline),
        hold: impl Fn(usize),
    ) -> Result<Option<Frame>, ReadError> {
        let writer: Side = if dial.is_some() { Side::Listener } else { Side::Dialler };
        let (mut framer, mut received) = (Framer::new(writer), Vec::new());
        let mut next_report: Option<Instant> = None;
        let len = loop {
            if received.len() == received.capacity() {
                received.reserve_exact(FIRST_READ.max(received.len() / 2));
                hold(received.capacity());
            }
            let count = stream.read_buf(&mut received).await.map_err(ReadError::Io)?;
            self.node.counters.add(Counter::StreamBytesReceived, count);
            deadline.on_read(count);
            match framer.advance(&self.node.envelope, &received).map_err(ReadError::Wire)? {
                Some(len) => break len,
                None if received.is_empty() => return Ok(None),
                None if count == 0 => return Err(ReadError::Wire(WireError::Truncated)),
                None => {}
            }
            let now: Instant = Instant::now();
            if now >= *next_report.get_or_insert(now + SLOW_AFTER) && received.len() > SHORT_FRAME {
                next_report = Some(now + SLOW_AFTER);
                self.node.with(|swim| swim.handle_slow_arrival(dial));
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
        let first_limit = (ORDINARY_EXPANSION * bytes.len()).clamp(INLINE_DECODE, limit::FRAME_LEN);
        let inline = first_limit == INLINE_DECODE;
        match self.code(inline, &self.decoding, within(first_limit)).await? {
            Err(WireError::OverLimit { .. }) if first_limit < limit::FRAME_LEN => {
                self.code(false, &self.expanding, within(limit::FRAME_LEN)).await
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
