//! This node's own state: its metadata, its address, its refutations and its leave.
//!
//! An *exclusion* keeps this node out of the cluster: its name is taken, or peers cannot reach it.

use std::net::SocketAddr;
use std::time::Duration;

use super::applied::{Applied, Evidence, Verification};
use super::rival::Rival;
use crate::event::Event;
use crate::exclusion::Exclusion;
use crate::member::{Generation, Incarnation, Member, MemberState, Profile, Record};
use crate::stats::Counter;
use crate::swim::io::{Env, Outbox};
use crate::swim::scale;
use crate::time::Time;
use crate::util::Backoff;
use crate::wire::Accusation;

/// The longest [`RefutationDelay`], in probe intervals.
const LONGEST_DELAY: u32 = 32;

/// After this many probe intervals without a long pause, earlier ones no longer count.
const PAUSES_FORGOTTEN_AFTER: u32 = 300;

/// How many of its former addresses a node remembers.
const MAX_FORMER_ADDRS: usize = 8;

/// This node as it presents itself. Its state is `Alive` until it is `Left`, and its incarnation
/// only rises. While it has an [exclusion](Self::exclusion), it announces and refutes nothing.
#[derive(Debug)]
pub(super) struct LocalNode {
    member: Member,
    /// The highest incarnation of an untrue claim about us that has yet to be refuted.
    disputed: Option<Incarnation>,
    delay: RefutationDelay,
    /// This node's earlier addresses, oldest first. The current address is not among them.
    former_addrs: Vec<SocketAddr>,
    /// The latest leave of an earlier process under this name that we have heard of.
    earlier_leave: Option<(Incarnation, Generation)>,
    rival: Option<Rival>,
    unreachable: bool,
    pub(super) has_bad_certificate: bool,
}

/// Keeps a node that freezes again and again from flapping between failed and alive. From its
/// second pause that was long enough to get it declared dead, it has to stay awake for a while
/// before it refutes, and that time doubles with each further pause.
#[derive(Debug, Default)]
struct RefutationDelay {
    backoff: Backoff,
    last_pause: Option<Time>,
    until: Time,
}

impl LocalNode {
    pub(super) fn new(record: Record) -> LocalNode {
        LocalNode {
            member: Member::new(record, Incarnation::FIRST, MemberState::Alive),
            disputed: None,
            delay: RefutationDelay::default(),
            former_addrs: Vec::new(),
            earlier_leave: None,
            rival: None,
            unreachable: false,
            has_bad_certificate: false,
        }
    }

    pub(super) fn member(&self) -> &Member {
        &self.member
    }

    pub(super) fn next_due(&self) -> Time {
        let refutation = self.disputed.filter(|_| self.exclusion().is_none());
        let next_check = self.rival.as_ref().map_or(Time::NEVER, Rival::next_due);
        refutation.map_or(Time::NEVER, |_| self.delay.until).min(next_check)
    }

    pub(super) fn former_addrs(&self) -> &[SocketAddr] {
        &self.former_addrs
    }

    pub(super) fn earlier_leave(&self) -> Option<Accusation<'_>> {
        let ((incarnation, generation), node) = (self.earlier_leave?, self.member.name());
        Some(Accusation {
            incarnation,
            node,
            from: node,
            generation: Some(generation),
            cause: None,
        })
    }

    pub(super) fn has_rival(&self) -> bool {
        self.rival.is_some()
    }

    pub(super) fn exclusion(&self) -> Option<Exclusion> {
        let holder = self.rival.as_ref().and_then(Rival::confirmed_addr);
        let unreachable = self.unreachable.then(|| Exclusion::Unreachable {
            addr: self.member.addr(),
            has_bad_certificate: self.has_bad_certificate,
        });
        holder.map(|holder| Exclusion::NameTaken { holder }).or(unreachable)
    }

    /// The state that this node announces for itself, if any. A leave carries only a name, so with
    /// a rival it is withheld: peers would apply it to the rival.
    pub(super) fn announcement(&self) -> Option<&Member> {
        let is_silent = match self.member.state {
            MemberState::Left => self.has_rival(),
            _ => self.exclusion().is_some(),
        };
        (!is_silent).then_some(&self.member)
    }

    /// Changes the advertised address. Returns whether it differs from the old one.
    pub(super) fn set_addr(&mut self, out: &mut Outbox, addr: SocketAddr) -> bool {
        let old = self.member.addr();
        if addr == old {
            return false;
        }
        self.former_addrs.retain(|former| *former != addr);
        self.add_former_addr(old);
        let member = &mut self.member;
        member.record = Record::new(Profile { addr, ..member.record.profile() });
        member.incarnation = member.incarnation.next();
        out.count(Counter::AddressChanges);
        out.publish(Event::Updated(member.clone()));
        true
    }

    /// `addr` leads to this node, or once did, but is not the one that it advertises.
    pub(super) fn add_former_addr(&mut self, addr: SocketAddr) {
        self.former_addrs.retain(|former| *former != addr);
        if self.former_addrs.len() == MAX_FORMER_ADDRS {
            self.former_addrs.remove(0);
        }
        self.former_addrs.push(addr);
    }

    pub(super) fn set_unreachable(
        &mut self,
        env: &Env,
        out: &mut Outbox,
        unreachable: bool,
    ) -> Applied {
        let before = self.exclusion();
        self.unreachable = unreachable;
        self.after_exclusion(env, out, before)
    }

    /// Warns of an exclusion that begins or lasts, and announces this node anew when one ends.
    fn after_exclusion(
        &mut self,
        env: &Env,
        out: &mut Outbox,
        before: Option<Exclusion>,
    ) -> Applied {
        match (before, self.exclusion()) {
            (None, None) => Applied::Nothing,
            (Some(_), None) => self.dispute(env, self.member.incarnation),
            (_, Some(exclusion)) => {
                if before != Some(exclusion) {
                    out.count(Counter::Exclusions);
                }
                out.log(Counter::Exclusions, exclusion);
                Applied::Withdrawn
            }
        }
    }

    /// Handles an entry with our name, in any state, in a peer's list. `is_newcomer` means that the
    /// peer's cluster was there before this node, so a live entry elsewhere becomes the rival.
    pub(super) fn on_listed(&mut self, env: &Env, listed: &Member, is_newcomer: bool) {
        if listed.addr() == self.member.addr() {
            self.take_over_address_form(env, listed);
        } else if is_newcomer
            && listed.state.is_live()
            && env.allows(listed.addr())
            && !self.former_addrs.contains(&listed.addr())
        {
            self.rival.get_or_insert_with(|| Rival::new(env, listed.clone()));
        }
    }

    /// We may replace a Go node that wrote this IPv4 address in 16 bytes. Its peers compare
    /// addresses byte for byte, and would take the 4-byte form for a name conflict.
    fn take_over_address_form(&mut self, env: &Env, claimed: &Member) {
        let (addr, ours) = (claimed.record.profile().addr, self.member.record.profile());
        // Soon after startup, ours may be higher only through refutations that Go peers rejected.
        let is_current = claimed.incarnation >= self.member.incarnation
            || env.uptime() < env.config.gossip_to_the_dead;
        if addr != claimed.addr() && addr != ours.addr && is_current {
            self.member.record = Record::new(Profile { addr, ..ours });
            self.disputed = self.disputed.max(Some(self.member.incarnation));
        }
    }

    pub(super) fn poll_rival(&mut self, env: &Env) -> Option<Applied> {
        self.rival.as_mut()?.poll(env).map(check_own_name_claimant)
    }

    /// Handles the result of pinging a node that claims our name at another address.
    pub(super) fn on_claimant_checked(
        &mut self,
        env: &Env,
        out: &mut Outbox,
        claimant: &Member,
        evidence: &Evidence,
        cluster_size: usize,
    ) -> Applied {
        let (before, has_left) = (self.exclusion(), self.member.state == MemberState::Left);
        let answered = matches!(evidence, Evidence::Acked(_));
        match self.rival.as_mut().filter(|rival| rival.addr() == claimant.addr()) {
            Some(_) if has_left => return Applied::Nothing,
            Some(_) if self.former_addrs.contains(&claimant.addr()) => self.rival = None,
            Some(rival) if answered => rival.on_answered(env),
            Some(rival) => {
                if *evidence == Evidence::Paused {
                    rival.on_found_paused(env);
                }
                if !rival.is_gone(env, cluster_size) {
                    return Applied::Nothing;
                }
                self.rival = None;
            }
            None => {}
        }
        // If nothing answers there, the claim is about an earlier process of ours.
        let disputed =
            if answered { Applied::Nothing } else { self.dispute(env, claimant.incarnation) };
        match self.after_exclusion(env, out, before) {
            Applied::Nothing => disputed,
            changed => changed,
        }
    }

    /// Returns whether the metadata changed.
    pub(super) fn set_meta(&mut self, out: &mut Outbox, meta: &[u8]) -> bool {
        let member = &mut self.member;
        if member.meta() == meta {
            return false;
        }
        member.record = Record::new(Profile { meta, ..member.record.profile() });
        member.incarnation = member.incarnation.next();
        out.publish(Event::Updated(member.clone()));
        true
    }

    /// The leave takes the incarnation of any pending dispute, so that it overrides that claim too.
    pub(super) fn leave(&mut self, out: &mut Outbox) {
        self.member.state = MemberState::Left;
        self.member.incarnation = self.member.incarnation.max(self.disputed.unwrap_or_default());
        out.publish(Event::Left(self.member.clone()));
    }

    /// Someone says that a node of our name is alive. If the claim does not match us, it describes
    /// an earlier process of ours, or another node that uses our name.
    pub(super) fn on_alive_claim(&mut self, env: &Env, claimed: Member) -> Applied {
        if self.former_addrs.contains(&claimed.addr()) {
            return self.dispute(env, claimed.incarnation);
        }
        if claimed.addr() != self.member.addr() {
            return check_own_name_claimant(claimed);
        }
        self.take_over_address_form(env, &claimed);
        let ours = &self.member;
        let (their_profile, our_profile) = (claimed.record.profile(), ours.record.profile());
        // A Go node's push/pull drops the extension version. Such a claim is incomplete but true.
        let is_true = their_profile.same_public_fields(&our_profile)
            && claimed.record.is_same_process(&ours.record)
            && their_profile.versions.extension <= our_profile.versions.extension
            && claimed.incarnation <= ours.incarnation;
        if is_true { Applied::Nothing } else { self.dispute(env, claimed.incarnation) }
    }

    /// Handles a claim that this node is suspect, has failed or has left.
    pub(super) fn on_accusation(
        &mut self,
        env: &Env,
        state: MemberState,
        Accusation { incarnation, generation, .. }: Accusation<'_>,
    ) -> Applied {
        if state == MemberState::Left
            && Generation::differ(generation, self.member.generation())
            && self.earlier_leave.is_none_or(|(known, _)| known <= incarnation)
        {
            self.earlier_leave = generation.map(|generation| (incarnation, generation));
        }
        if let Some(rival) = self.rival.as_mut().filter(|_| !state.is_live()) {
            rival.on_reported_gone();
        }
        let newly_accused = self.disputed.is_none();
        match self.dispute(env, incarnation) {
            Applied::Disputed { .. } => Applied::Disputed { newly_accused },
            outdated => outdated,
        }
    }

    /// Notes that a claim at `incarnation` needs a refutation, unless ours is already higher.
    pub(super) fn dispute(&mut self, env: &Env, incarnation: Incarnation) -> Applied {
        if incarnation < self.member.incarnation {
            return Applied::Nothing;
        }
        if env.config.safeguards.refutation {
            self.disputed = self.disputed.max(Some(incarnation));
        }
        Applied::Disputed { newly_accused: false }
    }

    /// Raises our incarnation past the disputed claim if that is due, and returns whether it did.
    pub(super) fn poll_refutation(&mut self, env: &Env, out: &Outbox) -> bool {
        let is_due = env.now() >= self.delay.until && self.exclusion().is_none();
        let Some(claimed) = self.disputed.take_if(|_| is_due) else {
            return false;
        };
        let member = &mut self.member;
        let needed = member.state == MemberState::Alive && claimed.next() > member.incarnation;
        if needed {
            member.incarnation = claimed.next();
            out.count(Counter::Refutations);
        }
        needed
    }

    pub(super) fn on_pause(&mut self, env: &Env, pause: Duration, cluster_size: usize) {
        let (now, interval) = (env.now(), env.config.probe_interval);
        if pause < scale::suspicion_floor(&env.config, cluster_size) + interval {
            return;
        }
        let delay = &mut self.delay;
        let earlier: Option<Time> = delay.last_pause.replace(now);
        if earlier.is_some_and(|earlier| now - earlier <= interval * PAUSES_FORGOTTEN_AFTER) {
            delay.until = now + delay.backoff.next(interval * 2, interval * LONGEST_DELAY);
        } else {
            delay.backoff.reset();
        }
    }
}

fn check_own_name_claimant(claimant: Member) -> Applied {
    let target = claimant.record.clone();
    Applied::NeedsPing { target, verification: Verification::OwnNameClaimant(claimant) }
}
