//! Routes for key rotation. A key goes in once, and is known by its fingerprint from then on.

use axum::body::Body;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use swimlist::serf::{KeyReport, Serf, SerfError};
use swimlist::{Error, Key, Keyring};

use super::Shared;
use super::reply::{Json, MAX_COMMAND_LEN, Refusal, Reply, read_body};
use super::serf::serf;
use crate::api::InstalledKey;
use crate::api::serf::MemberKeys;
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
    Ok(save_and_list(node).await)
}

pub(super) async fn set_primary(
    State(node): State<Node>,
    wanted: Fingerprint,
) -> Reply<Vec<InstalledKey>> {
    let (keyring, Path(wanted)) = (node.list.keyring(), wanted?);
    keyring.set_primary(&find(&keyring, &wanted)?)?;
    tracing::info!(fingerprint = wanted, "changed the primary key");
    Ok(save_and_list(node).await)
}

pub(super) async fn remove(
    State(node): State<Node>,
    wanted: Fingerprint,
) -> Reply<Vec<InstalledKey>> {
    let (keyring, Path(wanted)) = (node.list.keyring(), wanted?);
    keyring.remove(&find(&keyring, &wanted)?)?;
    tracing::info!(fingerprint = wanted, "removed a key");
    Ok(save_and_list(node).await)
}

/// A key file may be read-only on purpose, so a change that cannot be saved still stands.
async fn save_and_list(node: Node) -> Json<Vec<InstalledKey>> {
    if let Some(Err(error)) =
        node.key_file.as_ref().map(|file| file.save(&node.list.keyring().keys()))
    {
        tracing::warn!(%error, "cannot save the keys; change the key file before a restart");
    }
    list(State(node)).await
}

pub(super) async fn of_cluster(State(node): State<Node>) -> Reply<Vec<MemberKeys>> {
    ensure_encrypted(&node)?;
    Ok(Json(MemberKeys::all(&serf(&node)?.list_keys().await?)))
}

fn ensure_encrypted(node: &Node) -> Result<(), Refusal> {
    let reason =
        "this agent has no key, so its cluster is not encrypted and has no keys to list or rotate";
    match node.list.keyring().keys().is_empty() {
        true => Err(Refusal::new(StatusCode::CONFLICT, reason)),
        false => Ok(()),
    }
}

/// The body is the new key, or empty for a random one.
pub(super) async fn rotate(
    State(Shared { node, rotation, .. }): State<Shared>,
    body: Body,
) -> Reply<Vec<MemberKeys>> {
    let body = read_body(body, MAX_COMMAND_LEN).await?;
    ensure_encrypted(&node)?;
    let key: Key = match (body.is_empty(), &node.key_file) {
        (true, Some(_)) => Key::generate(),
        (true, None) => {
            let reason = "this agent has no key_file to keep a random key in; give it one from `swimlist keygen`";
            return Err(Refusal::bad_request(reason));
        }
        (false, _) => match &secrets::parse_keys(&String::from_utf8_lossy(&body))
            .map_err(Refusal::bad_request)?[..]
        {
            [key] => key.clone(),
            keys => {
                return Err(Refusal::bad_request(format_args!("give one key, not {}", keys.len())));
            }
        },
    };
    let busy = |_| {
        Refusal::new(
            StatusCode::CONFLICT,
            "this agent is rotating the key already; wait until that is over",
        )
    };
    let (serf, turn): (Serf, _) = (serf(&node)?.clone(), rotation.try_lock_owned().map_err(busy)?);
    // In a task, so that a client who hangs up does not leave the job half done.
    let task = tokio::spawn(async move {
        let _turn = turn;
        serf.rotate_key(&key).await
    });
    let report: KeyReport = task.await.unwrap_or(Err(Error::Stopped.into())).map_err(advise)?;
    Ok(Json(MemberKeys::all(&report)))
}

/// Adds what to do about a rotation that has stopped.
fn advise(error: SerfError) -> Refusal {
    match error {
        SerfError::Keys { .. } => Refusal::new(
            StatusCode::BAD_GATEWAY,
            format!("{error}. Put that right, and run the rotation again"),
        ),
        SerfError::Node(Error::Stopped | Error::Left) => Refusal::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "the agent is stopping: the rotation may be half done, which cuts no member off; run it again",
        ),
        other => other.into(),
    }
}

fn find(keyring: &Keyring, wanted: &str) -> Result<Key, Refusal> {
    // It is not quoted, in case it was a key.
    let absent = || Refusal::new(StatusCode::NOT_FOUND, "no installed key has that fingerprint");
    keyring.keys().into_iter().find(|key| fingerprint(key) == wanted).ok_or_else(absent)
}
