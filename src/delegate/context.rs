//! What a delegate can do, the same on a real node and in the simulator.

use std::fmt;
use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use tokio::sync::watch;

use super::{Channel, JoinStatus};
use crate::error::Error;
use crate::member::{Member, NodeName};
use crate::time::{Clocks, Time};

/// How a message to one member travels.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Reliability {
    Datagram,
    Stream,
}

/// The node behind a [`Context`].
pub(crate) trait NodeHandle: Send + Sync {
    fn is_running(&self) -> bool;
    fn random(&self) -> u64;
    fn members(&self) -> Vec<Member>;
    fn member(&self, name: &str) -> Option<Member>;
    fn random_peers(&self, channel: Channel, count: usize) -> Vec<Member>;
    fn set_meta(&self, meta: &[u8]) -> Result<(), Error>;
    fn send(
        &self,
        channel: Channel,
        to: &str,
        message: Bytes,
        how: Reliability,
    ) -> Result<(), Error>;
    fn gossip(&self, channel: Channel, key: Option<Bytes>, message: Bytes) -> Result<(), Error>;
    fn queued(&self, channel: Channel) -> usize;
    fn max_message_len(&self) -> usize;
    fn rejoin(&self);
    fn join_status(&self) -> JoinStatus;
    /// Becomes true when the node stops.
    fn stop_signal(&self) -> watch::Receiver<bool>;
    fn warn_undelivered(&self, error: &Error);
}

/// A delegate's handle to its node, tied to the delegate's [`Channel`].
///
/// No method blocks. A delegate that takes its time and randomness from here runs unchanged, and
/// deterministically, in the simulator. A context may be cloned and kept: it does not keep the node
/// running, and once the node has stopped it reports no members and [`Error::Stopped`].
#[derive(Clone)]
pub struct Context {
    node: Weak<dyn NodeHandle>,
    clocks: Arc<dyn Clocks>,
    name: NodeName,
    channel: Channel,
}

impl Context {
    pub(crate) fn new(
        node: Weak<dyn NodeHandle>,
        clocks: Arc<dyn Clocks>,
        name: NodeName,
        channel: Channel,
    ) -> Context {
        Context { node, clocks, name, channel }
    }

    fn node(&self) -> Result<Arc<dyn NodeHandle>, Error> {
        self.node.upgrade().ok_or(Error::Stopped)
    }

    /// A handle or a subscription can keep a stopped node, and its stale table, in memory.
    fn running_node(&self) -> Option<Arc<dyn NodeHandle>> {
        self.node.upgrade().filter(|node| node.is_running())
    }

    /// This node's name.
    pub fn local_name(&self) -> &str {
        &self.name
    }

    /// False once the node has shut down.
    pub fn is_running(&self) -> bool {
        self.node().is_ok_and(|node| node.is_running())
    }

    /// Waits until the node has shut down. A task that a delegate spawns can end with this.
    pub async fn stopped(&self) {
        if let Ok(mut signal) = self.node().map(|node| node.stop_signal()) {
            // An error means that the node is gone altogether.
            let _ = signal.wait_for(|stopped| *stopped).await;
        }
    }

    /// How far the node has come in finding its cluster.
    pub fn join_status(&self) -> JoinStatus {
        self.node().map(|node| node.join_status()).unwrap_or_default()
    }

    /// Monotonic time since the node started. It runs on after the node has stopped.
    pub fn uptime(&self) -> Duration {
        self.clocks.now() - Time::ZERO
    }

    /// This node's wall clock, which may be wrong and may jump.
    pub fn wall_clock(&self) -> SystemTime {
        self.clocks.wall_clock()
    }

    /// A random number, not fit for cryptography.
    pub fn random(&self) -> u64 {
        self.node().map_or_else(|_| rand::random(), |node| node.random())
    }

    /// The live members, this node included, sorted by name.
    pub fn members(&self) -> Vec<Member> {
        self.running_node().map(|node| node.members()).unwrap_or_default()
    }

    /// The live member with this name.
    pub fn member(&self, name: &str) -> Option<Member> {
        self.running_node()?.member(name)
    }

    /// Up to `count` other members, picked at random from those that take this channel and are not
    /// suspected. The cost does not depend on the size of the cluster.
    pub fn random_peers(&self, count: usize) -> Vec<Member> {
        self.running_node().map(|node| node.random_peers(self.channel, count)).unwrap_or_default()
    }

    /// Changes this node's metadata and tells the cluster.
    ///
    /// # Errors
    ///
    /// [`Error::TooLarge`] over [`MAX_META_LEN`](crate::MAX_META_LEN), or [`Error::Left`].
    pub fn set_meta(&self, meta: impl AsRef<[u8]>) -> Result<(), Error> {
        self.node()?.set_meta(meta.as_ref())
    }

    /// Sends one datagram to the member named `to`. It may be lost.
    ///
    /// # Errors
    ///
    /// [`Error::TooLarge`] over [`BroadcastQueue::max_message_len`], [`Error::UnknownMember`],
    /// [`Error::NotSwimlist`] or [`Error::QueueFull`].
    pub fn send(&self, to: &str, message: impl Into<Bytes>) -> Result<(), Error> {
        self.node()?.send(self.channel, to, message.into(), Reliability::Datagram)
    }

    /// Queues a message to be sent over a stream of its own, and returns at once.
    ///
    /// The node sends it as soon as the receiver's delegate has room for it, and before this node
    /// [leaves](crate::Memberlist::leave) or [shuts down](crate::Memberlist::shutdown). If it cannot,
    /// it calls [`Delegate::on_undelivered`](crate::Delegate::on_undelivered). A message arrives
    /// whole and at most once, but not always in order.
    ///
    /// # Errors
    ///
    /// As for [`send`](Self::send), with [`MAX_STREAM_PAYLOAD`](crate::MAX_STREAM_PAYLOAD) as the
    /// limit. The queue is full while 4,096 messages wait for that member.
    pub fn send_reliable(&self, to: &str, message: impl Into<Bytes>) -> Result<(), Error> {
        self.node()?.send(self.channel, to, message.into(), Reliability::Stream)
    }

    /// This channel's queue of messages to gossip.
    pub fn broadcast_queue(&self) -> BroadcastQueue {
        BroadcastQueue(self.clone())
    }

    /// Tries the seeds and the failed members again soon, whatever their backoff. For a delegate
    /// that has reason to think that the node is cut off.
    pub fn rejoin(&self) {
        if let Ok(node) = self.node() {
            node.rejoin();
        }
    }

    pub(super) fn warn_undelivered(&self, error: &Error) {
        if let Ok(node) = self.node() {
            node.warn_undelivered(error);
        }
    }
}

/// Equal when they are for the same channel of the same node.
impl PartialEq for Context {
    fn eq(&self, other: &Context) -> bool {
        self.node.ptr_eq(&other.node) && self.channel == other.channel
    }
}

impl Eq for Context {}

impl fmt::Debug for Context {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Context")
            .field("name", &self.local_name())
            .field("channel", &self.channel)
            .finish()
    }
}

/// Messages waiting to ride on a node's gossip, pings and acks.
///
/// Each goes to `retransmit_mult × ceil(log10(n + 1))` random members, least-sent first, and
/// arrives at [`Delegate::on_message`](crate::Delegate::on_message). To reach everyone, receivers
/// push what is new to them on their own queues, as Go delegates do;
/// [`Memberlist::broadcast`](crate::Memberlist::broadcast) does that for you.
#[derive(Clone, Debug)]
pub struct BroadcastQueue(Context);

impl BroadcastQueue {
    /// Queues a message.
    ///
    /// # Errors
    ///
    /// [`Error::TooLarge`] over [`max_message_len`](Self::max_message_len), or
    /// [`Error::QueueFull`] while 4,096 messages wait.
    pub fn push(&self, message: impl Into<Bytes>) -> Result<(), Error> {
        self.0.node()?.gossip(self.0.channel, None, message.into())
    }

    /// Queues a message in place of any that still waits under the same key. The key is not sent.
    ///
    /// # Errors
    ///
    /// As for [`push`](Self::push).
    pub fn replace(&self, key: impl AsRef<[u8]>, message: impl Into<Bytes>) -> Result<(), Error> {
        let key = Bytes::copy_from_slice(key.as_ref());
        self.0.node()?.gossip(self.0.channel, Some(key), message.into())
    }

    /// How many messages have transmissions left.
    pub fn len(&self) -> usize {
        self.0.node().map_or(0, |node| node.queued(self.0.channel))
    }

    /// Whether every message has been sent often enough.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The longest message that fits a packet: about 1,330 bytes with default settings.
    pub fn max_message_len(&self) -> usize {
        self.0.node().map_or(0, |node| node.max_message_len())
    }
}
