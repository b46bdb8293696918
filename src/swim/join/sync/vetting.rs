//! Checks a peer's list before any of it is merged, a slice at a time.

use std::vec;

use super::SLICE;
use super::versions::VersionCheck;
use crate::delegate::Peer;
use crate::error::Cause;
use crate::member::{Member, Profile, Record};
use crate::swim::Ctx;
use crate::swim::membership::Membership;

/// A peer's list that has passed the checks.
#[derive(Debug, Default)]
pub(super) struct Vetted {
    /// With missing ports filled in, and without the members that only the peer's host can reach.
    pub(super) members: Vec<Member>,
    /// Filled only if there are delegates: `candidates` need their admission, and `full_list` is
    /// the copy of `members` that they review in a join.
    pub(super) candidates: Vec<Member>,
    pub(super) full_list: Vec<Member>,
}

#[derive(Debug)]
pub(super) struct Vetting {
    unchecked: vec::IntoIter<Member>,
    len: usize,
    is_join: bool,
    vetted: Vetted,
    versions: VersionCheck,
    /// How many of our own members' versions have been checked against the list's.
    position: usize,
}

impl Vetting {
    pub(super) fn new(list: Vec<Member>, is_join: bool) -> Vetting {
        let (len, versions) = (list.len(), VersionCheck::default());
        let vetted = Vetted { members: Vec::with_capacity(len), ..Vetted::default() };
        Vetting { unchecked: list.into_iter(), len, is_join, vetted, versions, position: 0 }
    }

    /// Checks one slice. After the last, it returns the list.
    pub(super) fn step(&mut self, ctx: &mut Ctx<'_>, peer: &Peer) -> Result<Option<Vetted>, Cause> {
        if self.len == 0 {
            return Ok(Some(Vetted::default()));
        }
        let slice: Vec<Member> = self.unchecked.by_ref().take(SLICE).collect();
        slice.iter().try_for_each(|member| self.check_sender(ctx.members, peer, member))?;
        for member in slice {
            if ctx.members.is_routable(ctx.out, peer.addr, &member.record.profile()) {
                self.keep(ctx, member)?;
            }
        }
        if self.unchecked.len() > 0 {
            return Ok(None);
        }
        for entry in ctx.members.table().iter().skip(self.position).take(SLICE) {
            self.versions.add(&entry.record)?;
        }
        self.position += SLICE;
        if self.position < ctx.members.cluster_size() {
            return Ok(None);
        }
        self.versions.add(&ctx.members.local().record)?;
        Ok(Some(std::mem::take(&mut self.vetted)))
    }

    /// Fails if this is the peer's own entry, and shows that it is this node or cannot be reached.
    fn check_sender(
        &self,
        members: &Membership,
        peer: &Peer,
        member: &Member,
    ) -> Result<(), Cause> {
        if !peer.name().map_or(self.len == 1, |name| name == member.name()) {
            return Ok(());
        }
        if peer.name().is_some() && member.record == members.local().record {
            return Err(Cause::Itself);
        }
        members.ensure_routable(peer.addr, &member.record.profile()).map_err(Cause::Rejected)
    }

    fn keep(&mut self, ctx: &mut Ctx<'_>, mut member: Member) -> Result<(), Cause> {
        if member.addr().port() == 0 {
            let profile = member.record.profile();
            let addr = ctx.members.with_default_port(profile.addr);
            member.record = Record::new(Profile { addr, ..profile });
        }
        if member.state.is_live() {
            self.versions.add(&member.record)?;
        }
        if ctx.out.has_delegates() && ctx.members.needs_admission(ctx.env, &member) {
            self.vetted.candidates.push(member.clone());
        }
        if ctx.out.has_delegates() && self.is_join {
            self.vetted.full_list.push(member.clone());
        }
        self.vetted.members.push(member);
        Ok(())
    }
}
