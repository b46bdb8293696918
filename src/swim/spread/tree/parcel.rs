//! What travels down a tree.

use super::series::KeptBatch;
use crate::member::{Generation, Incarnation, Member, MemberState, NodeName, Record};
use crate::swim::io::Moment;
use crate::wire::{Accusation, Claim, Message};

#[derive(Clone, Debug)]
pub(super) enum Parcel {
    Batch(KeptBatch),
    News(Update),
}

/// A claim that a member makes about itself: that it is alive with this record, or that it has left.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Update {
    Alive(Incarnation, Record),
    Left(Incarnation, NodeName, Option<Generation>),
}

impl Parcel {
    /// How many members a node passes it to.
    pub(super) fn fanout(&self) -> usize {
        match self {
            // 585 members are three hops away, and an origin can broadcast an eighth of
            // `broadcast_rate`, or less with zones, which get a copy each.
            Parcel::Batch(_) => 8,
            // A claim is small, so its tree can be wider: 273 members are two hops away.
            Parcel::News(_) => 16,
        }
    }

    pub(super) fn to_wire(&self, now: Moment) -> Message<'_> {
        match self {
            Parcel::Batch(batch) => Message::Batch(batch.to_wire(now)),
            Parcel::News(Update::Alive(incarnation, record)) => {
                Message::Claim(Claim::Alive(*incarnation, record.profile()))
            }
            &Parcel::News(Update::Left(incarnation, ref node, generation)) => {
                let leave = Accusation { incarnation, node, from: node, generation, cause: None };
                Message::Claim(Claim::Dead(leave))
            }
        }
    }
}

impl Update {
    /// `None` for a member that is suspected or has failed, since others make those claims.
    pub(super) fn of_member(member: &Member) -> Option<Update> {
        let incarnation: Incarnation = member.incarnation;
        match member.state {
            MemberState::Alive => Some(Update::Alive(incarnation, member.record.clone())),
            MemberState::Left => {
                Some(Update::Left(incarnation, member.name().into(), member.generation()))
            }
            MemberState::Suspect | MemberState::Failed => None,
        }
    }

    pub(super) fn of_claim(claim: Claim<'_>) -> Option<Update> {
        match claim {
            Claim::Alive(incarnation, profile) => {
                Some(Update::Alive(incarnation, Record::new(profile)))
            }
            Claim::Dead(it) if it.node == it.from => {
                Some(Update::Left(it.incarnation, it.node.into(), it.generation))
            }
            Claim::Suspect(_) | Claim::Dead(_) => None,
        }
    }

    pub(super) fn name(&self) -> &str {
        match self {
            Update::Alive(_, record) => record.name(),
            Update::Left(_, name, _) => name,
        }
    }

    pub(super) fn state(&self) -> (MemberState, Incarnation) {
        match self {
            Update::Alive(incarnation, _) => (MemberState::Alive, *incarnation),
            Update::Left(incarnation, ..) => (MemberState::Left, *incarnation),
        }
    }
}
