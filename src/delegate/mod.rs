//! The application's hooks into the protocol.

mod broadcast_queue;
mod context;
mod handle;
mod handover;
mod join_status;
mod request;

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

pub use broadcast_queue::BroadcastQueue;
pub use context::Context;
pub(crate) use handle::{Later, NodeHandle};
pub use handover::Handover;
pub use join_status::JoinStatus;
pub use request::{Request, Response};

use crate::error::Error;
use crate::event::Event;
use crate::member::{Member, NodeName, Record};
use crate::stats::Counter;

/// The application's hooks into the protocol. Every method has a default.
///
/// Callbacks run outside the runtime's threads and under no lock, so they may block and may call any
/// method of the library. One that is slow, stuck or panics never delays an ack or a probe:
///
/// - The `on_*` methods and [`ack_payload`](Self::ack_payload) are called one at a time, in order.
///   A reliable message or a request that was accepted is never dropped: a delegate that falls
///   behind slows the sender down. Broadcasts wait for it, up to [`broadcast_memory`](crate::Config::broadcast_memory).
///   Up to 4,096 other calls wait their turn; further ones are dropped and counted, and
///   events are summarised as for any [subscriber](crate::Memberlist::subscribe).
/// - The other methods may run at the same time as those and as each other. The node waits half of
///   [`tcp_timeout`](crate::Config::tcp_timeout) for each. Then it goes on without the state, or
///   takes silence as a refusal.
/// - The delegates of a process share a few threads. One that blocks for over 10 ms keeps its thread
///   and another is started, so it does not hold up other delegates' calls. Only their ticks and acks
///   can be delayed, by up to a second.
///
/// A delegate that keeps a [`Memberlist`](crate::Memberlist) keeps the node running until
/// [`shutdown`](crate::Memberlist::shutdown). Keeping a [`Context`] does not.
///
/// ```
/// use swimlist::{Bytes, Context, Delegate, Peer};
///
/// struct Echo;
///
/// impl Delegate for Echo {
///     fn on_message(&self, cx: &Context, from: &Peer, message: Bytes) {
///         if let (Some(name), b"ping") = (from.name(), &message[..]) {
///             let _ = cx.send(name, "pong");
///         }
///     }
/// }
/// ```
#[allow(unused_variables)]
pub trait Delegate: Send + Sync + 'static {
    /// Which bytes are this delegate's. A node can have one delegate on each channel.
    fn channel(&self) -> Channel {
        Channel::SHARED
    }

    /// The metadata to start with, in place of [`Config::meta`](crate::Config::meta). Change it
    /// later with [`Context::set_meta`].
    fn meta(&self) -> Option<Bytes> {
        None
    }

    /// The lowest, highest and current version of this delegate's protocol. The node announces them
    /// unless [`Config::delegate_versions`](crate::Config::delegate_versions) is set.
    fn versions(&self) -> Option<(u8, u8, u8)> {
        None
    }

    /// Called once, before any other method that takes a context, by the task that starts the node.
    fn on_start(&self, cx: &Context) {}

    /// Like [`on_start`](Self::on_start), for a delegate that may be unable to start. The node calls
    /// only this method, whose default calls that one.
    ///
    /// # Errors
    ///
    /// The reason why the node must not start, which its caller gets in an [`Error::InvalidConfig`].
    fn try_start(&self, cx: &Context) -> Result<(), String> {
        self.on_start(cx);
        Ok(())
    }

    /// Called about once a second.
    fn on_tick(&self, cx: &Context) {}

    /// The members at the start, then every change.
    fn on_event(&self, cx: &Context, event: &Event) {}

    /// A message that was sent to this node, or gossiped from a peer's [`BroadcastQueue`]. Gossip
    /// may bring the same message several times.
    fn on_message(&self, cx: &Context, from: &Peer, message: Bytes) {}

    /// A member, perhaps this node, has made a [`request`](crate::Memberlist::request) on this
    /// delegate's channel. Each comes once. Reply here, or move it to a task and reply from there.
    /// While a delegate holds 2,048 without a reply, further askers wait. The default refuses.
    fn on_request(&self, cx: &Context, request: Request) {
        request.refuse("its delegate takes no requests");
    }

    /// A message that this delegate gave to [`Context::send_reliable`] could not be delivered to the
    /// member named `to`. After a timeout or a broken connection it may still have arrived. The
    /// default logs a warning.
    fn on_undelivered(&self, cx: &Context, to: &str, message: Bytes, error: &Error) {
        cx.log(
            Counter::UndeliveredMessages,
            &format!("a reliable message was not delivered: {error}"),
        );
    }

    /// A message that the member named `origin`, perhaps this node, has
    /// [broadcast](crate::Memberlist::broadcast) on this delegate's channel. Each comes once, and
    /// one origin's come in order.
    fn on_broadcast(&self, cx: &Context, origin: &str, message: Bytes) {}

    /// Like [`on_broadcast`](Self::on_broadcast), with how long ago the message was broadcast, less
    /// its time on the wire. After a partition, that can be minutes. The node calls only this
    /// method, whose default calls that one.
    fn on_broadcast_with_age(&self, cx: &Context, origin: &str, message: Bytes, age: Duration) {
        self.on_broadcast(cx, origin, message);
    }

    /// This delegate will never get `count` of the broadcasts of `origin`. Its node was out of touch
    /// for longer than they [are kept](crate::Config::broadcast_history), every node that had them
    /// has since stopped, or the delegate fell [too far behind](crate::Config::broadcast_memory). The
    /// default logs a warning.
    fn on_missed_broadcasts(&self, cx: &Context, origin: &str, count: u64) {
        cx.log(Counter::MissedBroadcasts, &format!("missed {count} broadcasts of {origin:?}"));
    }

    /// Bytes to put in this node's acks, such as network coordinates. Asked at the start and after
    /// each tick. All delegates' payloads together must fit a packet.
    fn ack_payload(&self, cx: &Context) -> Bytes {
        Bytes::new()
    }

    /// A member answered this node's probe directly, after `rtt`. The payload is from its
    /// delegate on this channel.
    fn on_ack(&self, cx: &Context, member: &Member, rtt: Duration, payload: Bytes) {}

    /// State to hand to a peer in a push/pull, at most [`MAX_STREAM_PAYLOAD`] bytes. `join` tells a
    /// join from a periodic exchange. The peer's name is unknown when it is a seed or a Go node.
    ///
    /// On a named channel only the seed's state travels during a join, since the joiner cannot yet
    /// know whether the seed runs swimlist.
    fn local_state(&self, cx: &Context, peer: &Peer, join: bool) -> Bytes {
        Bytes::new()
    }

    /// A peer's non-empty [`local_state`](Self::local_state). A join returns after this does.
    fn merge_remote_state(&self, cx: &Context, peer: &Peer, state: Bytes, join: bool) {}

    /// Whether to accept a new member, or a member's new metadata.
    ///
    /// # Errors
    ///
    /// The reason to ignore it, which is logged.
    fn admit(&self, cx: &Context, member: &Member) -> Result<(), String> {
        Ok(())
    }

    /// Whether to go on with a join, from either end, given the members that the peer lists.
    ///
    /// A joiner has sent its own state by the time it is asked, so the seed may still gossip to it.
    /// To keep members out for good, refuse them in [`admit`](Self::admit) too.
    ///
    /// # Errors
    ///
    /// The reason to refuse, which the joiner gets in its error. The list is not merged.
    fn allow_merge(&self, cx: &Context, peer: &Peer, members: &[Member]) -> Result<(), String> {
        Ok(())
    }

    /// The node is about to [leave](crate::Memberlist::leave) or
    /// [shut down](crate::Memberlist::shutdown), and is still a full member. This is the chance to
    /// give a peer whatever only this node has.
    ///
    /// It is called once the delegate has handled the reliable messages that were accepted before,
    /// and again every few milliseconds while it answers [`Handover::Pending`], for up to
    /// [`drain_timeout`](crate::Config::drain_timeout). Delegates take turns in the order in which
    /// they were added, so add one that writes to a store here before that store. If one is slow,
    /// the next starts anyway, at the latest when half of the time is gone.
    fn hand_over(&self, cx: &Context) -> Handover {
        Handover::Done
    }
}

macro_rules! delegate_through {
    ($pointer:ident) => {
        impl<D: Delegate + ?Sized> Delegate for $pointer<D> {
            fn channel(&self) -> Channel {
                (**self).channel()
            }
            fn meta(&self) -> Option<Bytes> {
                (**self).meta()
            }
            fn versions(&self) -> Option<(u8, u8, u8)> {
                (**self).versions()
            }
            fn on_request(&self, cx: &Context, request: Request) {
                (**self).on_request(cx, request);
            }
            fn on_start(&self, cx: &Context) {
                (**self).on_start(cx);
            }
            fn try_start(&self, cx: &Context) -> Result<(), String> {
                (**self).try_start(cx)
            }
            fn on_undelivered(&self, cx: &Context, to: &str, message: Bytes, error: &Error) {
                (**self).on_undelivered(cx, to, message, error);
            }
            fn hand_over(&self, cx: &Context) -> Handover {
                (**self).hand_over(cx)
            }
            fn on_tick(&self, cx: &Context) {
                (**self).on_tick(cx);
            }
            fn on_event(&self, cx: &Context, event: &Event) {
                (**self).on_event(cx, event);
            }
            fn on_message(&self, cx: &Context, from: &Peer, message: Bytes) {
                (**self).on_message(cx, from, message);
            }
            fn on_broadcast(&self, cx: &Context, origin: &str, message: Bytes) {
                (**self).on_broadcast(cx, origin, message);
            }
            fn on_broadcast_with_age(
                &self,
                cx: &Context,
                origin: &str,
                message: Bytes,
                age: Duration,
            ) {
                (**self).on_broadcast_with_age(cx, origin, message, age);
            }
            fn on_missed_broadcasts(&self, cx: &Context, origin: &str, count: u64) {
                (**self).on_missed_broadcasts(cx, origin, count);
            }
            fn ack_payload(&self, cx: &Context) -> Bytes {
                (**self).ack_payload(cx)
            }
            fn on_ack(&self, cx: &Context, member: &Member, rtt: Duration, payload: Bytes) {
                (**self).on_ack(cx, member, rtt, payload);
            }
            fn local_state(&self, cx: &Context, peer: &Peer, join: bool) -> Bytes {
                (**self).local_state(cx, peer, join)
            }
            fn merge_remote_state(&self, cx: &Context, peer: &Peer, state: Bytes, join: bool) {
                (**self).merge_remote_state(cx, peer, state, join);
            }
            fn admit(&self, cx: &Context, member: &Member) -> Result<(), String> {
                (**self).admit(cx, member)
            }
            fn allow_merge(
                &self,
                cx: &Context,
                peer: &Peer,
                members: &[Member],
            ) -> Result<(), String> {
                (**self).allow_merge(cx, peer, members)
            }
        }
    };
}

delegate_through!(Arc);
delegate_through!(Box);

/// The most bytes in one reliable message, or in all delegates' states together: Go's limit.
pub const MAX_STREAM_PAYLOAD: usize = 20 << 20;

/// Keeps the messages, broadcasts and state of several delegates on one node apart.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Channel(pub(crate) u32);

impl Channel {
    /// The protocol's own user channel. Its bytes reach Go nodes' delegates unchanged.
    pub const SHARED: Channel = Channel(0);

    /// A channel whose bytes go only to swimlist nodes, and there to the delegate with the same
    /// channel name.
    pub const fn named(name: &str) -> Channel {
        // 32-bit FNV-1a, written out because it has to be `const`.
        let mut hash: u32 = 0x811c_9dc5;
        let mut index = 0;
        while index < name.len() {
            hash = (hash ^ name.as_bytes()[index] as u32).wrapping_mul(0x0100_0193);
            index += 1;
        }
        Channel(if hash == 0 { 1 } else { hash })
    }
}

impl fmt::Debug for Channel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Channel::SHARED => f.write_str("Channel::SHARED"),
            Channel(id) => write!(f, "Channel({id:#010x})"),
        }
    }
}

/// The other end of a message or an exchange.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Peer {
    pub(crate) addr: SocketAddr,
    pub(crate) name: Option<NodeName>,
}

impl Peer {
    pub(crate) fn of(member: &Record) -> Peer {
        Peer { addr: member.addr(), name: Some(member.name().into()) }
    }

    /// Where the bytes came from or go to. For a stream that the peer dialled, the port is not the
    /// one it listens on.
    pub fn addr(&self) -> SocketAddr {
        self.addr
    }

    /// The peer's name. Swimlist nodes always give it; Go nodes seldom do.
    pub fn name(&self) -> Option<&str> {
        self.name.as_deref()
    }
}
