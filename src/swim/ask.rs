//! Questions for the delegates. The protocol never waits on them: it parks the work, and picks it
//! up again when the answer comes or the time is up.

use std::collections::HashSet;

use super::claims::Source;
use super::exchange::Exchange;
use super::{Answer, Output, Question, Swim, Ticket};
use crate::member::Member;
use crate::stats::Counter;

/// Gossiped members are dropped while this many questions are open. Gossip repeats them.
const MAX_OPEN: usize = 1024;

/// The work that waits for an answer.
#[derive(Debug)]
pub(super) enum Asker {
    Gossip(Vec<Member>),
    Exchange(Box<Exchange>),
}

impl Swim {
    pub(super) fn ask(&mut self, question: Question, asker: Asker) {
        let ticket = self.next_ticket();
        self.questions.insert(ticket, self.now + self.config.tcp_timeout / 2, asker);
        self.outputs.push(Output::Ask { ticket, question });
    }

    pub(super) fn ask_to_admit(&mut self, candidates: Vec<Member>) {
        if self.questions.len() >= MAX_OPEN {
            let text = format_args!("a delegate is slow to admit members; dropped some gossip");
            return self.warn(Counter::DelegateDrops, text);
        }
        let question = Question::Review { join: None, candidates: candidates.clone() };
        self.ask(question, Asker::Gossip(candidates));
    }

    /// Whether the work behind a question still waits for the answer.
    pub(crate) fn awaits_answer(&self, ticket: Ticket) -> bool {
        self.questions.get(&ticket).is_some()
    }

    pub(crate) fn handle_answer(&mut self, ticket: Ticket, answer: Answer) {
        if let Some(asker) = self.questions.remove(&ticket) {
            self.resume(asker, answer);
        }
    }

    pub(super) fn poll_questions(&mut self) {
        while let Some((_, asker)) = self.questions.pop_due(self.now) {
            self.warn(Counter::DelegateDrops, format_args!("a delegate did not answer in time"));
            self.resume(asker, Answer::Silence);
        }
    }

    fn resume(&mut self, asker: Asker, answer: Answer) {
        match (asker, answer) {
            (Asker::Exchange(exchange), answer) => self.exchange_answered(exchange, answer),
            (Asker::Gossip(mut candidates), Answer::Admitted { except }) => {
                self.drop_refused(&mut candidates, &except);
                for member in candidates {
                    self.apply_alive(member, Source::FRESH);
                }
            }
            (Asker::Gossip(_), _) => {}
        }
    }

    pub(super) fn drop_refused(&mut self, members: &mut Vec<Member>, refused: &[(Member, String)]) {
        for (member, reason) in refused {
            let text = format_args!("a delegate refused {:?}: {reason}", member.name());
            self.warn(Counter::RejectedClaims, text);
        }
        if !refused.is_empty() {
            let names: HashSet<&str> = refused.iter().map(|(member, _)| member.name()).collect();
            members.retain(|member| !names.contains(member.name()));
        }
    }
}
