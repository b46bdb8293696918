//! Routes for key rotation. A key goes in once, and is known by its fingerprint from then on.

use axum::body::Body;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use swimlist::{Key, Keyring};

use super::reply::{Json, MAX_COMMAND_LEN, Refusal, Reply, read_body};
use crate::api::InstalledKey;
use crate::node::Node;
use crate::secrets::{self, fingerprint};

type Fingerprint = Result<Path<String>, PathRejection>;

pub(super) async fn list(State(node): State<Node>) -> Json<Vec<InstalledKey>> {
    let keys: Vec<Key> = node.list.keyring().keys();
    let view = |(index, key)| InstalledKey { fingerprint: fingerprint(key), primary: index == 0 };
    Json(keys.iter().enumerate().map(view).collect())
}

/// The body is in the form of a key file.
pub(super) async fn install(State(node): State<Node>, body: Body) -> Reply<Vec<InstalledKey>> {
    let body = read_body(body, MAX_COMMAND_LEN).await?;
    for key in secrets::parse_keys(&String::from_utf8_lossy(&body)).map_err(Refusal::bad_request)? {
        node.list.keyring().install(key.clone())?;
        tracing::info!(fingerprint = fingerprint(&key), "installed a key");
    }
    Ok(list(State(node)).await)
}

pub(super) async fn set_primary(
    State(node): State<Node>,
    wanted: Fingerprint,
) -> Reply<Vec<InstalledKey>> {
    let (keyring, Path(wanted)) = (node.list.keyring(), wanted?);
    keyring.set_primary(&find(&keyring, &wanted)?)?;
    tracing::info!(fingerprint = wanted, "changed the primary key");
    Ok(list(State(node)).await)
}

pub(super) async fn remove(
    State(node): State<Node>,
    wanted: Fingerprint,
) -> Reply<Vec<InstalledKey>> {
    let (keyring, Path(wanted)) = (node.list.keyring(), wanted?);
    keyring.remove(&find(&keyring, &wanted)?)?;
    tracing::info!(fingerprint = wanted, "removed a key");
    Ok(list(State(node)).await)
}

fn find(keyring: &Keyring, wanted: &str) -> Result<Key, Refusal> {
    // It is not quoted, in case it was a key.
    let absent = || Refusal::new(StatusCode::NOT_FOUND, "no installed key has that fingerprint");
    keyring.keys().into_iter().find(|key| fingerprint(key) == wanted).ok_or_else(absent)
}
