//! Asks the delegates whether to accept members that we heard of by gossip.

use crate::member::Member;
use crate::stats::Counter;
use crate::swim::Ctx;
use crate::swim::io::{
    Answer, Outbox, Question, Questions, Ticket, for_each_delegate, remove_refused,
};
use crate::time::Time;

/// Gossiped members are dropped while this many questions are open. Gossip and repair bring them
/// again.
const MAX_OPEN: usize = 1024;

/// The gossiped members on which the delegates have yet to decide. None of them has been applied.
#[derive(Debug, Default)]
pub(crate) struct Admission {
    candidates: Questions<Vec<Member>>,
}

impl Admission {
    pub(crate) fn next_due(&self) -> Time {
        self.candidates.next_due()
    }

    pub(crate) fn ask(&mut self, ctx: &mut Ctx<'_>, candidates: Vec<Member>) {
        if self.candidates.len() >= MAX_OPEN {
            return ctx.out.warn(
                Counter::DelegateDrops,
                "a delegate is slow to admit members; dropped some gossip",
            );
        }
        let question = Question::Review { join: None, candidates: candidates.clone() };
        let questions = for_each_delegate(ctx.out, question);
        self.candidates.ask(ctx.env, ctx.out, questions, candidates);
    }

    pub(crate) fn awaits(&self, ticket: Ticket) -> bool {
        self.candidates.is_open(ticket)
    }

    /// Returns the members that were admitted.
    pub(crate) fn on_answer(
        &mut self,
        out: &mut Outbox,
        ticket: Ticket,
        answer: Answer,
    ) -> Vec<Member> {
        let Some((mut candidates, Answer::Admitted { except })) =
            self.candidates.on_answer(ticket, answer)
        else {
            return Vec::new();
        };
        remove_refused(out, &mut candidates, &except);
        candidates
    }

    /// Drops the candidates that the delegates did not decide on in time.
    pub(crate) fn expire(&mut self, ctx: &mut Ctx<'_>) {
        while self.candidates.pop_expired(ctx.env, ctx.out).is_some() {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;
    use crate::delegate::Channel;
    use crate::swim::fixture::{Fixture, alive, question};

    /// Two delegates have been asked about `m1` and `m2` under the returned ticket.
    fn asked() -> (Fixture, Admission, Ticket) {
        let mut f = Fixture::with(Config::lan(), &[Channel::SHARED, Channel::named("other")], 0);
        let mut admission = Admission::default();
        admission.ask(&mut f.ctx(), vec![alive(1, 1), alive(2, 1)]);
        let questions: Vec<_> = f.out.take_outputs().into_iter().map(question).collect();
        assert_eq!(questions.len(), 2);
        (f, admission, questions[0].1)
    }

    #[test]
    fn a_member_is_admitted_once_every_delegate_has_answered_and_none_refused_it() {
        let (mut f, mut admission, ticket) = asked();
        let admitted = [vec![(alive(1, 1), "no".to_owned())], Vec::new()]
            .map(|except| admission.on_answer(&mut f.out, ticket, Answer::Admitted { except }));
        assert_eq!(admitted, [vec![], vec![alive(2, 1)]]);
    }

    #[test]
    fn a_late_answer_admits_nobody() {
        let (mut f, mut admission, ticket) = asked();
        let all = || Answer::Admitted { except: Vec::new() };
        admission.on_answer(&mut f.out, ticket, all());
        assert_eq!(f.advance_to(admission.next_due()).as_secs(), 5);
        admission.expire(&mut f.ctx());
        assert_eq!(admission.on_answer(&mut f.out, ticket, all()), []);
    }

    #[test]
    fn gossip_is_dropped_while_too_many_questions_are_open() {
        let (mut f, mut admission, _) = asked();
        (0..2 * MAX_OPEN).for_each(|_| admission.ask(&mut f.ctx(), vec![alive(3, 1)]));
        assert_eq!(admission.candidates.len(), MAX_OPEN);
    }
}
