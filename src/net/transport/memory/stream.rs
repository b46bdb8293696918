//! A connection on a [`MemoryNetwork`]: a pipe, and a timetable of when its bytes may be read.

use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, DuplexStream, ReadBuf};
use tokio::time::{Instant, Sleep, sleep_until};

use super::MemoryNetwork;
use super::fault::{Path, Traffic};

/// How many bytes may be on their way in each direction.
const WINDOW: usize = 256 << 10;

/// When each unread write arrives, and its length. A length of 0 is the end of the stream. The pipe
/// is used only under this lock, so the two always agree.
type Timetable = Arc<Mutex<VecDeque<(Instant, usize)>>>;

/// One end of a connection on a [`MemoryNetwork`].
#[derive(Debug)]
pub struct MemoryStream {
    network: MemoryNetwork,
    /// From this end to the other.
    path: Path,
    pipe: DuplexStream,
    incoming: Timetable,
    outgoing: Timetable,
    /// On a slow link, writes wait for their turn.
    next_write: Instant,
    read_timer: Timer,
    write_timer: Timer,
}

impl MemoryStream {
    /// The dialler's end, and the listener's.
    pub(super) fn pair(network: &MemoryNetwork, path: Path) -> (MemoryStream, MemoryStream) {
        let end = |path: Path, pipe: DuplexStream, incoming: &Timetable, outgoing: &Timetable| {
            MemoryStream {
                network: network.clone(),
                path,
                pipe,
                incoming: incoming.clone(),
                outgoing: outgoing.clone(),
                next_write: Instant::now(),
                read_timer: Timer::default(),
                write_timer: Timer::default(),
            }
        };
        let ((near, far), there, back) =
            (tokio::io::duplex(WINDOW), Arc::default(), Arc::default());
        (end(path, near, &back, &there), end(path.reversed(), far, &there, &back))
    }

    /// Makes the end of the stream take as long to arrive as any write.
    fn schedule_end(&self) {
        let journey = self.network.faults().send(self.path, Traffic::Streams, 0);
        self.outgoing.lock().push_back((journey.arrives, 0));
    }
}

impl AsyncRead for MemoryStream {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this: &mut MemoryStream = self.get_mut();
        ready!(this.network.faults().poll_open(this.path, cx));
        let mut timetable = this.incoming.lock();
        let Some((arrives, len)) = timetable.front_mut() else {
            return Pin::new(&mut this.pipe).poll_read(cx, buffer);
        };
        ready!(this.read_timer.poll_until(*arrives, cx));
        if *len == 0 {
            return Poll::Ready(Ok(()));
        }
        let mut part = ReadBuf::new(buffer.initialize_unfilled_to(buffer.remaining().min(*len)));
        ready!(Pin::new(&mut this.pipe).poll_read(cx, &mut part))?;
        let read: usize = part.filled().len();
        buffer.advance(read);
        *len -= read;
        if *len == 0 {
            timetable.pop_front();
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for MemoryStream {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let this: &mut MemoryStream = self.get_mut();
        ready!(this.write_timer.poll_until(this.next_write, cx));
        let bytes: &[u8] =
            &bytes[..bytes.len().min(this.network.faults().longest_write(this.path))];
        let mut timetable = this.outgoing.lock();
        let written: io::Result<usize> = ready!(Pin::new(&mut this.pipe).poll_write(cx, bytes));
        if written.is_err() {
            // That the other end is gone is news too, and cannot cross a cut.
            ready!(this.network.faults().poll_open(this.path, cx));
        }
        let written: usize = written?;
        if written > 0 {
            let journey = this.network.faults().send(this.path, Traffic::Streams, written);
            this.next_write = journey.next_turn;
            timetable.push_back((journey.arrives, written));
        }
        Poll::Ready(Ok(written))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.pipe).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.schedule_end();
        Pin::new(&mut self.pipe).poll_shutdown(cx)
    }
}

impl Drop for MemoryStream {
    fn drop(&mut self) {
        self.schedule_end();
    }
}

/// Costs nothing unless there is something to wait for.
#[derive(Debug, Default)]
struct Timer(Option<Pin<Box<Sleep>>>);

impl Timer {
    fn poll_until(&mut self, deadline: Instant, cx: &mut Context<'_>) -> Poll<()> {
        if deadline <= Instant::now() {
            return Poll::Ready(());
        }
        let sleep = self.0.get_or_insert_with(|| Box::pin(sleep_until(deadline)));
        sleep.as_mut().reset(deadline);
        sleep.as_mut().poll(cx)
    }
}
