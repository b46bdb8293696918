//! Brings the running keyring to a reloaded key file, in steps that cut no member off.
//!
//! The new keys are installed at once. The node encrypts with the new primary only when the members
//! have it, and drops the old keys only when no member encrypts with one.

use std::time::Duration;

use swimlist::serf::KeyReport;
use swimlist::{Error, Key, Keyring};

use crate::key_file::KeyFile;
use crate::node::Node;
use crate::secrets::fingerprint;

/// The pause between two listings of the members' keys doubles from the first of these to the second.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

/// Installs all of `keys`, or none if they do not fit beside the present ones.
pub(super) fn install(ring: &Keyring, keys: &[Key]) -> Result<(), Error> {
    let before: Vec<Key> = ring.keys();
    keys.iter().try_for_each(|key| ring.install(key.clone())).inspect_err(|_| {
        keys.iter().filter(|key| !before.contains(key)).for_each(|key| drop(ring.remove(key)));
    })
}

/// Takes the further steps after [`install`]. It gives way if anything else changes the keyring.
pub(super) async fn finish(node: Node, wanted: Vec<Key>) {
    let ring: Keyring = node.list.keyring();
    if ring.keys()[0] != wanted[0] {
        let has_it = |keys: &[Key]| keys.contains(&wanted[0]);
        if !until_members(&node, "lack the new primary key", has_it).await
            || change(&node, |ring| ring.set_primary(&wanted[0])).is_err()
        {
            return;
        }
        tracing::info!(fingerprint = fingerprint(&wanted[0]), "changed the primary key");
        if let failed @ [first, ..] = node.failed_members(Duration::ZERO).as_slice() {
            let count: usize = failed.len();
            tracing::warn!(
                count,
                "failed members, such as {first:?}, need the new key to come back"
            );
        }
    }
    let old: Vec<Key> = ring.keys().into_iter().filter(|key| !wanted.contains(key)).collect();
    let uses_none = |keys: &[Key]| keys.first().is_none_or(|primary| !old.contains(primary));
    if !old.is_empty() && until_members(&node, "encrypt with an old key", uses_none).await {
        // Packets under an old key may still be on their way.
        tokio::time::sleep(FIRST_PAUSE).await;
        for key in old.iter().filter(|key| change(&node, |ring| ring.remove(key)).is_ok()) {
            tracing::info!(fingerprint = fingerprint(key), "removed a key");
        }
    }
}

/// Takes a step. The key file is normally ahead of the keyring, and is left alone. But a `keys`
/// command may have saved the keyring over it meanwhile, and then it has to follow.
fn change(node: &Node, step: impl FnOnce(&Keyring) -> Result<(), Error>) -> Result<(), Error> {
    let ring: Keyring = node.list.keyring();
    let mirror: Option<&KeyFile> = node.key_file.as_ref().filter(|file| file.holds(&ring.keys()));
    step(&ring)?;
    if let Some(Err(error)) = mirror.map(|file| file.save(&ring.keys())) {
        tracing::error!(%error, "the key file is behind the keyring, so a restart would use old keys");
    }
    Ok(())
}

/// Waits until every live member has shown keys that pass `test`. Returns false if this node's own
/// keys change meanwhile.
async fn until_members(node: &Node, fault: &str, test: impl Fn(&[Key]) -> bool) -> bool {
    let (before, mut pause): (Vec<Key>, Duration) = (node.list.keyring().keys(), FIRST_PAUSE);
    loop {
        let obstacle: Option<String> = obstacle(node, fault, &test).await;
        if node.list.keyring().keys() != before {
            tracing::warn!("the keys were changed in another way, so the reload leaves them alone");
            return false;
        }
        let Some(obstacle) = obstacle else { return true };
        let text =
            format!("the new keys wait {obstacle}; `swimlist keys use` and `remove` do not wait");
        match pause {
            FIRST_PAUSE => tracing::info!("{text}"),
            LONGEST_PAUSE => tracing::warn!("{text}"),
            _ => {}
        }
        tokio::time::sleep(pause).await;
        pause = LONGEST_PAUSE.min(2 * pause);
    }
}

/// What the next step has to wait for, if it could cut a member off.
async fn obstacle(node: &Node, fault: &str, test: impl Fn(&[Key]) -> bool) -> Option<String> {
    let listing: Result<KeyReport, String> = match &node.serf {
        Some(serf) => serf.list_keys().await.map_err(|error| error.to_string()),
        None => Err("it needs `wire_extensions` or `serf`".to_owned()),
    };
    let report: KeyReport = match listing {
        Ok(report) => report,
        Err(_) if node.list.members().len() <= 1 => return None,
        Err(why) => return Some(format!("until this agent can list the members' keys ({why})")),
    };
    let laggards = report.members().filter(|(_, keys)| !test(keys)).map(|(name, _)| name);
    let silent = report.missing().map(|(name, _)| name).filter(|it| node.list.member(it).is_some());
    let laggards: Vec<&str> = laggards.chain(silent).collect();
    let (count, first): (usize, &str) = (laggards.len(), laggards.first()?);
    Some(format!("for members that {fault} or do not say ({count}, such as {first:?})"))
}
