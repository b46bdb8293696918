//! Tells every swimlist member to stop retrying some departed members, and reports any failures.
//!
//! Gossip would not do, since one node that misses the news keeps dialling, and can merge a cluster
//! that was split on purpose. So each member is told over a stream.

use std::collections::BTreeMap;

use crate::error::{Cause, Error};
use crate::member::{Member, Record};
use crate::swim::Ctx;
use crate::swim::io::{DialClass, DialOwner, DialReply, Outcome, Ticket};
use crate::wire::StreamMessage;

/// How many members one call tells at a time.
const WINDOW: usize = 32;

/// The user's calls in progress. Each has an open dial until it ends.
#[derive(Debug, Default)]
pub(crate) struct Forgetting {
    calls: BTreeMap<Ticket, Call>,
}

#[derive(Debug)]
struct Call {
    forgotten: Vec<Member>,
    untold: Vec<Record>,
    open: usize,
    failures: Vec<(String, Cause)>,
}

impl Forgetting {
    pub(crate) fn start(&mut self, ctx: &mut Ctx<'_>, forgotten: Vec<Member>) -> Ticket {
        let records = ctx.members.table().iter().map(|entry| entry.record.clone());
        let untold = records.filter(|record| ctx.env.uses_extensions_with(record)).collect();
        let ticket = ctx.env.next_ticket();
        self.advance(ctx, ticket, Call { forgotten, untold, open: 0, failures: Vec::new() });
        ticket
    }

    /// A member has answered for the call with this ticket, or has failed to.
    pub(crate) fn on_reply(&mut self, ctx: &mut Ctx<'_>, ticket: Ticket, reply: DialReply) {
        let mut call = self.calls.remove(&ticket).expect("a call outlives its dials");
        call.open -= 1;
        let name: String = reply.peer.name().unwrap_or_default().to_owned();
        let failure = match reply.into_answer() {
            Ok(StreamMessage::Delta(_)) => None,
            Ok(_) => Some(Cause::Version("its release cannot forget; restart it".into())),
            Err(cause) => Some(cause),
        };
        call.failures.extend(failure.map(|cause| (name, cause)));
        self.advance(ctx, ticket, call);
    }

    fn advance(&mut self, ctx: &mut Ctx<'_>, ticket: Ticket, mut call: Call) {
        while call.open < WINDOW
            && let Some(member) = call.untold.pop()
        {
            let request = StreamMessage::Forget(call.forgotten.clone());
            ctx.dial(DialOwner::Forget(ticket), DialClass::Exchange, &member, request);
            call.open += 1;
        }
        if call.open > 0 {
            self.calls.insert(ticket, call);
        } else if call.failures.is_empty() {
            ctx.out.finish(ticket, Ok(Outcome::Forgotten));
        } else {
            ctx.out.finish(ticket, Err(Error::NotForgotten { failures: call.failures }));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::swim::fixture::{Fixture, alive};
    use crate::wire::{Frame, SeqNo, State};

    /// Tells `peers` members to forget one, with the answers that `answer` gives in turn. Returns
    /// how many were told at a time, and the result.
    fn run(
        peers: u8,
        mut answer: impl FnMut() -> Result<StreamMessage, Cause>,
    ) -> (Vec<usize>, Result<Outcome, Error>) {
        let (mut f, mut forgetting, mut waves) =
            (Fixture::new(peers), Forgetting::default(), Vec::new());
        let call = forgetting.start(&mut f.ctx(), vec![alive(200, 1)]);
        loop {
            let (dials, mut results) = f.dials_and_results();
            if let Some(result) = results.pop() {
                return (waves, result);
            }
            waves.push(dials.len());
            for dial in dials {
                let reply =
                    f.reply(dial, answer().map(|message| Some(Frame { header: None, message })));
                forgetting.on_reply(&mut f.ctx(), call, reply);
            }
        }
    }

    #[test]
    fn every_member_is_told_a_window_at_a_time() {
        for (peers, expected) in [(0, vec![]), (70, vec![32, 32, 6])] {
            let (waves, result) = run(peers, || Ok(StreamMessage::Delta(State::default())));
            assert!(waves == expected && result.is_ok(), "{waves:?}, {result:?}");
        }
    }

    #[test]
    fn a_member_that_is_down_or_only_acks_is_named() {
        let ack = StreamMessage::Ack { seq: SeqNo(0) };
        let mut answers =
            [Err(Cause::Refused), Ok(StreamMessage::Delta(State::default())), Ok(ack)].into_iter();
        let (_, Err(Error::NotForgotten { failures })) = run(3, || answers.next().unwrap()) else {
            panic!("no failure")
        };
        assert!(matches!(&failures[..], [(a, Cause::Refused), (b, Cause::Version(_))] if a != b));
    }
}
