//! The application's [`messages`] and [`requests`] to one member.

pub(super) mod messages;
pub(super) mod requests;
