//! The HTTP control API: its routes and its connections.

mod cluster;
mod events;
mod guard;
mod info;
mod keys;
mod metrics;
mod reply;
mod serf;
mod tags;

use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use axum::extract::FromRef;
use axum::http::StatusCode;
use axum::routing::{delete, get, post, put};
use axum::{Router, middleware};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::{Mutex, watch};
use tokio::task::{JoinHandle, JoinSet};

use self::guard::Guard;
use self::reply::Refusal;
use self::serf::ShownQueries;
use crate::failure::Failure;
use crate::node::Node;
use crate::secrets::Token;

/// Further connections wait in the system's backlog, so the API cannot use up the node's sockets.
const MAX_CONNECTIONS: usize = 128;

/// How long a client has to send its headers, and then its body.
const READ_TIMEOUT: Duration = Duration::from_secs(10);

/// The pause after a failure to accept, which usually means that file descriptors have run out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(200);

/// Such a failure is logged at most this often, like the node's own warnings.
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

/// What handlers share.
#[derive(Clone)]
struct Shared {
    node: Node,
    told_to_leave: Arc<AtomicBool>,
    queries: Arc<ShownQueries>,
    /// Held while the cluster's key is being rotated.
    rotation: Arc<Mutex<()>>,
    closing: Closing,
}

impl FromRef<Shared> for Node {
    fn from_ref(shared: &Shared) -> Node {
        shared.node.clone()
    }
}

/// Learns that the server is closing.
#[derive(Clone)]
struct Closing(watch::Receiver<()>);

impl Closing {
    async fn wait(mut self) {
        // Nothing is ever sent, so this returns when the sender is dropped.
        let _ = self.0.changed().await;
    }
}

/// The API's port, before there is a node to serve.
pub(crate) struct Listener {
    socket: TcpListener,
    guard: Guard,
}

impl Listener {
    pub(crate) async fn bind(addr: SocketAddr, token: Option<Token>) -> Result<Listener, Failure> {
        let socket: TcpListener = TcpListener::bind(addr).await.map_err(|error| {
            Failure::Failed(format!("the control API cannot listen on {addr}: {error}"))
        })?;
        tracing::info!(url = %format_args!("http://{}", socket.local_addr()?), "control API");
        Ok(Listener { socket, guard: Guard::new(addr, token) })
    }

    /// Serves from a thread and a runtime of its own, so that a large listing never delays an ack.
    pub(crate) fn serve(self, node: Node) -> io::Result<Server> {
        let socket: std::net::TcpListener = self.socket.into_std()?;
        let runtime: Runtime = Builder::new_current_thread().enable_all().build()?;
        let (open, closing) = watch::channel(());
        let shared = Shared {
            node,
            told_to_leave: Arc::default(),
            queries: Arc::default(),
            rotation: Arc::default(),
            closing: Closing(closing),
        };
        let (told_to_leave, closing) = (shared.told_to_leave.clone(), shared.closing.clone());
        let router: Router = router(shared, self.guard);
        let task = tokio::task::spawn_blocking(move || {
            runtime.block_on(async {
                match TcpListener::from_std(socket) {
                    Ok(socket) => accept(socket, router, closing).await,
                    Err(error) => tracing::error!(%error, "the control API cannot start"),
                }
            });
        });
        Ok(Server { open, task, told_to_leave })
    }
}

pub(crate) struct Server {
    open: watch::Sender<()>,
    task: JoinHandle<()>,
    told_to_leave: Arc<AtomicBool>,
}

impl Server {
    /// Whether it was a request that stopped the node.
    pub(crate) fn was_told_to_leave(&self) -> bool {
        self.told_to_leave.load(Ordering::Acquire)
    }

    /// Ends the event streams, and waits for the responses that are under way.
    pub(crate) async fn close(self) {
        drop(self.open);
        let _ = self.task.await;
    }
}

fn router(shared: Shared, guard: Guard) -> Router {
    Router::new()
        .route(guard::HEALTH_PATH, get(cluster::health))
        .route(guard::READY_PATH, get(cluster::ready))
        .route("/metrics", get(metrics::render))
        .route("/v1/status", get(cluster::status))
        .route("/v1/members", get(cluster::members))
        .route("/v1/join", post(cluster::join))
        .route("/v1/leave", post(cluster::leave))
        .route("/v1/forget", post(cluster::forget))
        .route("/v1/doctor", post(cluster::doctor))
        .route("/v1/events", get(events::stream))
        .route("/v1/tags", get(tags::list).patch(tags::change))
        .route("/v1/messages", get(serf::messages))
        .route("/v1/event/{*name}", post(serf::event))
        .route("/v1/query", post(serf::query))
        .route("/v1/query/{id}", post(serf::respond))
        .route("/v1/rtt", get(serf::round_trip))
        .route("/v1/info", get(info::list))
        .route("/v1/info/{*key}", get(info::get).put(info::put).delete(info::delete))
        .route("/v1/keys", get(keys::list).post(keys::install))
        .route("/v1/keys/cluster", get(keys::of_cluster))
        .route("/v1/keys/rotate", post(keys::rotate))
        .route("/v1/keys/{fingerprint}", delete(keys::remove))
        .route("/v1/keys/{fingerprint}/primary", put(keys::set_primary))
        .fallback(async || Refusal::new(StatusCode::NOT_FOUND, "the API has no such path"))
        .method_not_allowed_fallback(async || {
            Refusal::new(StatusCode::METHOD_NOT_ALLOWED, "this path takes other methods")
        })
        .layer(middleware::from_fn_with_state(Arc::new(guard), guard::check))
        .with_state(shared)
}

async fn accept(socket: TcpListener, router: Router, closing: Closing) {
    let mut connections: JoinSet<()> = JoinSet::new();
    let (mut total, mut next_warning): (u64, Instant) = (0, Instant::now());
    let mut closed = pin!(closing.clone().wait());
    loop {
        tokio::select! {
            () = &mut closed => break,
            Some(_) = connections.join_next() => {}
            accepted = socket.accept(), if connections.len() < MAX_CONNECTIONS => match accepted {
                Ok((stream, _)) => {
                    connections.spawn(converse(stream, router.clone(), closing.clone()));
                }
                Err(error) => {
                    total += 1;
                    if Instant::now() >= next_warning {
                        next_warning = Instant::now() + WARNING_INTERVAL;
                        tracing::warn!(%error, total, "the control API cannot accept a connection");
                    }
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            },
        }
    }
    while connections.join_next().await.is_some() {}
}

/// A connection that fails is its client's problem, so errors end here.
async fn converse(stream: TcpStream, router: Router, closing: Closing) {
    let mut connection = pin!(
        http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(READ_TIMEOUT)
            .serve_connection(TokioIo::new(stream), TowerToHyperService::new(router))
    );
    tokio::select! {
        _ = &mut connection => {}
        () = closing.wait() => {
            connection.as_mut().graceful_shutdown();
            let _ = connection.await;
        }
    }
}
