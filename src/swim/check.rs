//! One-off pings outside the probe round: does this name answer at this address?
//!
//! This file runs them. What their results mean is in [`finding`](super::finding).

use std::collections::{BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use super::agenda::Agenda;
use super::claims::Source;
use super::packets::Origin;
use super::roster::Slot;
use super::send::Route;
use super::table::Audience;
use super::{Swim, Ticket};
use crate::config::Config;
use crate::member::{Member, NodeName, Record};
use crate::stats::Counter;
use crate::time::Time;
use crate::wire::SeqNo;

/// Checks that other nodes or the user may have open at once.
pub(super) const MAX_OPEN: usize = 1024;

/// Paced checks that run at once. Their acks must fit the socket's buffer.
const MAX_PACED: usize = 64;

/// Scouts stop at the first find, so few go out at once.
const MAX_SCOUTING: usize = 8;

/// Paced checks that wait for their turn.
const MAX_WAITING: usize = 16_384;

/// Why a node is pinged.
#[derive(Debug)]
pub(super) enum Purpose {
    /// A user wants the round-trip time.
    RoundTrip(Ticket),
    /// This node is leaving, and wants to know that someone heard.
    Farewell,
    /// Another node's indirect probe.
    Relay { requester: Route, seq: SeqNo, nack: bool },
    /// Another node's probe failed, and it wants our own evidence.
    Witness { requester: Route, seq: SeqNo, seen: Slot },
    /// A peer's table lists this member as failed, and we may have missed the news.
    Obituary(Slot),
    /// A peer's table lists a member that is not in ours. The table may be very old.
    Hearsay { member: Member, source: Source },
    /// A member that we know as departed is said to be alive. If it is, it refutes.
    Ghost { informant: Option<Route> },
    /// This node claims a live member's name.
    Claimant(Member),
    /// A live member whose name this other node, which answers, claims.
    Incumbent(Member),
    /// This node claims our own name.
    Rival(Member),
    /// A failed member or a seed may be back.
    Reconnect,
    /// We joined through Go nodes, and look for a swimlist node among the members.
    Scout,
}

/// Tells checks apart that would otherwise repeat each other.
type Subject = (NodeName, SocketAddr, u8);

impl Purpose {
    /// How many pings go out over how long, and after how many of them TCP is tried.
    fn plan(&self, config: &Config) -> (u32, Duration, Option<u32>) {
        let (short, long) = (config.probe_timeout, config.probe_interval);
        match self {
            Purpose::RoundTrip(_) | Purpose::Relay { .. } | Purpose::Scout => (1, short, None),
            // Enough pings that loss alone is very unlikely to hide a node behind a TCP firewall.
            Purpose::Witness { .. } | Purpose::Obituary(_) => (8, short, Some(0)),
            // What these carry does not travel over TCP.
            Purpose::Farewell | Purpose::Ghost { .. } => (4, long, None),
            Purpose::Reconnect => (2, 2 * short, Some(1)),
            Purpose::Hearsay { .. }
            | Purpose::Claimant(_)
            | Purpose::Incumbent(_)
            | Purpose::Rival(_) => (4, long, Some(1)),
        }
    }

    /// `None` for a check that starts at once. The others take turns, and are not repeated.
    fn paced_kind(&self) -> Option<u8> {
        match self {
            Purpose::RoundTrip(_) | Purpose::Farewell | Purpose::Relay { .. } => None,
            Purpose::Witness { .. } => Some(5),
            Purpose::Hearsay { .. } => Some(0),
            Purpose::Ghost { .. } => Some(1),
            Purpose::Claimant(_) | Purpose::Incumbent(_) | Purpose::Rival(_) => Some(2),
            Purpose::Reconnect => Some(3),
            Purpose::Scout => Some(4),
            Purpose::Obituary(_) => Some(6),
        }
    }

    /// Whether one stale table or one join can start thousands of these. They go after the others.
    fn comes_in_bulk(&self) -> bool {
        matches!(
            self,
            Purpose::Hearsay { .. } | Purpose::Ghost { .. } | Purpose::Obituary(_) | Purpose::Scout
        )
    }
}

#[derive(Debug)]
pub(super) struct Check {
    pub(super) target: Record,
    pub(super) purpose: Purpose,
    pub(super) started: Time,
    /// Whether the target's host refused TCP.
    pub(super) refused: bool,
    pings_sent: u32,
}

impl Check {
    fn subject(&self) -> Option<Subject> {
        Some((self.target.name().into(), self.target.addr(), self.purpose.paced_kind()?))
    }
}

#[derive(Debug, Default)]
pub(super) struct Checks {
    open: Agenda<SeqNo, Check>,
    waiting: VecDeque<Check>,
    /// Of the paced checks, open or waiting.
    subjects: BTreeSet<Subject>,
    /// Name conflicts that were reported lately.
    pub(super) conflicts: Agenda<(NodeName, SocketAddr), ()>,
}

impl Checks {
    pub(super) fn next_due(&self) -> Time {
        self.open.next_due()
    }

    fn next_to_open(&mut self) -> Option<Check> {
        let scouting = matches!(self.waiting.front()?.purpose, Purpose::Scout);
        let room = self.subjects.len() - self.waiting.len()
            < if scouting { MAX_SCOUTING } else { MAX_PACED };
        if room { self.waiting.pop_front() } else { None }
    }

    pub(super) fn is_full(&self) -> bool {
        self.open.len() >= MAX_OPEN
    }
}

impl Swim {
    pub(super) fn start_check(&mut self, target: Record, purpose: Purpose) {
        let check = Check { target, purpose, started: self.now, refused: false, pings_sent: 0 };
        let in_bulk = check.purpose.comes_in_bulk();
        let subject = check.subject();
        let has_room = match subject {
            Some(_) if in_bulk => self.checks.waiting.len() < MAX_WAITING,
            Some(_) => self.checks.waiting.len() < MAX_WAITING + MAX_OPEN,
            None => !(matches!(check.purpose, Purpose::Relay { .. }) && self.checks.is_full()),
        };
        if !has_room {
            return self
                .warn(Counter::QueueDrops, format_args!("too many pings are open; skipped one"));
        }
        let Some(subject) = subject else { return self.open_check(check) };
        if self.has_left() || !self.checks.subjects.insert(subject) {
            return;
        }
        if in_bulk {
            self.checks.waiting.push_back(check);
        } else {
            self.checks.waiting.push_front(check);
        }
        self.open_waiting_checks();
    }

    fn open_waiting_checks(&mut self) {
        while let Some(check) = self.checks.next_to_open() {
            let moot = match check.purpose {
                Purpose::Scout => self.table.len(Audience::Swimlist) > 0,
                Purpose::Hearsay { .. } | Purpose::Ghost { .. } => {
                    self.table.at(&check.target).is_some()
                }
                _ => false,
            };
            if moot { self.close_check(&check) } else { self.open_check(check) }
        }
        if self.checks.waiting.is_empty() {
            self.checks.waiting.shrink_to(MAX_PACED);
        }
    }

    fn open_check(&mut self, check: Check) {
        let mut seq = self.next_seq();
        while self.checks.open.get(&seq).is_some() || self.prober.awaits(seq) {
            seq = self.next_seq();
        }
        self.ping_again(seq, Check { started: self.now, ..check });
    }

    fn close_check(&mut self, check: &Check) {
        if let Some(subject) = check.subject() {
            self.checks.subjects.remove(&subject);
        }
    }

    fn ping_again(&mut self, seq: SeqNo, mut check: Check) {
        let (pings, span, tcp_after) = check.purpose.plan(&self.config);
        // The target may no longer be who we think, so nothing of the cluster's rides along.
        let route = self.cautious_route(&check.target);
        self.begin_ping(route, seq, check.target.name(), None);
        match check.purpose {
            Purpose::Farewell => self.push_claim(&self.local_member()),
            Purpose::Rival(_) | Purpose::Claimant(_) => {}
            _ => self.push_grievance(check.target.name()),
        }
        self.dispatch(route);
        if tcp_after == Some(check.pings_sent) {
            self.ping_over_tcp(&check.target, seq, (check.started + span) - self.now);
        }
        check.pings_sent += 1;
        self.checks.open.insert(seq, self.now + span / pings, check);
    }

    pub(super) fn poll_checks(&mut self) {
        while let Some((seq, check)) = self.checks.open.pop_due(self.now) {
            if check.pings_sent < check.purpose.plan(&self.config).0 {
                self.ping_again(seq, check);
            } else {
                self.close_check(&check);
                self.found_silent(check);
                self.open_waiting_checks();
            }
        }
    }

    pub(super) fn check_acked(&mut self, seq: SeqNo, origin: Origin) {
        if let Some(check) = self.checks.open.remove(&seq) {
            self.close_check(&check);
            self.found_alive(check, origin);
            self.open_waiting_checks();
        }
    }

    pub(super) fn check_refused(&mut self, seq: SeqNo) {
        if let Some(check) = self.checks.open.get_mut(&seq) {
            check.refused = true;
        }
    }
}
