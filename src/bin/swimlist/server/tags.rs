//! Routes for this node's tags.

use std::collections::BTreeMap;

use axum::body::Body;
use axum::extract::State;
use axum::http::StatusCode;

use super::reply::{Json, MAX_COMMAND_LEN, Refusal, Reply, read_body};
use crate::api::{self, Tags};
use crate::node::Node;

pub(super) async fn list(State(node): State<Node>) -> Json<Tags> {
    Json(api::tags_of(&node.list.local_member()).unwrap_or_default())
}

/// Makes all of the changes or none. The server has one thread, so no other comes in between.
pub(super) async fn change(State(node): State<Node>, body: Body) -> Reply<Tags> {
    const FORM: &str = r#"the body must be like {"role": "db", "removed": null}"#;
    let changes: BTreeMap<String, Option<String>> =
        serde_json::from_slice(&read_body(body, MAX_COMMAND_LEN).await?)
            .map_err(|error| Refusal::bad_request(format_args!("{FORM}: {error}")))?;
    let is_bad = |key: &String| key.is_empty() || key.contains('=');
    if let Some((key, _)) = changes.iter().find(|(key, value)| value.is_some() && is_bad(key)) {
        let reason = format!("{key:?} cannot be a tag's key, which is not empty and has no `=`");
        return Err(Refusal::bad_request(reason));
    }
    let local: swimlist::Member = node.list.local_member();
    let Some(mut tags) = api::tags_of(&local).or(local.meta().is_empty().then(Tags::new)) else {
        let reason =
            "this agent was given `meta`, which tags would overwrite; restart it with tags instead";
        return Err(Refusal::new(StatusCode::CONFLICT, reason));
    };
    for (key, value) in changes {
        match value {
            Some(value) => tags.insert(key, value),
            None => tags.remove(&key),
        };
    }
    node.list.set_tags(&tags)?;
    Ok(Json(tags))
}
