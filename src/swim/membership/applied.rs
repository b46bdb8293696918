//! The inputs and results of applying a claim to the [`Membership`](super::Membership).

use std::net::SocketAddr;

use super::entry::TableEntry;
use crate::member::{Member, Record};
use crate::swim::io::Route;

/// How far to trust a claim, and whether to pass it on.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ClaimPolicy {
    /// Whether to gossip the claim if it changes our table.
    pub(crate) gossip: bool,
    pub(crate) freshness: Freshness,
    /// The peer that listed it, to be told if the member turns out to be gone.
    pub(crate) informant: Option<Route>,
    /// Whether this node is new to that peer's cluster, and so must yield if its name is taken.
    pub(crate) is_newcomer: bool,
}

impl ClaimPolicy {
    /// For gossip and for this node's own findings, both of which are recent by nature.
    pub(crate) const FRESH: ClaimPolicy = ClaimPolicy {
        gossip: true,
        freshness: Freshness::Recent,
        informant: None,
        is_newcomer: false,
    };
}

/// Whether a process that is not in our table must answer a ping before it is believed to be alive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Freshness {
    /// Ping it first, since the claim may be very old.
    MaybeStale,
    /// Ping it only if it would replace a live run, or seems older than a departed one.
    Recent,
    /// It has just answered a ping.
    Verified,
}

/// The result of applying a claim, which tells the router what to do next.
#[derive(Debug)]
#[must_use]
pub(crate) enum Applied {
    /// No other component needs to act. The claim may have been ignored, put off or only noted.
    Nothing,
    /// The member has changed to this state, so older claims about it must stop being gossiped. If
    /// `gossip` is set, the new claim is gossiped instead.
    Changed { member: Member, gossip: bool },
    /// What to believe depends on whether `target` answers a ping. The result goes to
    /// [`Membership::on_verified`](super::Membership::on_verified).
    NeedsPing { target: Record, verification: Verification },
    /// A peer's table lists this live member as failed. We may have missed the news, so it needs a
    /// ping of our own.
    ReportedDead(TableEntry),
    /// It is an untrue claim about this node, so a
    /// [refutation](super::Membership::poll_refutation) may be due. `newly_accused` says that it is
    /// a suspicion or a death, and that no refutation was pending yet.
    Disputed { newly_accused: bool },
    /// This node is [excluded](super::local), so its own alive claim must stop being gossiped.
    Withdrawn,
    /// Two results, to be acted on in order.
    Both(Box<[Applied; 2]>),
}

impl Applied {
    pub(super) fn then(self, next: Applied) -> Applied {
        Applied::Both(Box::new([self, next]))
    }
}

/// Why a claim needs a ping.
#[derive(Debug)]
pub(crate) enum Verification {
    /// The claim is about a process that is not in our table, and has too little [`Freshness`].
    Unknown { member: Member, policy: ClaimPolicy },
    /// A member that we know as departed is said to be alive.
    ReportedAlive { informant: Option<Route> },
    /// A departed member has answered. This ping carries its departure, so that it refutes.
    Returned,
    /// The target claims the name of a live member at another address.
    NameClaimant(Member),
    /// The target holds a name that the given member, which has answered a ping, also claims.
    NameHolder(Member),
    /// The target claims this node's own name.
    OwnNameClaimant(Member),
}

impl Verification {
    /// Whether an ack puts the target in the table, so that one from another run must not count.
    pub(crate) fn vouches_for_run(&self) -> bool {
        matches!(self, Verification::Unknown { .. } | Verification::NameClaimant(_))
    }
}

/// The outcome of a ping.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Evidence {
    /// It answered, and said that it has moved away from these addresses.
    Acked(Vec<SocketAddr>),
    /// There was no ack, but its host accepted a connection and kept it open. That is what a
    /// kernel does for a process that is not running.
    Paused,
    /// There was no ack, and a connection was refused or closed. Any box on the path can do that.
    Rejected,
    /// Nothing came back at all.
    Silent,
}

/// Whether a node that contacted us directly is in our table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum SenderStatus {
    Member,
    /// Our table has this earlier run at its address, which it must be shown in order to refute it.
    Restarted(Record),
    /// We have never heard of it, so our table has a gap.
    Unknown,
}
