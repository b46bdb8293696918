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
use crate::swim::{Answer, Delivery, Moment, Notice, Question, ReplyToken, Ticket};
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
    gate: Arc<CallbackGate>,
}

/// Lets a driver stop all callbacks from starting, without holding on to the delegates.
#[derive(Debug, Default)]
pub(crate) struct CallbackGate(OnceLock<Option<Channel>>);

impl CallbackGate {
    /// Closes the gate. `caller` is the channel of a delegate that shuts the node down from one of
    /// its own callbacks. The reliable messages that wait behind that callback are still delivered.
    pub(crate) fn close(&self, caller: Option<Channel>) {
        self.0.get_or_init(|| caller);
    }

    fn is_open(&self) -> bool {
        self.0.get().is_none()
    }

    fn lets_reliable_through(&self, channel: Channel) -> bool {
        self.0.get().is_none_or(|caller| *caller == Some(channel))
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
            if let Some(Err(reason)) =
                delegates.guard("on_start", || attached.delegate.try_start(&attached.cx))
            {
                return Err(Error::InvalidConfig { field: "delegate", reason });
            }
            delegates.refresh_ack_payload(attached);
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

    /// Delivers a notice. Calls for one channel must not overlap.
    pub(crate) fn notify(&self, channel: Channel, notice: Notice) {
        let attached = self.on_channel(channel);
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
            Notice::Reliable { from, payload } => self.deliver_reliable(attached, &from, payload),
            Notice::Request { from, token, payload } => {
                let request: Request = self.request(from, token, payload);
                self.guard("on_request", || delegate.on_request(cx, request))
            }
            Notice::Undelivered { to, payload, error } => {
                self.guard("on_undelivered", || delegate.on_undelivered(cx, &to, payload, &error))
            }
            Notice::Broadcasts(deliveries) => {
                deliveries
                    .into_iter()
                    .for_each(|delivery| self.deliver_broadcast(attached, delivery));
                self.node.with(|swim| swim.handle_broadcasts_done(channel));
                None
            }
            Notice::Ack { member, rtt, payload } => {
                self.guard("on_ack", || delegate.on_ack(cx, &member, rtt, payload))
            }
        };
    }

    fn deliver_reliable(&self, attached: &Attached, from: &Peer, payload: Bytes) -> Option<()> {
        let Attached { delegate, channel, cx, .. } = attached;
        self.gate.lets_reliable_through(*channel).then_some(())?;
        let (len, started) = (payload.len(), cx.uptime());
        self.contain("on_message", || delegate.on_message(cx, from, payload));
        let took = cx.uptime() - started;
        self.node.with(|swim| swim.handle_delivered(*channel, len, took));
        Some(())
    }

    fn request(&self, from: Peer, token: ReplyToken, payload: Bytes) -> Request {
        let node: Weak<Node> = Arc::downgrade(&self.node);
        Request::new(from, payload, move |reply| {
            let node: Arc<Node> = node.upgrade().ok_or(Error::Stopped)?;
            node.call(|swim| {
                swim.reply(token, reply);
                Ok(())
            })
        })
    }

    fn deliver_broadcast(&self, Attached { delegate, cx, .. }: &Attached, delivery: Delivery) {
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

    fn refresh_ack_payload(&self, attached: &Attached) -> Option<()> {
        let payload = self.guard("ack_payload", || attached.delegate.ack_payload(&attached.cx))?;
        self.node
            .with(|swim| swim.set_ack_payload(attached.channel, &payload))
            .map_err(|error| self.fault(&error))
            .ok()
    }

    /// Asks the delegate on `channel` a question, and gives the protocol its answer.
    pub(crate) fn ask(&self, channel: Channel, ticket: Ticket, question: Question) {
        // State that has arrived is worth merging even late.
        let still_wanted = matches!(question, Question::MergeState { .. })
            || self.node.read(|swim| swim.awaits_answer(ticket));
        if !still_wanted {
            return;
        }
        let attached = self.on_channel(channel);
        let Attached { delegate, cx, .. } = attached;
        let answer = match question {
            Question::LocalState { peer, join } => {
                let state = self.guard("local_state", || delegate.local_state(cx, &peer, join));
                let state = state.filter(|state| !state.is_empty());
                Answer::States(state.map(|state| (channel, state)).into_iter().collect())
            }
            Question::Review { join, candidates } => self.review(attached, join, candidates),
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

    fn review(
        &self,
        Attached { delegate, cx, .. }: &Attached,
        join: Option<(Peer, Vec<Member>)>,
        candidates: Vec<Member>,
    ) -> Answer {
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
        self.gate.is_open().then(|| self.contain(method, callback))?
    }

    /// Runs one callback. `None` if it panicked.
    fn contain<R>(&self, method: &str, callback: impl FnOnce() -> R) -> Option<R> {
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
