//! A *checkup* tests the network paths to seeds and members, to diagnose why one does not work.
//!
//! An [`exam`] is the series of tests of one peer. A user's checkup examines each seed and some
//! members. A stream that times out starts an exam too, since a path that loses only large packets
//! otherwise looks like a host that is down. So does a seed that may be down or may be refusing us.
//! A checkup changes nothing, here or at the peer.

mod exam;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Duration;

pub(crate) use exam::ExamScope;

use self::exam::{Exam, Step};
use super::detector::PathTest;
use crate::delegate::{JoinStatus, Peer};
use crate::diagnosis::{Check, Diagnosis, PeerReport};
use crate::error::{Cause, Error};
use crate::exclusion::Exclusion;
use crate::member::Record;
use crate::seed::Seed;
use crate::stats::Counter;
use crate::swim::Ctx;
use crate::swim::io::{Dial, DialClass, DialOwner, DialReply, Env, Outbox, Outcome, Ticket};
use crate::swim::membership::{Audience, Membership};
use crate::time::Time;
use crate::wire::Frame;

/// How many seeds, addresses of one seed, and members a checkup tries.
const MAX_SEEDS: usize = 16;
const MAX_ADDRESSES: usize = 4;
const MAX_MEMBERS: usize = 5;

/// How many users' checkups may run at once.
const MAX_CALLS: usize = 4;

/// How many exams may run at once before no more seeds are examined.
const MAX_EXAMS: usize = 64;

/// How many probe intervals a small exchange over TCP may take.
const TCP_PING_INTERVALS: u32 = 3;

/// The minimum number of probe intervals between two exams that are started by timeouts.
const MTU_EXAM_INTERVALS: u32 = 60;

/// What another component must do for a checkup.
#[derive(Debug)]
pub(crate) enum CheckupStep {
    /// Look this seed up, and report to [`Checkups::on_resolved`].
    LookUp { checkup: Ticket, seed: Seed },
    /// Try datagrams to this node, and report to [`Checkups::on_path_tested`].
    TestPath { exam: Ticket, target: Record, test: PathTest },
    /// The exam of a seed has ended.
    SeedExamined { addr: SocketAddr, report: PeerReport },
}

/// Who wants an exam's result.
#[derive(Clone, Copy, Debug)]
enum Client {
    /// The user's call with this ticket.
    Call(Ticket),
    Discovery,
    /// The log, if the MTU is to blame.
    Log,
}

type Running = (Client, Exam);

/// The running checkups. Each user's call has an exam or a lookup pending until it ends.
#[derive(Debug, Default)]
pub(crate) struct Checkups {
    calls: BTreeMap<Ticket, Call>,
    /// By the ticket of the dial or the path test that each waits for.
    exams: BTreeMap<Ticket, Running>,
    next_mtu_exam: Time,
    /// The transport's latest failed handshake, which may be why an answer does not come.
    handshake_failure: Option<(Time, String)>,
    /// What is wrong with this node's own credentials.
    credential_fault: Option<String>,
    /// The uptime at which they run out.
    credentials_end: Option<Duration>,
}

#[derive(Debug, Default)]
struct Call {
    /// How far the node had come in joining when the call was made.
    status: JoinStatus,
    /// How many of its exams and lookups have yet to end.
    unfinished: usize,
    examined: BTreeSet<SocketAddr>,
    reports: Vec<PeerReport>,
}

impl Checkups {
    /// Starts a user's checkup.
    pub(crate) fn start<'a>(
        &mut self,
        ctx: &mut Ctx<'_>,
        seeds: impl Iterator<Item = &'a Seed>,
        status: JoinStatus,
    ) -> Result<(Ticket, Vec<CheckupStep>), Error> {
        if self.calls.len() >= MAX_CALLS {
            return Err(Error::QueueFull { queue: "list of running checkups", limit: MAX_CALLS });
        }
        let ticket = ctx.env.next_ticket();
        // Start at 1, so that the call cannot finish before all of its parts have started.
        self.calls.insert(ticket, Call { status, unfinished: 1, ..Call::default() });
        let mut lookups: Vec<CheckupStep> = Vec::new();
        for seed in seeds.take(MAX_SEEDS) {
            match seed {
                Seed::Addr(addr) => {
                    self.examine(ctx, ticket, PeerReport::new(seed.to_string(), Some(*addr)));
                }
                Seed::Name(_) => {
                    lookups.push(CheckupStep::LookUp { checkup: ticket, seed: seed.clone() });
                    self.call(ticket).unfinished += 1;
                }
            }
        }
        let live =
            ctx.members.table().sample(&mut ctx.env.rng, Audience::Everyone, MAX_MEMBERS, |_| true);
        // With no live member left, examine failed ones, to show why they were lost.
        let lost =
            ctx.members.departed().failed().take(if live.is_empty() { MAX_MEMBERS } else { 0 });
        for record in live.iter().map(|entry| &entry.record).chain(lost.map(|gone| &gone.record)) {
            let report = PeerReport::new(record.name().to_owned(), Some(record.addr()));
            self.examine(ctx, ticket, report);
        }
        self.on_part_ended(ctx.out, ctx.members, ticket, None);
        Ok((ticket, lookups))
    }

    pub(crate) fn on_resolved(
        &mut self,
        ctx: &mut Ctx<'_>,
        ticket: Ticket,
        seed: &Seed,
        addrs: Result<Vec<SocketAddr>, Cause>,
    ) {
        let mut unresolved = None;
        match addrs {
            Ok(addrs) => {
                for addr in addrs.into_iter().take(MAX_ADDRESSES) {
                    let mut report = PeerReport::new(seed.to_string(), Some(addr));
                    report.pass(Check::Dns);
                    self.examine(ctx, ticket, report);
                }
            }
            Err(cause) => {
                unresolved.insert(PeerReport::new(seed.to_string(), None)).fail(Check::Dns, cause)
            }
        }
        self.on_part_ended(ctx.out, ctx.members, ticket, unresolved);
    }

    /// Adds an exam to a call, unless the address is our own or the call has already examined it.
    fn examine(&mut self, ctx: &mut Ctx<'_>, ticket: Ticket, mut report: PeerReport) {
        let call = self.call(ticket);
        let is_new =
            |addr: &SocketAddr| *addr != ctx.members.local().addr() && call.examined.insert(*addr);
        let Some(addr) = report.addr.filter(is_new) else { return };
        if !ctx.env.allows(addr) {
            report.fail(Check::Tcp, "it is outside allowed_networks");
            return call.reports.push(report);
        }
        call.unfinished += 1;
        let holder = ctx.members.table().iter().find(|entry| entry.record.addr() == addr);
        let peer = Peer { addr, name: holder.map(|entry| entry.record.name().into()) };
        self.dial(
            ctx,
            (Client::Call(ticket), Exam::new(ctx.members, report, &peer, ExamScope::Whole)),
        );
    }

    /// Starts an exam of a seed's address, unless too many are running.
    pub(crate) fn examine_seed(&mut self, ctx: &mut Ctx<'_>, addr: SocketAddr, scope: ExamScope) {
        // A long list of dead seeds must leave room for those that may be refusing us.
        let limit: usize = if scope == ExamScope::FirstStream { MAX_EXAMS } else { MAX_EXAMS / 2 };
        if self.exams.len() < limit {
            let (report, peer) =
                (PeerReport::new(addr.to_string(), Some(addr)), Peer { addr, name: None });
            let mut exam = Exam::new(ctx.members, report, &peer, scope);
            // Other new nodes may have joined this one, and that is no reason to skip the test.
            exam.tests_udp = true;
            self.dial(ctx, (Client::Discovery, exam));
        }
    }

    /// Starts an exam for an MTU problem if a state exchange or a message to a member timed out.
    pub(crate) fn on_any_reply(&mut self, ctx: &mut Ctx<'_>, reply: &DialReply) {
        let DialReply { owner, peer, result, .. } = reply;
        let is_member = || peer.name().is_some_and(|name| ctx.members.table().get(name).is_some());
        let may_be_mtu: bool = matches!(result, Err(Cause::TimedOut(_)))
            && (*owner == DialOwner::Sync || (*owner == DialOwner::Messenger && is_member()));
        if may_be_mtu && ctx.env.now() >= self.next_mtu_exam {
            self.next_mtu_exam = ctx.env.now() + ctx.env.config.probe_interval * MTU_EXAM_INTERVALS;
            let report = PeerReport::new(peer.addr.to_string(), Some(peer.addr));
            self.dial(ctx, (Client::Log, Exam::new(ctx.members, report, peer, ExamScope::Mtu)));
        }
    }

    /// Records that the transport's handshake with a peer failed, for the reason in `text`.
    pub(crate) fn on_failed_handshake(&mut self, ctx: &mut Ctx<'_>, text: &str) {
        ctx.out.warn(Counter::FailedHandshakes, text);
        self.handshake_failure = Some((ctx.env.now(), text.to_owned()));
    }

    /// Records the fault in this node's credentials, if any. A new one bypasses the log throttle.
    pub(crate) fn on_credentials(&mut self, out: &mut Outbox, fault: Option<&str>) {
        if self.credential_fault.as_deref() != fault {
            self.credential_fault = fault.map(str::to_owned);
            out.allow_warning(Counter::CredentialFaults);
        }
        fault.inspect(|text| out.warn(Counter::CredentialFaults, text));
    }

    /// Records how long this node's credentials last from now.
    #[cfg(feature = "tls-no-provider")]
    pub(crate) fn set_credentials_left(&mut self, env: &Env, left: Duration) {
        self.credentials_end = Some(env.uptime() + left);
    }

    pub(crate) fn credentials_left(&self, env: &Env) -> Option<Duration> {
        self.credentials_end.map(|end| end.saturating_sub(env.uptime()))
    }

    pub(crate) fn on_reply(&mut self, ctx: &mut Ctx<'_>, reply: DialReply) -> Option<CheckupStep> {
        let (client, mut exam) = self.exams.remove(&reply.ticket)?;
        exam.on_reply(ctx.members, reply.into_answer());
        self.advance(ctx, (client, exam))
    }

    pub(crate) fn on_path_tested(
        &mut self,
        ctx: &mut Ctx<'_>,
        exam: Ticket,
        acked: bool,
    ) -> Option<CheckupStep> {
        let (client, mut exam) = self.exams.remove(&exam)?;
        if acked {
            exam.on_acked();
        } else {
            // A test lasts one probe interval, so an older handshake failure is unrelated.
            let is_recent = |at: Time| ctx.env.now() - at <= ctx.env.config.probe_interval;
            let failure = self.handshake_failure.as_ref().filter(|(at, _)| is_recent(*at));
            exam.on_unanswered(ctx.env, ctx.members, failure.map(|(_, text)| text.as_str()));
        }
        self.advance(ctx, (client, exam))
    }

    /// Takes an exam's next step, or reports on it if there is none.
    fn advance(&mut self, ctx: &mut Ctx<'_>, (client, mut exam): Running) -> Option<CheckupStep> {
        match (exam.next_step(ctx.env), client) {
            (Some(Step::Datagrams(test)), _) => {
                let (ticket, target) = (ctx.env.next_ticket(), exam.target.clone());
                self.exams.insert(ticket, (client, exam));
                return Some(CheckupStep::TestPath { exam: ticket, target, test });
            }
            (Some(_), _) => self.dial(ctx, (client, exam)),
            (None, Client::Call(call)) => {
                self.on_part_ended(ctx.out, ctx.members, call, Some(exam.report))
            }
            (None, Client::Discovery) => {
                return Some(CheckupStep::SeedExamined { addr: exam.addr(), report: exam.report });
            }
            (None, Client::Log) => {
                let (fault, addr) =
                    (exam.report.fault().filter(|_| exam.report.blames_mtu())?, exam.addr());
                ctx.out.warn(
                    Counter::MtuProblems,
                    format_args!("streams to {addr} time out: {fault}"),
                );
            }
        }
        None
    }

    /// Starts an exam's present step, which uses a stream.
    fn dial(&mut self, ctx: &mut Ctx<'_>, (client, exam): Running) {
        let frame: Frame = exam.request(ctx.env, ctx.members);
        let (class, timeout) = match exam.step {
            Step::TcpPing => (DialClass::Ping, ctx.env.config.probe_interval * TCP_PING_INTERVALS),
            Step::PatientPing => (DialClass::PatientPing, Duration::MAX),
            _ => (DialClass::Exchange, Duration::MAX),
        };
        let (ticket, peer) = (ctx.env.next_ticket(), Peer { addr: exam.addr(), name: None });
        let timeout: Duration = timeout.min(ctx.env.config.tcp_timeout);
        ctx.out.dial(Dial { ticket, owner: DialOwner::Checkup, class, peer, frame, timeout });
        self.exams.insert(ticket, (client, exam));
    }

    fn on_part_ended(
        &mut self,
        out: &mut Outbox,
        members: &Membership,
        ticket: Ticket,
        report: Option<PeerReport>,
    ) {
        let call = self.call(ticket);
        call.reports.extend(report);
        call.unfinished -= 1;
        if call.unfinished == 0
            && let Some(Call { status, reports, .. }) = self.calls.remove(&ticket)
        {
            // Bad credentials also make a node look unreachable, so report them in preference.
            let exclusion = members.exclusion().or(status.exclusion).map(|it| it.to_string());
            let own_fault: Option<String> = self.credential_fault.clone().or(exclusion);
            let is_alone: bool = members.table().is_empty();
            let led_back = status.balanced_seed.filter(|_| is_alone).map(|seed| {
                format!("the seed {seed} has so far led only back to this node, as a balancer can")
            });
            // `ListingCheck` needs some seconds to find us unlisted. The exams may show it already.
            let lacks_us = |it: &PeerReport| it.lists_us == Some(false);
            let is_unlisted: bool = status.awaits_listing
                && reports.iter().any(lacks_us)
                && !reports.iter().any(|it| it.lists_us == Some(true));
            let unlisted = is_unlisted.then(|| Exclusion::Unlisted.to_string());
            let join_fault: Option<String> = status.refusal.or(led_back).or(unlisted);
            let diagnosis = Diagnosis::new(reports, (own_fault, join_fault), is_alone);
            out.finish(ticket, Ok(Outcome::Diagnosed(diagnosis)));
        }
    }

    fn call(&mut self, ticket: Ticket) -> &mut Call {
        self.calls.get_mut(&ticket).expect("a call outlives its parts")
    }
}
