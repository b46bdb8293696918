//! Passes parcels to this node's children in their trees, and stands in for the relays that are
//! silent.

use super::branches::{Branch, Branches, Scope};
use super::pace::Pace;
use super::parcel::Parcel;
use super::receipts::Receipts;
use crate::member::Record;
use crate::stats::Counter;
use crate::swim::Ctx;
use crate::swim::io::{Env, Moment, Route};
use crate::time::Time;
use crate::wire::Message;

#[derive(Debug)]
pub(super) struct Forwarder {
    pub(super) branches: Branches,
    pub(super) receipts: Receipts,
    /// Only batches are charged to it.
    pub(super) pace: Pace,
}

impl Forwarder {
    pub(super) fn new(env: &Env) -> Forwarder {
        Forwarder {
            branches: Branches::new(env),
            receipts: Receipts::default(),
            pace: Pace::default(),
        }
    }

    pub(super) fn next_due(&self) -> Time {
        self.receipts.next_due()
    }

    /// Serves the branches whose receipts are overdue. While this node is over its rate, or has many
    /// silent relays, the fault is probably its own, and the branches are left to repairs.
    pub(super) fn poll(&mut self, ctx: &mut Ctx<'_>) {
        while let Some((branch, parcel)) = self.receipts.pop_overdue(ctx.env) {
            ctx.out.count(Counter::SilentRelays);
            let may_send: bool =
                matches!(parcel, Parcel::News(_)) || self.pace.next_free(ctx.env) <= ctx.env.now();
            if may_send && self.receipts.mark_silent(ctx.env, &branch.member) {
                self.send(ctx, &parcel, Scope::InPlaceOf(&branch));
            }
        }
    }

    /// A batch that is close to the size limit, or that comes from a node with larger packets, may not
    /// fit. The members that it does not reach learn of it from adverts.
    pub(super) fn send(&mut self, ctx: &mut Ctx<'_>, parcel: &Parcel, scope: Scope<'_>) {
        let Ctx { env, out, members } = ctx;
        let message: Message<'_> = parcel.to_wire(Moment::now(env));
        let is_silent = |member: &Record| self.receipts.is_silent(env, member);
        for branch in self.branches.split((env, members), scope, parcel.fanout(), is_silent) {
            let mut datagram = out.datagram(Route::to(&branch.member, &env.config));
            let Branch { segment, is_leaf, .. } = branch;
            // Even a leaf is told that a claim came by the tree, so that it does not gossip it.
            let has_subtree: bool = datagram.push(&message)
                && (!is_leaf || matches!(parcel, Parcel::News(_)))
                && datagram.push(&Message::Subtree(segment));
            if has_subtree
                && !is_leaf
                && let Some(number) = self.receipts.expect(env, &branch, parcel)
                && !datagram.push(&Message::ReceiptAsked(number))
            {
                self.receipts.cancel(number);
            }
            if let Parcel::Batch(_) = parcel {
                self.pace.spend(env, datagram.len());
            }
            datagram.send();
        }
    }
}
