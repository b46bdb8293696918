//! Finds out whether any member heard this node's leave, which follows the [drain](super::drain).

use crate::member::Record;
use crate::swim::io::{Env, Farewell, Outbox, Outcome, Route, Ticket};
use crate::swim::membership::Audience;
use crate::swim::{Ctx, scale};
use crate::time::Time;

/// How many members are told directly that this node leaves.
const MEMBERS_TOLD: usize = 8;

/// The user's calls to `leave`. All of them get the same result, which is known as soon as one of
/// the members that were told acks, or all of them have timed out.
#[derive(Debug, Default)]
pub(crate) struct Leave {
    callers: Vec<Ticket>,
    waits_until: Option<Time>,
    unanswered: usize,
    /// Whether any peer may have existed to take over this node's work when `leave` was called.
    had_peers: bool,
    /// Whether the drain left work undone.
    incomplete: bool,
    result: Option<Farewell>,
}

impl Leave {
    pub(crate) fn next_due(&self) -> Time {
        self.waits_until.unwrap_or(Time::NEVER)
    }

    /// The leave has gone down a tree. The process must live on a little, in case a relay is silent.
    pub(crate) fn wait_for_tree(&mut self, env: &Env) {
        self.waits_until = Some(env.now() + scale::goodbye_spans(&env.config).0);
    }

    /// Returns true once, when that wait is over and [`start`](Self::start) is due.
    pub(crate) fn poll(&mut self, env: &Env, is_sending: impl FnOnce() -> bool) -> bool {
        self.waits_until.take_if(|until| env.now() >= *until || !is_sending()).is_some()
    }

    /// Picks the members to tell directly. Each one's ping ends in a call to
    /// [`on_ping_ended`](Self::on_ping_ended).
    pub(crate) fn start(&mut self, ctx: &mut Ctx<'_>, incomplete: bool) -> Vec<Record> {
        self.incomplete = incomplete;
        if ctx.members.announcement().is_none() {
            self.result = Some(Farewell::Withheld);
            self.report(ctx.out);
            return Vec::new();
        }
        let peers =
            ctx.members
                .table()
                .sample(&mut ctx.env.rng, Audience::Everyone, MEMBERS_TOLD, |_| true);
        self.unanswered = peers.len();
        self.result = peers.is_empty().then_some(Farewell::Alone);
        self.report(ctx.out);
        peers.into_iter().map(|peer| peer.record).collect()
    }

    /// The user calls `leave`. `is_joining` says whether the node is looking for its cluster.
    pub(crate) fn add_caller(&mut self, ctx: &mut Ctx<'_>, is_joining: bool) -> Ticket {
        let (ticket, members) = (ctx.env.next_ticket(), ctx.members);
        let has_peers = !members.table().is_empty() || members.departed().failed_len() > 0;
        self.had_peers |= (has_peers || is_joining) && self.result.is_none();
        self.callers.push(ticket);
        self.report(ctx.out);
        ticket
    }

    /// A member that leaves together with this node may be gone before it has passed our goodbye
    /// on, so another is told in its place.
    pub(crate) fn on_member_left(&self, ctx: &mut Ctx<'_>) {
        if let Some(local) = ctx.members.announcement().filter(|_| ctx.members.has_left())
            && let Some(peer) =
                ctx.members.table().pick_unsuspected(&mut ctx.env.rng, Audience::Everyone)
        {
            ctx.out.send_claim(Route::to(&peer, &ctx.env.config), local);
        }
    }

    pub(crate) fn on_ping_ended(&mut self, out: &mut Outbox, acked: bool) {
        self.unanswered -= 1;
        if acked {
            self.result = Some(Farewell::Heard);
        } else if self.unanswered == 0 {
            self.result.get_or_insert(Farewell::Unheard);
        }
        self.report(out);
    }

    fn report(&mut self, out: &mut Outbox) {
        let result = match self.result {
            None => return,
            Some(Farewell::Alone) if !self.had_peers => Farewell::Alone,
            Some(_) if self.incomplete => Farewell::Incomplete,
            Some(result) => result,
        };
        for ticket in self.callers.drain(..) {
            out.finish(ticket, Ok(Outcome::Left(result)));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::swim::fixture::Fixture;

    fn farewells(f: &mut Fixture) -> Vec<Farewell> {
        f.dials_and_results().1.into_iter().map(|it| it.unwrap().farewell()).collect()
    }

    #[test]
    fn one_ack_is_enough_and_every_caller_gets_the_same_result() {
        let (mut f, mut leave) = (Fixture::new(20), Leave::default());
        leave.add_caller(&mut f.ctx(), false);
        assert_eq!(leave.start(&mut f.ctx(), false).len(), MEMBERS_TOLD);
        leave.on_ping_ended(&mut f.out, false);
        assert_eq!(farewells(&mut f), []);
        leave.on_ping_ended(&mut f.out, true);
        leave.add_caller(&mut f.ctx(), false);
        assert_eq!(farewells(&mut f), [Farewell::Heard; 2]);
    }

    #[test]
    fn work_that_is_undone_counts_unless_there_was_nobody_to_hand_it_to() {
        for (peers, is_joining, incomplete, expected) in [
            (2, false, false, Farewell::Unheard),
            (2, false, true, Farewell::Incomplete),
            (0, false, true, Farewell::Alone),
            (0, true, true, Farewell::Incomplete),
            (0, true, false, Farewell::Alone),
        ] {
            let (mut f, mut leave) = (Fixture::new(peers), Leave::default());
            leave.add_caller(&mut f.ctx(), is_joining);
            for _ in leave.start(&mut f.ctx(), incomplete) {
                leave.on_ping_ended(&mut f.out, false);
            }
            assert_eq!(farewells(&mut f), [expected]);
        }
    }
}
