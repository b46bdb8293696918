//! What the detector is asked to find out, and what it reports.

use std::time::Duration;

use crate::config::Config;
use crate::member::{NodeName, Record};
use crate::swim::io::{Contact, Route, Ticket};
use crate::swim::membership::{Evidence, TableEntry, Verification};
use crate::swim::scale;
use crate::time::Time;
use crate::wire::SeqNo;

/// Something that the detector found out, and that another component must act on.
#[derive(Debug)]
pub(crate) enum Finding {
    /// This member answered us directly.
    Heard { name: NodeName, contact: Contact },
    /// The same, for a probe whose ack came in time.
    Timed { target: Record, contact: Contact, round_trip: Duration },
    /// This member answered a helper's ping and not our short one, so an older process or a Go node
    /// may have taken its place.
    IgnoredShortPing(Record),
    /// Nothing answered our probe with this number.
    ProbeFailed { target: TableEntry, seq: SeqNo },
    /// This member is already suspected, and did not answer us either.
    SuspicionConfirmed(TableEntry),
    /// A peer lists this member as failed, and it did not answer us either.
    DeathPlausible(TableEntry),
    /// This member did not answer the roll call that `began` then, and its port refused us.
    RefusedRollCall { seen: TableEntry, began: Time },
    /// This member has not answered our probe so far, and neither has its host.
    HostSilent(TableEntry),
    /// A ping for [`PingPurpose::CrashCheck`] or [`PingPurpose::HostCheck`] has ended.
    Checked { target: Record, check: Ticket, evidence: Evidence },
    /// A ping for [`PingPurpose::Verify`] has ended.
    Verified { target: Record, verification: Verification, evidence: Evidence },
    /// A ping for [`PingPurpose::Farewell`] has ended.
    FarewellEnded { acked: bool },
    /// A ping for [`PingPurpose::Checkup`] has ended.
    PathTested { exam: Ticket, acked: bool },
    /// A ping for [`PingPurpose::Reconnect`] was answered.
    Reconnected(Record),
}

/// Why a node is pinged outside the probe round.
#[derive(Debug)]
pub(crate) enum PingPurpose {
    /// A user wants the round-trip time.
    RoundTrip(Ticket),
    /// This node is leaving, and wants to know that someone heard.
    Farewell,
    /// We are the helper in another node's indirect probe.
    Relay { requester: Route, seq: SeqNo, nack: bool },
    /// Another node's probe has failed, and it wants our own evidence.
    Witness { requester: Route, seq: SeqNo, seen: TableEntry },
    /// A peer's table lists this live member as failed.
    ReportedDead(TableEntry),
    /// Every member is pinged, from `began` on, since most of them may have died.
    RollCall { seen: TableEntry, began: Time },
    /// A link with this member closed, so look for a response from its process within `span`.
    CrashCheck { check: Ticket, span: Duration },
    /// Any response from this member's host within `span` shows that the host is up.
    HostCheck { check: Ticket, span: Duration },
    /// Whether a claim is believed depends on the answer.
    Verify(Verification),
    /// A failed member may be back.
    Reconnect,
    /// We joined through a Go node, and are looking for a swimlist node among the members.
    FindSwimlistPeer,
    /// We are unsure of this member's generation or of what it runs, which its ack will show.
    Identify,
    /// A checkup wants to know whether datagrams get through.
    Checkup { exam: Ticket, test: PathTest },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PathTest {
    Ping,
    /// A ping that is padded to `packet_size`.
    LargePing,
    /// A request that the target ping this node at its advertised address.
    ReachBack,
}

/// The retry schedule of a one-off ping.
#[derive(Clone, Copy, Debug)]
pub(super) struct Attempts {
    /// How many UDP pings are sent, evenly spaced.
    pub(super) count: u32,
    /// The time for all of them.
    pub(super) span: Duration,
    /// Which of them, counting from 0, are accompanied by a TCP ping.
    pub(super) tcp_with: &'static [u32],
}

/// The kinds of ping that are queued to limit how many are open. At most one of each kind is open
/// or queued for one name and address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum PacedKind {
    Witness,
    Unknown,
    ReportedDead,
    RollCall,
    ReportedAlive,
    Returned,
    NameConflict,
    Reconnect,
    FindSwimlistPeer,
    Identify,
}

impl PacedKind {
    /// Whether one stale table or one join can start thousands of these. They go after the others.
    pub(super) fn comes_in_bulk(self) -> bool {
        !matches!(self, PacedKind::Witness | PacedKind::NameConflict | PacedKind::Reconnect)
    }
}

impl PingPurpose {
    pub(super) fn attempts(&self, config: &Config) -> Attempts {
        use PingPurpose::*;

        let (timeout, interval) = (config.probe_timeout, config.probe_interval);
        let (count, span, tcp_with): (u32, Duration, &[u32]) = match self {
            RoundTrip(_) | Relay { .. } | FindSwimlistPeer => (1, timeout, &[]),
            // With this many pings, packet loss is very unlikely to make a live node look silent.
            Witness { .. } | ReportedDead(_) | RollCall { .. } => (8, timeout, &[0]),
            CrashCheck { span, .. } => (8, *span, &[0]),
            // A kernel waits a second or more before it repeats a lost SYN, so we redial instead.
            HostCheck { span, .. } => (8, *span, &[0, 2, 4, 6]),
            // These carry a claim or prepare for one, and a TCP ping cannot carry a claim.
            Farewell => (4, scale::goodbye_spans(config).1, &[]),
            Verify(Verification::ReportedAlive { .. } | Verification::Returned) => {
                (4, interval, &[])
            }
            Checkup { .. } => (8, interval, &[]),
            Reconnect => (2, 2 * timeout, &[1]),
            Verify(_) | Identify => (4, interval, &[1]),
        };
        Attempts { count, span, tcp_with }
    }

    /// `None` for a ping that is never queued.
    pub(super) fn paced_kind(&self) -> Option<PacedKind> {
        use PingPurpose::*;

        Some(match self {
            RoundTrip(_) | Farewell | Relay { .. } | Checkup { .. } => return None,
            CrashCheck { .. } | HostCheck { .. } => return None,
            Witness { .. } => PacedKind::Witness,
            Verify(Verification::Unknown { .. }) => PacedKind::Unknown,
            ReportedDead(_) => PacedKind::ReportedDead,
            RollCall { .. } => PacedKind::RollCall,
            Verify(Verification::ReportedAlive { .. }) => PacedKind::ReportedAlive,
            Verify(Verification::Returned) => PacedKind::Returned,
            Verify(
                Verification::NameClaimant(_)
                | Verification::NameHolder(_)
                | Verification::OwnNameClaimant(_),
            ) => PacedKind::NameConflict,
            Reconnect => PacedKind::Reconnect,
            FindSwimlistPeer => PacedKind::FindSwimlistPeer,
            Identify => PacedKind::Identify,
        })
    }
}
