//! The wire format of the store's messages.

mod message;
mod status;

pub(crate) use message::{
    Batch, Coverage, MAX_BUCKETS, PullRequest, SESSION_TIMEOUT, Session, SnapshotInfo,
    StoreMessage, Write,
};
pub(crate) use status::{PeerStatus, Unsynced};
