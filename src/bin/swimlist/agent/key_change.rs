//! Brings the running keyring to a reloaded key file, in steps that cut no member off.
//!
//! The new keys are installed at once. The node encrypts with the new primary only when the members
//! have it, and drops the old keys only when no member encrypts with one.

use std::time::Duration;

use swimlist::serf::KeyReport;
use swimlist::{Error, Key, Keyring};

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
            || ring.set_primary(&wanted[0]).is_err()
        {
            return;
        }
        tracing::info!(fingerprint = fingerprint(&wanted[0]), "changed the primary key");
    }
    let old: Vec<Key> = ring.keys().into_iter().filter(|key| !wanted.contains(key)).collect();
    let uses_none = |keys: &[Key]| keys.first().is_none_or(|primary| !old.contains(primary));
    if !old.is_empty() && until_members(&node, "encrypt with an old key", uses_none).await {
        // Packets under an old key may still be on their way.
        tokio::time::sleep(FIRST_PAUSE).await;
        for key in old.iter().filter(|key| ring.remove(key).is_ok()) {
            tracing::info!(fingerprint = fingerprint(key), "removed a key");
        }
    }
}

/// Waits until every live member has shown keys that pass `test`. Returns false if this node's own
/// keys change meanwhile.
async fn until_members(node: &Node, fault: &str, test: impl Fn(&[Key]) -> bool) -> bool {
    let (before, mut pause): (Vec<Key>, Duration) = (node.list.keyring().keys(), FIRST_PAUSE);
    loop {
        // A node that cannot ask is not in its cluster, or not yet, and has nobody to cut off.
        let report: KeyReport = match &node.serf {
            Some(serf) => serf.list_keys().await.unwrap_or_default(),
            None => KeyReport::default(),
        };
        if node.list.keyring().keys() != before {
            tracing::warn!("the keys were changed in another way, so the reload leaves them alone");
            return false;
        }
        let laggards = report.members().filter(|(_, keys)| !test(keys)).map(|(name, _)| name);
        let silent =
            report.missing().map(|(name, _)| name).filter(|it| node.list.member(it).is_some());
        let laggards: Vec<&str> = laggards.chain(silent).collect();
        let Some(first) = laggards.first() else { return true };
        let text = format!(
            "the new keys wait for members that {fault} or do not say, such as {first:?}; \
             `swimlist keys use` and `remove` do not wait"
        );
        match pause {
            FIRST_PAUSE => tracing::info!(count = laggards.len(), "{text}"),
            LONGEST_PAUSE => tracing::warn!(count = laggards.len(), "{text}"),
            _ => {}
        }
        tokio::time::sleep(pause).await;
        pause = LONGEST_PAUSE.min(2 * pause);
    }
}
