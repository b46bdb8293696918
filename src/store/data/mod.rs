//! The data that one node holds. The [`replica`] owns the entries, and the user's reads look them
//! up in the shared [`index`].

pub(super) mod entry;
pub(super) mod ephemeral;
pub(super) mod index;
pub(super) mod info;
pub(super) mod origin;
pub(super) mod reader;
pub(super) mod replica;
pub(super) mod watch;
