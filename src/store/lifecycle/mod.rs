//! A store's lifecycle: its [`readiness`] after starting, the [`flush`] before its node leaves, and
//! the [`sentinel`] that detects a partition.

pub(super) mod flush;
pub(super) mod neighbours;
pub(super) mod readiness;
pub(super) mod sentinel;
