//! Why a running node is kept out of its cluster.

use std::fmt;
use std::net::SocketAddr;

/// Why a running node is kept out of its cluster, from
/// [`Memberlist::exclusion`](crate::Memberlist::exclusion). It displays as the likely cause and
/// what to do about it.
///
/// Such a node stops announcing itself, so that it does not flap in the others' view. It goes on
/// checking, and comes back by itself when the cause has gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Exclusion {
    /// It reaches other members, but none of them can reach it.
    #[non_exhaustive]
    Unreachable {
        /// The address that it advertises.
        addr: SocketAddr,
    },
    /// The cluster that it joined already has a live member of its name.
    #[non_exhaustive]
    NameTaken {
        /// That member's address.
        holder: SocketAddr,
    },
}

impl fmt::Display for Exclusion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Exclusion::Unreachable { addr } => {
                write!(f, "other members cannot reach this node at {addr}, which it advertises; ")?;
                f.write_str(match addr.ip().is_loopback() {
                    true => "that is a loopback address, so set `bind` or `advertise`",
                    false => "a firewall or NAT keeps that port closed, or `advertise` is wrong",
                })
            }
            Exclusion::NameTaken { holder } => write!(
                f,
                "this node lost its name to the member at {holder}, which had it first; \
                 rename or stop one of them"
            ),
        }
    }
}
