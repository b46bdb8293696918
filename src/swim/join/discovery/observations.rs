//! What has been seen at a seed's address that has not led to its cluster yet.
//!
//! Such an address is silent, or a node there *refuses* us, or it gives *indirect* answers: they
//! come from a node that has another address, perhaps this very node. A balancer does that, and may
//! pick an old member next time, so it is *sampled* many times before it counts as reached.

use crate::diagnosis::{Check, PeerReport};
use crate::error::Cause;
use crate::member::NodeName;
use crate::swim::failure::checkup::ExamScope;
use crate::swim::io::Env;
use crate::time::Time;

/// How many samples are taken in quick succession: of an address that has always led to the same
/// other node, as NAT does; of one that has led here or to several nodes; and of one that has also
/// refused us.
const SAMPLES_OF_ONE_NODE: u32 = 16;
const SAMPLES_OF_BALANCER: u32 = 32;
const SAMPLES_AFTER_REFUSAL: u32 = 128;

/// A balancer then gets this many more at the usual back-off, in case its backends change.
const SLOW_SAMPLES: u32 = 6;

/// Each sample carries a member list, so together they may list only about this many members.
const MOST_MEMBERS_SAMPLED: usize = 512;

/// How many rounds of exams an address gets unless it refuses us, and the probe intervals between.
const ROUNDS: u32 = 6;
const ROUND_INTERVALS: u32 = 5;

/// How many exams make a round at what may be a balancer, since each may reach another backend.
const EXAMS_OF_BALANCER: usize = 8;

/// A seed that starts just after this node refuses a few connections, and needs no exam.
const REFUSED_CONNECTIONS_BEFORE_EXAM: u32 = 3;

#[derive(Debug, Default)]
pub(super) struct SeedObservations {
    /// Why a node there keeps us out, for as long as it does.
    refusal: Option<String>,
    has_ever_refused: bool,
    has_answered_indirectly: bool,
    /// When an exam last got no answer at all. Each step of an exam can reach another backend of a
    /// balancer, so a timeout in the others of its round then says nothing about the MTU.
    last_silence: Option<Time>,
    sampling: Option<Sampling>,
    failures: u32,
    /// The rounds of exams since the last refusal.
    rounds: u32,
    next_round: Time,
}

/// It starts with the first indirect answer, and anew after a refusal.
#[derive(Debug)]
struct Sampling {
    count: u32,
    first_responder: Option<NodeName>,
    is_balancer: bool,
}

impl SeedObservations {
    pub(super) fn refusal(&self) -> Option<&str> {
        self.refusal.as_deref()
    }

    pub(super) fn is_indirect(&self) -> bool {
        self.sampling.is_some()
    }

    /// Whether the next try should follow at once.
    pub(super) fn wants_quick_sample(&self) -> bool {
        self.sampling.as_ref().is_some_and(|it| it.count < self.quick_samples(it))
    }

    fn quick_samples(&self, sampling: &Sampling) -> u32 {
        match (self.has_ever_refused, sampling.is_balancer) {
            (true, _) => SAMPLES_AFTER_REFUSAL,
            (false, true) => SAMPLES_OF_BALANCER,
            (false, false) => SAMPLES_OF_ONE_NODE,
        }
    }

    /// Counts an indirect answer. Returns whether the address now counts as reached.
    pub(super) fn on_indirect_answer(
        &mut self,
        env: &Env,
        responder: Option<&NodeName>,
        cluster_size: usize,
    ) -> bool {
        let first =
            || Sampling { count: 0, first_responder: responder.cloned(), is_balancer: false };
        let mut sampling: Sampling = self.sampling.take().unwrap_or_else(first);
        sampling.count += 1;
        sampling.is_balancer |=
            responder == Some(env.name()) || responder != sampling.first_responder.as_ref();
        let (count, quick) = (sampling.count, self.quick_samples(&sampling));
        let needed: u32 = if sampling.is_balancer { quick + SLOW_SAMPLES } else { quick };
        (self.sampling, self.has_answered_indirectly) = (Some(sampling), true);
        self.refusal.take_if(|_| count >= quick || !self.has_ever_refused);
        count >= needed
            || (!self.has_ever_refused && count as usize * cluster_size >= MOST_MEMBERS_SAMPLED)
    }

    /// Notes a failed dial. Returns the exams that are due, to show whether a node is there.
    pub(super) fn on_failure(&mut self, env: &Env, cause: &Cause) -> Vec<ExamScope> {
        // A busy node shows that there is a cluster, and is no reason to ask it more often.
        if *cause == Cause::Busy {
            self.refusal = Some(cause.to_string());
            return Vec::new();
        }
        if cause.is_rejection() {
            self.on_refused(cause.to_string());
            return Vec::new();
        }
        self.failures += 1;
        let has_used_all_rounds: bool = self.rounds >= ROUNDS;
        let exams: Vec<ExamScope> = match (cause, self.has_answered_indirectly) {
            (Cause::Closed, true) => vec![ExamScope::FirstStream; EXAMS_OF_BALANCER],
            (Cause::Closed, false) => vec![ExamScope::FirstStream],
            (Cause::TimedOut(_), true) => vec![ExamScope::Mtu; EXAMS_OF_BALANCER],
            (Cause::TimedOut(_), false) => {
                [vec![ExamScope::Whole], vec![ExamScope::Mtu; EXAMS_OF_BALANCER - 1]].concat()
            }
            (_, true) => Vec::new(),
            (Cause::Refused, _) if self.failures < REFUSED_CONNECTIONS_BEFORE_EXAM => Vec::new(),
            _ => vec![ExamScope::Whole],
        };
        // A backend that fails may be keeping us out, until the exams show otherwise.
        if let Some(sampling) = &mut self.sampling {
            sampling.count =
                if exams.is_empty() || has_used_all_rounds { sampling.count + 1 } else { 0 };
        }
        // A balancer without backends has nothing to examine, but its refusal must still run out.
        if exams.is_empty() && !(self.has_answered_indirectly && self.refusal.is_some()) {
            return exams;
        }
        if env.now() < self.next_round {
            return Vec::new();
        }
        if has_used_all_rounds {
            self.refusal = None;
            return Vec::new();
        }
        // No cluster may be founded while we first find out what closes the connection.
        if *cause == Cause::Closed && self.rounds == 0 && !self.has_ever_refused {
            self.refusal = Some(cause.to_string());
        }
        self.rounds += 1;
        self.next_round = env.now() + env.config.probe_interval * ROUND_INTERVALS;
        exams
    }

    /// A node there keeps us out, for this reason.
    pub(super) fn on_refused(&mut self, reason: String) {
        (self.refusal, self.has_ever_refused) = (Some(reason), true);
        (self.sampling, self.rounds) = (None, 0);
    }

    /// Takes in an exam's report. Returns why a node there keeps us out, if it shows that one does.
    pub(super) fn on_examined<'a>(&mut self, env: &Env, report: &'a PeerReport) -> Option<&'a str> {
        let is_silent: bool = report.passed(Check::Tcp) == Some(false);
        self.last_silence = is_silent.then_some(env.now()).or(self.last_silence);
        let had_recent_timeout: bool =
            self.last_silence.is_some_and(|at| env.now() < at + 2 * env.config.tcp_timeout);
        let refusal = report.refusal().filter(|_| !(had_recent_timeout && report.blames_mtu()));
        let has_answered: bool =
            report.passed(Check::Key) == Some(true) && report.passed(Check::Cluster) != Some(false);
        match refusal {
            // Only a datagram was answered. A balancer may have sent it to a better backend.
            Some(_) if is_silent && self.has_answered_indirectly => return None,
            Some(reason) if is_silent => (self.refusal, self.rounds) = (Some(reason.to_owned()), 0),
            Some(reason) => self.on_refused(reason.to_owned()),
            // Behind a balancer, the exam may just have missed that node.
            None if self.has_ever_refused && self.has_answered_indirectly => {}
            None if has_answered && !self.has_answered_indirectly => {
                self.refusal = Some("a node there answers pings, but the join failed".to_owned());
            }
            None => self.refusal = None,
        }
        refusal
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::swim::fixture::Fixture;

    /// How many answers from these nodes, in turn, it takes until the address is reached.
    fn answers_needed(
        observations: &mut SeedObservations,
        responders: &[&str],
        cluster_size: usize,
    ) -> usize {
        let f = Fixture::new(0);
        let mut turns = responders.iter().cycle().map(|name| NodeName::from(*name));
        1 + turns
            .position(|it| observations.on_indirect_answer(&f.env, Some(&it), cluster_size))
            .unwrap()
    }

    #[test]
    fn a_balancer_is_sampled_more_than_nat_and_less_in_a_large_cluster() {
        let cases = [(&["m1"][..], 2), (&["m0"], 1), (&["m1", "m2"], 3), (&["m1", "m2"], 600)];
        let needed = cases
            .map(|(names, size)| answers_needed(&mut SeedObservations::default(), names, size));
        assert_eq!(needed, [16, 38, 38, 1]);
    }

    #[test]
    fn a_refusal_outlasts_the_answers_of_other_backends() {
        let (f, mut observations) = (Fixture::new(0), SeedObservations::default());
        assert_eq!(observations.on_failure(&f.env, &Cause::Key("another".into())), []);
        assert!(!(0..100).any(|_| observations.on_indirect_answer(
            &f.env,
            Some(f.env.name()),
            600
        )));
        assert!(observations.refusal().unwrap().contains("key"));
        assert_eq!(
            (answers_needed(&mut observations, &["m0"], 600), observations.refusal()),
            (34, None)
        );
    }

    #[test]
    fn a_refusal_runs_out_once_the_balancer_has_no_backends() {
        let (mut f, mut observations) = (Fixture::new(0), SeedObservations::default());
        observations.on_indirect_answer(&f.env, Some(&"m1".into()), 2);
        observations.on_failure(&f.env, &Cause::Key("another".into()));
        for _ in 0..=ROUNDS {
            assert!(observations.refusal().is_some());
            f.advance_to(observations.next_round.max(f.env.now()));
            assert_eq!(observations.on_failure(&f.env, &Cause::Refused), []);
        }
        assert_eq!(observations.refusal(), None);
    }

    #[test]
    fn a_closed_connection_counts_as_a_refusal_only_until_its_exam_says_otherwise() {
        let (mut f, mut observations) = (Fixture::new(0), SeedObservations::default());
        assert_eq!(observations.on_failure(&f.env, &Cause::Closed), [ExamScope::FirstStream]);
        assert!(observations.refusal().is_some());
        assert_eq!(observations.on_examined(&f.env, &PeerReport::new(String::new(), None)), None);
        f.advance_to(observations.next_round);
        assert_eq!(observations.on_failure(&f.env, &Cause::Closed), [ExamScope::FirstStream]);
        assert_eq!(observations.refusal(), None);
    }
}
