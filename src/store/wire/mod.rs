//! The wire format of the store's messages.

pub(super) mod message;
pub(super) mod status;
