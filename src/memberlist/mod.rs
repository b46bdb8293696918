//! The handle to a running node.

mod builder;
mod events;

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

pub use builder::Builder;
pub use events::Events;

use crate::config::Config;
use crate::delegate::{BroadcastQueue, Channel, Context, NodeHandle, Response};
use crate::diagnosis::Diagnosis;
use crate::error::Error;
use crate::exclusion::Exclusion;
use crate::keyring::Keyring;
use crate::member::{Departure, Member};
use crate::net::Driver;
use crate::node::{Node, Subscription};
use crate::seed::Seed;
use crate::stats::Stats;
use crate::swim::{Farewell, Outcome, Swim};
use crate::view::{View, ViewConfig};

/// A running member of a cluster.
///
/// Clones are cheap and share one node. Dropping the last one stops the node's tasks and frees its
/// port at once, as a crash would. To lose nothing, call [`leave`](Self::leave) and then
/// [`shutdown`](Self::shutdown). Every method may be called from any thread and from any [`Delegate`](crate::Delegate) callback.
///
/// ```
/// use swimlist::{Config, Memberlist};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), swimlist::Error> {
/// let config = Config::lan().bind(([127, 0, 0, 1], 0));
/// let a = Memberlist::builder(config.clone().name("a")).start().await?;
/// let b = Memberlist::builder(config.name("b")).start().await?;
///
/// b.join([a.local_member().addr()]).await?;
/// assert_eq!(b.members().len(), 2);
/// b.leave().await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Memberlist(Arc<StopOnDrop>);

struct StopOnDrop(Arc<Driver>);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.kill();
    }
}

impl Memberlist {
    /// Begins to set up a node.
    pub fn builder(config: Config) -> Builder {
        Builder::new(config)
    }

    fn driver(&self) -> &Arc<Driver> {
        &self.0.0
    }

    fn node(&self) -> &Arc<Node> {
        &self.driver().node
    }

    /// Joins a cluster through any of `seeds`, and returns the address of the first that answered.
    ///
    /// A seed is `IP`, `IP:PORT`, `[IPV6]:PORT`, `HOST`, `HOST:PORT` or, with the `srv` feature,
    /// `srv+NAME`. Without a port it has this node's own, or 7946 if that was picked by the system.
    /// All are tried at once, and every address of a host name counts. After a success they are
    /// kept, as by [`add_seeds`](Self::add_seeds). Dropping the future cancels the join.
    ///
    /// # Errors
    ///
    /// [`Error::Join`], with the likely cause for each seed; [`Error::InvalidSeed`];
    /// [`Error::Left`].
    pub async fn join(
        &self,
        seeds: impl IntoIterator<Item = impl ToString>,
    ) -> Result<SocketAddr, Error> {
        let seeds = self.driver().take_seeds(seeds)?;
        self.driver().call(|swim| swim.join(seeds)).await.map(Outcome::joined)
    }

    /// Keeps trying `seeds` in the background, like [`Config::seeds`]: until the node is in, and
    /// again whenever one of them turns out to be outside the cluster.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidSeed`]; [`Error::QueueFull`] past 1,024 seeds; [`Error::Left`].
    pub fn add_seeds(&self, seeds: impl IntoIterator<Item = impl ToString>) -> Result<(), Error> {
        let seeds = self.driver().take_seeds(seeds)?;
        self.node().call(|swim| swim.add_seeds(seeds, Duration::ZERO))
    }

    /// Stops trying `seeds`, however they were given. No member is lost by it.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidSeed`], and then nothing has changed; [`Error::Stopped`].
    pub fn remove_seeds(
        &self,
        seeds: impl IntoIterator<Item = impl ToString>,
    ) -> Result<(), Error> {
        let seeds = Seed::parse_all(seeds, self.node().config.default_port())?;
        self.node().call(|swim| {
            swim.remove_seeds(&seeds);
            Ok(())
        })
    }

    /// Leaves the cluster for good, and says how that went.
    ///
    /// First the delegates [hand over](crate::Delegate::hand_over) and the queued messages go out,
    /// for up to [`Config::drain_timeout`]. Then the node says goodbye, which takes one or two round
    /// trips, or one probe interval if nobody answers. It goes on answering pings until
    /// it is shut down or dropped, but only the delegate that was added last still takes reliable
    /// messages. Dropping the future does not stop the leave.
    ///
    /// # Errors
    ///
    /// [`Error::Stopped`].
    pub async fn leave(&self) -> Result<Farewell, Error> {
        self.driver().leave().await.map(Outcome::farewell)
    }

    /// Stops the node for every clone, and returns once its port is free. Unless it has
    /// [left](Self::leave), the cluster will report it as failed.
    ///
    /// For up to [`Config::drain_timeout`], it first lets the delegates hand over if they have not,
    /// sends what is queued, and lets the calls that wait for a delegate finish. If that time runs
    /// out, they get a quarter of a second more to hear of the undelivered messages. No callback
    /// starts after it returns. The one exception is a delegate that calls this from an `on_*` method: it
    /// still gets the reliable messages and the `on_undelivered` calls that were waiting behind that
    /// one. Dropping the future stops the node at once.
    pub async fn shutdown(&self) {
        self.driver().shutdown().await;
    }

    /// What [`leave`](Self::leave) and [`shutdown`](Self::shutdown) could not finish, in words. It
    /// is empty if they lost nothing. Each item has also been logged as a warning.
    pub fn unfinished_work(&self) -> Vec<String> {
        self.node().read(Swim::unfinished_work)
    }

    /// The live members, sorted by name: suspects too, and this node unless it has left.
    pub fn members(&self) -> Vec<Member> {
        self.node().sorted_members()
    }

    /// The live member with this name.
    pub fn member(&self, name: &str) -> Option<Member> {
        self.node().member(name)
    }

    /// Waits until `condition` holds for the [members](Self::members), and returns them as they
    /// then were. It is checked at once, and after each change.
    ///
    /// ```no_run
    /// # async fn example(list: swimlist::Memberlist) -> Result<(), swimlist::Error> {
    /// let is_db = |member: &&swimlist::Member| member.tag("role") == Some("db");
    /// list.wait_for(|members| members.iter().filter(is_db).count() >= 3).await?;
    /// # Ok(())
    /// # }
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::Stopped`].
    pub async fn wait_for(
        &self,
        condition: impl FnMut(&[Member]) -> bool,
    ) -> Result<Vec<Member>, Error> {
        self.context(Channel::SHARED).wait_for(condition).await
    }

    /// The member that owns `key`, among the live members that pass `filter`.
    ///
    /// Nodes that know the same members get the same answer, in every release. When a member comes
    /// or goes, only the keys that it gains or had change their owner. A suspect keeps its keys. Each
    /// call walks all members, so for frequent lookups use a [`View`].
    pub fn owner(
        &self,
        key: impl AsRef<[u8]>,
        filter: impl FnMut(&Member) -> bool,
    ) -> Option<Member> {
        self.context(Channel::SHARED).owner(key, filter)
    }

    /// Up to `count` members for `key`: its [owner](Self::owner), and then its replicas, in the
    /// order in which they would take it over.
    pub fn owners(
        &self,
        key: impl AsRef<[u8]>,
        count: usize,
        filter: impl FnMut(&Member) -> bool,
    ) -> Vec<Member> {
        self.context(Channel::SHARED).owners(key, count, filter)
    }

    /// The members that have failed or left within [`Config::forget_after`], sorted by name.
    pub fn departed(&self) -> Vec<Departure> {
        self.node().sorted_departures()
    }

    /// Retires members that have failed or left, so that no swimlist node dials them again. They
    /// count as having left, and a seed that is just such a member's address is dropped,
    /// unless a live member now has it. A forgotten node can still join again by itself.
    ///
    /// # Errors
    ///
    /// [`Error::StillMember`] or [`Error::UnknownMember`], and then nothing has changed;
    /// [`Error::NotForgotten`] with the members that could not be told; [`Error::Left`].
    pub async fn forget(
        &self,
        names: impl IntoIterator<Item = impl ToString>,
    ) -> Result<(), Error> {
        let names: Vec<String> = names.into_iter().map(|name| name.to_string()).collect();
        self.driver().call(|swim| swim.forget(&names)).await.map(drop)
    }

    /// Why this node is kept out of its cluster, or `None` if it knows of no such reason.
    pub fn exclusion(&self) -> Option<Exclusion> {
        self.node().read(Swim::exclusion)
    }

    /// Tries the paths to the seeds and to a sample of the members, and names the likely cause of
    /// any fault. It changes nothing. It takes a few round trips if all is well, and otherwise up
    /// to about three times [`Config::tcp_timeout`].
    ///
    /// # Errors
    ///
    /// [`Error::QueueFull`] while four other calls run; [`Error::Left`].
    pub async fn diagnose(&self) -> Result<Diagnosis, Error> {
        self.driver().call(Swim::diagnose).await.map(Outcome::diagnosis)
    }

    /// This node, with the address that it now advertises.
    pub fn local_member(&self) -> Member {
        self.node().read(Swim::local_member)
    }

    /// A stream of events: a `Joined` for each present member, this node included, then every
    /// change.
    pub fn subscribe(&self) -> Events {
        Events::new(self.node())
    }

    /// A [`View`] of the live members that pass `filter`, which may include this node.
    ///
    /// The filter is called once for each change of a member, so it must depend on nothing else. It
    /// runs within this call for the present members and then on the node's runtime, and must not
    /// block. If it panics, that is logged and the member is left out. Suspects are in the view unless
    /// it refuses them.
    pub fn view(&self, filter: impl FnMut(&Member) -> bool + Send + 'static) -> View {
        self.view_with(ViewConfig::new(), filter)
    }

    /// Like [`view`](Self::view), for one that batches its changes or holds down members that flap.
    pub fn view_with(
        &self,
        config: ViewConfig,
        filter: impl FnMut(&Member) -> bool + Send + 'static,
    ) -> View {
        View::start(
            &self.driver().runtime,
            Subscription::with_corrections(self.node()),
            &config,
            filter,
        )
    }

    /// Changes this node's metadata and tells the cluster.
    ///
    /// # Errors
    ///
    /// [`Error::TooLarge`] over [`MAX_META_LEN`](crate::MAX_META_LEN); [`Error::Left`].
    pub fn set_meta(&self, meta: impl AsRef<[u8]>) -> Result<(), Error> {
        self.node().set_meta(meta.as_ref())
    }

    /// Sets one of this node's [tags](Config::tag), keeps the others, and tells the cluster.
    ///
    /// # Errors
    ///
    /// [`Error::MetaNotTags`], or as for [`set_meta`](Self::set_meta).
    pub fn set_tag(&self, key: &str, value: &str) -> Result<(), Error> {
        self.context(Channel::SHARED).set_tag(key, value)
    }

    /// Removes one of this node's tags, if it has it, and tells the cluster.
    ///
    /// # Errors
    ///
    /// As for [`set_tag`](Self::set_tag).
    pub fn remove_tag(&self, key: &str) -> Result<(), Error> {
        self.context(Channel::SHARED).remove_tag(key)
    }

    /// Replaces this node's metadata with these tags, and tells the cluster.
    ///
    /// # Errors
    ///
    /// As for [`set_meta`](Self::set_meta).
    pub fn set_tags(
        &self,
        tags: impl IntoIterator<Item = (impl Into<String>, impl Into<String>)>,
    ) -> Result<(), Error> {
        self.context(Channel::SHARED).set_tags(tags)
    }

    /// The [`Context`] of `channel`, for sending on it from outside a delegate.
    pub fn context(&self, channel: Channel) -> Context {
        self.node().context(channel)
    }

    /// Asks the member named `to`, which may be this node, and gives its delegate's answer.
    ///
    /// The request reaches [`Delegate::on_request`](crate::Delegate::on_request) on the shared
    /// channel at most once, however often it has to be sent. It and its answer each go in a datagram
    /// if they fit one, and otherwise over a stream. Requests that overlap may arrive in any order.
    ///
    /// # Errors
    ///
    /// - [`Error::Refused`] comes from the member's delegate.
    /// - After [`Error::NoAnswer`], the member may have handled it or not. That comes as soon as the
    ///   member leaves, fails or restarts, and otherwise after [`Config::request_timeout`].
    ///   [`Error::Stopped`] leaves it open too.
    /// - After any other, it has not, so another member can safely be asked: [`Error::Unreachable`],
    ///   [`Error::UnknownMember`], [`Error::NotSwimlist`], [`Error::QueueFull`], or [`Error::TooLarge`]
    ///   over [`MAX_STREAM_PAYLOAD`](crate::MAX_STREAM_PAYLOAD).
    pub fn request(&self, to: &str, payload: impl Into<Bytes>) -> Response {
        self.context(Channel::SHARED).request(to, payload)
    }

    /// Sends one datagram to the delegate of the member named `to`. It may be lost.
    ///
    /// # Errors
    ///
    /// [`Error::TooLarge`] over [`BroadcastQueue::max_message_len`]; [`Error::UnknownMember`];
    /// [`Error::QueueFull`].
    pub fn send(&self, to: &str, message: impl Into<Bytes>) -> Result<(), Error> {
        self.context(Channel::SHARED).send(to, message)
    }

    /// Sends a message over a stream to the delegate of the member named `to`.
    ///
    /// `Ok` from a swimlist node means that its delegate has the message or will get it, unless its
    /// process dies, or the delegate slows down so much that a shutdown gives up on it. While that delegate is behind, the call waits. A Go node gives no receipt, so
    /// there `Ok` means only that no error showed. Calls that overlap may arrive in any order.
    ///
    /// # Errors
    ///
    /// [`Error::TooLarge`] over [`MAX_STREAM_PAYLOAD`](crate::MAX_STREAM_PAYLOAD);
    /// [`Error::UnknownMember`]; [`Error::QueueFull`] while 4,096 messages wait for that member;
    /// [`Error::Unreachable`], whose [`Cause`](crate::Cause) says why. After a timeout or a broken
    /// connection the message may still have arrived.
    pub async fn send_reliable(&self, to: &str, message: impl Into<Bytes>) -> Result<(), Error> {
        self.context(Channel::SHARED).send_with_receipt(to, message).await
    }

    /// Hands a short message to [`Delegate::on_broadcast`](crate::Delegate::on_broadcast) on every
    /// swimlist member, this one included. Go members never get it.
    ///
    /// Each member gets it exactly once, and after this node's earlier broadcasts. That includes one
    /// that is out of touch for up to [`Config::broadcast_history`]; one that is away for longer is
    /// [told what it missed](crate::Delegate::on_missed_broadcasts). A node that joins later does
    /// not get it. While this node is still joining, the message waits a few seconds for that. A
    /// member of [extension version](Member::extension_version) 1 gets it at most once, in any order.
    ///
    /// # Errors
    ///
    /// [`Error::TooLarge`] if it does not fit a packet; [`Error::QueueFull`] while about a megabyte
    /// waits for [`Config::broadcast_rate`]; [`Error::Left`].
    pub fn broadcast(&self, message: impl Into<Bytes>) -> Result<(), Error> {
        self.node().broadcast(Channel::SHARED, &message.into())
    }

    /// Like [`broadcast`](Self::broadcast), but waits while the queue is full. If the future is
    /// dropped before it is done, nothing was sent.
    ///
    /// # Errors
    ///
    /// As for that method, except [`Error::QueueFull`].
    pub async fn broadcast_when_ready(&self, message: impl Into<Bytes>) -> Result<(), Error> {
        self.context(Channel::SHARED).broadcast_when_ready(message).await
    }

    /// The shared channel's queue of messages to gossip, which reach Go members too.
    pub fn broadcast_queue(&self) -> BroadcastQueue {
        self.context(Channel::SHARED).broadcast_queue()
    }

    /// Pings a member once, and returns the round-trip time.
    ///
    /// # Errors
    ///
    /// [`Error::UnknownMember`]; [`Error::Unreachable`] without an ack within the probe timeout.
    pub async fn ping(&self, name: &str) -> Result<Duration, Error> {
        self.driver().call(|swim| swim.ping(name)).await.map(Outcome::round_trip)
    }

    /// How much this node doubts its own health: 0 when all is well, up to one less than
    /// [`Config::awareness_max_mult`] when it is starved of CPU or loses packets.
    pub fn health_score(&self) -> usize {
        self.node().read(Swim::gauges).health_score
    }

    /// The node's keys, for rotating them or for turning encryption on.
    pub fn keyring(&self) -> Keyring {
        self.node().envelope.keyring().clone()
    }

    /// The node's counters and gauges.
    pub fn stats(&self) -> Stats {
        self.node().stats()
    }
}

impl fmt::Debug for Memberlist {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Memberlist").field("local", &self.local_member()).finish_non_exhaustive()
    }
}
