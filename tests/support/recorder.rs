//! A delegate that gives fixed answers and records what it is told.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use swimlist::{Bytes, Channel, Context, Delegate, Member, Peer};

use super::journal::Journal;

/// Clones share their records.
#[derive(Clone, Default)]
pub(crate) struct Recorder {
    /// The shared channel if `None`.
    pub(crate) channel: Option<Channel>,
    pub(crate) state: Bytes,
    pub(crate) ack_payload: Bytes,

    pub(crate) context: Arc<OnceLock<Context>>,
    pub(crate) messages: Journal<(Peer, Bytes)>,
    /// Each with its origin.
    pub(crate) broadcasts: Journal<(String, Bytes)>,
    /// Each with whether it came with a join.
    pub(crate) states: Journal<(Bytes, bool)>,
    /// Each with the member that sent it.
    pub(crate) acks: Journal<(String, Bytes)>,
}

impl Recorder {
    pub(crate) fn context(&self) -> &Context {
        self.context.get().expect("the node has started")
    }

    /// Waits for this message, and says who it came from.
    pub(crate) async fn wait_for_message(&self, message: impl AsRef<[u8]>) -> Peer {
        self.messages.wait_for("a message", |(_, bytes)| bytes == message.as_ref()).await.0
    }

    /// Waits for this broadcast, and gives its origin.
    pub(crate) async fn wait_for_broadcast(&self, message: &str) -> String {
        self.broadcasts.wait_for("a broadcast", |(_, bytes)| bytes == message).await.0
    }
}

impl Delegate for Recorder {
    fn channel(&self) -> Channel {
        self.channel.unwrap_or(Channel::SHARED)
    }

    fn on_start(&self, cx: &Context) {
        self.context.set(cx.clone()).expect("a recorder serves one node");
    }

    fn on_message(&self, _: &Context, from: &Peer, message: Bytes) {
        self.messages.push((from.clone(), message));
    }

    fn on_broadcast(&self, _: &Context, origin: &str, message: Bytes) {
        self.broadcasts.push((origin.to_owned(), message));
    }

    fn ack_payload(&self, _: &Context) -> Bytes {
        self.ack_payload.clone()
    }

    fn on_ack(&self, _: &Context, member: &Member, _: Duration, payload: Bytes) {
        self.acks.push((member.name().to_owned(), payload));
    }

    fn local_state(&self, _: &Context, _: &Peer, _: bool) -> Bytes {
        self.state.clone()
    }

    fn merge_remote_state(&self, _: &Context, _: &Peer, state: Bytes, join: bool) {
        self.states.push((state, join));
    }
}
