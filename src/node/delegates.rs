//! Turns the protocol's notices and questions into calls on the user's delegates.
//!
//! The driver chooses the thread. No lock is held during any call.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, OnceLock, Weak};

use bytes::Bytes;
use parking_lot::Mutex;

use super::{Node, Subscription};
use crate::delegate::{Channel, Context, Delegate, Handover, NodeHandle, Peer, Request};
use crate::error::Error;
use crate::event::Event;
use crate::member::Member;
use crate::stats::Counter;
use crate::swim::{
    Answer, DelegateCall, Delivery, Moment, Notice, Policy, Question, QueuedCall, ReplyToken,
    Ticket,
};
use crate::wire::limit;

/// What a panic in a delegate does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Panics {
    /// It is counted, and the node carries on.
    Contain,
    /// It reaches the driver's caller, so that a simulated test fails.
    #[cfg(any(test, feature = "sim"))]
    Propagate,
}

pub(crate) struct Delegates {
    node: Arc<Node>,
    attached: Vec<Attached>,
    panics: Panics,
    gate: Arc<CallbackGate>,
}

/// Lets a driver stop all callbacks from starting, without holding on to the delegates.
#[derive(Debug, Default)]
pub(crate) struct CallbackGate(OnceLock<Option<Channel>>);

impl CallbackGate {
    /// Closes the gate. `caller` is the channel of a delegate that shuts the node down from one of
    /// its own callbacks. The calls behind that callback that [must be made](Policy::MustDeliver) still are.
    pub(crate) fn close(&self, caller: Option<Channel>) {
        self.0.get_or_init(|| caller);
    }

    fn admits(&self, channel: Channel, policy: Policy) -> bool {
        self.0.get().is_none_or(|caller| policy == Policy::MustDeliver && *caller == Some(channel))
    }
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
    ) -> Result<Delegates, Error> {
        let attach = |(delegate, channel)| Attached {
            delegate,
            channel,
            cx: node.context(channel),
            events: Mutex::new(Subscription::new(node, Some(channel))),
        };
        let attached = delegates.map(attach).collect();
        let delegates = Delegates { node: node.clone(), attached, panics, gate: Arc::default() };
        for attached in &delegates.attached {
            let callee = delegates.callee(attached, Policy::MustDeliver);
            if let Some(Err(reason)) =
                callee.guard("on_start", || attached.delegate.try_start(&attached.cx))
            {
                return Err(Error::InvalidConfig { field: "delegate", reason });
            }
            callee.refresh_ack_payload();
            node.with(|swim| swim.notify(attached.channel, Notice::Events));
        }
        Ok(delegates)
    }

    pub(crate) fn gate(&self) -> Arc<CallbackGate> {
        self.gate.clone()
    }

    fn on_channel(&self, channel: Channel) -> &Attached {
        let attached = self.attached.iter().find(|attached| attached.channel == channel);
        attached.expect("the protocol calls only channels that have a delegate")
    }

    pub(crate) fn attached_channels(&self) -> impl Iterator<Item = Channel> {
        self.attached.iter().map(|attached| attached.channel)
    }

    /// Makes a call. Those of one channel in [`Lane::Notices`](crate::swim::Lane::Notices) must not
    /// overlap.
    pub(crate) fn run(&self, QueuedCall { channel, call, guard }: QueuedCall) {
        drop(guard);
        let callee = self.callee(self.on_channel(channel), call.policy());
        match call {
            DelegateCall::Notify(notice) => callee.notify(notice),
            DelegateCall::Ask(ticket, question) => callee.ask(ticket, question),
        }
    }

    fn callee<'a>(&'a self, attached: &'a Attached, policy: Policy) -> Callee<'a> {
        Callee { attached, policy, node: &self.node, panics: self.panics, gate: &self.gate }
    }
}

/// One delegate, for the length of one call.
#[derive(Clone, Copy)]
struct Callee<'a> {
    attached: &'a Attached,
    policy: Policy,
    node: &'a Arc<Node>,
    panics: Panics,
    gate: &'a CallbackGate,
}

impl Callee<'_> {
    fn notify(&self, notice: Notice) {
        let &Attached { ref delegate, ref cx, channel, .. } = self.attached;
        // Events go first, so that a delegate knows a member before it hears from it.
        while let Some(event) = self.attached.next_event() {
            let events = Callee { policy: Policy::MayDrop, ..*self };
            events.guard("on_event", || delegate.on_event(cx, &event));
        }
        match notice {
            Notice::Events => None,
            Notice::Tick => {
                self.guard("on_tick", || delegate.on_tick(cx));
                self.refresh_ack_payload()
            }
            Notice::Message { from, payload } => {
                self.guard("on_message", || delegate.on_message(cx, &from, payload))
            }
            Notice::Reliable { from, payload } => {
                let (len, started) = (payload.len(), cx.uptime());
                self.guard("on_message", || delegate.on_message(cx, &from, payload));
                let took = cx.uptime() - started;
                self.node.with(|swim| swim.handle_delivered(channel, len, took));
                None
            }
            Notice::Request { from, token, payload } => {
                let request: Request = self.request(from, token, payload);
                self.guard("on_request", || delegate.on_request(cx, request))
            }
            Notice::Undelivered { to, payload, error } => {
                self.guard("on_undelivered", || delegate.on_undelivered(cx, &to, payload, &error))
            }
            Notice::Broadcasts(deliveries) => {
                deliveries.into_iter().for_each(|delivery| self.deliver_broadcast(delivery));
                self.node.with(|swim| swim.handle_broadcasts_done(channel));
                None
            }
            Notice::Ack { member, rtt, payload } => {
                self.guard("on_ack", || delegate.on_ack(cx, &member, rtt, payload))
            }
        };
    }

    fn request(&self, from: Peer, token: ReplyToken, payload: Bytes) -> Request {
        let node: Weak<Node> = Arc::downgrade(self.node);
        Request::new(from, payload, move |reply| {
            let node: Arc<Node> = node.upgrade().ok_or(Error::Stopped)?;
            node.call(|swim| {
                swim.reply(token, reply);
                Ok(())
            })
        })
    }

    fn deliver_broadcast(&self, delivery: Delivery) {
        let Attached { delegate, cx, .. } = self.attached;
        match delivery {
            Delivery::Broadcast { origin, payload, made } => {
                let age = Moment::at(cx.uptime()) - made;
                self.guard("on_broadcast", || {
                    delegate.on_broadcast_with_age(cx, &origin, payload, age)
                })
            }
            Delivery::Missed { origin, count } => self.guard("on_missed_broadcasts", || {
                delegate.on_missed_broadcasts(cx, &origin, count)
            }),
        };
    }

    fn refresh_ack_payload(&self) -> Option<()> {
        let attached: &Attached = self.attached;
        let payload = self.guard("ack_payload", || attached.delegate.ack_payload(&attached.cx))?;
        self.node
            .with(|swim| swim.set_ack_payload(attached.channel, &payload))
            .map_err(|error| self.fault(&error))
            .ok()
    }

    /// Asks a question, and gives the protocol its answer.
    fn ask(&self, ticket: Ticket, question: Question) {
        // State that has arrived is worth merging even late.
        let still_wanted = matches!(question, Question::MergeState { .. })
            || self.node.read(|swim| swim.awaits_answer(ticket));
        if !still_wanted {
            return;
        }
        let &Attached { ref delegate, ref cx, channel, .. } = self.attached;
        let answer = match question {
            Question::LocalState { peer, join } => {
                let state = self.guard("local_state", || delegate.local_state(cx, &peer, join));
                let state = state.filter(|state| !state.is_empty());
                Answer::States(state.map(|state| (channel, state)).into_iter().collect())
            }
            Question::Review { join, candidates } => self.review(join, candidates),
            Question::MergeState { peer, join, state } => {
                let merge = || delegate.merge_remote_state(cx, &peer, state, join);
                self.guard("merge_remote_state", merge);
                Answer::None
            }
            Question::HandOver => {
                let panicked = || Handover::Failed(format!("hand_over panicked on {channel:?}"));
                let handover = self.guard("hand_over", || delegate.hand_over(cx));
                Answer::HandedOver(handover.unwrap_or_else(panicked))
            }
        };
        self.node.with(|swim| swim.handle_answer(ticket, answer));
    }

    fn review(&self, join: Option<(Peer, Vec<Member>)>, candidates: Vec<Member>) -> Answer {
        let Attached { delegate, cx, .. } = self.attached;
        // A check that panics has not passed.
        let check = |method: &str, check: &dyn Fn() -> Result<(), String>| {
            self.guard(method, check).unwrap_or_else(|| Err(format!("{method} panicked")))
        };
        if let Some((peer, members)) = join
            && let Err(reason) = check("allow_merge", &|| delegate.allow_merge(cx, &peer, &members))
        {
            return Answer::Refused(reason);
        }
        let refusal = |member: Member| {
            let reason = check("admit", &|| delegate.admit(cx, &member)).err()?;
            Some((member, reason))
        };
        Answer::Admitted { except: candidates.into_iter().filter_map(refusal).collect() }
    }

    /// Runs one callback. `None` if it panicked, or if the node has shut down.
    fn guard<R>(&self, method: &str, callback: impl FnOnce() -> R) -> Option<R> {
        if !self.gate.admits(self.attached.channel, self.policy) {
            return None;
        }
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
