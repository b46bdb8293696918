//! swimlist beside the unmodified Go memberlist module, Serf, Alertmanager and openssl, on loopback.
//!
//! ```text
//! cargo test --features cli --test interop -- --ignored
//! ```

#[path = "../support/mod.rs"]
mod support;

mod mode;

mod alertmanager;
mod busy;
mod extensions;
mod failure_detection;
mod keys;
mod membership;
mod messages;
mod old_releases;
mod openssl;
mod refusals;
mod serf;
mod serf_member;
mod serf_rules;
