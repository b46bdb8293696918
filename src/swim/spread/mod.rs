//! Brings news and broadcasts to every member, by [`gossip`] or down a [`tree`].

pub(super) mod burst;
pub(super) mod gossip;
pub(super) mod tree;
