//! Asks the delegates whether to accept members that we heard of by gossip.

use crate::member::Member;
use crate::stats::Counter;
use crate::swim::io::{
    Answer, Env, Outbox, Question, Questions, Ticket, for_each_delegate, remove_refused,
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

    pub(crate) fn ask(&mut self, env: &mut Env, out: &mut Outbox, candidates: Vec<Member>) {
        if self.candidates.len() >= MAX_OPEN {
            return out.warn(
                Counter::DelegateDrops,
                format_args!("a delegate is slow to admit members; dropped some gossip"),
            );
        }
        let question = Question::Review { join: None, candidates: candidates.clone() };
        let questions = for_each_delegate(out, question);
        self.candidates.ask(env, out, questions, candidates);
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
    pub(crate) fn expire(&mut self, env: &Env, out: &mut Outbox) {
        while self.candidates.pop_expired(env, out).is_some() {}
    }
}
