//! Where nodes are: this node's own address, and those of its seeds and former peers.

pub(super) mod advertise;
pub(super) mod peers_file;
pub(super) mod resolver;
#[cfg(feature = "srv")]
mod srv;
pub(super) mod watch;
