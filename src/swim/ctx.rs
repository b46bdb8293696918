//! The context that the router passes to every component.

use super::io::{Dial, DialClass, DialOwner, Env, Outbox, Ticket};
use super::membership::Membership;
use crate::delegate::Peer;
use crate::member::Record;
use crate::wire::StreamMessage;

/// A component reads settings, time and randomness from `env`, and writes its outputs to `out`. It
/// can read the `members`, but only the router can change them.
pub(crate) struct Ctx<'a> {
    pub(crate) env: &'a mut Env,
    pub(crate) out: &'a mut Outbox,
    pub(crate) members: &'a Membership,
}

impl Ctx<'_> {
    /// Sends `request` to a member on a new stream, and gives it `tcp_timeout` to answer.
    pub(crate) fn dial(
        &mut self,
        owner: DialOwner,
        class: DialClass,
        member: &Record,
        request: StreamMessage,
    ) -> Ticket {
        let (ticket, timeout) = (self.env.next_ticket(), self.env.config.tcp_timeout);
        let frame = self.members.frame(self.env, member.name(), request);
        self.out.dial(Dial { ticket, owner, class, peer: Peer::of(member), frame, timeout });
        ticket
    }
}
