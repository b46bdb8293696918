//! The data that one node holds. The [`replica`] owns the entries, and the user's reads look them
//! up in the shared [`index`].

mod entry;
pub(super) mod ephemeral;
pub(super) mod hybrid_clock;
mod index;
pub(super) mod info;
mod origin;
mod reader;
mod replica;
pub(super) mod watch;

pub use entry::Stamp;
pub(crate) use entry::{Entry, Kind, OriginId, Writer};
pub(crate) use origin::{MAX_ORIGINS, Origin};
pub(crate) use reader::{Reader, StoreClock};
pub(crate) use replica::Replica;
