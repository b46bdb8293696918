//! The protocol: SWIM with Lifeguard, as a state machine with no I/O.
//!
//! A driver calls [`Swim::at`] with the time, feeds in packets, stream messages and timeouts, and
//! performs the [`Datagrams`] and [`Output`]s that come back. Nothing here touches a socket, a
//! clock or an unseeded random source, so the real driver and the simulator run the same code.
//!
//! The protocol is made of components. Each owns its state, and is given only a [`Ctx`]: the
//! environment, the outbox and a read-only membership. None calls another: it returns what
//! happened, and [`Swim`] routes that to the component that must act on it. A *delegate* is the
//! application's set of callbacks, and its *channel* keeps its traffic apart from other delegates'.
//!
//! | folder | job |
//! |---|---|
//! | [`router`] | passes inputs and results to the components |
//! | [`io`] | what every component reads from, and writes to |
//! | [`membership`] | who is alive, suspect or gone |
//! | [`failure`] | finds members that have failed, and paths that do not work |
//! | [`spread`] | brings news and broadcasts to every member |
//! | [`join`] | gets this node into the cluster, and keeps its member list whole |
//! | [`direct`] | the application's messages and requests to one member |
//! | [`exit`] | finishes this node's work, and says goodbye |

mod ctx;
mod direct;
mod exit;
mod failure;
#[cfg(test)]
mod fixture;
mod io;
mod join;
mod membership;
mod router;
pub(crate) mod scale;
mod spread;

pub(crate) use direct::messages::ReportTo;
pub(crate) use failure::watch::LinkEvent;
pub use io::Farewell;
pub(crate) use io::{
    Answer, Datagrams, DelegateCall, Delivery, DialClass, Lane, Moment, Notice, Outcome, Output,
    Policy, Question, QueuedCall, ReplyMemory, ReplyToken, Rng, Ticket,
};
pub(crate) use router::Swim;

use self::ctx::Ctx;
