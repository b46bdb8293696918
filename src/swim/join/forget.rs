//! Tells every swimlist member to stop retrying some departed members, and learns who has.
//!
//! Gossip would not do, since one node that misses the news keeps dialling, and can merge a cluster
//! that was split on purpose. So each member is told over a stream.

use std::collections::BTreeMap;

use crate::error::{Cause, Error};
use crate::member::{Member, Record};
use crate::swim::Ctx;
use crate::swim::io::{Outcome, Output, Ticket};
use crate::wire::{Frame, StreamMessage};

/// How many members one call tells at a time.
const WINDOW: usize = 32;

/// The user's calls in progress. Each has an open dial until it ends.
#[derive(Debug, Default)]
pub(crate) struct Forgetting {
    calls: BTreeMap<Ticket, Call>,
    /// The call and the member that each dial is for.
    dials: BTreeMap<Ticket, (Ticket, Record)>,
}

#[derive(Debug)]
struct Call {
    forgotten: Vec<Member>,
    untold: Vec<Record>,
    open: usize,
    failures: Vec<(String, Cause)>,
}

impl Forgetting {
    pub(crate) fn has_dialled(&self, ticket: Ticket) -> bool {
        self.dials.contains_key(&ticket)
    }

    pub(crate) fn start(&mut self, ctx: &mut Ctx<'_>, forgotten: Vec<Member>) -> Ticket {
        let records = ctx.members.table().iter().map(|entry| entry.record.clone());
        let untold = records.filter(|record| ctx.env.uses_extensions_with(record)).collect();
        let ticket = ctx.env.next_ticket();
        self.advance(ctx, ticket, Call { forgotten, untold, open: 0, failures: Vec::new() });
        ticket
    }

    pub(crate) fn on_reply(
        &mut self,
        ctx: &mut Ctx<'_>,
        dial: Ticket,
        reply: Result<Option<Frame>, Cause>,
    ) {
        let Some((ticket, told)) = self.dials.remove(&dial) else { return };
        ctx.out.push(Output::HangUp { ticket: dial });
        let mut call = self.calls.remove(&ticket).expect("a call outlives its dials");
        call.open -= 1;
        let failure = match reply.map(|frame| frame.map(|frame| frame.message)) {
            Ok(Some(StreamMessage::Delta(_))) => None,
            Ok(Some(_)) => Some(Cause::Version("its release cannot forget; restart it".into())),
            Ok(None) => Some(Cause::Closed),
            Err(cause) => Some(cause),
        };
        call.failures.extend(failure.map(|cause| (told.name().to_owned(), cause)));
        self.advance(ctx, ticket, call);
    }

    fn advance(&mut self, ctx: &mut Ctx<'_>, ticket: Ticket, mut call: Call) {
        while call.open < WINDOW
            && let Some(member) = call.untold.pop()
        {
            let request = StreamMessage::Forget(call.forgotten.clone());
            let (dial, frame) =
                (ctx.env.next_ticket(), ctx.members.frame(ctx.env, member.name(), request));
            ctx.out.dial(dial, member.addr(), frame, ctx.env.config.tcp_timeout);
            self.dials.insert(dial, (ticket, member));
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
