//! Passes parcels to this node's children in their trees, and stands in for the relays that are
//! silent.

use std::time::Duration;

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
    /// How long a relay has for its receipt.
    patience: Duration,
}

impl Forwarder {
    pub(super) fn new(env: &Env) -> Forwarder {
        Forwarder {
            branches: Branches::new(env),
            receipts: Receipts::default(),
            pace: Pace::default(),
            patience: env.config.probe_timeout,
        }
    }

    pub(super) fn next_due(&self) -> Time {
        self.receipts.next_due()
    }

    pub(super) fn set_patience(&mut self, patience: Duration) {
        self.patience = patience;
    }

    /// Serves the branches whose receipts are overdue.
    pub(super) fn poll(&mut self, ctx: &mut Ctx<'_>) {
        while let Some((branch, parcel)) = self.receipts.pop_overdue(ctx.env) {
            ctx.out.count(Counter::BypassedRelays);
            self.send(ctx, &parcel, Scope::InPlaceOf(&branch));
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
                && let Some(number) = self.receipts.expect(env, (&branch, parcel), self.patience)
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
