//! What a store says about itself, after each message that it sends to one peer.

use serde::{Deserialize, Serialize};

const VERSION: u8 = 1;

/// A second msgpack value after the message. Nodes of extension version 1 do without it. Fields
/// are encoded by position, and a later version adds a third value in place of changing this one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct PeerStatus {
    version: u8,
    /// It is about to go, so it cannot be left with anything.
    pub(crate) leaving: bool,
    /// It has lately refused writes that were over its limits.
    pub(crate) full: bool,
    /// `None` once it has caught up with its cluster.
    pub(crate) unsynced: Option<Unsynced>,
}

/// How far a store that has not caught up has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Unsynced {
    /// Its node may yet find more members.
    pub(crate) searching: bool,
    /// It found no cluster, and has started one.
    pub(crate) founder: bool,
    /// A hash of the names of the swimlist members that it knows, itself included.
    pub(crate) members: u64,
}

impl PeerStatus {
    /// What is assumed of a peer that sends none. During an upgrade, those are the ones with the data.
    pub(crate) const UNSTATED: PeerStatus = PeerStatus::new(false, false, None);

    pub(crate) const fn new(leaving: bool, full: bool, unsynced: Option<Unsynced>) -> PeerStatus {
        PeerStatus { version: VERSION, leaving, full, unsynced }
    }

    pub(crate) fn is_synced(&self) -> bool {
        self.unsynced.is_none()
    }

    pub(crate) fn is_supported(&self) -> bool {
        self.version == VERSION
    }
}
