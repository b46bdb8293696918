//! What a delegate can do, the same on a real node and in the simulator.

use std::fmt;
use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use bytes::Bytes;

use super::{BroadcastQueue, Channel, JoinStatus, Later, NodeHandle, Response};
use crate::error::Error;
use crate::keyring::Keyring;
use crate::member::{self, Departure, Member, NodeName, Tags};
use crate::stats::Counter;
use crate::time::{Clocks, Time};

/// A delegate's handle to its node, tied to the delegate's [`Channel`].
///
/// No method blocks a thread. A delegate that takes its time and randomness from here runs unchanged, and
/// deterministically, in the simulator. A context may be cloned and kept: it does not keep the node
/// running, and once the node has stopped it reports no members and [`Error::Stopped`].
#[derive(Clone)]
pub struct Context {
    node: Weak<dyn NodeHandle>,
    clocks: Arc<dyn Clocks>,
    name: NodeName,
    pub(super) channel: Channel,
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

    pub(super) fn node(&self) -> Result<Arc<dyn NodeHandle>, Error> {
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

    /// Whether the node has begun to [leave](crate::Memberlist::leave). In
    /// [`hand_over`](crate::Delegate::hand_over), that tells a leave from a plain shutdown.
    pub fn is_leaving(&self) -> bool {
        self.node().is_ok_and(|node| node.is_leaving())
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

    /// Whether a long message on a stream that a peer opened is arriving slowly, or was a moment ago. A delegate
    /// that waits for one can then wait on, where asking again would only crowd the link.
    pub fn is_receiving(&self) -> bool {
        self.node().is_ok_and(|node| node.is_receiving())
    }

    /// Monotonic time since the node started. It runs on after the node has stopped.
    pub fn uptime(&self) -> Duration {
        self.clocks.now() - Time::ZERO
    }

    /// Waits for `span` on the node's clock, which in the simulator is the virtual one. The time
    /// runs from this call.
    ///
    /// # Errors
    ///
    /// [`Error::Stopped`] as soon as the node has stopped.
    pub fn sleep(
        &self,
        span: Duration,
    ) -> impl Future<Output = Result<(), Error>> + Send + Sync + use<> {
        self.begin(|node| node.sleep(span))
    }

    fn begin<T: 'static>(&self, begin: impl FnOnce(Arc<dyn NodeHandle>) -> Later<T>) -> Later<T> {
        self.node
            .upgrade()
            .map_or_else(|| Box::pin(async { Err(Error::Stopped) }) as Later<T>, begin)
    }

    /// This node's wall clock, which may be wrong and may jump. It follows tokio's paused clock.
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

    /// This node, as [`Memberlist::local_member`](crate::Memberlist::local_member) gives it.
    ///
    /// # Errors
    ///
    /// [`Error::Stopped`].
    pub fn local_member(&self) -> Result<Member, Error> {
        self.running_node().map(|node| node.local_member()).ok_or(Error::Stopped)
    }

    /// Like [`Memberlist::departed`](crate::Memberlist::departed).
    pub fn departed(&self) -> Vec<Departure> {
        self.running_node().map(|node| node.departed()).unwrap_or_default()
    }

    /// Like [`Memberlist::wait_for`](crate::Memberlist::wait_for).
    ///
    /// # Errors
    ///
    /// [`Error::Stopped`].
    pub async fn wait_for(
        &self,
        mut condition: impl FnMut(&[Member]) -> bool,
    ) -> Result<Vec<Member>, Error> {
        let mut changes = self.node()?.member_signal();
        loop {
            let members: Vec<Member> = self.running_node().ok_or(Error::Stopped)?.members();
            if condition(&members) {
                return Ok(members);
            }
            changes.changed().await.map_err(|_| Error::Stopped)?;
        }
    }

    /// Like [`Memberlist::owner`](crate::Memberlist::owner).
    pub fn owner(
        &self,
        key: impl AsRef<[u8]>,
        filter: impl FnMut(&Member) -> bool,
    ) -> Option<Member> {
        self.owners(key, 1, filter).pop()
    }

    /// Like [`Memberlist::owners`](crate::Memberlist::owners).
    pub fn owners(
        &self,
        key: impl AsRef<[u8]>,
        count: usize,
        filter: impl FnMut(&Member) -> bool,
    ) -> Vec<Member> {
        let members: Vec<Member> =
            self.running_node().map(|node| node.unsorted_members()).unwrap_or_default();
        member::owners(key.as_ref(), count, members.into_iter().filter(filter))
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

    /// Like [`Memberlist::set_tag`](crate::Memberlist::set_tag).
    ///
    /// # Errors
    ///
    /// As for that method.
    pub fn set_tag(&self, key: &str, value: &str) -> Result<(), Error> {
        self.node()?.change_tag(key, Some(value))
    }

    /// Like [`Memberlist::remove_tag`](crate::Memberlist::remove_tag).
    ///
    /// # Errors
    ///
    /// As for that method.
    pub fn remove_tag(&self, key: &str) -> Result<(), Error> {
        self.node()?.change_tag(key, None)
    }

    /// Like [`Memberlist::set_tags`](crate::Memberlist::set_tags).
    ///
    /// # Errors
    ///
    /// As for that method.
    pub fn set_tags(
        &self,
        tags: impl IntoIterator<Item = (impl Into<String>, impl Into<String>)>,
    ) -> Result<(), Error> {
        self.set_meta(Tags::new(tags).encode())
    }

    /// Like [`Memberlist::request`](crate::Memberlist::request), to the member's delegate on this
    /// channel.
    pub fn request(&self, to: &str, payload: impl Into<Bytes>) -> Response {
        let payload: Bytes = payload.into();
        Response::new(self.begin(|node| node.request(self.channel, to, payload)))
    }

    /// Sends one datagram to the member named `to`. It may be lost.
    ///
    /// # Errors
    ///
    /// [`Error::TooLarge`] over [`BroadcastQueue::max_message_len`], [`Error::UnknownMember`],
    /// [`Error::NotSwimlist`] or [`Error::QueueFull`].
    pub fn send(&self, to: &str, message: impl Into<Bytes>) -> Result<(), Error> {
        self.node()?.send(self.channel, to, &message.into())
    }

    /// Like [`send`](Self::send), to an address at which there need not be a known member.
    ///
    /// # Errors
    ///
    /// [`Error::TooLarge`], [`Error::NotAllowed`] or [`Error::QueueFull`].
    pub fn send_to(&self, addr: SocketAddr, message: impl Into<Bytes>) -> Result<(), Error> {
        self.node()?.send_to(self.channel, addr, &message.into())
    }

    /// Queues a message to be sent over a stream of its own, and returns at once.
    ///
    /// The node sends it as soon as the receiver's delegate has room for it, and before this node
    /// [leaves](crate::Memberlist::leave) or [shuts down](crate::Memberlist::shutdown). If it cannot,
    /// it calls [`Delegate::on_undelivered`](crate::Delegate::on_undelivered). A message arrives
    /// whole and at most once, but not always in order. To await the outcome instead, use
    /// [`send_with_receipt`](Self::send_with_receipt).
    ///
    /// # Errors
    ///
    /// As for [`send`](Self::send), with [`MAX_STREAM_PAYLOAD`](crate::MAX_STREAM_PAYLOAD) as the
    /// limit. The queue is full while 4,096 messages wait for that member.
    pub fn send_reliable(&self, to: &str, message: impl Into<Bytes>) -> Result<(), Error> {
        self.node()?.send_reliable(self.channel, to, &message.into())
    }

    /// Like [`Memberlist::send_reliable`](crate::Memberlist::send_reliable), to the member's
    /// delegate on this channel: the future gives the receipt, or the error in place of
    /// [`on_undelivered`](crate::Delegate::on_undelivered).
    ///
    /// The message is on its way from this call on. Dropping the future does not call it back, and
    /// nobody then hears of a failure.
    ///
    /// # Errors
    ///
    /// As for that method, or [`Error::NotSwimlist`] on a named channel.
    pub fn send_with_receipt<M: Into<Bytes>>(
        &self,
        to: &str,
        message: M,
    ) -> impl Future<Output = Result<(), Error>> + Send + Sync + use<M> {
        let message: Bytes = message.into();
        self.begin(|node| node.send_with_receipt(self.channel, to, message))
    }

    /// Like [`Memberlist::broadcast`](crate::Memberlist::broadcast), for the delegates on this
    /// channel.
    ///
    /// # Errors
    ///
    /// As for that method.
    pub fn broadcast(&self, message: impl Into<Bytes>) -> Result<(), Error> {
        self.node()?.broadcast(self.channel, &message.into())
    }

    /// Like [`broadcast`](Self::broadcast), but waits while the queue is full. If the future is
    /// dropped before it is done, nothing was sent.
    ///
    /// # Errors
    ///
    /// As for that method, except [`Error::QueueFull`].
    pub async fn broadcast_when_ready(&self, message: impl Into<Bytes>) -> Result<(), Error> {
        let (message, mut room): (Bytes, _) = (message.into(), self.node()?.room_signal());
        // A loop of these would otherwise keep the node's own tasks from running.
        tokio::task::coop::consume_budget().await;
        loop {
            match self.broadcast(message.clone()) {
                Err(Error::QueueFull { .. }) => {}
                result => return result,
            }
            room.changed().await.map_err(|_| Error::Stopped)?;
        }
    }

    /// Whether every swimlist member gets this channel's [broadcasts](Self::broadcast). A member that
    /// has [extension version](Member::extension_version) 1 gets only the shared channel's, so while this is false,
    /// reach it through the [`broadcast_queue`](Self::broadcast_queue).
    pub fn broadcast_reaches_all(&self) -> bool {
        self.node().is_ok_and(|node| node.broadcast_reaches_all(self.channel))
    }

    /// The lowest [extension version](Member::extension_version) among the swimlist members, counting
    /// this node. It tells a delegate when an upgrade is through. `None` if this node has stopped, or has
    /// [`wire_extensions`](crate::Config::wire_extensions) off.
    pub fn oldest_extension_version(&self) -> Option<u8> {
        self.node().ok()?.oldest_extension_version()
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

    /// Has this node hold a failed member as having left, so that it stops dialling it. Unlike
    /// [`forget`](crate::Memberlist::forget), it tells no other node and keeps the seeds.
    ///
    /// # Errors
    ///
    /// [`Error::StillMember`] or [`Error::UnknownMember`].
    pub fn retire(&self, name: &str) -> Result<(), Error> {
        self.node()?.retire(name)
    }

    /// [Retires](Self::retire) a member, and no longer lists it among the [departed](Self::departed).
    ///
    /// # Errors
    ///
    /// As for `retire`.
    pub fn prune(&self, name: &str) -> Result<(), Error> {
        self.node()?.prune(name)
    }

    /// Gives way in a [conflict](crate::Event::Conflict) over this node's name. `holder` is the other
    /// node. This one is [excluded](crate::Exclusion::NameTaken) for as long as that one answers.
    pub fn yield_name(&self, holder: &Member) {
        if let Some(node) = self.running_node() {
            node.yield_name(holder);
        }
    }

    /// The node's [keyring](crate::Memberlist::keyring).
    ///
    /// # Errors
    ///
    /// [`Error::Stopped`].
    pub fn keyring(&self) -> Result<Keyring, Error> {
        self.running_node().map(|node| node.keyring()).ok_or(Error::Stopped)
    }

    pub(super) fn log(&self, counter: Counter, text: &str) {
        if let Ok(node) = self.node() {
            node.log(counter, text);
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
