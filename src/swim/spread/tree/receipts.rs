//! Finds out which relays are silent, long before they are suspected.
//!
//! A *relay* is a member that was given a branch with others in it. It answers with a *receipt*.

use std::time::Duration;

use super::branches::Branch;
use super::parcel::Parcel;
use crate::member::Record;
use crate::swim::io::Env;
use crate::time::Time;
use crate::util::DeadlineMap;
use crate::wire::{NameTag, SeqNo};

/// The most receipts that are awaited at once. Further parcels go without.
const MAX_AWAITED: usize = 1024;

/// Receipts are numbered below this, so that a number takes two bytes at most.
const NUMBERS: u32 = 1 << 14;

/// The most relays that are passed over at once. It bounds the extra copies that a node sends when
/// it is itself cut off.
const MAX_SILENT: usize = 64;

/// After a receipt, that relay's batches need none for this fraction of a gossip interval. They are
/// then so frequent that the next one reveals a gap.
const TRUST_DIVISOR: u32 = 2;

#[derive(Debug, Default)]
pub(super) struct Receipts {
    awaited: DeadlineMap<SeqNo, (Branch, Parcel)>,
    last_number: SeqNo,
    /// The relays that have lately given a receipt, and those that have failed to.
    answered: DeadlineMap<NameTag, ()>,
    silent: DeadlineMap<NameTag, ()>,
}

fn tag(member: &Record) -> NameTag {
    NameTag::of(member.name_bytes())
}

fn is_listed(map: &DeadlineMap<NameTag, ()>, env: &Env, member: &Record) -> bool {
    map.len() > 0 && map.due(&tag(member)).is_some_and(|until| env.now() < until)
}

fn expire(map: &mut DeadlineMap<NameTag, ()>, env: &Env) {
    while map.pop_due(env.now()).is_some() {}
}

impl Receipts {
    pub(super) fn next_due(&self) -> Time {
        self.awaited.next_due()
    }

    pub(super) fn is_silent(&self, env: &Env, member: &Record) -> bool {
        is_listed(&self.silent, env, member)
    }

    pub(super) fn awaits_news(&self) -> bool {
        self.awaited.values().any(|(_, parcel)| matches!(parcel, Parcel::News(_)))
    }

    /// Returns the number under which to ask for a receipt, if this parcel needs one. It is overdue
    /// after `patience`.
    pub(super) fn expect(
        &mut self,
        env: &Env,
        (branch, parcel): (&Branch, &Parcel),
        patience: Duration,
    ) -> Option<SeqNo> {
        let is_trusted: bool =
            matches!(parcel, Parcel::Batch(_)) && is_listed(&self.answered, env, &branch.member);
        if is_trusted
            || !branch.member.versions().gives_receipts()
            || self.awaited.len() >= MAX_AWAITED
        {
            return None;
        }
        self.last_number = SeqNo((self.last_number.0 + 1) % NUMBERS);
        let entry: (Branch, Parcel) = (branch.clone(), parcel.clone());
        self.awaited.insert(self.last_number, env.now() + patience, entry);
        Some(self.last_number)
    }

    /// The request for this receipt could not be sent.
    pub(super) fn cancel(&mut self, number: SeqNo) {
        self.awaited.remove(&number);
    }

    pub(super) fn on_receipt(&mut self, env: &Env, number: SeqNo) {
        if let Some((Branch { member, .. }, _)) = self.awaited.remove(&number) {
            expire(&mut self.answered, env);
            let until: Time = env.now() + env.config.gossip_interval / TRUST_DIVISOR;
            self.answered.insert(tag(&member), until, ());
        }
    }

    /// A branch whose receipt is overdue. Its relay counts as silent for a probe interval.
    pub(super) fn pop_overdue(&mut self, env: &Env) -> Option<(Branch, Parcel)> {
        loop {
            let (_, (branch, parcel)) = self.awaited.pop_due(env.now())?;
            expire(&mut self.silent, env);
            if self.silent.len() < MAX_SILENT || self.is_silent(env, &branch.member) {
                self.silent.insert(tag(&branch.member), env.now() + env.config.probe_interval, ());
                return Some((branch, parcel));
            }
        }
    }
}
