//! Keeps the events from before this node met a cluster from being delivered.
//!
//! A push/pull state has the peer's recent events, to repair what gossip has lost. They carry no
//! sender and no date, so the only sign that they are from another cluster's past is how the state
//! came and whom it lists. On such a sign the *floor* rises, and no event below it is delivered from
//! a state again. Gossip is always fresh, and has no floor.

use super::lamport::Window;

/// A state can introduce another cluster's members before its sender has seen that cluster's clock.
/// So this many later states are judged as if they listed strangers too.
const WARY_STATES: u32 = 8;

/// What a state shows of its peer's cluster.
#[derive(Clone, Copy, Debug)]
pub(super) struct Meeting {
    pub(super) kind: MeetingKind,
    /// It lists this node.
    pub(super) knows_us: bool,
    /// It lists a member that neither gossip nor an earlier state has introduced.
    pub(super) has_strangers: bool,
    /// It lists a member that this node holds as failed.
    pub(super) has_lost_members: bool,
    /// A member that this node held as failed has come back lately.
    pub(super) is_healing: bool,
    /// Its event clock.
    pub(super) clock: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum MeetingKind {
    OurJoin,
    /// The join of a swimlist node that was alone. Its events have reached nobody, so all are delivered.
    JoinOfLoneNode,
    TheirJoin,
    Periodic,
}

#[derive(Debug, Default)]
pub(super) struct EventFloor {
    floor: u64,
    /// The highest event clock in a state so far. Zero before the first.
    repaired_to: u64,
    /// What that was when a state last listed strangers.
    before_strangers: u64,
    /// How many more states count as listing strangers.
    wary_for: u32,
}

impl EventFloor {
    /// Takes in a state, before its events are recorded in `seen`. Returns the floor for them.
    pub(super) fn on_state(&mut self, meeting: Meeting, seen: &Window) -> u64 {
        let is_periodic: bool = meeting.kind == MeetingKind::Periodic;
        if meeting.has_strangers {
            self.before_strangers = self.repaired_to;
        }
        let has_strangers: bool = meeting.has_strangers || (is_periodic && self.wary_for > 0);
        self.floor = self.floor.max(self.floor_for(Meeting { has_strangers, ..meeting }, seen));
        self.wary_for = match is_periodic && meeting.has_strangers {
            true => WARY_STATES,
            false => self.wary_for.saturating_sub(1),
        };
        self.repaired_to = self.repaired_to.max(meeting.clock);
        self.floor
    }

    fn floor_for(&self, it: Meeting, seen: &Window) -> u64 {
        match it.kind {
            MeetingKind::OurJoin if self.repaired_to == 0 => it.clock,
            MeetingKind::JoinOfLoneNode => 0,
            // A partition has healed, and the events from the other side are owed to us.
            MeetingKind::OurJoin | MeetingKind::TheirJoin if it.has_lost_members => 0,
            MeetingKind::OurJoin if it.has_strangers || !it.knows_us => it.clock,
            MeetingKind::TheirJoin if !it.knows_us => it.clock,
            _ if it.is_healing || !it.has_strangers => 0,
            // Either another member has met a new cluster, or gossip has lost a newcomer's join
            // intent. In that case it has lost only a few events, and none that earlier states had.
            _ if seen.has_missed_most(self.repaired_to.max(1), it.clock) => it.clock,
            _ => self.before_strangers.min(it.clock),
        }
    }
}
