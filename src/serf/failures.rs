//! Failed members that peers have reported. This node may have started too late to see them fail.

use std::collections::BTreeMap;
use std::time::Duration;

/// How long a name counts as failed after the last push/pull state that listed it.
const FAILED_FOR: Duration = Duration::from_secs(300);

/// How long `force_leave` accepts a name after the last report of it.
const KNOWN_FOR: Duration = Duration::from_secs(24 * 3600);

const MAX_NAMES: usize = 16_384;

#[derive(Debug, Default)]
pub(super) struct ReportedFailures(BTreeMap<String, Expiry>);

/// When a name stops counting as failed, and when it is forgotten, as this node's uptime.
#[derive(Debug, Default)]
struct Expiry {
    failed_until: Duration,
    known_until: Duration,
}

impl ReportedFailures {
    /// Records a name in a peer's state that is neither a member nor marked as left. Serf's agents
    /// have no other way to report their failed members.
    pub(super) fn on_listed_in_state(&mut self, name: &str, now: Duration) {
        if let Some(expiry) = self.record(name, now) {
            expiry.failed_until = now + FAILED_FOR;
        }
    }

    /// Records a name that a member reported as failed in its answer to a key listing.
    pub(super) fn on_named_in_answer(&mut self, name: &str, now: Duration) {
        self.record(name, now);
    }

    fn record(&mut self, name: &str, now: Duration) -> Option<&mut Expiry> {
        let has_room: bool = self.0.len() < MAX_NAMES || self.knows(name);
        if !has_room || name.len() > crate::MAX_NAME_LEN {
            return None;
        }
        let expiry: &mut Expiry = self.0.entry(name.to_owned()).or_default();
        expiry.known_until = now + KNOWN_FOR;
        Some(expiry)
    }

    pub(super) fn remove(&mut self, name: &str) {
        self.0.remove(name);
    }

    pub(super) fn knows(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    pub(super) fn known(&self) -> Vec<String> {
        self.0.keys().cloned().collect()
    }

    pub(super) fn failed(&self, now: Duration) -> Vec<String> {
        let failed = self.0.iter().filter(|(_, expiry)| now < expiry.failed_until);
        failed.map(|(name, _)| name.clone()).collect()
    }

    pub(super) fn expire(&mut self, now: Duration) {
        self.0.retain(|_, expiry| now < expiry.known_until);
    }
}
