//! What state sync reports about a seed, and discovery acts on.

use std::net::SocketAddr;

use crate::delegate::Peer;
use crate::error::Cause;
use crate::swim::io::Ticket;

/// A seed's members have been merged. Its state has yet to go to the delegates, and a
/// [`SeedAnswer`] follows that.
#[derive(Debug)]
pub(crate) struct SeedMerged {
    pub(crate) join: Ticket,
    pub(crate) seed: Peer,
    /// Whether its list had members that our table did not.
    pub(crate) gained_members: bool,
    /// Whether the seed's address is in its own list, as a balancer's is not.
    pub(crate) is_direct: bool,
    /// Whether the seed and this node were in [separate](super::cluster_check::are_separate) clusters.
    pub(crate) was_separate: bool,
}

/// How the exchange with one address of a join ended.
#[derive(Debug)]
pub(crate) struct SeedAnswer {
    pub(crate) join: Ticket,
    pub(crate) addr: SocketAddr,
    pub(crate) result: Result<(), Cause>,
    /// The members that a busy seed suggested in its place.
    pub(crate) redirect: Vec<SocketAddr>,
    pub(crate) runs_swimlist: bool,
    /// Whether its list changed our table.
    pub(crate) learned: bool,
}
