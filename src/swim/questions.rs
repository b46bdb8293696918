//! Work that waits for an answer from the delegates.
//!
//! The protocol never blocks on user code. A component parks its work here, and picks it up again
//! when the answer comes or the time is up.

use std::collections::HashSet;

use super::deadline_map::DeadlineMap;
use super::env::Env;
use super::outbox::Outbox;
use super::output::{Output, Question, Ticket};
use crate::member::Member;
use crate::stats::Counter;
use crate::time::Time;

/// One component's open questions, each with the `Work` that its answer resumes.
#[derive(Debug)]
pub(crate) struct Questions<Work>(DeadlineMap<Ticket, Work>);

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

    /// The delegates get half of a stream's timeout, since a peer may be waiting on that stream.
    pub(crate) fn ask(&mut self, env: &mut Env, out: &mut Outbox, question: Question, work: Work) {
        let ticket = env.next_ticket();
        self.0.insert(ticket, env.now() + env.config.tcp_timeout / 2, work);
        out.push(Output::Ask { ticket, question });
    }

    pub(crate) fn is_open(&self, ticket: Ticket) -> bool {
        self.0.get(&ticket).is_some()
    }

    /// Takes out the work whose question has been answered.
    pub(crate) fn take(&mut self, ticket: Ticket) -> Option<Work> {
        self.0.remove(&ticket)
    }

    /// Takes out one piece of work whose question was not answered in time.
    pub(crate) fn pop_expired(&mut self, env: &Env, out: &mut Outbox) -> Option<Work> {
        let (_, work) = self.0.pop_due(env.now())?;
        out.warn(Counter::DelegateDrops, format_args!("a delegate did not answer in time"));
        Some(work)
    }

    /// Withdraws the questions whose work `keep` rejects.
    pub(crate) fn retain(&mut self, keep: impl FnMut(&Work) -> bool) {
        self.0.retain(keep);
    }
}

/// Takes the members that a delegate refused out of `members`, and logs each reason.
pub(crate) fn remove_refused(
    out: &mut Outbox,
    members: &mut Vec<Member>,
    refused: &[(Member, String)],
) {
    for (member, reason) in refused {
        let text = format_args!("a delegate refused {:?}: {reason}", member.name());
        out.warn(Counter::RejectedClaims, text);
    }
    if !refused.is_empty() {
        let names: HashSet<&str> = refused.iter().map(|(member, _)| member.name()).collect();
        members.retain(|member| !names.contains(member.name()));
    }
}
