//! Checks which cluster a node belongs to, without revealing any of our members to it.
//!
//! Both Go and swimlist answer an empty push/pull with their full member list.

use crate::error::Cause;
use crate::member::{Generation, Member, Record};
use crate::swim::io::Env;
use crate::swim::membership::Membership;
use crate::wire::{State, StreamMessage};

pub(crate) fn request() -> StreamMessage {
    StreamMessage::PushPull { join: false, state: State::default() }
}

/// Fails if the node that sent `list` is in another cluster: it is not alone, and it has no live
/// member that we know, or that is `expected`, by both name and address.
pub(crate) fn verify(
    members: &Membership,
    list: &[Member],
    expected: Option<&Record>,
) -> Result<(), Cause> {
    let live: Vec<&Member> = list.iter().filter(|member| member.state.is_live()).collect();
    let is_ours = |theirs: &&Member| {
        is_known(members, theirs) || expected.is_some_and(|ours| is_same(ours, theirs))
    };
    if live.len() <= 1 || live.iter().any(is_ours) {
        return Ok(());
    }
    Err(Cause::Rejected(format!(
        "it is in another cluster, of {} members such as {:?}; take it off the seeds, or call `join` to merge the two",
        live.len(),
        live[0].name(),
    )))
}

/// Whether `list` and our table describe two clusters that only their seeds have kept apart. Nodes
/// that have just started alone are no cluster.
pub(crate) fn are_separate(env: &Env, members: &Membership, list: &[Member]) -> bool {
    if !env.config.label.is_empty() || env.encrypts() || members.table().is_empty() {
        return false;
    }
    let started = |record: &Record| record.generation().map(Generation::started_at);
    let is_old = |record: &Record| {
        let starts = started(record).zip(started(&members.local().record));
        starts.is_some_and(|(its, ours)| its + env.config.gossip_to_the_dead < ours)
    };
    let is_cluster = |records: &mut dyn Iterator<Item = &Record>| {
        records.next().is_some_and(|first| is_old(first) || records.next().is_some())
    };
    let theirs = || list.iter().filter(|it| it.state.is_live() && !env.is_own_name(it.name()));
    !theirs().any(|member| is_known(members, member))
        && is_cluster(&mut theirs().map(|member| &member.record))
        && is_cluster(&mut members.table().iter().map(|entry| &entry.record))
}

fn is_known(members: &Membership, theirs: &Member) -> bool {
    members.lookup(theirs.name()).is_some_and(|ours| is_same(&ours.record, theirs))
}

fn is_same(ours: &Record, theirs: &Member) -> bool {
    (ours.name(), ours.addr()) == (theirs.name(), theirs.addr())
}
