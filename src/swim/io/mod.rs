//! What every component reads from and writes to, in place of clocks, sockets and delegates.

mod env;
mod outbox;
mod output;
mod questions;
pub(super) mod refusal;
mod route;

pub(crate) use env::{Env, NameHasher, Rng};
pub(crate) use outbox::{Datagram, Outbox};
pub use output::Farewell;
pub(crate) use output::{Answer, Datagrams, Notice, Outcome, Output, Question, Ticket};
pub(crate) use questions::{Questions, for_each_delegate, remove_refused};
pub(crate) use route::{Contact, Route};
