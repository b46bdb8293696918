//! Helpers for the tests that use real sockets. A test binary includes them with `#[path]`.

#![allow(dead_code, reason = "each test binary uses only some of the helpers")]

#[cfg(feature = "cli")]
pub(crate) mod alertmanager;
#[cfg(feature = "cli")]
pub(crate) mod authority;
pub(crate) mod go;
pub(crate) mod journal;
pub(crate) mod node;
pub(crate) mod port;
pub(crate) mod process;
pub(crate) mod recorder;
pub(crate) mod serf;
pub(crate) mod valve;
pub(crate) mod wait;
pub(crate) mod wire;
