//! How far a node has come in finding its cluster.

use std::net::SocketAddr;
use std::time::Duration;

use crate::exclusion::Exclusion;
use crate::member::NodeName;

/// How far a node has come in finding its cluster, from
/// [`Context::join_status`](super::Context::join_status).
///
/// A delegate that keeps shared state needs this to tell a new cluster, which has no state, from
/// one that it has not reached yet.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct JoinStatus {
    pub(crate) searching_for: Option<Duration>,
    pub(crate) refusal: Option<String>,
    pub(crate) balanced_seed: Option<SocketAddr>,
    pub(crate) awaits_listing: bool,
    pub(crate) joins: u64,
    pub(crate) last_seed: Option<NodeName>,
    pub(crate) exclusion: Option<Exclusion>,
    pub(crate) has_rival: bool,
}

impl JoinStatus {
    /// For how long the node has been trying to reach a seed, or a member in its peers file, that
    /// has never answered. `None` once each of them has answered, is a member, or is this node.
    pub fn searching_for(&self) -> Option<Duration> {
        self.searching_for
    }

    /// Why one of those seeds keeps this node out, if a node is running there. A cluster then
    /// exists, however long the search has lasted.
    pub fn refusal(&self) -> Option<&str> {
        self.refusal.as_deref()
    }

    /// One of those seeds that is not the address of the node which answered there, as with a load
    /// balancer. It is tried many times before it counts as having answered.
    pub fn balanced_seed(&self) -> Option<SocketAddr> {
        self.balanced_seed
    }

    /// Whether the node has joined, and has yet to see that the members list it. A seed sends its
    /// list before it decides whether to admit the joiner. If the members do not list it, the node
    /// is [excluded](Exclusion::Unlisted).
    pub fn awaits_listing(&self) -> bool {
        self.awaits_listing
    }

    /// Goes up with each call to [`join`](crate::Memberlist::join) that succeeds, and each time
    /// that a seed leads to new members. It does so before the seed's
    /// [state](super::Delegate::merge_remote_state) is delivered.
    pub fn joins(&self) -> u64 {
        self.joins
    }

    /// Why the node is kept out of its cluster, if it is.
    pub fn exclusion(&self) -> Option<Exclusion> {
        self.exclusion
    }

    /// Whether the cluster lists this node's name at another address, and that is not yet known to
    /// be only an earlier process. Until it is, what is stored under the name may be another node's.
    pub fn has_rival(&self) -> bool {
        self.has_rival
    }

    /// The name of the seed in the latest of those joins, if it runs swimlist.
    pub fn last_seed(&self) -> Option<&str> {
        self.last_seed.as_deref()
    }
}
