//! The writes that one node holds. The [`replica`] has them, and the user's reads and watches
//! see them through the [`index`].

pub(super) mod entry;
pub(super) mod ephemeral;
pub(super) mod index;
pub(super) mod info;
pub(super) mod origin;
pub(super) mod reader;
pub(super) mod replica;
pub(super) mod watch;
