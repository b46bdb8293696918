//! Keeps replicas in step. A [`local`] write is broadcast. A [`summary`] finds out that a peer has
//! writes that this node lacks, and a [`pull`] fetches them.

pub(super) mod early;
pub(super) mod echo;
pub(super) mod inbound;
pub(super) mod local;
pub(super) mod outbox;
pub(super) mod pause;
pub(super) mod pull;
pub(super) mod reconcile;
pub(super) mod serve;
pub(super) mod summary;
