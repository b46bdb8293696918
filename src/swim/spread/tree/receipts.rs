//! Finds out which relays are silent, long before they are suspected.
//!
//! A *relay* is a member that was given a branch with others in it. It answers with a *receipt*.

use std::time::Duration;

use super::branches::Branch;
use super::parcel::Parcel;
use super::patience::Patience;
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

/// Batches that go to a relay within this fraction of a gossip interval of its receipt ask for none.
/// At that rate, the next batch reveals a loss.
const TRUST_DIVISOR: u32 = 2;

#[derive(Debug, Default)]
pub(super) struct Receipts {
    pub(super) patience: Patience,
    /// Each is due when its receipt is overdue, and then again when that is given up.
    awaited: DeadlineMap<SeqNo, Awaited>,
    last_number: SeqNo,
    /// The relays that have lately given a receipt, and those that have failed to.
    answered: DeadlineMap<NameTag, ()>,
    silent: DeadlineMap<NameTag, ()>,
}

#[derive(Debug)]
struct Awaited {
    branch: Branch,
    sent: Time,
    /// `None` once the receipt is overdue. A late one still shows how long the relay takes.
    parcel: Option<Parcel>,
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
        self.awaited.values().any(|it| matches!(it.parcel, Some(Parcel::News(_))))
    }

    /// Returns the number under which to ask for a receipt, if this parcel needs one.
    pub(super) fn expect(&mut self, env: &Env, branch: &Branch, parcel: &Parcel) -> Option<SeqNo> {
        let is_trusted: bool =
            matches!(parcel, Parcel::Batch(_)) && is_listed(&self.answered, env, &branch.member);
        if is_trusted
            || !branch.member.versions().gives_receipts()
            || self.awaited.len() >= MAX_AWAITED
        {
            return None;
        }
        self.last_number = SeqNo((self.last_number.0 + 1) % NUMBERS);
        let due: Time = env.now() + self.patience.with(&env.config, &branch.member);
        let entry =
            Awaited { branch: branch.clone(), sent: env.now(), parcel: Some(parcel.clone()) };
        self.awaited.insert(self.last_number, due, entry);
        Some(self.last_number)
    }

    /// The request for this receipt could not be sent.
    pub(super) fn cancel(&mut self, number: SeqNo) {
        self.awaited.remove(&number);
    }

    pub(super) fn on_receipt(&mut self, env: &Env, number: SeqNo) {
        let Some(Awaited { branch: Branch { member, .. }, sent, .. }) =
            self.awaited.remove(&number)
        else {
            return;
        };
        // One relay that was paused must not make this node slow to notice the next.
        let longest: Duration = self.patience.with(&env.config, &member);
        self.patience.record(&member, longest.min(env.now() - sent));
        self.silent.remove(&tag(&member));
        expire(&mut self.answered, env);
        let until: Time = env.now() + env.config.gossip_interval / TRUST_DIVISOR;
        self.answered.insert(tag(&member), until, ());
    }

    /// A branch whose receipt has just become overdue.
    pub(super) fn pop_overdue(&mut self, env: &Env) -> Option<(Branch, Parcel)> {
        loop {
            let (number, mut awaited) = self.awaited.pop_due(env.now())?;
            if let Some(parcel) = awaited.parcel.take() {
                let branch: Branch = awaited.branch.clone();
                self.awaited.insert(number, env.now() + env.config.probe_timeout, awaited);
                return Some((branch, parcel));
            }
        }
    }

    /// Has a relay count as silent for a probe interval. Returns false if too many already do.
    pub(super) fn mark_silent(&mut self, env: &Env, relay: &Record) -> bool {
        expire(&mut self.silent, env);
        let has_room: bool = self.silent.len() < MAX_SILENT || self.is_silent(env, relay);
        if has_room {
            self.silent.insert(tag(relay), env.now() + env.config.probe_interval, ());
        }
        has_room
    }
}
