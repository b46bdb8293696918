//! Routes about the node and its membership.

use std::collections::HashSet;
use std::sync::atomic::Ordering;
use std::time::Duration;

use axum::body::Body;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};
use swimlist::{Error, Farewell, MemberState};

use super::Shared;
use super::reply::{Json, MAX_COMMAND_LEN, Refusal, Reply, read_body};
use crate::api;
use crate::node::Node;

pub(super) async fn health(State(node): State<Node>) -> Reply<Value> {
    if node.list.local_member().state() == MemberState::Left {
        return Err(Refusal::new(StatusCode::SERVICE_UNAVAILABLE, "the node is leaving"));
    }
    Ok(Json(json!({"status": "ok"})))
}

pub(super) async fn ready(State(node): State<Node>) -> Reply<Value> {
    match node.unready_reason() {
        None => Ok(Json(json!({"status": "ready"}))),
        Some(reason) => {
            Err(Refusal::new(StatusCode::SERVICE_UNAVAILABLE, format!("not ready: {reason}")))
        }
    }
}

pub(super) async fn status(State(node): State<Node>) -> Json<api::Status> {
    Json(node.status())
}

#[derive(Deserialize)]
pub(super) struct Listing {
    /// Whether to list the departed members too, after the live ones.
    #[serde(default)]
    all: bool,
}

pub(super) async fn members(
    State(node): State<Node>,
    query: Result<Query<Listing>, QueryRejection>,
    parameters: Result<Query<Vec<(String, String)>>, QueryRejection>,
) -> Reply<Vec<api::Member>> {
    let mut members: Vec<api::Member> = node.members();
    if query?.all {
        members.extend(node.list.departed().iter().map(api::Member::departed));
    }
    // Other parameters are ignored, since clients may rely on that, but a misspelt filter would list all.
    let is_near = |name: &str| strsim::damerau_levenshtein(&name.to_lowercase(), "tag") <= 1;
    let tags = parameters?.0.into_iter().filter_map(|(name, tag)| match name.as_str() {
        "tag" => Some(api::parse_tag(&tag)),
        _ => (is_near(&name) || name.starts_with("tag"))
            .then(|| Err(format!("there is no parameter {name:?}; give tag=KEY=VALUE"))),
    });
    let tags: Vec<(String, String)> =
        tags.collect::<Result<_, _>>().map_err(Refusal::bad_request)?;
    members.retain(|member| member.has_tags(&tags));
    Ok(Json(members))
}

pub(super) async fn forget(State(node): State<Node>, body: Body) -> Reply<api::Forget> {
    const FORM: &str = r#"the body must be like {"names": ["NAME"]} or {"failed_for_ms": 0}"#;
    let mut request: api::Forget = serde_json::from_slice(&read_body(body, MAX_COMMAND_LEN).await?)
        .map_err(|error| Refusal::bad_request(format_args!("{FORM}: {error}")))?;
    match request.failed_for_ms.take() {
        Some(ms) => request.names.extend(node.failed_members(Duration::from_millis(ms))),
        None if request.names.is_empty() => return Err(Refusal::bad_request(FORM)),
        None => {}
    }
    let mut seen: HashSet<String> = HashSet::new();
    request.names.retain(|name| seen.insert(name.clone()));
    if !request.names.is_empty() {
        node.forget(&request.names).await?;
    }
    Ok(Json(request))
}

pub(super) async fn doctor(State(node): State<Node>) -> Reply<api::Diagnosis> {
    Ok(Json(api::Diagnosis::new(&node.list.diagnose().await?)))
}

pub(super) async fn join(State(node): State<Node>, body: Body) -> Reply<api::Joined> {
    const FORM: &str = r#"the body must be like {"seeds": ["HOST:PORT"]}"#;
    let api::Join { seeds } = serde_json::from_slice(&read_body(body, MAX_COMMAND_LEN).await?)
        .map_err(|error| Refusal::bad_request(format_args!("{FORM}: {error}")))?;
    if seeds.is_empty() {
        return Err(Refusal::bad_request(FORM));
    }
    let via = node.list.join(seeds).await?;
    Ok(Json(api::Joined { via, members: node.list.stats().members() }))
}

/// Leaves and stops the node, which ends the agent.
pub(super) async fn leave(State(shared): State<Shared>) -> Reply<api::Left> {
    shared.told_to_leave.store(true, Ordering::Release);
    // In a task, so that a client who hangs up does not leave the job half done.
    let task = tokio::spawn(async move {
        let farewell: Farewell = shared.node.leave().await?;
        shared.node.list.shutdown().await;
        Ok((farewell, shared.node.list.unfinished_work()))
    });
    let (farewell, unfinished) = task.await.unwrap_or(Err(Error::Stopped))?;
    let farewell = match farewell {
        Farewell::Heard => api::Farewell::Heard,
        Farewell::Alone => api::Farewell::Alone,
        Farewell::Incomplete => api::Farewell::Incomplete,
        Farewell::Withheld => api::Farewell::Withheld,
        _ => api::Farewell::Unheard,
    };
    Ok(Json(api::Left { farewell, unfinished }))
}
