//! The member table's entry for one live member.

use crate::member::{Incarnation, Member, MemberState, Record};

/// Kept small, because a node holds one for every other node.
#[derive(Clone, Debug)]
pub(crate) struct TableEntry {
    pub(crate) record: Record,
    pub(crate) incarnation: Incarnation,
    pub(crate) suspect: bool,
}

impl TableEntry {
    pub(crate) fn alive(record: Record, incarnation: Incarnation) -> TableEntry {
        TableEntry { record, incarnation, suspect: false }
    }

    pub(crate) fn state(&self) -> MemberState {
        if self.suspect { MemberState::Suspect } else { MemberState::Alive }
    }

    pub(crate) fn member(&self) -> Member {
        Member::new(self.record.clone(), self.incarnation, self.state())
    }
}
