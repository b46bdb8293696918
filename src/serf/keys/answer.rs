//! Answers the key queries that this node receives.

use std::sync::atomic::Ordering::SeqCst;

use super::{KeyQuery, NOT_ENFORCED, departed};
use crate::serf::Serf;
use crate::serf::codec::Text;
use crate::serf::config::SaveKeys;
use crate::serf::message::{Body, KeyAnswer, KeyRequest, MAX_LEN};
use crate::{Bytes, Context, Key, Keyring, MemberState};

/// Bytes reserved for the enclosing reply, apart from this node's name, and for the failure fields.
const OVERHEAD: usize = 96;

pub(in crate::serf) fn answer(
    Serf(shared): &Serf,
    cx: &Context,
    query: KeyQuery,
    payload: &[u8],
) -> Option<Bytes> {
    let (keyring, save) = (cx.keyring().ok()?, shared.config.save_keys.as_ref());
    let _guard = shared.keyring_lock.lock();
    let mut answer: KeyAnswer = match perform(&keyring, save, query, payload) {
        Ok(answer) => KeyAnswer { result: true, unsaved: Some(save.is_none()), ..answer },
        Err(reason) => {
            tracing::warn!(target: "swimlist::serf", ?query, "refused a key query: {reason}");
            KeyAnswer { message: Text(reason), ..KeyAnswer::default() }
        }
    };
    if query == KeyQuery::List {
        answer.rotating = shared.is_rotating.load(SeqCst);
        add_failed(cx, &mut answer);
    }
    Some(answer.encode())
}

/// Lists failed members, which the asker may never have met. Those that do not fit are counted.
fn add_failed(cx: &Context, answer: &mut KeyAnswer) {
    let mut len: usize = OVERHEAD + cx.local_name().len() + answer.encode().len();
    for name in departed(cx, MemberState::Failed) {
        len += name.len() + 2;
        if len <= MAX_LEN { answer.failed.push(Text(name)) } else { answer.more_failed += 1 }
    }
}

fn perform(
    keyring: &Keyring,
    save: Option<&SaveKeys>,
    query: KeyQuery,
    payload: &[u8],
) -> Result<KeyAnswer, String> {
    if !keyring.is_enforced() {
        return Err(format!("it {NOT_ENFORCED}"));
    }
    // Discard the decoder's error message, because it could quote the key.
    let key = || {
        let request =
            KeyRequest::decode(payload).map_err(|_| "the request is malformed".to_owned())?;
        Key::new(&request.key.0).map_err(|error| error.to_string())
    };
    let changed = match query {
        KeyQuery::List => {
            let keys: Vec<Text> = keyring.keys().iter().map(|key| Text(key.to_base64())).collect();
            let primary_key: Text = keys.first().cloned().unwrap_or_default();
            return Ok(KeyAnswer { keys, primary_key, ..KeyAnswer::default() });
        }
        KeyQuery::Install => keyring.install(key()?),
        KeyQuery::Use => keyring.set_primary(&key()?),
        KeyQuery::Remove => keyring.remove(&key()?),
    };
    changed.map_err(|error| error.to_string())?;
    tracing::info!(target: "swimlist::serf", ?query, "a member changed this node's keys");
    if let Some(save) = save {
        save(&keyring.keys()).map_err(|error| format!("it cannot save its keys: {error}"))?;
    }
    Ok(KeyAnswer::default())
}
