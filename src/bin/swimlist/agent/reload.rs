//! Applies changed settings to the running agent.

use swimlist::{Key, Keyring};
use tokio::task::JoinSet;

use super::key_change;
use crate::api::{self, Tags};
use crate::failure::Failure;
use crate::node::Node;
use crate::secrets::Token;
use crate::server::Server;
use crate::settings::Settings;

/// The settings that a reload applies. The TLS files are read again without one.
const RELOADABLE: [&str; 8] =
    ["tags", "meta", "seeds", "keys", "verify_incoming", "verify_outgoing", "token", "token_file"];

pub(super) struct Reloader<'a> {
    node: &'a Node,
    server: Option<&'a Server>,
    at_start: &'a Settings,
    /// The settings of the latest reload that worked.
    latest: Settings,
    key_change: JoinSet<()>,
}

impl<'a> Reloader<'a> {
    pub(super) fn new(
        node: &'a Node,
        server: Option<&'a Server>,
        at_start: &'a Settings,
    ) -> Reloader<'a> {
        Reloader { node, server, at_start, latest: at_start.clone(), key_change: JoinSet::new() }
    }

    pub(super) fn reload(&mut self, settings: Result<Settings, Failure>) {
        match settings.and_then(|settings| self.apply(settings)) {
            Ok(changed) if changed.is_empty() => tracing::info!("reloaded; nothing has changed"),
            Ok(changed) => tracing::info!(changed = changed.join(", "), "reloaded"),
            Err(error) => tracing::error!("the reload has changed nothing: {error}"),
        }
    }

    /// Returns the names of what has changed. Whatever can fail comes before the first change, or is
    /// undone.
    fn apply(&mut self, new: Settings) -> Result<Vec<&'static str>, Failure> {
        new.parts()?;
        let mut for_restart: Vec<&str> = self.at_start.differences(&new);
        for_restart.retain(|key| !RELOADABLE.contains(key));
        let token: Option<Token> = match self.at_start.get("http")? {
            Some(addr) => new.token(addr)?,
            None => None,
        };
        // A file that is cut short must open neither the API nor the cluster.
        if token.is_none() && self.server.is_some_and(Server::has_token) {
            for_restart.push("token");
        }
        let ring: Keyring = self.node.list.keyring();
        let mut keys: Vec<Key> = new.keys()?;
        let mut changed: Vec<&'static str> = self.latest.differences(&new);
        if keys.is_empty() && changed.contains(&"keys") {
            for_restart.push("keys");
        }
        changed.retain(|key| RELOADABLE.contains(key) && !key.starts_with("token"));
        // A key file follows the keyring, so it always applies. Keys in the settings go stale with a
        // rotation, so they apply only when the setting has changed.
        let is_from_file: bool = self.node.key_file.is_some() && !for_restart.contains(&"key_file");
        if !(is_from_file || changed.contains(&"keys")) || are_same(&keys, &ring.keys()) {
            keys.clear();
        }
        changed.retain(|key| *key != "keys");

        if ring.keys().is_empty() && !keys.is_empty() {
            self.check_first_key(&new)?;
        }

        let meta: Vec<u8> = self.node.list.local_member().meta().to_vec();
        self.change_meta(&new, &changed)?;
        // Only further keys can fail to fit. The first ones must wait for the switches below.
        let further: &[Key] = if ring.keys().is_empty() { &[] } else { &keys };
        key_change::install(&ring, further)
            .inspect_err(|_| drop(self.node.list.set_meta(&meta)))?;
        self.change_seeds(&new)?;
        if changed.contains(&"verify_incoming") {
            ring.set_verify_incoming(new.get("verify_incoming")?.unwrap_or(true));
        }
        if changed.contains(&"verify_outgoing") {
            ring.set_verify_outgoing(new.get("verify_outgoing")?.unwrap_or(true));
        }
        key_change::install(&ring, &keys)?;
        // Dropping the set ends an earlier change of keys, which the new settings overrule.
        if is_from_file || !keys.is_empty() {
            self.key_change = JoinSet::new();
        }
        if !keys.is_empty() {
            self.key_change.spawn(key_change::finish(self.node.clone(), keys));
            changed.push("keys");
        }
        if self.server.zip(token).is_some_and(|(server, token)| server.set_token(token)) {
            changed.push("token");
        }
        if !for_restart.is_empty() {
            tracing::warn!(settings = for_restart.join(", "), "changed settings need a restart");
        }
        self.latest = new;
        Ok(changed)
    }

    /// Refuses a first key that would cut this node off from members that do not encrypt.
    fn check_first_key(&self, new: &Settings) -> Result<(), Failure> {
        let switches: [Option<bool>; 2] =
            [new.get("verify_incoming")?, new.get("verify_outgoing")?];
        if switches == [Some(false); 2] || self.node.list.members().len() <= 1 {
            return Ok(());
        }
        let reason = "the members do not encrypt, so a first key needs `verify_incoming` and \
                      `verify_outgoing` off until all of them have it";
        Err(Failure::Usage(reason.to_owned()))
    }

    /// Changes only the tags that differ in the settings, so that those from `swimlist tags` stay.
    fn change_meta(&self, new: &Settings, changed: &[&str]) -> Result<(), Failure> {
        let (list, meta) = (&self.node.list, new.get::<String>("meta")?);
        if !(changed.contains(&"tags") || changed.contains(&"meta")) {
            return Ok(());
        }
        if let Some(meta) = meta {
            return Ok(list.set_meta(meta)?);
        }
        let [before, after]: [Tags; 2] =
            [self.latest.get("tags")?, new.get("tags")?].map(Option::unwrap_or_default);
        let mut tags: Tags = api::tags_of(&list.local_member()).unwrap_or_default();
        tags.retain(|key, _| after.contains_key(key) || !before.contains_key(key));
        tags.extend(after.into_iter().filter(|(key, value)| before.get(key) != Some(value)));
        Ok(list.set_tags(&tags)?)
    }

    fn change_seeds(&self, new: &Settings) -> Result<(), Failure> {
        let [before, after]: [Vec<String>; 2] =
            [self.latest.get("seeds")?, new.get("seeds")?].map(Option::unwrap_or_default);
        self.node.list.remove_seeds(before.iter().filter(|seed| !after.contains(seed)))?;
        Ok(self.node.list.add_seeds(after.iter().filter(|seed| !before.contains(seed)))?)
    }
}

/// Whether both have the same primary key, and the same others in any order.
fn are_same(one: &[Key], other: &[Key]) -> bool {
    one.first() == other.first()
        && one.iter().all(|key| other.contains(key))
        && other.iter().all(|key| one.contains(key))
}
