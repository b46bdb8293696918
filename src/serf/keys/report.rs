//! The result of listing the members' keys.

use std::collections::{BTreeMap, BTreeSet};

use super::{Problems, ensure_none};
use crate::Key;
use crate::serf::SerfError;
use crate::serf::message::KeyAnswer;

/// The keys of every member that reported them, and the members that did not.
#[derive(Clone, Debug, Default)]
pub struct KeyReport {
    keys: BTreeMap<String, Vec<Key>>,
    unsaved: BTreeSet<String>,
    maybe_unsaved: BTreeSet<String>,
    pub(super) rotating: BTreeSet<String>,
    pub(super) missing: Problems,
}

impl KeyReport {
    /// Each member's name and keys, its primary first.
    pub fn members(&self) -> impl Iterator<Item = (&str, &[Key])> {
        self.keys.iter().map(|(name, keys)| (name.as_str(), keys.as_slice()))
    }

    /// The name of each member that has failed, refused, not answered or cut its list short, with the
    /// reason. This is empty in the report of a rotation.
    pub fn missing(&self) -> impl Iterator<Item = (&str, &str)> {
        self.missing.iter().map(|(name, why)| (name.as_str(), why.as_str()))
    }

    /// The swimlist members that do not [save](crate::serf::SerfConfig::save_keys) their keys, and
    /// so need new settings before a restart.
    pub fn unsaved(&self) -> impl Iterator<Item = &str> {
        self.unsaved.iter().map(String::as_str)
    }

    /// Serf's own agents. They save their keys only if they have a `-keyring-file`, and do not say
    /// whether they do.
    pub fn maybe_unsaved(&self) -> impl Iterator<Item = &str> {
        self.maybe_unsaved.iter().map(String::as_str)
    }

    pub(super) fn add(&mut self, name: &str, answer: &KeyAnswer) {
        // An older Serf names no primary, but lists it first.
        let others = answer.keys.iter().filter(|key| **key != answer.primary_key);
        let keys = [&answer.primary_key].into_iter().chain(others);
        self.keys.insert(name.to_owned(), keys.filter_map(|key| key.0.parse().ok()).collect());
        self.unsaved.extend((answer.unsaved == Some(true)).then(|| name.to_owned()));
        self.maybe_unsaved.extend(answer.unsaved.is_none().then(|| name.to_owned()));
        self.rotating.extend(answer.rotating.then(|| name.to_owned()));
    }

    pub(super) fn names_where(&self, passes: impl Fn(&[Key]) -> bool) -> BTreeSet<String> {
        self.members().filter(|(_, keys)| passes(keys)).map(|(name, _)| name.to_owned()).collect()
    }

    pub(super) fn distinct_keys(&self) -> Vec<&Key> {
        let mut distinct: Vec<&Key> = Vec::new();
        for key in self.keys.values().flatten() {
            if !distinct.contains(&key) {
                distinct.push(key);
            }
        }
        distinct
    }

    /// Fails if any member is missing or is in `others`, and names all of them in the error.
    pub(super) fn ensure_complete(
        &self,
        step: &'static str,
        mut others: Problems,
    ) -> Result<(), SerfError> {
        others.extend(self.missing.clone());
        ensure_none(step, others)
    }
}
