//! The view of the member list that readiness and flushing use.

use twox_hash::XxHash3_64;

use crate::{Context, Member, MemberState};

/// A snapshot of the other members. Taking one walks the whole member table.
#[derive(Debug, Default)]
pub(crate) struct Neighbours {
    /// The other swimlist members that are not suspected, sorted. Any of them may have a store.
    pub(crate) peers: Vec<Box<str>>,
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
        let mut peers: Vec<Box<str>> = cx.random_peers(usize::MAX).iter().map(name).collect();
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
            peers,
        }
    }
}
