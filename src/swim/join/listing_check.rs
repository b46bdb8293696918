//! Finds out whether the members take this node for one of them.
//!
//! A seed sends its list before its delegates decide on the joiner, and any node answers pings. So a
//! node can list a whole cluster that does not list it. A *check* asks a member for its list, after
//! a join and whenever no ping has come for long. Among swimlist nodes it is rarely needed, since a
//! probe or a matching digest is proof enough.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::time::Duration;

use super::cluster_check;
use crate::error::Cause;
use crate::exclusion::Exclusion;
use crate::member::{Member, MemberState, Record};
use crate::stats::Counter;
use crate::swim::Ctx;
use crate::swim::io::{DialClass, DialOwner, DialReply, Env};
use crate::swim::membership::{Audience, Membership, TableEntry};
use crate::time::Time;
use crate::util::Backoff;
use crate::wire::StreamMessage;

/// The probe intervals without a ping after which a check is made. It must come before
/// [reachability](crate::swim::failure::reachability) asks for pings, which prove nothing here.
const QUIET_INTERVALS: u32 = 14;

/// How many probe intervals a joiner waits for proof from swimlist nodes before it checks.
const PROOF_INTERVALS: u32 = 3;

/// After this many lists in a row without this node, it is unlisted. They span 16 to 32 gossip
/// intervals, in which news of it reaches even a large cluster.
const MISSES: u32 = 7;

/// A refusal of our certificate excludes us once nobody has been heard for this many probe intervals.
const SILENT_INTERVALS: u32 = 4;

/// How many members' connections are remembered.
const MAX_TRACKED: usize = 1024;

#[derive(Debug)]
pub(crate) struct ListingCheck {
    listing: Listing,
    /// Never while a check is open.
    next_check: Time,
    misses: u32,
    backoff: Backoff,
    /// The seed of the join that is being checked, which hears of this node first.
    seed: Option<SocketAddr>,
    refusals: CertificateRefusals,
    reported: Option<Exclusion>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Listing {
    /// This node has joined nobody since it was last alone.
    NotJoined,
    Awaited,
    Listed,
    Unlisted,
}

impl ListingCheck {
    pub(crate) fn new(env: &Env) -> ListingCheck {
        ListingCheck {
            listing: Listing::NotJoined,
            next_check: after_quiet(env),
            misses: 0,
            backoff: Backoff::default(),
            seed: None,
            refusals: CertificateRefusals::default(),
            reported: None,
        }
    }

    pub(crate) fn next_due(&self) -> Time {
        self.next_check
    }

    pub(crate) fn awaits_listing(&self, members: &Membership) -> bool {
        self.listing == Listing::Awaited && !members.table().is_empty()
    }

    pub(crate) fn exclusion(&self, env: &Env, members: &Membership) -> Option<Exclusion> {
        let silence: Duration = env.now() - members.last_heard();
        let is_cut_off: bool = silence > env.config.probe_interval * SILENT_INTERVALS;
        let refuser = self.refusals.refusing.first().filter(|_| is_cut_off);
        let is_unlisted: bool = self.listing == Listing::Unlisted && !members.table().is_empty();
        let unlisted = is_unlisted.then_some(Exclusion::Unlisted);
        refuser.map(|by| Exclusion::CertificateRefused { by: *by }).or(unlisted)
    }

    /// Warns of an exclusion that begins or lasts.
    pub(crate) fn report(&mut self, ctx: &mut Ctx<'_>) {
        let exclusion = self.exclusion(ctx.env, ctx.members);
        match (std::mem::replace(&mut self.reported, exclusion), exclusion) {
            (_, None) => {}
            (None, Some(begun)) => ctx.out.warn(Counter::Exclusions, begun),
            (Some(_), Some(lasting)) => ctx.out.log(Counter::Exclusions, lasting),
        }
    }

    /// This node has merged the list of the seed at `seed`.
    pub(crate) fn on_joined(&mut self, env: &Env, members: &Membership, seed: SocketAddr) {
        if self.listing != Listing::NotJoined {
            return;
        }
        (self.listing, self.seed, self.misses) = (Listing::Awaited, Some(seed), 0);
        self.backoff.reset();
        let wait: Duration = match is_mostly_swimlist(env, members) {
            true => env.config.probe_interval * PROOF_INTERVALS,
            false => self.next_pause(env),
        };
        self.reschedule(env.now() + wait);
    }

    /// A swimlist node has shown that it lists this one. Among mostly Go nodes that proves nothing,
    /// since they may refuse both.
    pub(crate) fn on_proof(&mut self, env: &Env, members: &Membership) {
        if is_mostly_swimlist(env, members) {
            self.on_listed(env);
        }
    }

    pub(crate) fn on_pinged(&mut self, env: &Env) {
        if matches!(self.listing, Listing::NotJoined | Listing::Listed) && self.misses == 0 {
            self.reschedule(after_quiet(env));
        }
    }

    fn on_listed(&mut self, env: &Env) {
        (self.listing, self.seed, self.misses) = (Listing::Listed, None, 0);
        self.backoff.reset();
        self.reschedule(after_quiet(env));
    }

    fn reschedule(&mut self, due: Time) {
        if self.next_check != Time::NEVER {
            self.next_check = due;
        }
    }

    fn next_pause(&mut self, env: &Env) -> Duration {
        self.backoff.next(env.config.gossip_interval / 4, env.config.reconnect_ceiling)
    }

    /// Starts a check if one is due.
    pub(crate) fn poll(&mut self, ctx: &mut Ctx<'_>) {
        if ctx.env.now() < self.next_check {
            return;
        }
        let members: &Membership = ctx.members;
        if members.table().is_empty() || members.has_left() {
            (self.listing, self.misses) = (Listing::NotJoined, 0);
            self.next_check = after_quiet(ctx.env);
            return;
        }
        // A node that does not announce itself has a better reason for not being listed.
        let is_announced: bool = members.exclusion().is_none() && !members.has_rival();
        match self.pick(ctx).filter(|_| is_announced) {
            Some(member) => {
                ctx.dial(
                    DialOwner::ListingCheck,
                    DialClass::Exchange,
                    &member,
                    cluster_check::request(),
                );
                self.next_check = Time::NEVER;
            }
            None => self.next_check = ctx.env.now() + ctx.env.config.probe_interval,
        }
    }

    /// A member of the commoner kind: the seed and a random one, in turn.
    fn pick(&self, ctx: &mut Ctx<'_>) -> Option<Record> {
        let (table, config) = (ctx.members.table(), ctx.env.config.clone());
        let wants_swimlist: bool = is_mostly_swimlist(ctx.env, ctx.members);
        let is_fit = |entry: &TableEntry| {
            !entry.suspect
                && (config.wire_extensions && entry.record.is_extended()) == wants_swimlist
        };
        let seed = self.seed.filter(|_| self.misses.is_multiple_of(2));
        let seed = seed.and_then(|seed| table.iter().find(|it| it.record.addr() == seed));
        let random = || table.sample(&mut ctx.env.rng, Audience::Everyone, 1, is_fit).pop();
        seed.filter(|it| is_fit(it)).cloned().or_else(random).map(|entry| entry.record)
    }

    pub(crate) fn on_reply(&mut self, ctx: &mut Ctx<'_>, reply: DialReply) {
        let list: Option<Vec<Member>> = match reply.into_answer() {
            Ok(StreamMessage::PushPull { state, .. } | StreamMessage::Delta(state)) => {
                Some(state.members)
            }
            _ => None,
        };
        let local: &Member = ctx.members.local();
        let is_local = |it: &&Member| (it.name(), it.addr()) == (local.name(), local.addr());
        self.next_check = ctx.env.now();
        match list.as_ref().map(|list| list.iter().find(is_local)) {
            Some(Some(listed)) if listed.state.is_live() => return self.on_listed(ctx.env),
            Some(None) => self.misses = self.misses.saturating_add(1),
            // No answer shows nothing, and being listed as failed is for a refutation to mend.
            None | Some(Some(_)) => self.seed = None,
        }
        if self.misses >= MISSES {
            self.listing = Listing::Unlisted;
        }
        self.next_check = match self.misses > 0 || self.listing == Listing::Awaited {
            true => ctx.env.now() + self.next_pause(ctx.env),
            false => after_quiet(ctx.env),
        };
    }

    pub(crate) fn on_any_reply(&mut self, env: &Env, members: &Membership, reply: &DialReply) {
        // Only the transport without UDP has certificates.
        if let Some(name) = reply.peer.name().filter(|_| env.config.datagrams_use_streams) {
            let is_member: bool = members.table().get(name).is_some();
            self.refusals.on_dial_ended(reply.peer.addr, is_member, reply.result.as_ref().err());
        }
    }

    pub(crate) fn on_member_changed(&mut self, member: &Member) {
        self.refusals.on_member_changed(member);
    }
}

fn after_quiet(env: &Env) -> Time {
    env.now() + env.config.probe_interval * QUIET_INTERVALS
}

fn is_mostly_swimlist(env: &Env, members: &Membership) -> bool {
    let table = members.table();
    env.config.wire_extensions && 2 * table.len(Audience::Swimlist) > table.len(Audience::Everyone)
}

/// The members that began to refuse this node's certificate while they were running. A process that
/// has replaced a member does not count: it is the likelier one to have the wrong files.
#[derive(Debug, Default)]
struct CertificateRefusals {
    /// Live members that have been found down, and so may have been replaced.
    interrupted: BTreeSet<SocketAddr>,
    began_as_members: BTreeSet<SocketAddr>,
    /// Those of them that refused the latest dial.
    refusing: BTreeSet<SocketAddr>,
}

impl CertificateRefusals {
    fn on_dial_ended(&mut self, addr: SocketAddr, is_member: bool, failure: Option<&Cause>) {
        match failure {
            None => self.forget(addr),
            Some(Cause::Certificate(_)) => {
                let has_room: bool = self.began_as_members.len() < MAX_TRACKED;
                if is_member && has_room && !self.interrupted.contains(&addr) {
                    self.began_as_members.insert(addr);
                }
                self.refusing.extend(self.began_as_members.get(&addr));
            }
            Some(Cause::Refused | Cause::TimedOut(_)) => {
                self.refusing.remove(&addr);
                self.interrupted.extend(is_member.then_some(addr));
            }
            Some(_) => {}
        }
    }

    fn on_member_changed(&mut self, member: &Member) {
        match member.state {
            MemberState::Alive | MemberState::Left => self.forget(member.addr()),
            MemberState::Failed => drop(self.interrupted.remove(&member.addr())),
            MemberState::Suspect => {}
        }
    }

    fn forget(&mut self, addr: SocketAddr) {
        for set in [&mut self.interrupted, &mut self.began_as_members, &mut self.refusing] {
            set.remove(&addr);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::swim::fixture::{Fixture, addr, alive};
    use crate::wire::{Frame, State};

    /// Runs the next check, which a member answers with `list`.
    fn check(f: &mut Fixture, listing_check: &mut ListingCheck, list: Vec<Member>) {
        f.advance_to(listing_check.next_due());
        listing_check.poll(&mut f.ctx());
        let message = StreamMessage::Delta(State { members: list, ..State::default() });
        let dial = f.dials_and_results().0[0];
        let reply = f.reply(dial, Ok(Some(Frame { header: None, message })));
        listing_check.on_reply(&mut f.ctx(), reply);
    }

    #[test]
    fn a_joiner_is_unlisted_after_several_lists_without_it_and_until_one_has_it() {
        let mut f = Fixture::new(3);
        let mut listing_check = ListingCheck::new(&f.env);
        listing_check.on_joined(&f.env, &f.members, addr(1));
        for _ in 0..MISSES {
            assert!(listing_check.awaits_listing(&f.members));
            check(&mut f, &mut listing_check, vec![alive(1, 1)]);
        }
        assert_eq!(listing_check.exclusion(&f.env, &f.members), Some(Exclusion::Unlisted));
        check(&mut f, &mut listing_check, vec![alive(1, 1), alive(0, 1)]);
        assert_eq!(listing_check.exclusion(&f.env, &f.members), None);
    }

    #[test]
    fn a_refusal_counts_unless_the_member_was_down_before_it() {
        let (mut refusals, refusal) =
            (CertificateRefusals::default(), Cause::Certificate("".into()));
        refusals.on_dial_ended(addr(1), true, Some(&Cause::Refused));
        for (id, is_member) in [(1, true), (2, true), (3, false)] {
            refusals.on_dial_ended(addr(id), is_member, Some(&refusal));
        }
        assert_eq!(Vec::from_iter(refusals.refusing.clone()), [addr(2)]);
        refusals.on_dial_ended(addr(2), false, Some(&Cause::Refused));
        assert!(refusals.refusing.is_empty(), "a lone survivor is not excluded");
    }
}
