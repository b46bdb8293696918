//! Turns the protocol's notices and questions into calls on the user's delegates.
//!
//! The driver chooses the thread. No lock is held during any call.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Weak};

use bytes::Bytes;
use parking_lot::Mutex;

use super::{Node, Subscription};
use crate::delegate::{Channel, Context, Delegate, MAX_STREAM_PAYLOAD, NodeHandle, Peer};
use crate::error::Error;
use crate::event::Event;
use crate::member::Member;
use crate::stats::Counter;
use crate::swim::{Answer, Notice, Question, Ticket};
use crate::wire::limit;

/// What a panic in a delegate does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Panics {
    /// It is counted, and the node carries on.
    Contain,
    /// It reaches the driver's caller, so that a simulated test fails.
    #[cfg(feature = "sim")]
    Propagate,
}

pub(crate) struct Delegates {
    node: Arc<Node>,
    attached: Vec<Attached>,
    panics: Panics,
}

struct Attached {
    delegate: Arc<dyn Delegate>,
    channel: Channel,
    cx: Context,
    events: Mutex<Subscription>,
}

impl Attached {
    /// A function of its own, so that the lock is gone before the delegate runs.
    fn next_event(&self) -> Option<Event> {
        self.events.lock().try_next()
    }
}

impl Delegates {
    /// Each delegate's channel, checked to be its own.
    pub(super) fn channels(delegates: &[Arc<dyn Delegate>]) -> Result<Vec<Channel>, Error> {
        let invalid = |reason: String| Err(Error::InvalidConfig { field: "delegate", reason });
        if delegates.len() > limit::FRAME_ITEMS {
            return invalid(format!("a node can have {} at most", limit::FRAME_ITEMS));
        }
        let mut channels: Vec<Channel> = Vec::new();
        for channel in delegates.iter().map(|delegate| delegate.channel()) {
            if channels.contains(&channel) {
                return invalid(format!("two delegates use {channel:?}; give one a named channel"));
            }
            channels.push(channel);
        }
        Ok(channels)
    }

    pub(super) fn start(
        node: &Arc<Node>,
        delegates: impl Iterator<Item = (Arc<dyn Delegate>, Channel)>,
        panics: Panics,
    ) -> Delegates {
        let attach = |(delegate, channel)| Attached {
            delegate,
            channel,
            cx: node.context(channel),
            events: Mutex::new(Subscription::new(node, Some(channel))),
        };
        let delegates =
            Delegates { node: node.clone(), attached: delegates.map(attach).collect(), panics };
        for attached in &delegates.attached {
            delegates.guard("on_start", || attached.delegate.on_start(&attached.cx));
            delegates.refresh_ack_payload(attached);
            node.with(|swim| swim.notify(attached.channel, Notice::Events));
        }
        delegates
    }

    pub(crate) fn attached_channels(&self) -> impl Iterator<Item = Channel> {
        self.attached.iter().map(|attached| attached.channel)
    }

    /// Delivers a notice. Calls for one channel must not overlap.
    pub(crate) fn notify(&self, channel: Channel, notice: Notice) {
        let Some(attached) = self.attached.iter().find(|attached| attached.channel == channel)
        else {
            return;
        };
        let Attached { delegate, cx, .. } = attached;
        // Events go first, so that a delegate knows a member before it hears from it.
        while let Some(event) = attached.next_event() {
            self.guard("on_event", || delegate.on_event(cx, &event));
        }
        match notice {
            Notice::Events => None,
            Notice::Tick => {
                self.guard("on_tick", || delegate.on_tick(cx));
                self.refresh_ack_payload(attached)
            }
            Notice::Message { from, payload } => {
                self.guard("on_message", || delegate.on_message(cx, &from, payload))
            }
            Notice::Broadcast { origin, payload } => {
                self.guard("on_broadcast", || delegate.on_broadcast(cx, &origin, payload))
            }
            Notice::Ack { member, rtt, payload } => {
                self.guard("on_ack", || delegate.on_ack(cx, &member, rtt, payload))
            }
        };
    }

    fn refresh_ack_payload(&self, attached: &Attached) -> Option<()> {
        if attached.channel != Channel::SHARED {
            return None;
        }
        let payload = self.guard("ack_payload", || attached.delegate.ack_payload(&attached.cx))?;
        self.node
            .with(|swim| swim.set_ack_payload(&payload))
            .map_err(|error| self.fault(&error))
            .ok()
    }

    /// Asks the delegates a question, and gives the protocol their answer.
    pub(crate) fn ask(&self, ticket: Ticket, question: Question) {
        // State that has arrived is worth merging even late.
        let still_wanted = matches!(question, Question::MergeState { .. })
            || self.node.read(|swim| swim.awaits_answer(ticket));
        if !still_wanted {
            return;
        }
        let answer = match question {
            Question::LocalState { peer, join, shared_only } => {
                self.local_states(&peer, join, shared_only)
            }
            Question::Review { join, candidates } => self.review(join, candidates),
            Question::MergeState { peer, join, states } => {
                for (channel, state) in states {
                    for Attached { delegate, cx, .. } in
                        self.attached.iter().filter(|a| a.channel == channel)
                    {
                        self.guard("merge_remote_state", || {
                            delegate.merge_remote_state(cx, &peer, state.clone(), join)
                        });
                    }
                }
                Answer::None
            }
        };
        self.node.with(|swim| swim.handle_answer(ticket, answer));
    }

    fn local_states(&self, peer: &Peer, join: bool, shared_only: bool) -> Answer {
        let mut states: Vec<(Channel, Bytes)> = Vec::new();
        let mut room = MAX_STREAM_PAYLOAD;
        for Attached { delegate, channel, cx, .. } in &self.attached {
            if shared_only && *channel != Channel::SHARED {
                continue;
            }
            let state = self
                .guard("local_state", || delegate.local_state(cx, peer, join))
                .unwrap_or_default();
            match Error::check_len("a delegate's state", state.len(), room) {
                Err(error) => self.fault(&error),
                Ok(()) if state.is_empty() => {}
                Ok(()) => {
                    room -= state.len();
                    states.push((*channel, state));
                }
            }
        }
        Answer::States(states)
    }

    fn review(&self, join: Option<(Peer, Vec<Member>)>, candidates: Vec<Member>) -> Answer {
        // A check that panics has not passed.
        let all_agree = |method: &str, check: &dyn Fn(&Attached) -> Result<(), String>| {
            self.attached.iter().try_for_each(|attached| {
                self.guard(method, || check(attached))
                    .unwrap_or_else(|| Err(format!("{method} panicked")))
            })
        };
        if let Some((peer, members)) = join
            && let Err(reason) =
                all_agree("allow_merge", &|a| a.delegate.allow_merge(&a.cx, &peer, &members))
        {
            return Answer::Refused(reason);
        }
        let refusal = |member: Member| {
            let reason = all_agree("admit", &|a| a.delegate.admit(&a.cx, &member)).err()?;
            Some((member, reason))
        };
        Answer::Admitted { except: candidates.into_iter().filter_map(refusal).collect() }
    }

    /// Runs one callback. `None` if it panicked.
    fn guard<R>(&self, method: &str, callback: impl FnOnce() -> R) -> Option<R> {
        if self.panics != Panics::Contain {
            return Some(callback());
        }
        let result = catch_unwind(AssertUnwindSafe(callback));
        result.map_err(|_| self.fault(&format_args!("{method} panicked"))).ok()
    }

    fn fault(&self, what: &dyn std::fmt::Display) {
        self.node
            .with(|swim| swim.warn(Counter::DelegateFaults, format_args!("in a delegate: {what}")));
    }
}

impl Node {
    pub(crate) fn context(self: &Arc<Node>, channel: Channel) -> Context {
        let node: Weak<Node> = Arc::downgrade(self);
        Context::new(node as Weak<dyn NodeHandle>, self.runtime.clone(), self.name.clone(), channel)
    }
}
