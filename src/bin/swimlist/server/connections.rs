//! Accepts the API's connections, and closes those that are in the way of a probe or of the node.

use std::collections::VecDeque;
use std::fmt::Display;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::pin::pin;
use std::time::{Duration, Instant};

use axum::Router;
use hyper::Request;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;
use tokio::time::sleep;

use super::slots::{Activity, MAX_REQUESTS, MAX_STREAMS};
use super::{Closing, READ_TIMEOUT};
use crate::descriptors;

/// More than can hold a slot, so that there is always one to close for a newcomer.
const MAX_CONNECTIONS: usize = MAX_STREAMS + MAX_REQUESTS + 64;

/// This many are taken even while descriptors are short, so that probes get through.
const MIN_CONNECTIONS: usize = 4;

/// No connection is closed for another before it has had this long to make its request.
const GRACE: Duration = Duration::from_millis(100);

/// How often to look whether the node needs the descriptors that the API holds.
const REVIEW_INTERVAL: Duration = Duration::from_millis(500);

/// A client whose host acknowledges nothing for this long is gone.
const DEAD_AFTER: Duration = Duration::from_secs(20);

/// Trouble is logged at most this often, like the node's own warnings.
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

/// Listens on `addr`. `[::]` takes IPv4 too, and only IPv4 on a host that has no IPv6.
pub(super) fn listen(addr: SocketAddr) -> io::Result<std::net::TcpListener> {
    let is_for_both: bool = addr.ip() == Ipv6Addr::UNSPECIFIED;
    let socket: Socket = match Socket::new(Domain::for_address(addr), Type::STREAM, None) {
        Err(_) if is_for_both => return listen((Ipv4Addr::UNSPECIFIED, addr.port()).into()),
        socket => socket?,
    };
    if is_for_both {
        socket.set_only_v6(false)?;
    }
    // On Windows this would let another process take the port.
    socket.set_reuse_address(cfg!(unix))?;
    socket.set_nonblocking(true)?;
    socket.bind(&addr.into())?;
    socket.listen(1024)?;
    Ok(socket.into())
}

pub(super) struct Connections {
    socket: TcpListener,
    router: Router,
    closing: Closing,
    /// The oldest first.
    open: VecDeque<Connection>,
    troubles: u64,
    next_warning: Instant,
}

struct Connection {
    task: JoinHandle<()>,
    activity: Activity,
}

impl Connections {
    pub(super) fn new(socket: TcpListener, router: Router, closing: Closing) -> Connections {
        let (open, next_warning) = (VecDeque::new(), Instant::now());
        Connections { socket, router, closing, open, troubles: 0, next_warning }
    }

    /// Runs until the server closes, and then waits for the responses that are under way.
    pub(super) async fn run(mut self) {
        let closed = self.closing.clone().wait();
        tokio::select! {
            () = closed => {}
            () = self.accept_all() => {}
        }
        for connection in self.open {
            let _ = connection.task.await;
        }
    }

    async fn accept_all(&mut self) {
        loop {
            self.make_room().await;
            tokio::select! {
                accepted = self.socket.accept() => match accepted {
                    Ok((stream, _)) => self.serve(stream),
                    Err(error) => {
                        self.warn(format_args!("cannot accept a connection: {error}"));
                        sleep(GRACE).await;
                    }
                },
                () = sleep(REVIEW_INTERVAL), if self.open.len() >= MIN_CONNECTIONS => {}
            }
        }
    }

    /// Closes idle connections until there is room for one more. One that is slow to read a finished
    /// response counts as idle. A busy one is closed only if descriptors are short.
    async fn make_room(&mut self) {
        loop {
            self.open.retain(|connection| !connection.task.is_finished());
            let is_short: bool =
                self.open.len() >= MIN_CONNECTIONS && descriptors::are_short(&self.socket);
            if !is_short && self.open.len() < MAX_CONNECTIONS {
                return;
            }
            let is_stale =
                |it: &Connection| it.activity.idle_for().is_some_and(|time| time >= GRACE);
            let are_all_busy = || self.open.iter().all(|it| it.activity.idle_for().is_none());
            let oldest = || (is_short && are_all_busy()).then_some(0);
            let victim: Option<usize> = self.open.iter().position(is_stale).or_else(oldest);
            let Some(Connection { task, .. }) = victim.and_then(|index| self.open.remove(index))
            else {
                sleep(GRACE / 10).await;
                continue;
            };
            task.abort();
            let _cancelled = task.await;
            self.warn(match is_short {
                true => {
                    "closed a connection, since the node needs the descriptors; raise `ulimit -n`"
                }
                false => "closed an idle connection to make room for another",
            });
        }
    }

    fn serve(&mut self, stream: TcpStream) {
        // This fails only on a connection that is already reset, which reading will report.
        let _ = watch_for_death(&stream);
        let activity = Activity::new();
        let service = (self.router.clone(), activity.clone());
        let task = tokio::spawn(serve_http(stream, service, self.closing.clone()));
        self.open.push_back(Connection { task, activity });
    }

    fn warn(&mut self, trouble: impl Display) {
        self.troubles += 1;
        if Instant::now() >= self.next_warning {
            self.next_warning = Instant::now() + WARNING_INTERVAL;
            tracing::warn!(total = self.troubles, "the control API {trouble}");
        }
    }
}

/// Has the kernel end the connection if the client's host goes silent, whether or not we write.
fn watch_for_death(stream: &TcpStream) -> io::Result<()> {
    let socket = SockRef::from(stream);
    #[cfg(any(target_os = "linux", target_os = "android"))]
    socket.set_tcp_user_timeout(Some(DEAD_AFTER))?;
    socket.set_tcp_keepalive(
        &TcpKeepalive::new().with_time(DEAD_AFTER / 2).with_interval(DEAD_AFTER / 4),
    )
}

/// A connection that fails is its client's problem, so errors end here.
async fn serve_http(stream: TcpStream, (router, activity): (Router, Activity), closing: Closing) {
    let router = TowerToHyperService::new(router);
    let service = service_fn(move |mut request: Request<Incoming>| {
        request.extensions_mut().insert(activity.clone());
        router.call(request)
    });
    let mut connection = pin!(
        http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(READ_TIMEOUT)
            .serve_connection(TokioIo::new(stream), service)
    );
    tokio::select! {
        _ = &mut connection => {}
        () = closing.wait() => {
            connection.as_mut().graceful_shutdown();
            let _ = connection.await;
        }
    }
}
