//! A *ticket* is the id by which a driver and the protocol refer to an operation in progress.

/// Identifies a stream, a lookup, a question or a user's call, so that its result can be matched to
/// it later. A node never issues the same ticket twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Ticket(pub(in crate::swim) u64);
