//! What has been seen at a seed's address that has not led to its cluster yet.
//!
//! Such an address is silent, or a node there *refuses* us, or it gives *indirect* answers: they
//! come from a node that has another address, perhaps this very node. A balancer does that, and may
//! pick an old member next time, so it is *sampled* many times before it counts as reached.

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

/// How many exams an address gets unless it refuses us, and the probe intervals between them.
const MAX_EXAMS: u32 = 6;
const EXAM_INTERVALS: u32 = 5;

/// A seed that starts just after this node refuses a few connections, and needs no exam.
const REFUSED_CONNECTIONS_BEFORE_EXAM: u32 = 3;

#[derive(Debug, Default)]
pub(super) struct Signs {
    /// Why a node there keeps us out, for as long as it does.
    refusal: Option<String>,
    has_ever_refused: bool,
    sampling: Option<Sampling>,
    failures: u32,
    exams: u32,
    next_exam: Time,
}

/// It starts with the first indirect answer, and anew after a refusal.
#[derive(Debug)]
struct Sampling {
    count: u32,
    first_responder: Option<NodeName>,
    is_balancer: bool,
}

impl Signs {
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
        self.sampling = Some(sampling);
        self.refusal.take_if(|_| count >= quick);
        count >= needed
            || (!self.has_ever_refused && count as usize * cluster_size >= MOST_MEMBERS_SAMPLED)
    }

    /// Notes a failed dial. Returns the exam that would show whether a node is there, if one is due.
    pub(super) fn on_failure(&mut self, env: &Env, cause: &Cause) -> Option<ExamScope> {
        if cause.is_refusal() {
            self.on_verdict(Some(cause.to_string()));
            return None;
        }
        self.failures += 1;
        self.sampling.iter_mut().for_each(|sampling| sampling.count += 1);
        let scope: ExamScope = match cause {
            Cause::Closed => ExamScope::FirstStream,
            // Each step of a longer exam could reach another backend.
            _ if self.is_indirect() => return None,
            Cause::Refused if self.failures < REFUSED_CONNECTIONS_BEFORE_EXAM => return None,
            _ => ExamScope::Whole,
        };
        if env.now() < self.next_exam || (self.exams >= MAX_EXAMS && self.refusal.is_none()) {
            return None;
        }
        // No cluster may be founded while we first find out what closes the connection.
        if self.exams == 0 && *cause == Cause::Closed {
            self.refusal.get_or_insert_with(|| cause.to_string());
        }
        (self.exams, self.next_exam) =
            (self.exams + 1, env.now() + env.config.probe_interval * EXAM_INTERVALS);
        Some(scope)
    }

    /// Records why a node there keeps us out, or that none does.
    pub(super) fn on_verdict(&mut self, refusal: Option<String>) {
        if refusal.is_some() {
            (self.has_ever_refused, self.sampling) = (true, None);
        }
        self.refusal = refusal;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::swim::fixture::Fixture;

    /// How many answers from these nodes, in turn, it takes until the address is reached.
    fn answers_needed(signs: &mut Signs, responders: &[&str], cluster_size: usize) -> usize {
        let f = Fixture::new(0);
        let mut turns = responders.iter().cycle().map(|name| NodeName::from(*name));
        1 + turns.position(|it| signs.on_indirect_answer(&f.env, Some(&it), cluster_size)).unwrap()
    }

    #[test]
    fn a_balancer_is_sampled_more_than_nat_and_less_in_a_large_cluster() {
        let cases = [(&["m1"][..], 2), (&["m0"], 1), (&["m1", "m2"], 3), (&["m1", "m2"], 600)];
        let needed = cases.map(|(names, size)| answers_needed(&mut Signs::default(), names, size));
        assert_eq!(needed, [16, 38, 38, 1]);
    }

    #[test]
    fn a_refusal_outlasts_the_answers_of_other_backends() {
        let (f, mut signs) = (Fixture::new(0), Signs::default());
        assert_eq!(signs.on_failure(&f.env, &Cause::Key("another".into())), None);
        assert!(!(0..100).any(|_| signs.on_indirect_answer(&f.env, Some(f.env.name()), 600)));
        assert!(signs.refusal().unwrap().contains("key"));
        assert_eq!((answers_needed(&mut signs, &["m0"], 600), signs.refusal()), (34, None));
    }

    #[test]
    fn a_closed_connection_counts_as_a_refusal_only_until_its_exam_says_otherwise() {
        let (mut f, mut signs) = (Fixture::new(0), Signs::default());
        assert_eq!(signs.on_failure(&f.env, &Cause::Closed), Some(ExamScope::FirstStream));
        assert!(signs.refusal().is_some());
        signs.on_verdict(None);
        f.advance_to(signs.next_exam);
        assert_eq!(signs.on_failure(&f.env, &Cause::Closed), Some(ExamScope::FirstStream));
        assert_eq!(signs.refusal(), None);
    }
}
