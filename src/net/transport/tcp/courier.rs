//! The task that takes packets to one peer, and dials whenever it has no connection that works.

use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout};

use super::connection;
use super::connection::{LINGER, write_frame};
use super::duplex::Wire;
use super::endpoint::Endpoint;
use crate::net::transport::refusal::Refusal;

/// Time for the kernel to repeat a lost SYN once. After that its pauses grow, and a new attempt finds
/// a mended network sooner.
const DIAL_TIMEOUT: Duration = Duration::from_secs(2);

/// Keeps a peer that is down, or refuses us, from being dialled for every packet.
const REDIAL_PAUSE: Duration = Duration::from_millis(100);

/// A connection is replaced once this many packets have gone into it, over this long, with none
/// coming from the peer. A proxy can go on taking bytes for a process that has been replaced.
const UNANSWERED_PACKETS: u32 = 4;
const UNANSWERED_TIME: Duration = Duration::from_secs(5);

pub(super) struct Courier {
    endpoint: Arc<Endpoint>,
    to: SocketAddr,
    frames: mpsc::Receiver<Vec<u8>>,
    /// Set whenever a packet comes from the peer.
    heard: Arc<AtomicBool>,
    line: Option<Line>,
}

/// An open connection.
struct Line {
    wire: Wire,
    /// Which of this node's certificates opened it.
    identity: u64,
    /// When the first packet since the peer's latest was sent, and how many there have been.
    unanswered: Option<(Instant, u32)>,
}

impl Courier {
    pub(super) fn new(
        endpoint: Arc<Endpoint>,
        to: SocketAddr,
        frames: mpsc::Receiver<Vec<u8>>,
        heard: Arc<AtomicBool>,
    ) -> Courier {
        Courier { endpoint, to, frames, heard, line: None }
    }

    /// Runs until the queue is closed and empty. It closes the queue itself when it has been idle.
    pub(super) async fn run(mut self) {
        let idle_timeout: Duration = self.endpoint.config.idle_timeout;
        let mut idle = pin!(sleep(idle_timeout));
        loop {
            tokio::select! {
                // No packet should go into a connection that the peer is known to have closed.
                biased;
                Some(end) = Line::ended(self.line.as_mut()) => match end {
                    Ok(()) => self.hang_up().await,
                    Err(error) => self.fail(&error).await,
                },
                frame = self.frames.recv() => {
                    let Some(frame) = frame else { break };
                    if let Err(error) = self.deliver(&frame).await {
                        // They have waited as long as this one, and are as stale.
                        while self.frames.try_recv().is_ok() {}
                        self.fail(&error).await;
                    }
                    idle.as_mut().reset(Instant::now() + idle_timeout);
                }
                () = &mut idle, if !self.frames.is_closed() => self.frames.close(),
            }
        }
        if let Some(line) = self.line {
            connection::linger(line.wire).await;
        }
    }

    async fn deliver(&mut self, frame: &[u8]) -> io::Result<()> {
        let (identity, limit) =
            (self.endpoint.security.identity_for(self.to), self.endpoint.node.timeout());
        let heard: bool = self.heard.swap(false, Relaxed);
        if let Some(line) = &mut self.line {
            if line.identity == identity
                && line.is_answered(heard)
                && timeout(limit, write_frame(&mut line.wire, frame)).await?.is_ok()
            {
                return Ok(());
            }
            self.hang_up().await;
        }
        let tcp: TcpStream = timeout(DIAL_TIMEOUT, connection::connect(self.to)).await??;
        limit_retransmission(&tcp)?;
        let open = async {
            let mut wire: Wire = self.endpoint.security.connect(tcp, self.to).await?;
            write_frame(&mut wire, frame).await?;
            io::Result::Ok(wire)
        };
        let wire: Wire = timeout(limit, open).await??;
        self.line = Some(Line { wire, identity, unanswered: None });
        Ok(())
    }

    async fn hang_up(&mut self) {
        if let Some(mut line) = self.line.take() {
            let _peer_is_gone = timeout(LINGER, line.wire.shutdown()).await;
        }
    }

    async fn fail(&mut self, error: &io::Error) {
        self.line = None;
        self.endpoint.node.report_failure(self.to, error);
        if !self.frames.is_closed() {
            sleep(REDIAL_PAUSE).await;
        }
    }
}

impl Line {
    /// Waits for the peer to close the connection or to object. A peer that is content sends nothing.
    async fn ended(line: Option<&mut Line>) -> Option<io::Result<()>> {
        Some(match line?.wire.read(&mut [0]).await {
            Ok(0) => Ok(()),
            Ok(_) => Err(Refusal::Other(
                "it does not take our frames; give both nodes the same transport".to_owned(),
            )
            .into()),
            Err(error) => Err(error),
        })
    }

    /// Counts one more packet, and returns whether the connection still deserves it.
    fn is_answered(&mut self, heard: bool) -> bool {
        self.unanswered.take_if(|_| heard);
        let (since, packets) = self.unanswered.get_or_insert_with(|| (Instant::now(), 0));
        *packets = packets.saturating_add(1);
        *packets <= UNANSWERED_PACKETS || since.elapsed() < UNANSWERED_TIME
    }
}

/// Has the kernel give a connection up when its bytes go unacknowledged for three seconds. Otherwise
/// it would double its pauses through an outage, and hold packets back for as long again after it.
#[cfg(any(target_os = "linux", target_os = "android"))]
fn limit_retransmission(tcp: &TcpStream) -> io::Result<()> {
    socket2::SockRef::from(tcp).set_tcp_user_timeout(Some(Duration::from_secs(3)))
}

#[cfg(not(any(target_os = "linux", target_os = "android")))]
fn limit_retransmission(_: &TcpStream) -> io::Result<()> {
    Ok(())
}
