//! The public API on real UDP and TCP sockets, all on loopback.

#[path = "../support/mod.rs"]
mod support;

mod forwarder;
mod hook;
mod logs;

mod bad_input;
mod faulty_delegates;
mod isolation;
mod joining;
mod lifecycle;
mod membership;
mod messages;
mod networks;
mod peers_file;
mod reentrancy;
mod reliable;
mod security;
mod store;
mod transport;
mod watchers;
