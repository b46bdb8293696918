//! The asking side of a query. A reply is either an ack, which only confirms receipt, or an answer.

use std::collections::{BTreeSet, VecDeque};
use std::fmt;
use std::pin::Pin;
use std::task::{self, Poll, Waker};
use std::time::Duration;

use futures_core::Stream;
use tokio::sync::mpsc;

use super::codec::{Blob, Text};
use super::error::{SerfError, invalid_query};
use super::message::{Body, FLAG_ACK, QueryMessage, ReplyMessage, TagFilter};
use super::{INTERNAL_PREFIX, Signal};
use crate::{Bytes, Context, MemberState};

/// The longest that a query stays open, on both the asking and the answering node.
pub(super) const MAX_TIMEOUT: Duration = Duration::from_secs(3600);

/// The most members that one query accepts replies from.
const MAX_REPLIERS: usize = 1 << 18;

/// A question for every member, or for those that pass its filters. Send it with
/// [`Serf::query`](super::Serf::query).
#[derive(Clone, Debug)]
#[must_use]
pub struct Query {
    pub(super) message: QueryMessage,
    pub(super) timeout: Option<Duration>,
}

impl Query {
    /// A query for every member, this node included.
    pub fn new(name: impl Into<String>, payload: impl Into<Bytes>) -> Query {
        let (name, payload) = (Text(name.into()), Blob(payload.into()));
        Query { message: QueryMessage { name, payload, ..QueryMessage::default() }, timeout: None }
    }

    /// Only for members with one of these names.
    pub fn nodes(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Query {
        let names: Vec<Text> = names.into_iter().map(|name| Text(name.into())).collect();
        self.message.filters.push(Blob(names.encode()));
        self
    }

    /// Only for members whose tag `key` is exactly `value`.
    pub fn tag(self, key: &str, value: &str) -> Query {
        self.tag_regex(key, &format!("^{}$", regex::escape(value)))
    }

    /// Only for members whose tag `key` has a match of this regular expression, anywhere in it. A
    /// missing tag counts as empty. The syntax is that of Go's `regexp`, which is RE2's.
    pub fn tag_regex(mut self, key: &str, expression: &str) -> Query {
        let filter = TagFilter { tag: key.into(), expr: expression.into() };
        self.message.filters.push(Blob(filter.encode()));
        self
    }

    /// Whether each matching member acknowledges the query as soon as it arrives. Default: off.
    pub fn acks(mut self, on: bool) -> Query {
        self.message.flags = if on { FLAG_ACK } else { 0 };
        self
    }

    /// On the shared channel, a reply is one datagram. This also sends a copy through each of
    /// `count` other members, so that it survives packet loss and broken routes. Default: 0.
    pub fn relays(mut self, count: u8) -> Query {
        self.message.relay_factor = count;
        self
    }

    /// How long members have to answer, at most an hour. Default: 3.2 s for each digit in the
    /// number of members, as in Serf on a LAN.
    pub fn timeout(mut self, timeout: Duration) -> Query {
        self.timeout = Some(timeout);
        self
    }

    /// Checks a user's query. Internal queries skip this, since they use the reserved prefix.
    pub(super) fn validate(&self) -> Result<(), SerfError> {
        if self.message.name.0.is_empty() {
            return Err(invalid_query("it needs a name"));
        }
        if self.message.name.0.starts_with(INTERNAL_PREFIX) {
            return Err(invalid_query(format!(
                "names that start with {INTERNAL_PREFIX} are Serf's own"
            )));
        }
        if self.timeout.is_some_and(|timeout| timeout.is_zero() || timeout > MAX_TIMEOUT) {
            return Err(invalid_query("its timeout must be above zero, and at most an hour"));
        }
        Ok(())
    }
}

pub(super) fn default_timeout(members: usize) -> Duration {
    Duration::from_millis(3200) * (members.max(1).ilog10() + 1)
}

/// One member's reply to a query.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reply {
    /// The member received the query. Sent only [on request](Query::acks), and before its answer.
    #[non_exhaustive]
    Ack {
        /// The member's name.
        from: String,
    },
    /// The member's answer.
    #[non_exhaustive]
    Answer {
        /// The member's name.
        from: String,
        /// What it answered.
        payload: Bytes,
    },
}

/// The delegate's end of a query that this node asked. It forwards each ack and answer only once.
#[derive(Debug)]
pub(super) struct OpenQuery {
    wants_acks: bool,
    acked: BTreeSet<String>,
    answered: BTreeSet<String>,
    replies: mpsc::UnboundedSender<Reply>,
}

impl OpenQuery {
    /// `expected` names the members that pass the query's filters.
    pub(super) fn new(
        cx: &Context,
        message: &QueryMessage,
        timeout: Duration,
        expected: BTreeSet<String>,
    ) -> (OpenQuery, Replies) {
        let (sender, receiver) = mpsc::unbounded_channel();
        let wants_acks: bool = message.flags & FLAG_ACK != 0;
        let open = OpenQuery {
            wants_acks,
            acked: BTreeSet::new(),
            answered: BTreeSet::new(),
            replies: sender,
        };
        let timeout = cx.sleep(timeout);
        let deadline: Signal = Box::pin(async { drop(timeout.await) });
        let replies = Replies {
            receiver,
            deadline: Some(deadline),
            cx: cx.clone(),
            is_cut_short: false,
            unanswered: expected,
            remaining: VecDeque::new(),
        };
        (open, replies)
    }

    pub(super) fn is_abandoned(&self) -> bool {
        self.replies.is_closed()
    }

    pub(super) fn on_reply(
        &mut self,
        ReplyMessage { from: Text(from), flags, payload, .. }: ReplyMessage,
    ) {
        if self.acked.len().max(self.answered.len()) >= MAX_REPLIERS {
            return;
        }
        // An answer also counts as an ack, in case the real ack was lost or is late.
        if self.wants_acks && self.acked.insert(from.clone()) {
            let _abandoned = self.replies.send(Reply::Ack { from: from.clone() });
        }
        if flags & FLAG_ACK == 0 && self.answered.insert(from.clone()) {
            let _abandoned = self.replies.send(Reply::Answer { from, payload: payload.0 });
        }
    }
}

/// The replies to a query, as they arrive. The stream ends at the query's timeout, once every
/// matching member has answered, or [when this node stops](Self::is_cut_short).
#[must_use = "a query's replies are lost unless they are read"]
pub struct Replies {
    receiver: mpsc::UnboundedReceiver<Reply>,
    /// `None` once the query is over.
    deadline: Option<Signal>,
    cx: Context,
    is_cut_short: bool,
    unanswered: BTreeSet<String>,
    /// Replies that were still unread when the query ended.
    remaining: VecDeque<Reply>,
}

impl Replies {
    /// Waits for the next reply. Cancelling the wait loses none.
    pub async fn next(&mut self) -> Option<Reply> {
        std::future::poll_fn(|cx| Pin::new(&mut *self).poll_next(cx)).await
    }

    /// The next reply, if one is waiting.
    pub fn try_next(&mut self) -> Option<Reply> {
        match Pin::new(self).poll_next(&mut task::Context::from_waker(Waker::noop())) {
            Poll::Ready(reply) => reply,
            Poll::Pending => None,
        }
    }

    /// The matching members, as known when the query was sent, whose answers have not been read.
    pub fn unanswered(&self) -> impl Iterator<Item = &str> {
        self.unanswered.iter().map(String::as_str)
    }

    /// Whether the stream ended with answers missing because this node left or stopped. If so, the
    /// [unanswered](Self::unanswered) members may well be healthy.
    pub fn is_cut_short(&self) -> bool {
        self.is_cut_short && !self.unanswered.is_empty()
    }

    fn close(&mut self) {
        self.deadline = None;
        self.receiver.close();
        self.remaining.extend(std::iter::from_fn(|| self.receiver.try_recv().ok()));
    }
}

impl Stream for Replies {
    type Item = Reply;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<Option<Reply>> {
        if self.deadline.as_mut().is_some_and(|deadline| deadline.as_mut().poll(cx).is_ready()) {
            self.is_cut_short =
                !self.cx.local_member().is_ok_and(|local| local.state() != MemberState::Left);
            self.close();
        }
        let reply: Option<Reply> = match self.deadline {
            Some(_) => task::ready!(self.receiver.poll_recv(cx)),
            None => self.remaining.pop_front(),
        };
        // The channel closes before the deadline only if the node's delegate was dropped.
        self.is_cut_short |= reply.is_none() && self.deadline.is_some();
        if let Some(Reply::Answer { from, .. }) = &reply
            && self.unanswered.remove(from)
            && self.unanswered.is_empty()
        {
            self.close();
        }
        Poll::Ready(reply)
    }
}

impl fmt::Debug for Replies {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Replies").field("unanswered", &self.unanswered).finish_non_exhaustive()
    }
}
