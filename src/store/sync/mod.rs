//! Replication. A [`local`] write is broadcast. A [`summary`] detects that a peer's replica differs
//! from ours, and a [`pull`] fetches the writes that we lack.

pub(super) mod early;
pub(super) mod echo;
pub(super) mod far;
pub(super) mod inbound;
pub(super) mod local;
pub(super) mod outbox;
pub(super) mod pace;
pub(super) mod pause;
pub(super) mod pull;
pub(super) mod reconcile;
pub(super) mod serve;
pub(super) mod skew;
pub(super) mod summary;
