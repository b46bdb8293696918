//! Finds members that have failed, and paths that do not work.
//!
//! The [`detector`] runs SWIM's probes, and the [`watch`] finds crashes from closed connections.
//! [`reachability`] tests whether others can reach this node, and a [`checkup`] diagnoses a path.

pub(super) mod checkup;
pub(super) mod detector;
pub(super) mod reachability;
pub(super) mod watch;
