//! Why a running node is kept out of its cluster.

use std::fmt;
use std::net::SocketAddr;

/// Why a running node is kept out of its cluster, from
/// [`Memberlist::exclusion`](crate::Memberlist::exclusion). It displays as the likely cause and
/// what to do about it.
///
/// Such a node goes on checking, and comes back by itself when the cause has gone. One that is
/// unreachable or has lost its name stops announcing itself, so that it does not flap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Exclusion {
    /// It reaches other members, but none of them can reach it.
    #[non_exhaustive]
    Unreachable {
        /// The address that it advertises.
        addr: SocketAddr,
        /// Whether its own TLS certificate has a fault, which is then the likely cause.
        has_bad_certificate: bool,
    },
    /// The cluster that it joined already has a live member of its name.
    #[non_exhaustive]
    NameTaken {
        /// That member's address.
        holder: SocketAddr,
    },
    /// It lists the members, but they do not list it.
    #[non_exhaustive]
    Unlisted,
    /// It hears from no member, since they refuse its TLS certificate.
    #[non_exhaustive]
    CertificateRefused {
        /// The address of one that does.
        by: SocketAddr,
    },
}

impl fmt::Display for Exclusion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Exclusion::Unreachable { addr, has_bad_certificate } => {
                write!(f, "other members cannot reach this node at {addr}, which it advertises; ")?;
                f.write_str(match addr.ip().is_loopback() {
                    _ if *has_bad_certificate => "the likely cause is its certificate; see its log",
                    true => "that is a loopback address, so set `bind` or `advertise`",
                    false => "a firewall or NAT keeps that port closed, or `advertise` is wrong",
                })
            }
            Exclusion::NameTaken { holder } => write!(
                f,
                "this node lost its name to the member at {holder}, which had it first; \
                 rename or stop one of them"
            ),
            Exclusion::Unlisted => f.write_str(
                "the members do not list this node; a delegate of theirs refuses it, as in Nomad's \
                 and Consul's pools, their tables are full, or they have its name at another address",
            ),
            Exclusion::CertificateRefused { by } => write!(
                f,
                "this node is cut off, since members such as {by} refuse its certificate; renew \
                 it, or add its authority to their tls_ca"
            ),
        }
    }
}
