//! One live member, as the table holds it.

use crate::config::Config;
use crate::member::{Incarnation, Member, MemberState, Record};

/// Kept small, because a node holds one for every other node.
#[derive(Clone, Debug)]
pub(crate) struct TableEntry {
    pub(crate) record: Record,
    pub(crate) incarnation: Incarnation,
    pub(crate) suspect: bool,
    /// Its host has refused TCP while the member answered UDP, so it is behind a firewall.
    pub(crate) rejects_tcp: bool,
}

impl TableEntry {
    pub(crate) fn alive(record: Record, incarnation: Incarnation) -> TableEntry {
        TableEntry { record, incarnation, suspect: false, rejects_tcp: false }
    }

    pub(crate) fn state(&self) -> MemberState {
        if self.suspect { MemberState::Suspect } else { MemberState::Alive }
    }

    pub(crate) fn member(&self) -> Member {
        Member::new(self.record.clone(), self.incarnation, self.state())
    }

    /// Whether a refused connection counts as evidence that this member's process is gone.
    pub(crate) fn refusal_suggests_crash(&self, config: &Config) -> bool {
        config.crash_detection && !self.rejects_tcp
    }
}
