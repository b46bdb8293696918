//! Routes for the store.

use std::time::Duration;

use axum::body::Body;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use swimlist::InfoStore;

use super::reply::{Json, Refusal, Reply, read_body};
use crate::api;
use crate::node::Node;

type Key = Result<Path<String>, PathRejection>;
type Options<T> = Result<Query<T>, QueryRejection>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct ListOptions {
    #[serde(default)]
    prefix: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct GetOptions {
    format: Option<Format>,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Format {
    Raw,
    Json,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct PutOptions {
    ttl: Option<String>,
    #[serde(default)]
    ephemeral: bool,
}

pub(super) fn store(node: &Node) -> Result<&InfoStore, Refusal> {
    let reason = "this agent has no store, because wire_extensions is off";
    node.store.as_ref().ok_or_else(|| Refusal::new(StatusCode::CONFLICT, reason))
}

fn absent(key: &str) -> Refusal {
    Refusal::new(StatusCode::NOT_FOUND, format_args!("there is no key {key:?}"))
}

fn parse_ttl(text: &str) -> Result<Duration, Refusal> {
    humantime::parse_duration(text).ok().filter(|ttl| !ttl.is_zero()).ok_or_else(|| {
        Refusal::bad_request(format_args!("the ttl {text:?} is not a time above zero, such as 30s"))
    })
}

pub(super) async fn list(
    State(node): State<Node>,
    options: Options<ListOptions>,
) -> Reply<Vec<api::Info>> {
    Ok(Json(store(&node)?.list(&options?.prefix).iter().map(api::Info::new).collect()))
}

pub(super) async fn get(
    State(node): State<Node>,
    key: Key,
    options: Options<GetOptions>,
) -> Result<Response, Refusal> {
    let (Path(key), Query(options)) = (key?, options?);
    let info = store(&node)?.get_info(&key).ok_or_else(|| absent(&key))?;
    Ok(match options.format {
        Some(Format::Json) => Json(api::Info::new(&info)).into_response(),
        Some(Format::Raw) | None => info.value().to_vec().into_response(),
    })
}

pub(super) async fn put(
    State(node): State<Node>,
    key: Key,
    options: Options<PutOptions>,
    body: Body,
) -> Result<StatusCode, Refusal> {
    let (Path(key), Query(options)) = (key?, options?);
    let ttl: Option<Duration> = options.ttl.as_deref().map(parse_ttl).transpose()?;
    let (store, value) = (store(&node)?, read_body(body, api::MAX_VALUE_LEN).await?);
    if options.ephemeral {
        store.add_ephemeral_info(key, value, ttl)?;
    } else {
        store.add_info(key, value, ttl)?;
    }
    Ok(StatusCode::NO_CONTENT)
}

/// The removal spreads even if the key is absent here, since a write may be on its way.
pub(super) async fn delete(State(node): State<Node>, key: Key) -> Result<StatusCode, Refusal> {
    let Path(key) = key?;
    store(&node)?.remove_info(&key)?.ok_or_else(|| absent(&key))?;
    Ok(StatusCode::NO_CONTENT)
}
