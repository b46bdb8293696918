//! What state sync reports about a seed, and discovery acts on.

use std::net::SocketAddr;

use super::output::Ticket;
use crate::error::Cause;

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
