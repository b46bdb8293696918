//! One simulated host, and the process that may be running on it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::time::Duration;

use super::schedule::{Action, Delivery};
use super::streams::OpenStreams;
use super::uplink::Uplink;
use crate::member::NodeName;
use crate::node::{Delegates, Node};
use crate::time::Time;

/// A machine with one address. It outlasts the processes that run on it.
pub(super) struct Host {
    pub(super) name: NodeName,
    pub(super) addr: SocketAddr,
    /// How many processes it has started. A delivery names the life that it is for, so that one
    /// meant for an earlier process does not reach the next.
    pub(super) life: u32,
    pub(super) process: Option<Process>,
    /// Whether the machine itself is gone or frozen, so that connections to it time out and are not refused.
    pub(super) vanished: bool,
    /// Whether connections to it, and connections from it, are refused.
    pub(super) rejects_tcp: bool,
    pub(super) rejects_own_tcp: bool,
    /// Milliseconds that its wall clock is ahead.
    pub(super) skew: Arc<AtomicI64>,
    pub(super) uplink: Uplink,
}

/// One life of a node. Dropping it stops the node without a goodbye, as a crash would.
pub(super) struct Process {
    pub(super) node: Arc<Node>,
    pub(super) delegates: Arc<Delegates>,
    pub(super) started: Time,
    /// When the node next wants to be polled. A scheduled alarm for any other time is out of date.
    pub(super) alarm: Time,
    /// `Some` while it is paused or stalled: what has arrived and waits to be read.
    pub(super) backlog: Option<Vec<Delivery>>,
    /// `Some` while it is stalled: what it has sent meanwhile, each with its network delay.
    pub(super) unsent: Option<Vec<(Duration, Action)>>,
    /// When it started, or its latest pause ended.
    pub(super) resumed: Time,
    pub(super) streams: OpenStreams,
}

impl Drop for Process {
    fn drop(&mut self) {
        self.node.stop();
    }
}
