//! Limits the requests and the event streams that are served at once. Probes need no slot.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Extension;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::middleware::Next;
use axum::response::Response;
use futures_util::StreamExt;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::guard::TokenChanges;
use super::reply::Refusal;

pub(super) const MAX_STREAMS: usize = 128;
pub(super) const MAX_REQUESTS: usize = 128;

/// Since when a connection has held no slot. `None` while it holds one.
#[derive(Clone)]
pub(super) struct Activity(Arc<Mutex<Option<Instant>>>);

impl Activity {
    pub(super) fn new() -> Activity {
        Activity(Arc::new(Mutex::new(Some(Instant::now()))))
    }

    pub(super) fn idle_for(&self) -> Option<Duration> {
        self.0.lock().map(|since| since.elapsed())
    }
}

/// Keeps its connection from counting as idle.
struct Slot {
    activity: Activity,
    _permit: OwnedSemaphorePermit,
}

impl Slot {
    fn take(slots: Arc<Semaphore>, activity: Activity) -> Option<Slot> {
        let permit: OwnedSemaphorePermit = slots.try_acquire_owned().ok()?;
        *activity.0.lock() = None;
        Some(Slot { activity, _permit: permit })
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        *self.activity.0.lock() = Some(Instant::now());
    }
}

/// Holds a slot until the response is made.
pub(super) async fn limit_requests(
    State(slots): State<Arc<Semaphore>>,
    Extension(activity): Extension<Activity>,
    request: Request,
    next: Next,
) -> Result<Response, Refusal> {
    let _slot: Slot = Slot::take(slots, activity).ok_or_else(|| {
        let reason = format!("the agent is busy with {MAX_REQUESTS} requests; try again");
        Refusal::new(StatusCode::SERVICE_UNAVAILABLE, reason)
    })?;
    Ok(next.run(request).await)
}

/// Holds a slot until the response's body ends. A new token ends it.
pub(super) async fn limit_streams(
    State((slots, token)): State<(Arc<Semaphore>, TokenChanges)>,
    Extension(activity): Extension<Activity>,
    request: Request,
    next: Next,
) -> Result<Response, Refusal> {
    let slot: Slot = Slot::take(slots, activity).ok_or_else(|| {
        let reason = format!("the agent serves {MAX_STREAMS} streams already; close one of them");
        Refusal::new(StatusCode::SERVICE_UNAVAILABLE, reason)
    })?;
    let revoked = token.next();
    let ended = async move {
        revoked.await;
        drop(slot);
    };
    let response: Response = next.run(request).await;
    if !response.status().is_success() {
        return Ok(response);
    }
    Ok(response.map(|body| Body::from_stream(body.into_data_stream().take_until(ended))))
}
