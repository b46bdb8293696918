//! Changes in membership.

use crate::member::Member;

/// A change in the local node's view of the cluster.
///
/// Applying events in order to an empty map always gives
/// [`Memberlist::members`](crate::Memberlist::members): remove the member on `Left` and `Failed`,
/// ignore `Conflict`, and store it on the others.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// The member is new, is back after leaving or failing, or was there when you subscribed.
    Joined(Member),
    /// The member changed its metadata or its versions, or moved to another address.
    Updated(Member),
    /// The member missed a probe; [`Member::reported_by`] says whose. It is still a member.
    Suspected(Member),
    /// A suspected member spoke up in time.
    Recovered(Member),
    /// The member left on purpose.
    Left(Member),
    /// The member was declared dead; [`Member::reported_by`] says by whom.
    Failed(Member),
    /// Two nodes answer to one name. The cluster keeps `existing`; rename or stop one of them.
    #[non_exhaustive]
    Conflict {
        /// The member that holds the name in this node's view.
        existing: Member,
        /// The node at another address that claims it too.
        other: Member,
    },
}

impl Event {
    /// The member that the event is about. For a conflict, the one that holds the name.
    pub fn member(&self) -> &Member {
        match self {
            Event::Joined(member)
            | Event::Updated(member)
            | Event::Suspected(member)
            | Event::Recovered(member)
            | Event::Left(member)
            | Event::Failed(member)
            | Event::Conflict { existing: member, .. } => member,
        }
    }
}
