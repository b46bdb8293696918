//! The public API on real UDP and TCP sockets, all on loopback.

#[path = "../support/mod.rs"]
mod support;

mod forwarder;
mod hook;
mod logs;

mod bad_input;
mod broadcasts;
mod faulty_delegates;
mod isolation;
mod joining;
mod lifecycle;
mod membership;
mod memory;
mod memory_faults;
mod messages;
mod networks;
mod peers_file;
mod reentrancy;
mod reliable;
mod requests;
mod restarts;
mod rollouts;
mod security;
mod store;
// Its certificates come from rcgen, which needs a C compiler and so comes only with the agent.
#[cfg(feature = "cli")]
mod tcp;
mod transport;
mod vanished;
mod views;
mod watchers;
