//! Applies claims about members, by the [`rule`].

use super::applied::{Applied, ClaimPolicy, Freshness, Verification};
use super::entry::TableEntry;
use super::rule::Effect;
use super::{Membership, rule};
use crate::event::Event;
use crate::member::{
    FailureCause, Generation, Incarnation, Member, MemberState, Profile, Record, canonical,
};
use crate::stats::Counter;
use crate::swim::io::{Env, Outbox};
use crate::wire::{Accusation, Claim};

/// No honest member's incarnation gets this high. A claim at the very top of the range could never
/// be refuted, so above this value an incarnation is believed only if it rises by at most
/// [`MAX_STEP`].
const HIGHEST_ORDINARY: u32 = 1 << 31;
const MAX_STEP: u32 = 1 << 10;

const MAX_EARLY_LEAVES: usize = 1024;

/// How an alive claim relates to what we know.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Novelty {
    /// We know it already, or know something newer.
    Stale,
    /// Its address is outside `allowed_networks`.
    NotAllowed,
    AboutSelf,
    /// It adds only a known member's extension version, generation or zone.
    Upgrade,
    /// A known member at a higher incarnation, otherwise unchanged.
    Refutation,
    /// A live member with new metadata or versions.
    Changed,
    /// An unknown member, or a departed one at a higher incarnation.
    New,
    /// Another run at a live member's address, at a higher incarnation.
    Restart,
    /// The same at no higher incarnation: an earlier run, or a new one that has yet to refute.
    OtherRunNotNewer,
    /// A departed member, at an incarnation no newer than its departure.
    Departed,
    /// A live member's name at another address.
    NameConflict,
}

impl Novelty {
    /// Whether the delegates must approve such a claim before it is applied.
    fn needs_admission(self) -> bool {
        matches!(self, Novelty::Changed | Novelty::New | Novelty::Restart | Novelty::NameConflict)
    }
}

impl Membership {
    /// Applies one gossiped claim. A member that the delegates must admit first is added to
    /// `candidates` instead.
    pub(crate) fn apply_gossip(
        &mut self,
        env: &Env,
        out: &mut Outbox,
        claim: Claim<'_>,
        candidates: &mut Vec<Member>,
    ) -> Applied {
        let (state, accusation) = match claim {
            Claim::Alive(incarnation, mut profile) => {
                profile.addr = self.with_default_port(profile.addr);
                let novelty = self.novelty(env, incarnation, &profile);
                // Most gossip is a repeat, and is dismissed here without an allocation.
                if novelty == Novelty::Stale {
                    return Applied::Nothing;
                }
                let member = Member::new(Record::new(profile), incarnation, MemberState::Alive);
                if novelty.needs_admission() && out.has_delegates() {
                    candidates.push(member);
                    return Applied::Nothing;
                }
                return self.apply_alive(env, out, member, ClaimPolicy::FRESH);
            }
            Claim::Suspect(accusation) => (MemberState::Suspect, accusation),
            // Go up to v0.1.5 names no reporter in a leave.
            Claim::Dead(accusation) if [accusation.node, ""].contains(&accusation.from) => {
                (MemberState::Left, accusation)
            }
            Claim::Dead(accusation) => (MemberState::Failed, accusation),
        };
        self.apply_accusation(env, out, state, accusation, true)
    }

    /// Whether the delegates must admit this entry of a peer's list before it is applied.
    pub(crate) fn needs_admission(&self, env: &Env, member: &Member) -> bool {
        member.state == MemberState::Alive
            && self.novelty(env, member.incarnation, &member.record.profile()).needs_admission()
    }

    fn novelty(&self, env: &Env, incarnation: Incarnation, profile: &Profile<'_>) -> Novelty {
        if !env.allows(profile.addr) {
            return Novelty::NotAllowed;
        }
        let claim = (MemberState::Alive, incarnation);
        if env.is_own_name(profile.name) {
            return Novelty::AboutSelf;
        }
        let Some(entry) = self.table.get(profile.name) else {
            let known = self.departed.get(profile.name).map(|old| (old.state, old.incarnation));
            return match rule::effect(known, claim) {
                Effect::Adopt => Novelty::New,
                _ => Novelty::Departed,
            };
        };
        if entry.record.addr() != canonical(profile.addr) {
            return Novelty::NameConflict;
        }
        let known: Profile<'_> = entry.record.profile();
        let is_other_run: bool = Generation::differ(profile.generation, known.generation);
        let upgrade = incarnation == entry.incarnation
            && (profile.versions.extension > known.versions.extension
                || (profile.generation.is_some() && known.generation.is_none()));
        match rule::effect(Some((entry.state(), entry.incarnation)), claim) {
            Effect::Adopt if is_other_run => Novelty::Restart,
            _ if is_other_run => Novelty::OtherRunNotNewer,
            Effect::Adopt if profile.same_public_fields(&known) => Novelty::Refutation,
            Effect::Adopt => Novelty::Changed,
            _ if upgrade => Novelty::Upgrade,
            _ => Novelty::Stale,
        }
    }

    /// Applies an alive claim that needs no admission, or that the delegates have admitted.
    pub(crate) fn apply_alive(
        &mut self,
        env: &Env,
        out: &mut Outbox,
        member: Member,
        policy: ClaimPolicy,
    ) -> Applied {
        let (name, target) = (member.name(), member.record.clone());
        if !self.screen_incarnation(out, name, member.incarnation) {
            return Applied::Nothing;
        }
        let verification = match self.novelty(env, member.incarnation, &target.profile()) {
            Novelty::Stale => return Applied::Nothing,
            Novelty::NotAllowed => {
                out.warn(
                    Counter::NotAllowed,
                    format_args!("ignored {name:?}: {} is not allowed", member.addr()),
                );
                return Applied::Nothing;
            }
            Novelty::AboutSelf => return self.local.on_alive_claim(env, member),
            Novelty::Upgrade => {
                self.complete_record(out, name, |known| {
                    let extension: u8 = known.versions().extension.max(target.versions().extension);
                    known.with_extension(extension).completed_from(&target)
                });
                return Applied::Nothing;
            }
            Novelty::OtherRunNotNewer => {
                self.send_entry_to_refute(env, out, name);
                return Applied::Nothing;
            }
            Novelty::Restart if policy.freshness == Freshness::Verified => {
                return self.replace_holder(env, out, member, policy);
            }
            // Its ack shows that the claim is not stale, and says whether the run before it left.
            Novelty::Restart => Verification::Unknown { member, policy },
            Novelty::New if self.needs_proof(&member, policy.freshness) => {
                Verification::Unknown { member, policy }
            }
            Novelty::New => {
                let Some(incarnation) = self.take_early_leave(&member) else {
                    return self.adopt_alive(env, out, member, policy.gossip);
                };
                self.remember(env, out, Member::new(target, incarnation, MemberState::Left));
                return self.apply_alive(env, out, member, policy);
            }
            Novelty::Changed | Novelty::Refutation => {
                return self.adopt_alive(env, out, member, policy.gossip);
            }
            Novelty::Departed => Verification::ReportedAlive { informant: policy.informant },
            Novelty::NameConflict => Verification::NameClaimant(member),
        };
        Applied::NeedsPing { target, verification }
    }

    /// Whether a process that is not in our table must answer a ping first. Start times only pick
    /// the claims to doubt, so a wrong clock costs a round trip and nothing more.
    fn needs_proof(&self, claimed: &Member, freshness: Freshness) -> bool {
        let seems_earlier = || {
            let known = self.lookup(claimed.name()).and_then(|known| known.generation());
            claimed
                .generation()
                .zip(known)
                .is_some_and(|(claimed, known)| claimed.started_at() < known.started_at())
        };
        freshness == Freshness::MaybeStale || (freshness == Freshness::Recent && seems_earlier())
    }

    /// Declares the live member of this name failed, since `successor` has taken its place.
    pub(super) fn replace_holder(
        &mut self,
        env: &Env,
        out: &mut Outbox,
        successor: Member,
        policy: ClaimPolicy,
    ) -> Applied {
        let failed = self.table.get(successor.name()).cloned().map_or(Applied::Nothing, |holder| {
            self.accuse(env, out, &holder, Some(FailureCause::Replaced))
        });
        failed.then(self.apply_alive(env, out, successor, policy))
    }

    /// Puts a member in the table as alive, without checking the claim against what we knew.
    pub(crate) fn adopt_alive(
        &mut self,
        env: &Env,
        out: &mut Outbox,
        member: Member,
        gossip: bool,
    ) -> Applied {
        let (name, limit) = (member.name(), env.config.max_members);
        if self.cluster_size() >= limit && self.table.get(name).is_none() {
            out.warn(Counter::TableFull, format_args!("ignored {name:?}: max_members is {limit}"));
            return Applied::Nothing;
        }
        // A relay may have dropped the generation and the zone. The old ones stand until the member
        // is asked.
        let mut adopted: Member = member.clone();
        if let Some(old) = self.table.get(name).filter(|_| env.config.wire_extensions) {
            adopted.record = member.record.completed_from(&old.record);
        }
        match self.table.put(TableEntry::alive(adopted.record.clone(), member.incarnation)) {
            None => {
                self.departed.remove(name);
                out.publish(Event::Joined(adopted));
            }
            Some(old) => {
                if old.suspect {
                    self.suspicions.cancel(name);
                    out.publish(Event::Recovered(adopted.clone()));
                }
                if !old.record.profile().same_public_fields(&member.record.profile()) {
                    out.publish(Event::Updated(adopted));
                } else if old.record != adopted.record {
                    out.note_correction(name);
                }
            }
        }
        Applied::Changed { member, gossip }
    }

    /// Applies a claim that a member is suspect, has failed or has left.
    pub(super) fn apply_accusation(
        &mut self,
        env: &Env,
        out: &mut Outbox,
        state: MemberState,
        accusation: Accusation<'_>,
        gossip: bool,
    ) -> Applied {
        let Accusation { incarnation, node, from, generation, cause } = accusation;
        if !self.screen_incarnation(out, node, incarnation) {
            return Applied::Nothing;
        }
        if env.is_own_name(node) {
            return self.local.on_accusation(env, state, accusation);
        }
        let is_meant = |it: &&TableEntry| !Generation::differ(it.record.generation(), generation);
        let Some(known) = self.table.get(node).filter(is_meant).cloned() else {
            if state == MemberState::Left {
                self.note_early_leave(env, accusation);
            }
            // The accusation is of another run. If that has a higher incarnation than our entry, we
            // have probably missed a restart, so the member is pinged.
            let older = self.table.get(node).filter(|it| it.incarnation < incarnation).cloned();
            return older.map_or(Applied::Nothing, Applied::ReportedDead);
        };
        let effect = rule::effect(Some((known.state(), known.incarnation)), (state, incarnation));
        let is_news = match effect {
            Effect::Ignore => false,
            Effect::Confirm => self.suspicions.confirm(&env.config, node, from),
            Effect::Adopt => true,
        };
        if !is_news {
            return Applied::Nothing;
        }
        let reporter = (state != MemberState::Left).then(|| from.into());
        let cause = cause.filter(|_| state == MemberState::Failed);
        let member = Member { record: known.record.clone(), incarnation, state, reporter, cause };
        if state != MemberState::Suspect {
            self.adopt_departure(env, out, &member);
        } else if effect == Effect::Adopt {
            if !known.suspect {
                out.publish(Event::Suspected(member.clone()));
            }
            self.table.put(TableEntry { incarnation, suspect: true, ..known });
            self.suspicions.start(env, self.cluster_size(), node, from);
        }
        Applied::Changed { member, gossip }
    }

    /// A member's leave can arrive before its join: gossip is not ordered, and a join may be
    /// waiting for a delegate or a ping.
    fn note_early_leave(&mut self, env: &Env, leave: Accusation<'_>) {
        let Accusation { incarnation, node, generation, .. } = leave;
        let is_latest = self.early_leaves.get(node).is_none_or(|(noted, _)| *noted <= incarnation);
        let is_known = |gone: &Member| !Generation::differ(gone.generation(), generation);
        if is_latest
            && self.early_leaves.len() < MAX_EARLY_LEAVES
            && !self.departed.get(node).is_some_and(is_known)
        {
            let forget_at = env.now() + env.config.tcp_timeout;
            self.early_leaves.insert(node.into(), forget_at, (incarnation, generation));
        }
    }

    /// The incarnation at which this process has already left, if its leave came first.
    fn take_early_leave(&mut self, member: &Member) -> Option<Incarnation> {
        let &(incarnation, generation) = self.early_leaves.get(member.name())?;
        if incarnation < member.incarnation || Generation::differ(generation, member.generation()) {
            return None;
        }
        self.early_leaves.remove(member.name());
        Some(incarnation)
    }

    fn adopt_departure(&mut self, env: &Env, out: &mut Outbox, member: &Member) {
        self.table.remove(member.name());
        self.suspicions.cancel(member.name());
        if self.departed.insert_recent(member.clone(), env.now()) {
            out.count(Counter::ForgottenEarly);
        }
        out.publish(match member.state {
            MemberState::Left => Event::Left(member.clone()),
            _ => Event::Failed(member.clone()),
        });
    }

    /// Records the departure of a member that is not in the table, without publishing an event.
    pub(super) fn remember(&mut self, env: &Env, out: &Outbox, member: Member) {
        if self.departed.insert(member, env.now()) {
            out.count(Counter::ForgottenEarly);
        }
    }

    /// Corrects a live member's extension version, generation or zone, of which no event tells.
    pub(super) fn complete_record(
        &mut self,
        out: &mut Outbox,
        name: &str,
        complete: impl FnOnce(&Record) -> Record,
    ) {
        if let Some(entry) = self.table.get(name).cloned() {
            out.note_correction(name);
            self.table.put(TableEntry { record: complete(&entry.record), ..entry });
        }
    }

    /// Whether this incarnation is plausible for `name`. Every claim that may be stored is checked
    /// here, whether it came by gossip or in a list.
    pub(super) fn screen_incarnation(
        &self,
        out: &mut Outbox,
        name: &str,
        Incarnation(claimed): Incarnation,
    ) -> bool {
        let known = || self.lookup(name).map_or(0, |member| member.incarnation.0);
        let plausible = claimed <= HIGHEST_ORDINARY
            || claimed.saturating_sub(known().max(HIGHEST_ORDINARY)) <= MAX_STEP;
        if !plausible {
            out.warn(
                Counter::RejectedClaims,
                format_args!(
                    "ignored a claim about {name:?}: incarnation {claimed} is implausible"
                ),
            );
        }
        plausible
    }
}
