//! The store's messages as bytes.

pub(super) mod message;
pub(super) mod status;
