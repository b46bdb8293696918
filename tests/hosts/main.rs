//! The agent as a process on Linux: under floods, across network namespaces and over time.
//!
//! Every test is ignored by default. `docs/testing.md` has the commands and what each needs.

#![cfg(target_os = "linux")]

#[path = "../support/mod.rs"]
mod support;

mod agent;
mod fleet;
mod lab;
mod usage;

mod addresses;
mod deaths;
mod idle;
mod load;
mod namespaces;
mod rollouts;
mod serf;
mod services;
mod soak;
mod tls;
mod zones;
