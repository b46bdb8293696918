//! The sender's state, which a store appends to each message that it sends to a single peer.

use serde::{Deserialize, Serialize};

const VERSION: u8 = 1;
const PROGRESS_VERSION: u8 = 2;

/// A second msgpack value after the message. Nodes of extension version 1 do not send or read it.
/// Fields are encoded by position, so a later version must add a value, not change this one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct PeerStatus {
    pub(super) version: u8,
    /// The sender is leaving, so it cannot confirm a flush.
    pub(crate) leaving: bool,
    /// The sender has paused its pulls, because it refused writes that were over its limits.
    pub(crate) full: bool,
    /// `None` once the sender has caught up with its cluster.
    pub(crate) unsynced: Option<Unsynced>,
    /// With a chunk, the size of the entries that its pull has yet to bring. See [`Progress`].
    #[serde(skip)]
    pub(crate) unsent: Option<u64>,
}

/// What version 2 adds to the status: a third value, after a chunk that is not the last.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Progress {
    version: u8,
    unsent: u64,
}

impl Progress {
    pub(super) fn new(unsent: u64) -> Progress {
        Progress { version: PROGRESS_VERSION, unsent }
    }

    pub(super) fn unsent(self) -> Option<u64> {
        (self.version == PROGRESS_VERSION).then_some(self.unsent)
    }
}

/// The state of a store that has not synced, which its peers need for their readiness surveys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Unsynced {
    /// Its node is still waiting for a seed to answer, so it may find more members.
    pub(crate) searching: bool,
    /// It found no cluster, and has started one.
    pub(crate) founder: bool,
    /// A hash of the names of the swimlist members that it knows, itself included.
    pub(crate) members: u64,
}

impl PeerStatus {
    /// Assumed if a peer sends no status. It means synced: in an upgrade, old nodes hold the data.
    pub(crate) const UNSTATED: PeerStatus = PeerStatus::new(false, false, None);

    pub(crate) const fn new(leaving: bool, full: bool, unsynced: Option<Unsynced>) -> PeerStatus {
        PeerStatus { version: VERSION, leaving, full, unsynced, unsent: None }
    }

    pub(crate) fn is_synced(&self) -> bool {
        self.unsynced.is_none()
    }

    pub(crate) fn is_supported(&self) -> bool {
        self.version == VERSION
    }
}
