//! Finds members that have failed, and paths that do not work.
//!
//! The [`detector`] is SWIM's, and pings. The [`watch`] finds crashes sooner, from connections that
//! close. [`reachability`] asks whether others can reach this node, and a [`checkup`] why a path fails.

pub(super) mod checkup;
pub(super) mod detector;
pub(super) mod reachability;
pub(super) mod watch;
