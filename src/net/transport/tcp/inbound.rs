//! Accepts connections, and sorts them by their first frame into streams and sources of packets.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Mutex as AsyncMutex, mpsc};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::config::SPARE_CONNECTIONS;
use super::connection::{LINGER, TcpConnection, linger, write_frame};
use super::duplex::Wire;
use super::endpoint::Endpoint;
use super::frame;
use super::frame::{Frame, FrameError, OPENER};
use super::pool::Pool;
use crate::member::canonical;
use crate::net::TransportFault;
use crate::net::transport::denied::DeniedConnections;
use crate::net::transport::inbound_limiter::{InboundLimiter, InboundPermit};

/// How many connections may be short of their first frame at once.
const MAX_GREETINGS: usize = 256;

/// How many packets, and how many streams, may wait for the node. Beyond that their readers wait.
const QUEUE_LEN: usize = 64;

/// Keeps a lasting error from becoming a busy loop.
const ACCEPT_PAUSE: Duration = Duration::from_millis(10);

/// After this much silence, the kernel checks that the peer's host still has the connection.
const KEEPALIVE: Duration = Duration::from_secs(300);

/// The node's end. Dropping it frees the port at once.
pub(super) struct Inbound {
    reception: Arc<Reception>,
    packets: AsyncMutex<mpsc::Receiver<(Bytes, SocketAddr)>>,
    streams: AsyncMutex<mpsc::Receiver<(TcpConnection, SocketAddr)>>,
}

/// The tasks' end.
struct Reception {
    listener: Mutex<Option<TcpListener>>,
    endpoint: Arc<Endpoint>,
    pool: Weak<Pool>,
    greetings: Arc<InboundLimiter>,
    /// The connections that bring packets.
    kept: Arc<InboundLimiter>,
    packets: mpsc::Sender<(Bytes, SocketAddr)>,
    streams: mpsc::Sender<(TcpConnection, SocketAddr)>,
}

impl Inbound {
    pub(super) fn new(listener: TcpListener, endpoint: Arc<Endpoint>, pool: Weak<Pool>) -> Inbound {
        let (packets, streams) = (mpsc::channel(QUEUE_LEN), mpsc::channel(QUEUE_LEN));
        let reception = Arc::new(Reception {
            listener: Mutex::new(Some(listener)),
            greetings: InboundLimiter::new(MAX_GREETINGS),
            kept: InboundLimiter::new(2 * endpoint.config.max_connections.max(SPARE_CONNECTIONS)),
            endpoint,
            pool,
            packets: packets.0,
            streams: streams.0,
        });
        Inbound { reception, packets: packets.1.into(), streams: streams.1.into() }
    }

    /// The task that feeds it. Dropping that closes the connections which bring packets.
    pub(super) fn listen(&self) -> impl Future<Output = ()> + use<> {
        self.reception.clone().listen()
    }

    pub(super) async fn next_packet(&self) -> (Bytes, SocketAddr) {
        self.packets.lock().await.recv().await.expect("the reception keeps a sender")
    }

    pub(super) async fn next_stream(&self) -> (TcpConnection, SocketAddr) {
        self.streams.lock().await.recv().await.expect("the reception keeps a sender")
    }
}

impl Drop for Inbound {
    fn drop(&mut self) {
        self.reception.listener.lock().take();
    }
}

impl Reception {
    async fn listen(self: Arc<Reception>) {
        let (mut tasks, mut denied) = (JoinSet::<()>::new(), DeniedConnections::default());
        loop {
            let accept = poll_fn(|cx| {
                self.listener.lock().as_ref().map_or(Poll::Pending, |it| it.poll_accept(cx))
            });
            match accept.await {
                Ok((tcp, source)) if self.endpoint.node.admits(source) => {
                    let (this, permit) = (self.clone(), self.greetings.admit().await);
                    tasks.spawn(async move { this.serve(tcp, canonical(source), permit).await });
                }
                Ok((tcp, _)) => {
                    let reject = self.endpoint.security.clone().turn_away(tcp);
                    denied.turn_away(self.endpoint.node.timeout(), reject);
                }
                Err(error) => {
                    self.greetings.on_accept_error(&error);
                    self.kept.on_accept_error(&error);
                    let text = format!("cannot accept a connection: {error}");
                    self.endpoint.node.report(TransportFault::Io, &text);
                    sleep(ACCEPT_PAUSE).await;
                }
            }
            while tasks.try_join_next().is_some() {}
        }
    }

    async fn serve(&self, tcp: TcpStream, source: SocketAddr, permit: InboundPermit) {
        let greeted = tokio::select! {
            biased;
            greeted = timeout(self.endpoint.node.timeout(), self.greet(tcp, source)) => greeted,
            () = permit.evicted() => return self.shed(source, "too many connections are waiting"),
        };
        match greeted {
            Err(_) => self.shed(source, "no handshake and first frame within tcp_timeout"),
            Ok(None) => {}
            Ok(Some((wire, Frame::Opener))) => {
                permit.protect();
                let stream = TcpConnection::accepted(wire);
                let _transport_is_gone = self.streams.send((stream, source)).await;
            }
            Ok(Some((wire, Frame::Packet(packet, from)))) => {
                permit.protect();
                self.pass_on(packet, from).await;
                let kept: InboundPermit = self.kept.admit().await;
                drop(permit);
                self.keep(wire, source, kept).await;
            }
        }
    }

    /// Takes a connection as far as its first frame.
    async fn greet(&self, tcp: TcpStream, source: SocketAddr) -> Option<(Wire, Frame)> {
        // These fail only on a connection that is already reset, which reading will report.
        let _ = tcp.set_nodelay(true);
        let _ = SockRef::from(&tcp).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE));
        let mut wire: Wire = match self.endpoint.security.accept(tcp).await {
            Ok(wire) => wire,
            Err((error, tcp)) => {
                self.endpoint.node.report_failure(source, &error);
                linger(tcp).await;
                return None;
            }
        };
        match frame::read(&mut wire, source).await {
            // A load balancer's health check ends without a frame.
            Ok(frame) => return Some((wire, frame?)),
            Err(FrameError::Io(error)) => self.endpoint.node.report_failure(source, &error),
            Err(error) => {
                let hint: &str = match error {
                    FrameError::OtherTransport(_) => "",
                    _ => "; it may be a node with UDP, and both need the same transport",
                };
                let text = format!("no connection with {source}: {error}{hint}");
                self.endpoint.node.report(TransportFault::Handshake, &text);
                // A node of another transport knows ours by this.
                write_frame(&mut wire, OPENER).await.ok()?;
                linger(wire).await;
            }
        }
        None
    }

    /// Reads packets until the connection ends or has to make way. One that is merely idle stays,
    /// since Alertmanager notices a close only by losing packets.
    async fn keep(&self, wire: Wire, source: SocketAddr, permit: InboundPermit) {
        let (reader, mut writer) = tokio::io::split(wire);
        let read = async {
            let mut reader = BufReader::with_capacity(frame::USUAL_LEN, reader);
            while self.take_packet(&mut reader, source).await {}
        };
        let retire = async {
            permit.evicted().await;
            // The peer dials again when it sees our end close. What it sent until then still counts.
            let _peer_is_gone = tokio::join!(timeout(LINGER, writer.shutdown()), sleep(LINGER));
        };
        tokio::select! {
            () = read => {}
            () = retire => {}
        }
    }

    /// Returns false if the connection has ended.
    async fn take_packet(
        &self,
        reader: &mut (impl AsyncBufRead + Unpin),
        source: SocketAddr,
    ) -> bool {
        // A frame's time starts with its first byte.
        if let Err(error) = reader.fill_buf().await {
            self.endpoint.node.report_failure(source, &error);
            return false;
        }
        let malformed = |error: FrameError| {
            let text = format!("closed a connection from {source}: {error}");
            self.endpoint.node.report(TransportFault::Malformed, &text);
        };
        match timeout(self.endpoint.node.timeout(), frame::read(reader, source)).await {
            Ok(Ok(Some(Frame::Packet(packet, from)))) => {
                self.pass_on(packet, from).await;
                return true;
            }
            Ok(Ok(None)) => {}
            Ok(Ok(Some(Frame::Opener))) => malformed(FrameError::Invalid("kind")),
            Ok(Err(FrameError::Io(error))) => self.endpoint.node.report_failure(source, &error),
            Ok(Err(error)) => malformed(error),
            Err(_) => self.shed(source, "no whole frame within tcp_timeout"),
        }
        false
    }

    async fn pass_on(&self, packet: Bytes, from: SocketAddr) {
        if let Some(pool) = self.pool.upgrade() {
            pool.on_heard(from);
        }
        let _transport_is_gone = self.packets.send((packet, from)).await;
    }

    fn shed(&self, source: SocketAddr, why: &str) {
        let text = format!("closed a connection from {source}: {why}");
        self.endpoint.node.report(TransportFault::Limit, &text);
    }
}
