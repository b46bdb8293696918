//! Discovery: gets this node into the cluster, and back into it.
//!
//! It runs each [`join`], keeps going back to the [`seeds`], and tries to [`reconnect`] to failed
//! members. It only decides whom to contact and when: it returns [`DiscoveryStep`]s.

mod join;
mod observations;
mod reconnect;
mod search;
mod seeds;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Duration;

use self::join::{Caller, Join, JoinStart};
use self::observations::SeedObservations;
use self::reconnect::Reconnect;
use self::search::{Lead, Search};
use self::seeds::Seeds;
use super::seed_answer::{SeedAnswer, SeedMerged};
use crate::delegate::{JoinStatus, Peer};
use crate::diagnosis::PeerReport;
use crate::error::{Cause, Error, SeedFailure};
use crate::member::{Member, MemberState, NodeName, Record, canonical};
use crate::seed::Seed;
use crate::stats::Counter;
use crate::swim::Ctx;
use crate::swim::failure::checkup::ExamScope;
use crate::swim::io::{DialOwner, DialReply, Env, Outbox, Outcome, Output, Ticket};
use crate::swim::membership::{Audience, Membership};
use crate::time::Time;
use crate::util::DeadlineMap;

/// How many members are pinged in search of a swimlist node, after joining through a Go node.
const MAX_SEARCHED: usize = 1024;

/// What another component must do for discovery.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum DiscoveryStep {
    /// Exchange state with whoever is at `addr`, and report to [`Discovery::on_seed_answered`].
    /// With a `former_holder`, first make sure that it is not in another cluster.
    DialSeed { addr: SocketAddr, former_holder: Option<NodeName>, join: Ticket },
    /// Ping this former member, and report an ack to [`Discovery::on_reconnected`].
    PingFormerMember(Record),
    /// Exchange state with this former member, which has answered.
    SyncWithFormerMember(Record),
    /// Ping this member to find out whether it runs swimlist. Go's lists do not say.
    FindSwimlistPeer(Record),
    /// This join has succeeded, so the cluster should hear of this node.
    Joined(Ticket),
    /// This join was cancelled, so its exchanges can be dropped.
    Cancelled(Ticket),
    /// Find out whether a node is at this address, and report to [`Discovery::on_examined`].
    Examine(SocketAddr, ExamScope),
    /// A lookup for [`LookupFor::Checkup`] has ended.
    Resolved { checkup: Ticket, seed: Seed, addrs: Result<Vec<SocketAddr>, Cause> },
}

/// The join or the checkup that needs a seed's addresses.
#[derive(Clone, Copy, Debug)]
pub(crate) enum LookupFor {
    Join(Ticket),
    Checkup(Ticket),
}

/// The joins in progress and the retry timers. Every join has something to wait for: a lookup, a
/// dial or its next wave. One that has nothing left is ended at once.
#[derive(Debug, Default)]
pub(crate) struct Discovery {
    /// Each is due at its next wave.
    joins: DeadlineMap<Ticket, Join>,
    lookups: BTreeMap<Ticket, (LookupFor, Seed)>,
    seeds: Seeds,
    reconnect: Reconnect,
    search: Search,
    /// The latest seed that led to new members.
    last_seed: Option<SocketAddr>,
}

impl Discovery {
    pub(crate) fn next_due(&self) -> Time {
        self.joins.next_due().min(self.seeds.next_due()).min(self.reconnect.next_due())
    }

    pub(crate) fn status(&self, env: &Env) -> JoinStatus {
        self.search.status(env)
    }

    /// Whether this node may yet find members that it does not know of.
    pub(crate) fn is_joining(&self, env: &Env) -> bool {
        self.status(env).searching_for().is_some()
    }

    /// The driver is reading a peers file, and will report to [`on_recalled`](Self::on_recalled).
    pub(crate) fn expect_peers_file(&mut self, env: &Env) {
        self.search.open(Lead::PeersFile, env.now());
    }

    /// The peers file had members at these addresses, which are now remembered as failed.
    pub(crate) fn on_recalled(&mut self, ctx: &mut Ctx<'_>, addrs: &[SocketAddr]) {
        self.search.on_addresses(ctx.members, &Lead::PeersFile, addrs);
        if !addrs.is_empty() {
            self.reconnect.retry_soon(ctx.env);
        }
    }

    /// Keeps trying `seeds` in the background, first after `delay`.
    pub(crate) fn add_seeds(
        &mut self,
        env: &mut Env,
        seeds: Vec<Seed>,
        delay: Duration,
    ) -> Result<(), Error> {
        let new: Vec<Seed> =
            seeds.iter().filter(|seed| !self.seeds.contains(seed)).cloned().collect();
        let added = self.seeds.add(env, seeds, delay);
        for seed in new.into_iter().filter(|seed| self.seeds.contains(seed)) {
            self.search.open(Lead::Seed(seed), env.now());
        }
        added
    }

    pub(crate) fn remove_seed(&mut self, seed: &Seed) {
        self.seeds.remove(seed);
        self.search.close(&Lead::Seed(seed.clone()));
    }

    /// Starts a user's join through any of `seeds`. The ticket is finished when it ends.
    pub(crate) fn join(
        &mut self,
        ctx: &mut Ctx<'_>,
        seeds: Vec<Seed>,
    ) -> (Ticket, Vec<DiscoveryStep>) {
        for seed in &seeds {
            self.search.open(Lead::Seed(seed.clone()), ctx.env.now());
        }
        self.start_join(ctx, Caller::User, seeds)
    }

    fn start_join(
        &mut self,
        ctx: &mut Ctx<'_>,
        caller: Caller,
        seeds: Vec<Seed>,
    ) -> (Ticket, Vec<DiscoveryStep>) {
        let (cluster_size, joins) = (ctx.members.cluster_size(), self.search.joins());
        let mut join =
            Join::new(JoinStart { time: ctx.env.now(), cluster_size, joins }, caller, seeds);
        let ticket = ctx.env.next_ticket();
        for seed in join.seeds.clone() {
            match &seed {
                Seed::Addr(addr) => {
                    self.add_addresses(ctx, &mut join, &seed, vec![*addr]);
                }
                Seed::Name(_) => self.look_up(ctx, LookupFor::Join(ticket), seed),
            }
        }
        (ticket, self.advance(ctx, ticket, join))
    }

    /// Asks the driver for the addresses of a seed that is a name.
    pub(crate) fn look_up(&mut self, ctx: &mut Ctx<'_>, purpose: LookupFor, seed: Seed) {
        let Seed::Name(name) = &seed else { unreachable!("{seed} needs no lookup") };
        let (ticket, timeout) = (ctx.env.next_ticket(), ctx.env.config.tcp_timeout);
        ctx.out.push(Output::Resolve { ticket, lookup: name.clone(), timeout });
        self.lookups.insert(ticket, (purpose, seed));
    }

    pub(crate) fn on_resolved(
        &mut self,
        ctx: &mut Ctx<'_>,
        lookup: Ticket,
        result: Result<Vec<SocketAddr>, String>,
    ) -> Vec<DiscoveryStep> {
        let Some((purpose, seed)) = self.lookups.remove(&lookup) else { return Vec::new() };
        let addrs: Result<Vec<SocketAddr>, Cause> = match result {
            Ok(addrs) if addrs.is_empty() => Err(Cause::Unresolved("it has no records".to_owned())),
            Ok(addrs) => Ok(addrs.into_iter().map(canonical).collect()),
            Err(reason) => Err(Cause::Unresolved(reason)),
        };
        let ticket: Ticket = match purpose {
            LookupFor::Join(ticket) => ticket,
            LookupFor::Checkup(checkup) => {
                return vec![DiscoveryStep::Resolved { checkup, seed, addrs }];
            }
        };
        let Some(mut join) = self.joins.remove(&ticket) else { return Vec::new() };
        match join.on_resolved(&seed, addrs) {
            Some(addrs) => self.add_addresses(ctx, &mut join, &seed, addrs),
            None => self.search.set_unreached(&Lead::Seed(seed), BTreeSet::new()),
        }
        self.advance(ctx, ticket, join)
    }

    /// A user's join dials every address of a seed. A background join skips those of live members.
    fn add_addresses(
        &mut self,
        ctx: &mut Ctx<'_>,
        join: &mut Join,
        seed: &Seed,
        addrs: Vec<SocketAddr>,
    ) {
        let mut addrs: Vec<SocketAddr> = addrs.into_iter().map(canonical).collect();
        // Where a name has both A and AAAA records, one family may be ruled out. That keeps us out
        // of no cluster, unless it has no other addresses.
        let is_ipv4: bool = ctx.members.local().addr().is_ipv4();
        let may_matter = |it: &SocketAddr| it.is_ipv4() == is_ipv4 || ctx.env.allows(*it);
        let relevant: Vec<SocketAddr> = addrs.iter().copied().filter(may_matter).collect();
        let wanted: &[SocketAddr] = if relevant.is_empty() { &addrs } else { &relevant };
        self.search.on_addresses(ctx.members, &Lead::Seed(seed.clone()), wanted);
        if join.caller == Caller::Background {
            let outsiders = self.seeds.outsiders(ctx, seed, addrs);
            (addrs, join.former_holders) = (outsiders.addrs, outsiders.former_holders);
        }
        for addr in addrs.iter().filter(|addr| !ctx.env.allows(**addr)) {
            if let Some(observations) = self.search.observations_mut(*addr) {
                observations.on_refused(join::NOT_ALLOWED.to_owned());
            }
        }
        join.add_addresses(ctx.env, ctx.members.local().addr(), seed, addrs);
    }

    /// Dials what the join may dial now, or ends it if it has nothing left to try.
    fn advance(&mut self, ctx: &mut Ctx<'_>, ticket: Ticket, mut join: Join) -> Vec<DiscoveryStep> {
        let addrs = join.take_dials();
        let dial = |addr: SocketAddr| {
            let former_holder = join.former_holders.get(&addr).cloned();
            DiscoveryStep::DialSeed { addr, former_holder, join: ticket }
        };
        let steps: Vec<DiscoveryStep> = addrs.into_iter().map(dial).collect();
        if !join.is_exhausted() {
            self.joins.insert(ticket, join.next_due(), join);
        } else if join.caller == Caller::User {
            self.open_failed_join(ctx, &join);
            self.close_leads(&join);
            ctx.out.finish(ticket, Err(Error::Join { failures: join.failures }));
        } else {
            self.seeds.on_not_joined(ctx, &join.seeds[0], &join.failures);
            self.sample_on(ctx.env, &join);
        }
        steps
    }

    /// Notes that a user's join has failed, if this node is alone and there may be a cluster.
    fn open_failed_join(&mut self, ctx: &Ctx<'_>, join: &Join) {
        let is_own = |it: &SeedFailure| it.addr.is_some_and(|addr| is_own_addr(ctx, addr));
        if !ctx.members.table().is_empty() || join.failures.iter().all(is_own) {
            return;
        }
        // These seeds are never retried, so a recorded refusal keeps a store unready for good. It is
        // recorded only on a node that has just started or is refused already.
        let is_new: bool =
            ctx.env.uptime() < ctx.env.config.gossip_to_the_dead || self.is_failed_join_refused();
        let addrs = join.failures.iter().filter_map(|it| it.addr).filter(|_| is_new);
        self.search.open(Lead::FailedJoin, join.start.time);
        self.search.set_unreached(&Lead::FailedJoin, addrs.collect());
    }

    fn is_failed_join_refused(&self) -> bool {
        self.search.has_observed(&Lead::FailedJoin, |observations| observations.refusal().is_some())
    }

    /// Brings the next try of an ended join's seeds forward, where they may be balancers.
    fn sample_on(&mut self, env: &mut Env, join: &Join) {
        for seed in &join.seeds {
            if self
                .search
                .has_observed(&Lead::Seed(seed.clone()), SeedObservations::wants_quick_sample)
            {
                self.seeds.retry_quickly(env, seed);
            }
        }
    }

    /// Closes the leads of an ended join's seeds, except those that are retried in the background.
    fn close_leads(&mut self, join: &Join) {
        for seed in join.seeds.iter().filter(|seed| !self.seeds.contains(seed)) {
            self.search.close(&Lead::Seed(seed.clone()));
        }
    }

    /// Counts the join if it may have led to state that this node lacks. One that runs in the
    /// background and finds only members that we already had does not count.
    pub(crate) fn on_seed_merged(&mut self, ctx: &mut Ctx<'_>, merged: SeedMerged) {
        let (join, Peer { addr, name }) = (self.joins.get(&merged.join), merged.seed);
        let is_deliberate: bool =
            join.is_some_and(|join| join.caller == Caller::User && join.start.cluster_size > 1);
        if merged.was_separate && !is_deliberate {
            warn_of_merge(ctx.out, addr, self.last_seed);
        }
        // The seed's gossip can overtake its list, so growth since the join began counts too.
        let is_first_success = join.is_some_and(|join| {
            let grew = ctx.members.cluster_size() > join.start.cluster_size;
            join.start.joins == self.search.joins() && (grew || join.caller == Caller::User)
        });
        if merged.gained_members || is_first_success {
            self.search.on_joined(name.clone());
            self.last_seed = Some(addr);
        }
        match merged.is_direct {
            true => self.search.on_reached(addr),
            false => self.search.on_indirect_answer((ctx.env, ctx.members), addr, name.as_ref()),
        }
    }

    /// Takes a failed ping of a member from the peers file as a failed try of a seed.
    pub(crate) fn on_any_reply(&mut self, env: &Env, reply: &DialReply) -> Option<DiscoveryStep> {
        let is_ping: bool = matches!(reply.owner, DialOwner::Detector(_));
        let observations: &mut SeedObservations =
            self.search.observations_mut(reply.peer.addr).filter(|_| is_ping)?;
        // Another cluster may have the address now, and would answer a UDP ping that names nobody
        // with its gossip. So only TCP is tested.
        let exam: Option<ExamScope> = observations.on_failure(env, &reply.failure()?).pop();
        exam.map(|_| DiscoveryStep::Examine(reply.peer.addr, ExamScope::FirstStream))
    }

    /// An exam of the seed at `addr` has ended.
    pub(crate) fn on_examined(&mut self, ctx: &mut Ctx<'_>, addr: SocketAddr, report: &PeerReport) {
        let Some(observations) = self.search.observations_mut(addr) else { return };
        let was_refused: bool = observations.refusal().is_some();
        if let Some(fault) = observations.on_examined(ctx.env, report) {
            let text: String = format!("a node at the seed {addr} keeps this one out: {fault}");
            return ctx.out.log(Counter::FailedSeeds, text);
        }
        // Make sure that it is really gone, with several tries before a cluster is founded.
        if was_refused && observations.refusal().is_none() {
            let leads_there = |seed: &Seed| self.search.leads_to(&Lead::Seed(seed.clone()), addr);
            self.seeds.restart_backoff(ctx.env, leads_there);
        }
    }

    pub(crate) fn on_seed_answered(
        &mut self,
        ctx: &mut Ctx<'_>,
        answer: SeedAnswer,
    ) -> Vec<DiscoveryStep> {
        let addr: SocketAddr = answer.addr;
        let mut exams: Vec<ExamScope> = Vec::new();
        match &answer.result {
            Ok(()) => {}
            Err(Cause::Itself) if is_own_addr(ctx, addr) => self.search.on_reached(addr),
            Err(Cause::Itself) => {
                self.search.on_indirect_answer((ctx.env, ctx.members), addr, Some(ctx.env.name()));
            }
            Err(cause) => {
                if let Some(observations) = self.search.observations_mut(addr) {
                    exams = observations.on_failure(ctx.env, cause);
                }
            }
        }
        let mut steps: Vec<DiscoveryStep> = self.advance_after(ctx, answer);
        steps.extend(exams.into_iter().map(|scope| DiscoveryStep::Examine(addr, scope)));
        steps
    }

    /// Ends or continues the join that this answer is for.
    fn advance_after(&mut self, ctx: &mut Ctx<'_>, answer: SeedAnswer) -> Vec<DiscoveryStep> {
        let SeedAnswer { join: ticket, addr, result, redirect, runs_swimlist, learned } = answer;
        let Some(mut join) = self.joins.remove(&ticket) else { return Vec::new() };
        if let Err(cause) = result {
            join.add_redirects(ctx.env, ctx.members.local().addr(), addr, redirect);
            join.on_dial_failed(ctx.env, addr, cause);
            return self.advance(ctx, ticket, join);
        }
        match join.caller {
            Caller::User => {
                // The join has worked even if its seeds are too many to remember.
                let _ =
                    self.seeds.add(ctx.env, join.seeds.clone(), ctx.env.config.reconnect_ceiling);
                self.search.close(&Lead::FailedJoin);
                self.close_leads(&join);
                ctx.out.finish(ticket, Ok(Outcome::Joined(addr)));
            }
            Caller::Background => self.seeds.on_joined(ctx.env, &join.seeds[0], learned),
        }
        self.sample_on(ctx.env, &join);
        let is_sample: bool = self.search.observations_mut(addr).is_some_and(|it| it.is_indirect());
        if is_sample && !learned && join.caller == Caller::Background {
            return Vec::new();
        }
        let mut steps = vec![DiscoveryStep::Joined(ticket)];
        if ctx.env.config.wire_extensions && !runs_swimlist {
            let all = ctx.members.table().sample(
                &mut ctx.env.rng,
                Audience::Everyone,
                MAX_SEARCHED,
                |_| true,
            );
            steps
                .extend(all.into_iter().map(|entry| DiscoveryStep::FindSwimlistPeer(entry.record)));
        }
        steps
    }

    /// Starts a try of one seed that is due. Call it until it returns `None`.
    pub(crate) fn poll_seeds(&mut self, ctx: &mut Ctx<'_>) -> Option<Vec<DiscoveryStep>> {
        let seed = self.seeds.poll(ctx.env)?;
        Some(self.start_join(ctx, Caller::Background, vec![seed]).1)
    }

    /// Starts the next wave of one join that is due. Call it until it returns `None`.
    pub(crate) fn poll_joins(&mut self, ctx: &mut Ctx<'_>) -> Option<Vec<DiscoveryStep>> {
        let (ticket, mut join) = self.joins.pop_due(ctx.env.now())?;
        join.next_wave(ctx.env);
        Some(self.advance(ctx, ticket, join))
    }

    pub(crate) fn poll_reconnect(&mut self, ctx: &mut Ctx<'_>) -> Vec<DiscoveryStep> {
        self.reconnect.poll(ctx).into_iter().map(DiscoveryStep::PingFormerMember).collect()
    }

    /// A former member has answered its ping.
    pub(crate) fn on_reconnected(&mut self, env: &Env, member: Record) -> Option<DiscoveryStep> {
        self.reconnect.on_answered(env).then_some(DiscoveryStep::SyncWithFormerMember(member))
    }

    /// Updates the search and the retry timers after another member has changed state.
    pub(crate) fn on_member_changed(&mut self, env: &mut Env, member: &Member) {
        match member.state {
            MemberState::Alive => {
                self.search.on_reached(member.addr());
                if !self.is_failed_join_refused() {
                    self.search.close(&Lead::FailedJoin);
                }
            }
            MemberState::Failed => {
                self.reconnect.retry_soon(env);
                self.seeds.retry_address_soon(env, member.addr());
            }
            MemberState::Suspect | MemberState::Left => {}
        }
    }

    /// Tries the failed members and the seeds again soon, whatever their backoff.
    pub(crate) fn retry_soon(&mut self, env: &mut Env) {
        self.reconnect.retry_soon(env);
        self.seeds.retry_soon(env);
    }

    pub(crate) fn seeds(&self) -> impl Iterator<Item = &Seed> {
        self.seeds.iter()
    }

    /// Stops trying each seed that is just the address of a member that has been forgotten.
    pub(crate) fn on_forgotten(&mut self, members: &Membership, forgotten: &[Member]) {
        // Keep a seed whose address a live member has taken over.
        let in_use: BTreeSet<SocketAddr> = members.live().map(|live| live.addr()).collect();
        for addr in forgotten.iter().map(Member::addr).filter(|addr| !in_use.contains(addr)) {
            self.search.on_reached(addr);
            self.remove_seed(&Seed::Addr(addr));
        }
    }

    /// Stops the join with this ticket, if there is one.
    pub(crate) fn cancel(&mut self, ticket: Ticket) -> Option<DiscoveryStep> {
        let join = self.joins.remove(&ticket)?;
        self.close_leads(&join);
        Some(DiscoveryStep::Cancelled(ticket))
    }

    /// Fails every join and forgets the seeds, because this node leaves.
    pub(crate) fn on_leave(&mut self, out: &mut Outbox) -> Vec<DiscoveryStep> {
        self.seeds = Seeds::default();
        let joins = std::mem::take(&mut self.joins);
        joins.keys().for_each(|ticket| out.finish(*ticket, Err(Error::Left)));
        joins.keys().copied().map(DiscoveryStep::Cancelled).collect()
    }
}

/// Whether nothing but this node can be at `addr`.
fn is_own_addr(ctx: &Ctx<'_>, addr: SocketAddr) -> bool {
    let (own, bind) = (ctx.members.local().addr(), ctx.env.config.bind);
    addr == own
        || addr == bind
        || (bind.ip().is_unspecified() && addr.ip().is_loopback() && addr.port() == bind.port())
}

fn warn_of_merge(out: &mut Outbox, seed: SocketAddr, earlier_seed: Option<SocketAddr>) {
    let ours: String = earlier_seed.map_or("this node".into(), |addr| format!("the seed {addr}"));
    out.warn(
        Counter::MergedClusters,
        format_args!(
            "the seed {seed} and {ours} were in separate clusters, which have now merged, stores \
             included; if that was not meant, correct the seeds, and give each cluster its own `label`"
        ),
    );
}
