//! This node's own state: its metadata, its refutations of untrue claims, and its leave.

use std::time::Duration;

use super::applied::{Applied, Verification};
use crate::event::Event;
use crate::member::{Incarnation, Member, MemberState, Profile, Record};
use crate::stats::Counter;
use crate::swim::env::Env;
use crate::swim::outbox::Outbox;
use crate::swim::scale;
use crate::time::Time;

/// The longest [`RefutationDelay`], as a power of two of probe intervals.
const MAX_DELAY_LOG2: u32 = 5;

/// After this many probe intervals without a long pause, earlier ones no longer count.
const PAUSES_FORGOTTEN_AFTER: u32 = 300;

/// This node as it presents itself. Its state is `Alive` until it is `Left`, and its incarnation
/// only rises.
#[derive(Debug)]
pub(super) struct LocalNode {
    member: Member,
    /// The highest incarnation of an untrue claim about us that has yet to be refuted.
    disputed: Option<Incarnation>,
    delay: RefutationDelay,
}

/// Keeps a node that freezes again and again from flapping between failed and alive. From its
/// second pause that was long enough to get it declared dead, it has to stay awake for a while
/// before it refutes, and that time doubles with each further pause.
#[derive(Debug, Default)]
struct RefutationDelay {
    long_pauses: u32,
    last_pause: Time,
    until: Time,
}

impl LocalNode {
    pub(super) fn new(record: Record) -> LocalNode {
        LocalNode {
            member: Member::new(record, Incarnation::FIRST, MemberState::Alive),
            disputed: None,
            delay: RefutationDelay::default(),
        }
    }

    pub(super) fn member(&self) -> &Member {
        &self.member
    }

    pub(super) fn next_due(&self) -> Time {
        self.disputed.map_or(Time::NEVER, |_| self.delay.until)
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
        let ours = &self.member;
        if claimed.addr() != ours.addr() {
            let target = claimed.record.clone();
            let verification = Verification::OwnNameClaimant(claimed);
            return Applied::NeedsPing { target, verification };
        }
        let (their_profile, our_profile) = (claimed.record.profile(), ours.record.profile());
        let is_mapped = their_profile.addr != claimed.addr();
        if is_mapped
            && their_profile.addr != our_profile.addr
            && claimed.incarnation >= ours.incarnation
        {
            // We replace a Go node that wrote this IPv4 address in 16 bytes. Its peers compare
            // addresses byte for byte, and would take the 4-byte form for a name conflict.
            self.member.record = Record::new(Profile { addr: their_profile.addr, ..our_profile });
            return self.dispute(env, claimed.incarnation);
        }
        // A Go node's push/pull drops the extension version. Such a claim is incomplete but true.
        let is_true = their_profile.same_public_fields(&our_profile)
            && their_profile.versions.extension <= our_profile.versions.extension
            && claimed.incarnation <= ours.incarnation;
        if is_true { Applied::Nothing } else { self.dispute(env, claimed.incarnation) }
    }

    /// Someone says that we are suspect or gone.
    pub(super) fn on_accusation(&mut self, env: &Env, incarnation: Incarnation) -> Applied {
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
        let Some(claimed) = self.disputed.take_if(|_| env.now() >= self.delay.until) else {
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
        if now - delay.last_pause > interval * PAUSES_FORGOTTEN_AFTER {
            delay.long_pauses = 0;
        }
        if delay.long_pauses > 0 {
            delay.until = now + interval * (1 << delay.long_pauses);
        }
        delay.long_pauses = (delay.long_pauses + 1).min(MAX_DELAY_LOG2);
        delay.last_pause = now;
    }
}
