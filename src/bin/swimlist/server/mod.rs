//! The HTTP control API: its routes, its start and its end.

mod cluster;
mod connections;
mod events;
mod guard;
mod info;
mod keys;
mod metrics;
mod reply;
mod serf;
mod slots;
mod tags;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::extract::FromRef;
use axum::http::StatusCode;
use axum::routing::{delete, get, post, put};
use axum::{Router, middleware};
use tokio::net::TcpListener;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::{Mutex, Semaphore, watch};
use tokio::task::JoinHandle;

use self::connections::Connections;
use self::guard::Guard;
use self::reply::Refusal;
use self::serf::ShownQueries;
use crate::failure::Failure;
use crate::node::Node;
use crate::secrets::Token;

/// How long a client has to send its headers, and then its body.
const READ_TIMEOUT: Duration = Duration::from_secs(10);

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
    socket: std::net::TcpListener,
    token: Option<Token>,
}

impl Listener {
    pub(crate) fn bind(addr: SocketAddr, token: Option<Token>) -> Result<Listener, Failure> {
        let socket: std::net::TcpListener = connections::listen(addr).map_err(|error| {
            Failure::Failed(format!("the control API cannot listen on {addr}: {error}"))
        })?;
        tracing::info!(url = %format_args!("http://{}", socket.local_addr()?), "control API");
        Ok(Listener { socket, token })
    }

    /// Serves from a thread and a runtime of its own, so that a large listing never delays an ack.
    pub(crate) fn serve(self, node: Node) -> io::Result<Server> {
        let (socket, token) = (self.socket, watch::Sender::new(self.token));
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
        let router: Router = router(shared, Guard::new(socket.local_addr()?, token.subscribe()));
        let task = tokio::task::spawn_blocking(move || {
            runtime.block_on(async {
                match TcpListener::from_std(socket) {
                    Ok(socket) => Connections::new(socket, router, closing).run().await,
                    Err(error) => tracing::error!(%error, "the control API cannot start"),
                }
            });
        });
        Ok(Server { open, token, task, told_to_leave })
    }
}

pub(crate) struct Server {
    open: watch::Sender<()>,
    token: watch::Sender<Option<Token>>,
    task: JoinHandle<()>,
    told_to_leave: Arc<AtomicBool>,
}

impl Server {
    /// Whether it was a request that stopped the node.
    pub(crate) fn was_told_to_leave(&self) -> bool {
        self.told_to_leave.load(Ordering::Acquire)
    }

    /// Returns whether the token is another one. The streams that are open then end.
    pub(crate) fn set_token(&self, token: Token) -> bool {
        self.token.send_if_modified(|held| held.replace(token) != *held)
    }

    pub(crate) fn has_token(&self) -> bool {
        self.token.borrow().is_some()
    }

    /// Ends the event streams, and waits for the responses that are under way.
    pub(crate) async fn close(self) {
        drop(self.open);
        let _ = self.task.await;
    }
}

fn router(shared: Shared, guard: Guard) -> Router {
    let request_slots = Arc::new(Semaphore::new(slots::MAX_REQUESTS));
    let stream_slots = (Arc::new(Semaphore::new(slots::MAX_STREAMS)), guard.token_changes());
    let streams = Router::new()
        .route("/v1/events", get(events::stream))
        .route("/v1/messages", get(serf::messages))
        .route("/v1/query", post(serf::query))
        .route_layer(middleware::from_fn_with_state(stream_slots, slots::limit_streams));
    let requests = Router::new()
        .route("/metrics", get(metrics::render))
        .route("/v1/status", get(cluster::status))
        .route("/v1/members", get(cluster::members))
        .route("/v1/join", post(cluster::join))
        .route("/v1/leave", post(cluster::leave))
        .route("/v1/forget", post(cluster::forget))
        .route("/v1/doctor", post(cluster::doctor))
        .route("/v1/tags", get(tags::list).patch(tags::change))
        .route("/v1/event/{*name}", post(serf::event))
        .route("/v1/query/{id}", post(serf::respond))
        .route("/v1/rtt", get(serf::round_trip))
        .route("/v1/info", get(info::list))
        .route("/v1/info/{*key}", get(info::get).put(info::put).delete(info::delete))
        .route("/v1/keys", get(keys::list).post(keys::install))
        .route("/v1/keys/cluster", get(keys::of_cluster))
        .route("/v1/keys/rotate", post(keys::rotate))
        .route("/v1/keys/{fingerprint}", delete(keys::remove))
        .route("/v1/keys/{fingerprint}/primary", put(keys::set_primary))
        .route_layer(middleware::from_fn_with_state(request_slots, slots::limit_requests));
    Router::new()
        .route(guard::HEALTH_PATH, get(cluster::health))
        .route(guard::READY_PATH, get(cluster::ready))
        .merge(streams)
        .merge(requests)
        .fallback(async || Refusal::new(StatusCode::NOT_FOUND, "the API has no such path"))
        .method_not_allowed_fallback(async || {
            Refusal::new(StatusCode::METHOD_NOT_ALLOWED, "this path takes other methods")
        })
        .layer(middleware::from_fn_with_state(Arc::new(guard), guard::check))
        .with_state(shared)
}
