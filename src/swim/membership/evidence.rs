//! Applies this node's own observations: ping results, direct contact and suspicion timeouts.

use std::net::SocketAddr;

use super::Membership;
use super::applied::{Applied, ClaimPolicy, Evidence, Freshness, SenderStatus, Verification};
use super::compose::report_unresponsive;
use super::entry::TableEntry;
use super::suspicion::SuspicionDue;
use crate::event::Event;
use crate::member::{FailureCause, Generation, Member, MemberState, Record, Versions};
use crate::stats::Counter;
use crate::swim::io::{Contact, Env, Outbox};
use crate::time::Time;
use crate::wire::Accusation;

const MAX_REPORTED_CONFLICTS: usize = 1024;

/// For a node that has just answered our own ping.
const ANSWERED: ClaimPolicy = ClaimPolicy { freshness: Freshness::Verified, ..ClaimPolicy::FRESH };

impl Membership {
    /// Suspects a member on this node's own evidence or, with a `cause`, declares it failed. `seen` is
    /// its entry from when the evidence was gathered, so nothing changes if it has refuted or moved since.
    pub(crate) fn accuse(
        &mut self,
        env: &Env,
        out: &mut Outbox,
        seen: &TableEntry,
        cause: Option<FailureCause>,
    ) -> Applied {
        if self.table.get_if_same_process(&seen.record).is_none() {
            return Applied::Nothing;
        }
        let state = if cause.is_some() { MemberState::Failed } else { MemberState::Suspect };
        let member = Member { cause, ..seen.member() };
        self.apply_accusation(env, out, state, Accusation::of(&member, env.name()), true)
    }

    /// Suspects a member whose probe failed. If we did not suspect it before, it is told so, and
    /// the second result is true.
    pub(crate) fn on_probe_failed(
        &mut self,
        env: &Env,
        out: &mut Outbox,
        seen: &TableEntry,
    ) -> (Applied, bool) {
        let was_suspect = self.is_suspect(&seen.record);
        let applied = self.accuse(env, out, seen, None);
        let is_new = !was_suspect && self.is_suspect(&seen.record);
        if is_new {
            self.tell_suspect(env, out, &seen.record);
        }
        (applied, is_new)
    }

    /// Suspects a member that a peer lists as failed, and that did not answer our pings either. The
    /// peer's verdict replaces the confirmations, so the suspicion gets the minimum timeout.
    pub(crate) fn on_death_plausible(
        &mut self,
        env: &Env,
        out: &mut Outbox,
        seen: &TableEntry,
    ) -> Applied {
        let applied = self.accuse(env, out, seen, None);
        let current = self.table.get_if_same_process(&seen.record);
        if current.is_some_and(|entry| entry.incarnation == seen.incarnation) {
            self.suspicions.shorten_to_floor(&env.config, seen.record.name());
        }
        applied
    }

    /// Suspects a member that refused the roll call which `started` then. If we have heard anything
    /// since, our own network works, and few are left to confirm, so it gets the minimum timeout. We
    /// may still be among a few that are cut off, so each survivor keeps its verdict to itself.
    pub(crate) fn on_refused_roll_call(
        &mut self,
        env: &Env,
        out: &mut Outbox,
        seen: &TableEntry,
        started: Time,
    ) -> Applied {
        let applied: Applied = match self.last_heard > started {
            true => self.on_death_plausible(env, out, seen),
            false => match self.accuse(env, out, seen, None) {
                Applied::Changed { member, .. } => Applied::Changed { member, gossip: false },
                other => other,
            },
        };
        self.suspicions.make_private(seen.record.name());
        applied
    }

    /// Handles the suspicion timers that are due, up to the first that declares a member failed.
    pub(crate) fn poll_suspicions(&mut self, env: &Env, out: &mut Outbox) -> Option<Applied> {
        loop {
            let (name, due) = self.suspicions.poll(env)?;
            let Some(entry) = self.table.get(&name).cloned() else { continue };
            let SuspicionDue::Expired { started, is_private } = due else {
                self.tell_suspect(env, out, &entry.record);
                continue;
            };
            // If we have heard from nobody since the suspicion began, we are more likely to be cut
            // off than the suspect is to be dead. Our datagrams may still get out, so we act on the
            // verdict but do not gossip it.
            let member = Member { cause: Some(FailureCause::Silence), ..entry.member() };
            let gossip: bool = self.last_heard > started && !is_private;
            let verdict = Accusation::of(&member, env.name());
            return Some(self.apply_accusation(env, out, MemberState::Failed, verdict, gossip));
        }
    }

    /// Acts on the ping that [`Applied::NeedsPing`] asked for.
    pub(crate) fn on_verified(
        &mut self,
        env: &Env,
        out: &mut Outbox,
        target: &Record,
        verification: Verification,
        evidence: Evidence,
    ) -> Applied {
        use Verification::*;

        match (verification, evidence) {
            (Unknown { member, policy }, Evidence::Acked(_)) => self.apply_alive(
                env,
                out,
                member,
                ClaimPolicy { freshness: Freshness::Verified, ..policy },
            ),
            (Unknown { member, policy }, _) => {
                report_unresponsive(out, policy.informant, member);
                Applied::Nothing
            }
            // If it acked, its refutation came in the same datagram.
            (Returned, _) => Applied::Nothing,
            (ReportedAlive { .. }, Evidence::Acked(_)) => self.on_departed_answered(target),
            (ReportedAlive { informant }, _) => {
                self.tell_of_departure(out, informant, target.name());
                Applied::Nothing
            }
            (NameClaimant(claimant), Evidence::Acked(former_addrs)) => {
                self.on_claimant_answered(env, out, claimant, &former_addrs)
            }
            (NameClaimant(_), _) => Applied::Nothing,
            (NameHolder(other), Evidence::Acked(_)) => {
                self.report_conflict(env, out, other);
                Applied::Nothing
            }
            // A paused holder keeps the name for as long as its suspicion would last.
            (NameHolder(_), Evidence::Paused) => Applied::Nothing,
            // The holder is silent and another node answers to its name, so the name has moved.
            (NameHolder(claimant), _) if self.table.get_if_same_process(target).is_some() => {
                self.replace_holder(env, out, claimant, ANSWERED)
            }
            (NameHolder(claimant), _) => self.apply_alive(env, out, claimant, ANSWERED),
            (OwnNameClaimant(other), evidence) => {
                let is_itself = self.former_addrs().contains(&other.addr());
                let evidence = if is_itself { Evidence::Silent } else { evidence };
                let size = self.cluster_size();
                let applied = self.local.on_claimant_checked(env, out, &other, &evidence, size);
                if matches!(evidence, Evidence::Acked(_)) {
                    self.report_conflict(env, out, other);
                }
                applied
            }
        }
    }

    /// Handles an ack from a node that claims a live member's name at a different address.
    fn on_claimant_answered(
        &mut self,
        env: &Env,
        out: &mut Outbox,
        claimant: Member,
        former_addrs: &[SocketAddr],
    ) -> Applied {
        let holder = self.table.get(claimant.name());
        let Some(holder) = holder.filter(|holder| holder.record.addr() != claimant.addr()) else {
            return self.apply_alive(env, out, claimant, ANSWERED);
        };
        // A node that has moved may still answer at its old addresses too.
        if former_addrs.contains(&claimant.addr()) {
            return Applied::Nothing;
        }
        if former_addrs.contains(&holder.record.addr()) {
            let is_newer = claimant.incarnation > holder.incarnation;
            return if is_newer {
                self.adopt_alive(env, out, claimant, true)
            } else {
                Applied::Nothing
            };
        }
        let (target, verification) = (holder.record.clone(), Verification::NameHolder(claimant));
        Applied::NeedsPing { target, verification }
    }

    /// Handles an ack from a member. If we list it as departed, a second ping prompts it to refute.
    pub(crate) fn on_departed_answered(&self, member: &Record) -> Applied {
        match self.departed.get(member.name()) {
            None => Applied::Nothing,
            Some(_) => {
                Applied::NeedsPing { target: member.clone(), verification: Verification::Returned }
            }
        }
    }

    fn report_conflict(&mut self, env: &Env, out: &mut Outbox, other: Member) {
        let existing = self.lookup(other.name()).filter(|existing| existing.addr() != other.addr());
        let Some(existing) = existing else { return };
        let reported = &mut self.reported_conflicts;
        while reported.pop_due(env.now()).is_some() {}
        let key = (other.name().into(), other.addr());
        if reported.get(&key).is_some() {
            return;
        }
        if reported.len() < MAX_REPORTED_CONFLICTS {
            reported.insert(key, env.now() + env.config.gossip_to_the_dead, ());
        }
        let (name, first, second) = (other.name(), existing.addr(), other.addr());
        out.warn(
            Counter::NameConflicts,
            format_args!("{first} and {second} both answer to the name {name:?}; rename one"),
        );
        out.publish(Event::Conflict { existing, other });
    }

    /// Learns the implementation and the generation of `name` from hearing it directly. Returns
    /// `None` if its digest is of no use: it has departed, or it is not the node that we know by
    /// that name.
    pub(crate) fn on_contact(
        &mut self,
        env: &Env,
        out: &mut Outbox,
        name: &str,
        contact: Contact,
    ) -> Option<SenderStatus> {
        if !env.config.wire_extensions || env.is_own_name(name) {
            return None;
        }
        let Some(entry) = self.table.get(name) else {
            return self.departed.get(name).is_none().then_some(SenderStatus::Unknown);
        };
        let (known, is_there) = (entry.record.generation(), entry.record.addr() == contact.addr);
        if is_there && Generation::differ(known, contact.generation) {
            return Some(SenderStatus::Restarted(entry.record.clone()));
        }
        match (entry.record.is_extended(), contact.runs_swimlist) {
            (true, true) | (false, false) => {}
            _ if !is_there => return None,
            // Assume version 1. If it has a later one, the digests differ and a repair follows.
            (false, true) => {
                self.complete_record(out, name, |it| it.with_extension(Versions::FIRST_EXTENSION));
            }
            // A Go node has taken the name over at the same incarnation.
            (true, false) => {
                self.send_entry_to_refute(env, out, name);
                self.complete_record(out, name, |it| it.with_extension(Versions::NO_EXTENSION));
            }
        }
        if is_there && known.is_none() && contact.generation.is_some() {
            self.complete_record(out, name, |it| {
                it.with_generation(contact.generation, contact.zone.as_str())
            });
        }
        Some(SenderStatus::Member)
    }
}
