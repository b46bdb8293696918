//! The members of a view at one moment, and the changes between two such moments.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use crate::member::{self, Member};

/// Numbers a member's *stay*, which lasts for as long as it passes the filter at one address without
/// leaving or failing. Unlike a generation, it also tells the runs of a Go node apart.
pub(super) type Stay = u64;

/// The members of a [`View`](super::View) at one moment, as a slice that is sorted by name. Cheap
/// to clone.
#[derive(Clone, Default)]
pub struct Snapshot {
    members: Arc<[Member]>,
    /// One for each member.
    stays: Arc<[Stay]>,
}

/// One difference between two snapshots of a view.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Change {
    /// The member has come into the view.
    Insert(Member),
    /// The member has new metadata or a new state, or its generation or zone has only now become known. Its
    /// process and its address are the same.
    Update(Member),
    /// The member has gone from the view. A restart or a move is this and then an `Insert`.
    Remove(Member),
}

impl Change {
    /// The member that has changed. For a removal, it is as the view last showed it.
    pub fn member(&self) -> &Member {
        let (Change::Insert(member) | Change::Update(member) | Change::Remove(member)) = self;
        member
    }
}

impl Snapshot {
    /// `entries` must be sorted by name.
    pub(super) fn new(entries: impl Iterator<Item = (Member, Stay)>) -> Snapshot {
        let (members, stays): (Vec<Member>, Vec<Stay>) = entries.unzip();
        Snapshot { members: members.into(), stays: stays.into() }
    }

    /// The member with this name.
    pub fn member(&self, name: &str) -> Option<&Member> {
        self.position(name).map(|index| &self.members[index])
    }

    /// The member that owns `key`. It is the one that [`Memberlist::owner`](crate::Memberlist::owner)
    /// picks among the same members, at the cost of one hash for each member of the view.
    pub fn owner(&self, key: impl AsRef<[u8]>) -> Option<Member> {
        self.owners(key, 1).pop()
    }

    /// Up to `count` members for `key`: its [owner](Self::owner), and then its replicas.
    pub fn owners(&self, key: impl AsRef<[u8]>, count: usize) -> Vec<Member> {
        member::owners(key.as_ref(), count, self.iter()).into_iter().cloned().collect()
    }

    /// Up to `count` members for `key`, in as many [zones](crate::Config::zone) as there are. The first
    /// is its [owner](Self::owner). A zone gets a second only once every zone has one, and so on.
    /// The members without a zone count as one zone. The choice never changes between releases.
    pub fn owners_across_zones(&self, key: impl AsRef<[u8]>, count: usize) -> Vec<Member> {
        member::owners_across_zones(key.as_ref(), count, self).into_iter().cloned().collect()
    }

    /// What leads from `earlier` to this snapshot, with the removals first.
    pub(super) fn changes_since(&self, earlier: &Snapshot) -> Vec<Change> {
        let gone = earlier.entries().filter(|entry| self.in_same_stay(*entry).is_none());
        let present =
            self.entries().filter_map(|entry @ (member, _)| match earlier.in_same_stay(entry) {
                None => Some(Change::Insert(member.clone())),
                Some(old) => (!look_alike(old, member)).then(|| Change::Update(member.clone())),
            });
        gone.map(|(member, _)| Change::Remove(member.clone())).chain(present).collect()
    }

    pub(super) fn is_same_as(&self, other: &Snapshot) -> bool {
        self.stays == other.stays && self.iter().zip(other).all(|(ours, its)| look_alike(ours, its))
    }

    fn entries(&self) -> impl Iterator<Item = (&Member, Stay)> {
        self.members.iter().zip(self.stays.iter().copied())
    }

    fn in_same_stay(&self, (member, stay): (&Member, Stay)) -> Option<&Member> {
        let index: usize = self.position(member.name())?;
        (self.stays[index] == stay).then(|| &self.members[index])
    }

    fn position(&self, name: &str) -> Option<usize> {
        self.members.binary_search_by(|it| it.record.name_bytes().cmp(name.as_bytes())).ok()
    }
}

/// Unlike `==`, this also compares what can be learned late.
fn look_alike(one: &Member, other: &Member) -> bool {
    one == other
        && one.generation() == other.generation()
        && one.zone() == other.zone()
        && one.extension_version() == other.extension_version()
}

impl Deref for Snapshot {
    type Target = [Member];

    fn deref(&self) -> &[Member] {
        &self.members
    }
}

impl<'a> IntoIterator for &'a Snapshot {
    type Item = &'a Member;
    type IntoIter = std::slice::Iter<'a, Member>;

    fn into_iter(self) -> Self::IntoIter {
        self.members.iter()
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.members.fmt(f)
    }
}
