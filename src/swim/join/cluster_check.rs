//! Checks which cluster a node belongs to, without revealing any of our members to it.
//!
//! Both Go and swimlist answer an empty push/pull with their full member list.

use crate::error::Cause;
use crate::member::{Member, Record};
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
        let known = members.lookup(theirs.name()).map(|known| known.record);
        known
            .iter()
            .chain(expected)
            .any(|ours| (ours.name(), ours.addr()) == (theirs.name(), theirs.addr()))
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
