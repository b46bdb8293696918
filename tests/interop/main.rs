//! swimlist beside the unmodified Go memberlist module and Serf, on loopback.
//!
//! ```text
//! cargo test --features cli --test interop -- --ignored
//! ```

#[path = "../support/mod.rs"]
mod support;

mod mode;

mod busy;
mod extensions;
mod failure_detection;
mod keys;
mod membership;
mod messages;
mod old_releases;
mod serf;
