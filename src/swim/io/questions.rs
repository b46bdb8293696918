//! Work that waits for an answer from the delegates.
//!
//! The protocol never blocks on user code. A component parks its work here, and picks it up again
//! when the answer comes or the time is up.

use std::collections::HashSet;

use super::delegate_calls::{Answer, Question};
use super::env::Env;
use super::outbox::Outbox;
use super::ticket::Ticket;
use crate::delegate::Channel;
use crate::member::Member;
use crate::stats::Counter;
use crate::time::Time;
use crate::util::DeadlineMap;

/// One component's open questions, each with the `Work` that its answer resumes.
#[derive(Debug)]
pub(crate) struct Questions<Work>(DeadlineMap<Ticket, OpenQuestion<Work>>);

/// Each delegate is asked separately, so that one that is stuck does not delay the others' calls.
#[derive(Debug)]
struct OpenQuestion<Work> {
    work: Work,
    unanswered: usize,
    /// The answers so far, combined.
    answer: Answer,
}

impl<Work> Default for Questions<Work> {
    fn default() -> Self {
        Questions(DeadlineMap::default())
    }
}

impl<Work> Questions<Work> {
    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn next_due(&self) -> Time {
        self.0.next_due()
    }

    /// Asks one or more delegates. They get half of a stream's timeout, since a peer may be waiting
    /// on that stream.
    pub(crate) fn ask(
        &mut self,
        env: &mut Env,
        out: &mut Outbox,
        questions: Vec<(Channel, Question)>,
        work: Work,
    ) {
        let ticket = env.next_ticket();
        let open = OpenQuestion { work, unanswered: questions.len(), answer: Answer::None };
        self.0.insert(ticket, env.now() + env.config.tcp_timeout / 2, open);
        for (channel, question) in questions {
            out.ask(channel, ticket, question);
        }
    }

    pub(crate) fn is_open(&self, ticket: Ticket) -> bool {
        self.0.get(&ticket).is_some()
    }

    /// Adds one delegate's answer. Returns the work and the combined answer once every delegate has
    /// answered, or one has refused.
    pub(crate) fn on_answer(&mut self, ticket: Ticket, answer: Answer) -> Option<(Work, Answer)> {
        let open = self.0.get_mut(&ticket)?;
        match (&mut open.answer, answer) {
            (Answer::States(all), Answer::States(more)) => all.extend(more),
            (Answer::Admitted { except }, Answer::Admitted { except: more }) => except.extend(more),
            (combined, answer) => *combined = answer,
        }
        open.unanswered -= 1;
        if open.unanswered > 0 && !matches!(open.answer, Answer::Refused(_)) {
            return None;
        }
        self.0.remove(&ticket).map(|open| (open.work, open.answer))
    }

    /// Removes one question that has timed out. States that did arrive are kept, but a partial
    /// admission is discarded, because every delegate must agree to a member.
    pub(crate) fn pop_expired(&mut self, env: &Env, out: &mut Outbox) -> Option<(Work, Answer)> {
        let (_, OpenQuestion { work, answer, .. }) = self.0.pop_due(env.now())?;
        out.warn(Counter::DelegateDrops, "a delegate did not answer in time");
        Some((work, if matches!(answer, Answer::States(_)) { answer } else { Answer::None }))
    }

    /// Withdraws the questions whose work `keep` rejects.
    pub(crate) fn retain(&mut self, mut keep: impl FnMut(&Work) -> bool) {
        self.0.retain(|open| keep(&open.work));
    }
}

pub(crate) fn for_each_delegate(out: &Outbox, question: Question) -> Vec<(Channel, Question)> {
    let channels = out.channels().iter().copied();
    channels.zip(std::iter::repeat_n(question, out.channels().len())).collect()
}

/// Takes the members that a delegate refused out of `members`, and logs each reason.
pub(crate) fn remove_refused(
    out: &mut Outbox,
    members: &mut Vec<Member>,
    refused: &[(Member, String)],
) {
    for (member, reason) in refused {
        out.warn(
            Counter::RejectedClaims,
            format_args!("a delegate refused {:?}: {reason}", member.name()),
        );
    }
    if !refused.is_empty() {
        let names: HashSet<&str> = refused.iter().map(|(member, _)| member.name()).collect();
        members.retain(|member| !names.contains(member.name()));
    }
}
