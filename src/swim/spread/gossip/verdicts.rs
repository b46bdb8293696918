//! Sends each verdict (a claim that a member has failed) directly to this node's watchers, the
//! members that follow it on the crash-detection ring, so that every node hears of it.
//!
//! Gossip misses about one node in 100,000, which shows in mass failures. Anti-entropy soon repairs
//! any other missed claim, but a failure in a peer's table only starts a suspicion timeout.

use crate::member::{Member, MemberState, Record};
use crate::swim::Ctx;
use crate::swim::io::Route;

/// How many verdicts are forwarded in one gossip interval. Any more are left to gossip.
const MAX_PER_TICK: usize = 256;

/// The members whose failure was queued for gossip since the last tick.
#[derive(Debug, Default)]
pub(super) struct Verdicts(Vec<Record>);

impl Verdicts {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Notes a claim that is being gossiped, if it is a failure.
    pub(super) fn note(&mut self, claim: &Member) {
        if claim.state == MemberState::Failed && self.0.len() < MAX_PER_TICK {
            self.0.push(claim.record.clone());
        }
    }

    /// Sends each of this node's watchers the noted failures that have not been refuted since.
    pub(super) fn pass_on(&mut self, ctx: &mut Ctx<'_>) {
        let noted = std::mem::take(&mut self.0);
        let current = noted.iter().filter_map(|record| ctx.members.lookup(record.name()));
        let failed: Vec<Member> = current.filter(|it| it.state == MemberState::Failed).collect();
        for watcher in ctx.members.table().watchers().filter(|_| ctx.env.config.watches()) {
            let mut rest = failed.as_slice();
            while !rest.is_empty() {
                let mut datagram = ctx.out.datagram(Route::to(watcher, &ctx.env.config));
                let fitted = rest.iter().take_while(|member| datagram.push_claim(member)).count();
                datagram.send();
                rest = &rest[fitted.max(1)..];
            }
        }
    }
}
