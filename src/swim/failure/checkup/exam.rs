//! An *exam* tests the path to one peer, step by step, with messages that Go nodes answer too.

use std::net::SocketAddr;

use rand::RngExt;

use crate::delegate::Peer;
use crate::diagnosis::{Check, PeerReport};
use crate::error::Cause;
use crate::exclusion::Exclusion;
use crate::member::{Member, Record};
use crate::swim::failure::detector::PathTest;
use crate::swim::io::Env;
use crate::swim::join::cluster_check;
use crate::swim::membership::Membership;
use crate::wire::{Digest, Frame, StreamMessage};

/// How many digests make a request of several TCP segments.
const LARGE_REQUEST: usize = 1024;

const MTU: &str = "small packets arrive and large ones do not, so the path's MTU is the likely \
                   cause; lower the interface's MTU to the path's, and `packet_size` to 48 bytes below it";

/// How much an exam finds out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ExamScope {
    Whole,
    /// It ends as soon as a problem with the MTU is ruled out.
    Mtu,
    /// It ends after one small exchange over TCP.
    FirstStream,
}

/// The steps of an exam, in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Step {
    TcpPing,
    /// Tells a node that closes our streams from a balancer that has no node behind it.
    PatientPing,
    ClusterCheck,
    LargeRequest,
    Datagrams(PathTest),
}

impl Step {
    const ALL: [Step; 7] = [
        Step::TcpPing,
        Step::PatientPing,
        Step::ClusterCheck,
        Step::LargeRequest,
        Step::Datagrams(PathTest::Ping),
        Step::Datagrams(PathTest::LargePing),
        Step::Datagrams(PathTest::ReachBack),
    ];
}

#[derive(Debug)]
pub(super) struct Exam {
    pub(super) report: PeerReport,
    /// The name is empty for a seed, where anyone may answer.
    pub(super) target: Record,
    scope: ExamScope,
    /// Whether to test datagrams. Any node answers a nameless ping with its gossip, so none may go
    /// to another cluster. A load balancer need not pass UDP at all.
    pub(super) tests_udp: bool,
    pub(super) step: Step,
}

impl Exam {
    pub(super) fn new(
        members: &Membership,
        report: PeerReport,
        peer: &Peer,
        scope: ExamScope,
    ) -> Exam {
        Exam {
            report,
            target: Record::bare(peer.name().unwrap_or_default(), peer.addr),
            scope,
            tests_udp: peer.name.is_some() || members.table().is_empty(),
            step: if scope == ExamScope::FirstStream { Step::PatientPing } else { Step::TcpPing },
        }
    }

    pub(super) fn addr(&self) -> SocketAddr {
        self.target.addr()
    }

    /// Moves on to the next step that can tell us something, if there is one.
    pub(super) fn next_step(&mut self, env: &Env) -> Option<Step> {
        let passed = |check: Check| self.report.passed(check) == Some(true);
        let failed = |check: Check| self.report.passed(check) == Some(false);
        let understood = passed(Check::Key);
        let is_useful = |step: &Step| match step {
            Step::TcpPing => false,
            Step::PatientPing => self.report.passed(Check::Tcp).is_none(),
            _ if self.scope == ExamScope::FirstStream => false,
            Step::ClusterCheck => understood,
            Step::LargeRequest => {
                understood && !failed(Check::LargeTcp) && env.config.wire_extensions
            }
            Step::Datagrams(PathTest::Ping) if env.config.datagrams_use_streams => {
                self.tests_udp && understood
            }
            Step::Datagrams(PathTest::Ping) => {
                self.tests_udp
                    && (understood || (failed(Check::Tcp) && self.scope == ExamScope::Whole))
            }
            Step::Datagrams(PathTest::LargePing) => passed(Check::Udp),
            Step::Datagrams(PathTest::ReachBack) => {
                passed(Check::Udp) && self.scope == ExamScope::Whole
            }
        };
        let mut later = Step::ALL.into_iter().skip_while(|step| *step != self.step).skip(1);
        self.step = later.find(is_useful)?;
        Some(self.step)
    }

    /// The request of the present step, which must be one that uses a stream.
    pub(super) fn request(&self, env: &mut Env, members: &Membership) -> Frame {
        let message = match self.step {
            // Without a name, so that it does not count as proof that the peer is reachable.
            Step::TcpPing | Step::PatientPing => {
                StreamMessage::Ping { seq: env.next_seq(), node: "".into() }
            }
            Step::ClusterCheck => cluster_check::request(),
            Step::LargeRequest => {
                let buckets = (0..LARGE_REQUEST).map(|_| Digest(env.rng.random())).collect();
                StreamMessage::Pull { buckets, delegates: Vec::new() }
            }
            Step::Datagrams(_) => unreachable!("the detector sends these"),
        };
        members.frame(env, "", message)
    }

    pub(super) fn on_reply(&mut self, members: &Membership, answer: Result<StreamMessage, Cause>) {
        match (self.step, answer) {
            (Step::TcpPing, Err(Cause::Closed)) => {}
            (Step::TcpPing | Step::PatientPing, answer) => {
                self.report.note_first_stream(answer.map(drop))
            }
            // A timeout at the peer's end looks like a closed stream here.
            (_, Err(Cause::TimedOut(_) | Cause::Closed)) => self.report.fail(Check::LargeTcp, MTU),
            (_, Err(cause)) => self.report.fail(Check::Cluster, cause),
            (
                Step::ClusterCheck,
                Ok(StreamMessage::PushPull { state, .. } | StreamMessage::Delta(state)),
            ) => {
                let local: &Member = members.local();
                let is_local = |it: &Member| (it.name(), it.addr()) == (local.name(), local.addr());
                self.report.lists_us = Some(state.members.iter().any(is_local));
                self.report.is_itself = matches!(&state.members[..], [only] if is_local(only));
                // A node that is alone would join any cluster that its seeds lead to.
                let is_alone = members.table().is_empty() && members.departed().len() == 0;
                match cluster_check::verify(members, &state.members, None) {
                    Err(cause) if !is_alone => {
                        self.report.fail(Check::Cluster, cause);
                        self.tests_udp = false;
                    }
                    _ => {
                        self.report.pass(Check::Cluster);
                        self.tests_udp = state.members.iter().any(|it| it.addr() == self.addr());
                    }
                }
            }
            (_, Ok(_)) => self.report.pass(Check::LargeTcp),
        }
    }

    /// Passes the current step, because one of its datagrams was acked.
    pub(super) fn on_acked(&mut self) {
        self.report.pass(self.datagram_check());
    }

    /// Fails the current step, as no ack came. `failure` describes any recent failed handshake.
    pub(super) fn on_unanswered(&mut self, env: &Env, members: &Membership, failure: Option<&str>) {
        let own = members.local().addr();
        let cause = match (self.step, failure) {
            (Step::Datagrams(PathTest::LargePing), _) => MTU.to_owned(),
            (_, Some(failure)) => {
                format!("its answers do not arrive, and a handshake failed: {failure}")
            }
            (Step::Datagrams(PathTest::ReachBack), _) => {
                Exclusion::Unreachable { addr: own, has_bad_certificate: false }.to_string()
            }
            _ if env.config.datagrams_use_streams => format!(
                "it answers streams but not packets, so it cannot connect to this node at {own}; \
                 a firewall keeps that port closed, or `advertise` is wrong"
            ),
            _ if own.is_ipv4() != self.addr().is_ipv4() => {
                "one node has IPv4 and the other IPv6, so both must be bound to a wildcard"
                    .to_owned()
            }
            _ => "it answers TCP but not UDP, so a firewall drops UDP in one direction".to_owned(),
        };
        self.report.fail(self.datagram_check(), cause);
    }

    fn datagram_check(&self) -> Check {
        match self.step {
            Step::Datagrams(PathTest::LargePing) => Check::LargeUdp,
            Step::Datagrams(PathTest::ReachBack) => Check::ReachBack,
            _ => Check::Udp,
        }
    }
}
