//! Applies claims about members to the table, by the [rule](super::rule).

use super::Swim;
use super::check::Purpose;
use super::roster::Slot;
use super::rule::{self, Effect};
use super::send::Route;
use crate::event::Event;
use crate::member::{Incarnation, Member, MemberState, Profile, Record, canonical};
use crate::stats::Counter;
use crate::wire::{Accusation, Claim};

/// No honest member gets this far. A claim near the very top could never be refuted, so above this
/// one, incarnations are believed only in small steps.
const HIGHEST_ORDINARY: u32 = 1 << 31;
const MAX_STEP: u32 = 1 << 10;

/// Leaves of members that we have not heard of yet, kept in case their joins are still on the way.
const MAX_EARLY_LEAVES: usize = 1024;

/// Where a claim came from, and so what to do with it besides applying it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Source {
    /// Whether to gossip it on.
    pub(super) pass_on: bool,
    /// Whether a member that is not in our table may be believed without a ping.
    pub(super) trusted: bool,
    /// Whom to tell if a member that it lists turns out to be gone.
    pub(super) informant: Option<Route>,
}

impl Source {
    /// Gossip is recent by nature, and so are this node's own findings.
    pub(super) const FRESH: Source = Source { pass_on: true, trusted: true, informant: None };
}

/// How an alive claim relates to what we know.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Novelty {
    Stale,
    /// Its address is not allowed, or its incarnation is implausible.
    Unacceptable,
    AboutSelf,
    /// It says only that a known member runs swimlist.
    Upgrade,
    /// A known member at a higher incarnation, otherwise unchanged.
    Refutation,
    /// A live member with new metadata.
    Changed,
    /// An unknown member, or a departed one at a higher incarnation.
    Stranger,
    /// A departed member, at an incarnation no newer than its departure.
    Ghost,
    /// A live member's name at another address.
    Contested,
}

impl Novelty {
    /// Whether the delegates have a say.
    pub(super) fn needs_admission(self) -> bool {
        matches!(self, Novelty::Changed | Novelty::Stranger | Novelty::Contested)
    }
}

impl Swim {
    /// Handles one gossiped claim. Members that the delegates must admit first go to `candidates`.
    pub(super) fn hear(&mut self, claim: Claim<'_>, candidates: &mut Vec<Member>) {
        match claim {
            Claim::Alive(incarnation, mut profile) => {
                profile.addr = self.with_default_port(profile.addr);
                let novelty = self.novelty(incarnation, &profile);
                if novelty == Novelty::Stale {
                    return;
                }
                let member = Member::new(Record::new(profile), incarnation, MemberState::Alive);
                if novelty.needs_admission() && !self.channels.is_empty() {
                    candidates.push(member);
                } else {
                    self.apply_alive(member, Source::FRESH);
                }
            }
            Claim::Suspect(accusation) => self.accuse(MemberState::Suspect, accusation, true),
            Claim::Dead(accusation) if accusation.from == accusation.node => {
                self.accuse(MemberState::Left, accusation, true);
            }
            Claim::Dead(accusation) => self.accuse(MemberState::Failed, accusation, true),
        }
    }

    pub(super) fn novelty(&self, incarnation: Incarnation, profile: &Profile<'_>) -> Novelty {
        if !self.allow_list.allows(profile.addr.ip()) {
            return Novelty::Unacceptable;
        }
        let claim = (MemberState::Alive, incarnation);
        if profile.name == &*self.local.name {
            let plausible = plausible(self.local.member().incarnation, incarnation);
            return if plausible { Novelty::AboutSelf } else { Novelty::Unacceptable };
        }
        let Some(slot) = self.table.get(profile.name) else {
            let grave =
                self.graveyard.get(profile.name).map(|grave| (grave.state, grave.incarnation));
            let known = grave.map_or(Incarnation::FIRST, |(_, known)| known);
            return match rule::effect(grave, claim) {
                _ if !plausible(known, incarnation) => Novelty::Unacceptable,
                Effect::Adopt => Novelty::Stranger,
                _ => Novelty::Ghost,
            };
        };
        if slot.record.addr() != canonical(profile.addr) {
            return Novelty::Contested;
        }
        let upgrade = incarnation == slot.incarnation
            && profile.versions.extension > slot.record.versions().extension;
        match rule::effect(Some((slot.state(), slot.incarnation)), claim) {
            Effect::Adopt if !plausible(slot.incarnation, incarnation) => Novelty::Unacceptable,
            Effect::Adopt if profile.looks_like(&slot.record.profile()) => Novelty::Refutation,
            Effect::Adopt => Novelty::Changed,
            _ if upgrade => Novelty::Upgrade,
            _ => Novelty::Stale,
        }
    }

    /// Applies an alive claim that the delegates, if they have a say, have admitted.
    pub(super) fn apply_alive(&mut self, member: Member, source: Source) {
        let record = member.record.clone();
        match self.novelty(member.incarnation, &record.profile()) {
            Novelty::Stale => {}
            Novelty::Unacceptable if self.allow_list.allows(record.addr().ip()) => {
                self.reject_leap(record.name(), member.incarnation);
            }
            Novelty::Unacceptable => self.warn(
                Counter::NotAllowed,
                format_args!("ignored {:?}: {} is not allowed", record.name(), record.addr()),
            ),
            Novelty::AboutSelf => self.hear_alive_about_self(member),
            Novelty::Upgrade => self.set_extension(record.name(), record.versions().extension),
            Novelty::Stranger
                if self.early_leaves.get(record.name()) >= Some(&member.incarnation) =>
            {
                self.remember(Member { state: MemberState::Left, ..member.clone() });
                self.apply_alive(member, source);
            }
            Novelty::Stranger if !source.trusted => {
                self.start_check(record, Purpose::Hearsay { member, source });
            }
            Novelty::Stranger | Novelty::Changed | Novelty::Refutation => {
                self.adopt_alive(member, source.pass_on);
            }
            Novelty::Ghost => {
                self.start_check(record, Purpose::Ghost { informant: source.informant })
            }
            Novelty::Contested => self.start_check(record, Purpose::Claimant(member)),
        }
    }

    fn adopt_alive(&mut self, member: Member, pass_on: bool) {
        let name = member.name();
        if self.cluster_size() >= self.config.max_members && self.table.get(name).is_none() {
            let limit = self.config.max_members;
            let text = format_args!("ignored {name:?}: max_members is {limit}");
            return self.warn(Counter::TableFull, text);
        }
        let rejects_tcp = self.table.get(name).is_some_and(|old| old.rejects_tcp);
        match self
            .table
            .put(Slot { rejects_tcp, ..Slot::alive(member.record.clone(), member.incarnation) })
        {
            None => {
                self.graveyard.forget(name);
                self.events.push(Event::Joined(member.clone()));
            }
            Some(old) => {
                if old.suspect {
                    self.suspicions.remove(name);
                    self.events.push(Event::Recovered(member.clone()));
                }
                if !old.record.profile().looks_like(&member.record.profile()) {
                    self.events.push(Event::Updated(member.clone()));
                }
            }
        }
        self.share_or_retract(member, pass_on);
    }

    /// Applies a claim that a member is suspect, has failed or has left.
    pub(super) fn accuse(&mut self, state: MemberState, accusation: Accusation<'_>, pass_on: bool) {
        let Accusation { incarnation, node, from } = accusation;
        let about_self = node == &*self.local.name;
        let known = if about_self {
            Some(self.local_member())
        } else {
            self.table.get(node).map(Slot::member)
        };
        let Some(known) = known else {
            if state == MemberState::Left {
                self.note_early_leave(node, incarnation);
            }
            return;
        };
        if !plausible(known.incarnation, incarnation) {
            return self.reject_leap(node, incarnation);
        }
        if about_self {
            return self.hear_accusation_of_self(incarnation);
        }
        let effect = rule::effect(Some((known.state, known.incarnation)), (state, incarnation));
        if effect == Effect::Ignore {
            return;
        }
        let reporter = (state != MemberState::Left).then(|| from.into());
        let member = Member { record: known.record, incarnation, state, reporter };
        match (effect, state) {
            (Effect::Confirm, _) if !self.confirm_suspicion(node, from) => return,
            (Effect::Confirm, _) => {}
            (_, MemberState::Suspect) => self.adopt_suspect(&member, from),
            _ => self.adopt_departure(&member),
        }
        self.share_or_retract(member, pass_on);
    }

    /// Gossip can overtake gossip, and a join can wait for a delegate or a ping.
    fn note_early_leave(&mut self, name: &str, incarnation: Incarnation) {
        if self.early_leaves.len() < MAX_EARLY_LEAVES && self.graveyard.get(name).is_none() {
            self.early_leaves.insert(name.into(), self.now + self.config.tcp_timeout, incarnation);
        }
    }

    fn adopt_suspect(&mut self, member: &Member, accuser: &str) {
        let Some(old) = self.table.get(member.name()).cloned() else { return };
        if !old.suspect {
            self.events.push(Event::Suspected(member.clone()));
        }
        self.table.put(Slot { incarnation: member.incarnation, suspect: true, ..old });
        self.start_suspicion(member.name(), accuser);
    }

    fn adopt_departure(&mut self, member: &Member) {
        self.table.remove(member.name());
        self.suspicions.remove(member.name());
        if self.graveyard.bury(member.clone(), self.now) {
            self.counters.bump(Counter::ForgottenEarly);
        }
        if member.state == MemberState::Left {
            self.events.push(Event::Left(member.clone()));
        } else {
            self.events.push(Event::Failed(member.clone()));
            self.retry_failed_soon();
        }
    }

    /// Keeps a departure in mind that is no news to anyone.
    pub(super) fn remember(&mut self, member: Member) {
        if self.graveyard.remember(member, self.now) {
            self.counters.bump(Counter::ForgottenEarly);
        }
    }

    /// Either way, an older claim about the member must stop going out.
    fn share_or_retract(&mut self, member: Member, pass_on: bool) {
        if pass_on { self.pass_on(member) } else { self.retract(member.name()) }
    }

    /// Takes in members as if they had joined long ago and the gossip had died down.
    #[cfg(feature = "sim")]
    pub(crate) fn preload(&mut self, members: &[Member]) {
        for member in members {
            if member.name() != &*self.local.name {
                self.adopt_alive(member.clone(), false);
            }
        }
        self.retract(&self.local.name.clone());
    }

    /// Records which extensions a live member has. Users see no change.
    pub(super) fn set_extension(&mut self, name: &str, extension: u8) {
        if let Some(slot) = self.table.get(name).cloned() {
            self.table.put(Slot { record: slot.record.with_extension(extension), ..slot });
        }
    }

    fn reject_leap(&mut self, name: &str, Incarnation(claimed): Incarnation) {
        let text =
            format_args!("ignored a claim about {name:?}: incarnation {claimed} is implausible");
        self.warn(Counter::RejectedClaims, text);
    }
}

fn plausible(known: Incarnation, claimed: Incarnation) -> bool {
    claimed.0.saturating_sub(known.0.max(HIGHEST_ORDINARY)) <= MAX_STEP
}

/// The claim that a member is as this snapshot says. `speaker` stands in for a missing reporter.
pub(super) fn claim_of<'a>(member: &'a Member, speaker: &'a str) -> Claim<'a> {
    let accusation =
        |from| Accusation { incarnation: member.incarnation, node: member.name(), from };
    match member.state {
        MemberState::Alive => Claim::Alive(member.incarnation, member.record.profile()),
        MemberState::Suspect => Claim::Suspect(accusation(member.reported_by().unwrap_or(speaker))),
        MemberState::Failed => Claim::Dead(accusation(member.reported_by().unwrap_or(speaker))),
        MemberState::Left => Claim::Dead(accusation(member.name())),
    }
}
