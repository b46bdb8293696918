//! A store's start and end: its [`readiness`], the [`flush`] before it goes, and the [`sentinel`]
//! that notices when it is cut off.

pub(super) mod flush;
pub(super) mod neighbours;
pub(super) mod readiness;
pub(super) mod sentinel;
