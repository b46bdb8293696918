//! The view of the member list that readiness and flushing use.

use std::collections::BTreeSet;

use twox_hash::XxHash3_64;

use crate::{Context, Member, MemberState};

/// A snapshot of the other members. Taking one walks the whole member table.
#[derive(Debug, Default)]
pub(crate) struct Neighbours {
    /// The other swimlist members that are not suspected, sorted. Any of them may have a store.
    pub(crate) peers: Vec<Box<str>>,
    /// Those of them that are in this node's zone, if it has one.
    pub(crate) near: BTreeSet<Box<str>>,
    /// A hash of those names and this node's. Two nodes that know the same members agree on it.
    pub(crate) digest: u64,
    pub(crate) suspects: Vec<Box<str>>,
    /// Whether another member is missing from `peers`, because it is suspected or is not known to
    /// run swimlist. It may still turn out to have a store.
    pub(crate) has_non_peers: bool,
}

impl Neighbours {
    pub(crate) fn of(cx: &Context) -> Neighbours {
        let name = |member: &Member| Box::<str>::from(member.name());
        let (zone, others): (Option<String>, Vec<Member>) =
            (own_zone(cx), cx.random_peers(usize::MAX));
        let is_near = |it: &&Member| zone.is_some() && it.zone() == zone.as_deref();
        let mut peers: Vec<Box<str>> = others.iter().map(name).collect();
        peers.sort_unstable();
        let names = peers.iter().map(|peer| &**peer).chain([cx.local_name()]);
        let members: Vec<Member> = cx.members();
        Neighbours {
            digest: names.fold(0, |digest, name| digest ^ XxHash3_64::oneshot(name.as_bytes())),
            suspects: members
                .iter()
                .filter(|member| member.state() == MemberState::Suspect)
                .map(name)
                .collect(),
            has_non_peers: members.len() > peers.len() + 1,
            near: others.iter().filter(is_near).map(name).collect(),
            peers,
        }
    }
}

/// Whether this node has a zone, and `peer` is a member outside it.
pub(crate) fn is_in_other_zone(cx: &Context, peer: &str) -> bool {
    own_zone(cx).is_some_and(|zone| cx.member(peer).is_some_and(|it| it.zone() != Some(&zone)))
}

fn own_zone(cx: &Context) -> Option<String> {
    cx.local_member().ok()?.zone().map(str::to_owned)
}
