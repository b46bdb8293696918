//! Applies the entries of a member list, from a peer or from the peers file.
//!
//! A list may be old, and its author may have been on the wrong side of a partition, so its entries
//! are believed less readily than gossip.

use super::Membership;
use super::applied::{Applied, ClaimPolicy};
use crate::member::{Incarnation, Member, MemberState, Record};
use crate::swim::io::{Env, Outbox};
use crate::wire::Accusation;

impl Membership {
    /// Merges one entry of the list from the peer named `peer_name`.
    pub(crate) fn merge(
        &mut self,
        env: &Env,
        out: &mut Outbox,
        member: Member,
        peer_name: Option<&str>,
        policy: ClaimPolicy,
    ) -> Applied {
        if !self.screen_incarnation(out, member.name(), member.incarnation) {
            return Applied::Nothing;
        }
        if env.is_own_name(member.name()) {
            self.local.on_listed(env, &member, policy.is_newcomer);
        }
        if member.state == MemberState::Alive {
            return self.apply_alive(env, out, member, policy);
        }
        let (incarnation, node) = (member.incarnation, member.name());
        let known = self.table.get(node).filter(|entry| entry.record.addr() == member.addr());
        if known.is_none() && !env.is_own_name(node) {
            self.merge_absent(env, out, member, policy);
            return Applied::Nothing;
        }
        if member.state == MemberState::Left {
            let leave = Accusation::of(&member, node);
            return self.apply_accusation(env, out, member.state, leave, policy.gossip);
        }
        // A list entry repeats someone else's suspicion, so it must not count as a confirmation.
        let is_old = known.is_some_and(|ours| {
            ours.incarnation > incarnation || (ours.suspect && ours.incarnation == incarnation)
        });
        if is_old {
            return Applied::Nothing;
        }
        // A listed failure is downgraded to a suspicion. We tell that member ourselves, so the
        // suspicion is not gossiped.
        let from = peer_name.filter(|peer_name| *peer_name != node).unwrap_or(env.name());
        let suspicion = Accusation::of(&member, from);
        let applied = self.apply_accusation(env, out, MemberState::Suspect, suspicion, false);
        let Some(entry) = self.table.get_if_same_process(&member.record).cloned() else {
            return applied;
        };
        if member.state == MemberState::Failed && env.config.crash_detection {
            return applied.then(Applied::ReportedDead(entry));
        }
        self.tell_suspect(env, out, &member.record);
        applied
    }

    /// Merges a suspect or departed entry for a member that our table lacks at that address.
    fn merge_absent(&mut self, env: &Env, out: &mut Outbox, member: Member, from: ClaimPolicy) {
        match member.state {
            // Remember the leave, since stale gossip that it is alive may still reach us.
            MemberState::Left if self.lookup(member.name()).is_none() => {
                self.remember(env, out, member);
            }
            MemberState::Suspect => self.tell_of_departure(out, from.informant, member.name()),
            _ => {}
        }
    }

    /// Marks a member as having left, at the request of the node named `by`, so that it is no
    /// longer retried. A member that is alive at a later incarnation is left unchanged.
    pub(crate) fn forget(
        &mut self,
        env: &Env,
        out: &mut Outbox,
        member: &Member,
        by: &str,
    ) -> Applied {
        let (node, incarnation) = (member.name(), member.incarnation);
        if env.is_own_name(node) || !self.screen_incarnation(out, node, incarnation) {
            return Applied::Nothing;
        }
        // The news of its failure may not have reached us yet.
        let verdict = Accusation::of(member, by);
        let applied = self.apply_accusation(env, out, MemberState::Failed, verdict, false);
        let known = self.lookup(node);
        if known.as_ref().is_none_or(|known| known.state == MemberState::Failed) {
            let known = known.unwrap_or_else(|| member.clone());
            let left = Member { state: MemberState::Left, reporter: Some(by.into()), ..known };
            self.remember(env, out, left);
        }
        applied
    }

    /// Remembers a member from the peers file or from a handoff as failed, so that it is retried.
    /// Returns false if it is unusable or already known.
    pub(crate) fn remember_as_failed(
        &mut self,
        env: &Env,
        out: &mut Outbox,
        record: Record,
        incarnation: Incarnation,
    ) -> bool {
        let (name, addr) = (record.name(), record.addr());
        let usable = record.profile().is_valid() && env.allows(addr) && addr != self.local().addr();
        let is_new = usable
            && self.lookup(name).is_none()
            && self.screen_incarnation(out, name, incarnation);
        if is_new {
            self.remember(env, out, Member::new(record, incarnation, MemberState::Failed));
        }
        is_new
    }
}
