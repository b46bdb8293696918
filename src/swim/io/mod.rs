//! The components' inputs and outputs, as data, in place of clocks, sockets and delegates.

mod call_backlog;
mod delegate_calls;
mod dials;
mod env;
mod moment;
mod outbox;
mod output;
mod questions;
pub(super) mod refusal;
mod route;
mod ticket;

pub(crate) use call_backlog::QueuedCall;
pub(crate) use delegate_calls::{
    Answer, DelegateCall, Delivery, Lane, Notice, Policy, Question, ReplyToken,
};
pub(crate) use dials::{Dial, DialOwner, DialReply, ReplyMemory};
pub(crate) use env::{Env, NameHasher, Rng};
pub(crate) use moment::Moment;
pub(crate) use outbox::{Datagram, Outbox};
pub use output::Farewell;
pub(crate) use output::{Datagrams, DialClass, Outcome, Output};
pub(crate) use questions::{Questions, for_each_delegate, remove_refused};
pub(crate) use route::{Contact, NetworkQuality, Route};
pub(crate) use ticket::Ticket;
