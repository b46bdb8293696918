//! [`Swim`] owns the components, and passes what one returns to the one that must act on it.
//!
//! This file routes what the components return. [`inputs`] routes what the driver feeds in, once
//! [`screen`] has let it through, and [`calls`] what the user asks for.

/// Builds a component's [`Ctx`]. A method could not, since it would borrow the component too.
macro_rules! ctx {
    ($swim:ident) => {
        &mut Ctx { env: &mut $swim.env, out: &mut $swim.out, members: &$swim.members }
    };
}

mod calls;
mod inputs;
mod screen;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use rand::{RngExt, SeedableRng};

use super::Ctx;
use super::direct::messages::{Inbox, Messenger};
use super::direct::requests::Requests;
use super::exit::drain::{AfterDrain, ChannelLoad, Drain};
use super::exit::leave::Leave;
use super::failure::checkup::{CheckupStep, Checkups};
use super::failure::detector::{Detector, Finding, PingPurpose, call_witnesses};
use super::failure::reachability::Reachability;
use super::failure::watch::{CheckPing, CrashWatch, WatchStep};
use super::io::{Contact, Env, NameHasher, Outbox, Outcome, Rng, Ticket};
use super::join::admission::Admission;
use super::join::discovery::{Discovery, DiscoveryStep, LookupFor};
use super::join::forget::Forgetting;
use super::join::listing_check::ListingCheck;
use super::join::sync::{StateSync, SyncStep};
use super::membership::{Applied, Audience, Membership, TableEntry};
use super::spread::Spread;
use crate::config::Config;
use crate::delegate::Channel;
use crate::error::Error;
use crate::member::{Member, MemberState, Record};
use crate::stats::{Counter, Counters};
use crate::time::Time;
use crate::util::DeadlineMap;

/// How often the delegates get a tick, and old departures are forgotten.
const HOUSEKEEPING_INTERVAL: Duration = Duration::from_secs(1);

/// One node's protocol state.
pub(crate) struct Swim {
    env: Env,
    out: Outbox,

    members: Membership,
    detector: Detector,
    watch: CrashWatch,
    spread: Spread,
    sync: StateSync,
    discovery: Discovery,
    listing_check: ListingCheck,
    reachability: Reachability,
    checkups: Checkups,
    forgetting: Forgetting,
    admission: Admission,
    messenger: Messenger,
    inbox: Inbox,
    requests: Requests,
    drain: Drain,
    leave: Leave,

    /// The user's calls that wait only for time to pass.
    sleepers: DeadlineMap<Ticket, ()>,
    next_housekeeping: Time,
    /// The earliest time at which anything is due, as of the last input.
    deadline: Time,
}

impl Swim {
    /// A node that is alone, at [`Time::ZERO`]. `channels` are those that have a delegate.
    pub(crate) fn new(
        config: Arc<Config>,
        local: Record,
        channels: Vec<Channel>,
        counters: Arc<Counters>,
        seed: u64,
    ) -> Result<Swim, Error> {
        let mut rng = Rng::seed_from_u64(seed);
        let hasher = NameHasher(rng.random());
        // Each ticker starts at a random phase, so that nodes that start together do not tick
        // together.
        let [next_housekeeping, first_probe, first_gossip, push_pull_phase] = [
            HOUSEKEEPING_INTERVAL,
            config.probe_interval,
            config.gossip_interval,
            config.push_pull_interval,
        ]
        .map(|interval| Time::ZERO + interval.mul_f64(rng.random()));
        let life: u32 = rng.random();
        let env = Env::new(config.clone(), local.name(), rng)?;
        let mut swim = Swim {
            out: Outbox::new(&config, local.name(), channels, counters),
            members: Membership::new(&config, local.clone(), hasher),
            detector: Detector::new(&config, first_probe),
            watch: CrashWatch::new(&env, local.addr(), first_probe),
            spread: Spread::new(&env, hasher, first_gossip, life),
            sync: StateSync::new(push_pull_phase + config.push_pull_interval),
            discovery: Discovery::default(),
            listing_check: ListingCheck::new(&env),
            reachability: Reachability::new(&env),
            checkups: Checkups::default(),
            forgetting: Forgetting::default(),
            admission: Admission::default(),
            messenger: Messenger::default(),
            inbox: Inbox::default(),
            requests: Requests::default(),
            drain: Drain::default(),
            leave: Leave::default(),
            sleepers: DeadlineMap::default(),
            next_housekeeping,
            deadline: Time::NEVER,
            env,
        };
        if !swim.env.allows(local.addr()) {
            let reason = format!("none holds this node's own address, {}", local.addr().ip());
            return Err(Error::InvalidConfig { field: "allowed_networks", reason });
        }
        swim.discovery.add_seeds(&mut swim.env, config.parsed_seeds()?, Duration::ZERO)?;
        swim.spread.gossip.announce(&mut swim.out, &swim.members);
        swim.update_deadline();
        Ok(swim)
    }

    fn update_deadline(&mut self) {
        let due = [
            self.out.dials.next_due(),
            self.members.next_due(),
            self.detector.next_due(),
            self.watch.next_due(),
            self.spread.next_due(),
            self.sync.next_due(),
            self.discovery.next_due(),
            self.listing_check.next_due(),
            self.reachability.next_due(),
            self.admission.next_due(),
            self.messenger.next_due(),
            self.requests.next_due(),
            self.sleepers.next_due(),
            self.drain.next_due(),
            self.leave.next_due(),
        ];
        self.deadline = due.into_iter().fold(self.next_housekeeping, Time::min);
    }

    fn on_applied(&mut self, applied: Applied) {
        match applied {
            Applied::Nothing => {}
            Applied::Changed { member, gossip } => {
                self.discovery.on_member_changed(&mut self.env, &member);
                self.listing_check.on_member_changed(&member);
                if !member.state.is_live() {
                    self.messenger.on_departure(ctx!(self), member.name());
                    self.requests.asker.on_departure(&mut self.out, member.name());
                }
                if member.state == MemberState::Left {
                    self.leave.on_member_left(ctx!(self));
                }
                if member.state == MemberState::Alive && self.env.lacks_generation(&member.record) {
                    self.start_ping(member.record.clone(), PingPurpose::Identify);
                }
                self.watch.on_member_changed();
                self.spread.tree.on_member_changed(ctx!(self), &member);
                if gossip {
                    let is_lossy: bool = self.detector.prober.has_seen_loss(&self.env);
                    self.spread.spread_claim(ctx!(self), member, is_lossy);
                } else {
                    self.spread.gossip.retract_claim(&member);
                }
            }
            Applied::NeedsPing { target, verification } => {
                self.start_ping(target, PingPurpose::Verify(verification));
            }
            Applied::ReportedDead(seen) => {
                self.start_ping(seen.record.clone(), PingPurpose::ReportedDead(seen));
            }
            Applied::Disputed { newly_accused } => {
                if newly_accused {
                    self.detector.prober.on_accused();
                    self.reachability.on_accused(&self.env);
                }
                self.poll_refutation();
            }
            Applied::Withdrawn => self.spread.gossip.announce(&mut self.out, &self.members),
            Applied::Both(both) => both.into_iter().for_each(|applied| self.on_applied(applied)),
        }
    }

    fn poll_refutation(&mut self) {
        if self.members.poll_refutation(&self.env, &self.out) {
            self.spread.gossip.announce_urgently(&mut self.out, &self.members);
            // With nobody to gossip to, as after an exclusion, only the seeds can pass it on.
            if self.members.table().is_empty() {
                self.discovery.retry_soon(&mut self.env);
            }
        }
    }

    fn set_unreachable(&mut self, unreachable: bool) {
        let applied = self.members.set_unreachable(&self.env, &mut self.out, unreachable);
        self.on_applied(applied);
    }

    /// Stops retrying these members, at the request of the node named `by`.
    fn apply_forget(&mut self, forgotten: &[Member], by: &str) {
        for member in forgotten {
            let applied = self.members.forget(&self.env, &mut self.out, member, by);
            self.on_applied(applied);
        }
        self.discovery.on_forgotten(&self.members, forgotten);
    }

    fn start_ping(&mut self, target: Record, purpose: PingPurpose) {
        self.detector.ping(ctx!(self), target, purpose);
    }

    /// Routes the result of a ping, and then opens any queued pings that there is room for.
    fn on_ping_result(&mut self, finding: Option<Finding>) {
        finding.into_iter().for_each(|finding| self.on_finding(finding));
        self.detector.open_waiting(ctx!(self));
    }

    fn on_finding(&mut self, finding: Finding) {
        let Swim { env, out, members, watch, .. } = self;
        match finding {
            Finding::Heard { name, contact } => self.on_contact(&name, contact),
            Finding::Timed { target, contact, round_trip } => {
                self.spread.tree.on_round_trip(&target, round_trip);
                self.on_contact(target.name(), contact);
            }
            Finding::IgnoredShortPing(member) => self.start_ping(member, PingPurpose::Identify),
            Finding::ProbeFailed { target, seq } => {
                let (applied, newly_suspected) = members.on_probe_failed(env, out, &target);
                if newly_suspected {
                    call_witnesses(&mut Ctx { env, out, members }, &target.record, seq);
                }
                self.on_applied(applied);
            }
            Finding::SuspicionConfirmed(seen) => {
                let applied = members.accuse(env, out, &seen, None);
                self.on_applied(applied);
            }
            Finding::DeathPlausible(seen) => {
                let applied = members.on_death_plausible(env, out, &seen);
                self.on_applied(applied);
            }
            Finding::RefusedRollCall { seen, began } => {
                let applied = members.on_refused_roll_call(env, out, &seen, began);
                self.on_applied(applied);
            }
            Finding::HostSilent(seen) => {
                let step = watch.on_host_silent(&mut Ctx { env, out, members }, &seen);
                self.on_watch_step(step);
            }
            Finding::Checked { target, check, evidence } => {
                let ctx = &mut Ctx { env, out, members };
                let roll_call = watch.count_loss(ctx, &target, check, &evidence);
                let step = watch.on_checked(ctx, &target, check, &evidence);
                self.on_watch_step(step);
                self.on_watch_step(roll_call);
            }
            Finding::Verified { target, verification, evidence } => {
                let applied = members.on_verified(env, out, &target, verification, evidence);
                self.on_applied(applied);
            }
            Finding::FarewellEnded { acked } => self.leave.on_ping_ended(out, acked),
            Finding::PathTested { exam, acked } => {
                let step = self.checkups.on_path_tested(ctx!(self), exam, acked);
                self.on_checkup_steps(step);
            }
            Finding::Reconnected(member) => {
                let applied = members.on_departed_answered(&member);
                let step = self.discovery.on_reconnected(env, member);
                self.on_applied(applied);
                self.on_discovery_steps(step);
            }
        }
    }

    fn on_watch_step(&mut self, step: Option<WatchStep>) {
        match step {
            None => {}
            Some(WatchStep::Probe(member)) => self.detector.prober.probe_soon(member),
            Some(WatchStep::PingProcess(CheckPing { target, check, span })) => {
                self.start_ping(target, PingPurpose::CrashCheck { check, span });
            }
            Some(WatchStep::PingHost(CheckPing { target, check, span })) => {
                self.start_ping(target, PingPurpose::HostCheck { check, span });
            }
            Some(WatchStep::RollCall) => {
                let text =
                    "most of this node's neighbours have gone at once, so it pings every member";
                self.out.warn(Counter::RollCalls, text);
                let everyone: Vec<TableEntry> = self.members.table().sample(
                    &mut self.env.rng,
                    Audience::Everyone,
                    usize::MAX,
                    |_| true,
                );
                for seen in everyone {
                    let began: Time = self.env.now();
                    self.start_ping(seen.record.clone(), PingPurpose::RollCall { seen, began });
                }
            }
            Some(WatchStep::Failed(seen, cause)) => {
                let applied = self.members.accuse(&self.env, &mut self.out, &seen, Some(cause));
                self.on_applied(applied);
            }
        }
    }

    /// Routes what we learn from hearing the node `name` directly.
    fn on_contact(&mut self, name: &str, contact: Contact) {
        if contact.digest == Some(self.members.digest()) {
            self.listing_check.on_proof(&self.env, &self.members);
        }
        let Swim { env, out, members, watch, sync, .. } = self;
        watch.on_sign_of_life(&mut Ctx { env, out, members }, name);
        if let Some(status) = members.on_contact(env, out, name, contact) {
            sync.on_contact(&mut Ctx { env, out, members }, name, contact, status);
        }
    }

    /// Merges an exchange's members and routes its result, until it has to wait for something.
    fn on_sync_step(&mut self, mut step: Option<SyncStep>) {
        while let Some(SyncStep::Merge(mut batch)) = step {
            while let Some((member, policy)) = batch.next(&mut self.env.rng) {
                let Swim { env, out, members, .. } = self;
                let applied = members.merge(env, out, member, batch.peer_name(), policy);
                self.spread.on_merged(ctx!(self), &applied, batch.peer_name());
                self.on_applied(applied);
            }
            if let Some(merged) = batch.finish(&self.members) {
                self.listing_check.on_joined(&self.env, &self.members, merged.seed.addr);
                self.discovery.on_seed_merged(ctx!(self), merged);
            }
            step = self.sync.on_merged(ctx!(self), batch);
        }
        if let Some(SyncStep::SeedAnswered(answer)) = step {
            let steps = self.discovery.on_seed_answered(ctx!(self), answer);
            self.on_discovery_steps(steps);
        }
    }

    fn on_discovery_steps(&mut self, steps: impl IntoIterator<Item = DiscoveryStep>) {
        for step in steps {
            match step {
                DiscoveryStep::DialSeed { addr, former_holder, join } => {
                    self.spread.tree.on_dialling_seed(&self.env);
                    self.sync.join(ctx!(self), addr, former_holder, join);
                }
                DiscoveryStep::PingFormerMember(member) => {
                    self.start_ping(member, PingPurpose::Reconnect);
                }
                DiscoveryStep::SyncWithFormerMember(member) => {
                    self.sync.reconnect(ctx!(self), &member)
                }
                DiscoveryStep::FindSwimlistPeer(member) => {
                    self.start_ping(member, PingPurpose::FindSwimlistPeer);
                }
                DiscoveryStep::Joined(join) => {
                    self.sync.drop_undialled(join);
                    self.spread.announce_join(ctx!(self));
                    if Spread::may_miss_joins(&self.env, &self.members) {
                        self.sync.repair_soon(ctx!(self));
                    }
                }
                DiscoveryStep::Examine(addr, scope) => {
                    self.checkups.examine_seed(ctx!(self), addr, scope)
                }
                DiscoveryStep::Resolved { checkup, seed, addrs } => {
                    self.checkups.on_resolved(ctx!(self), checkup, &seed, addrs)
                }
                DiscoveryStep::Cancelled(join) => self.sync.cancel(ctx!(self), join),
            }
        }
    }

    fn on_checkup_steps(&mut self, steps: impl IntoIterator<Item = CheckupStep>) {
        for step in steps {
            match step {
                CheckupStep::LookUp { checkup, seed } => {
                    self.discovery.look_up(ctx!(self), LookupFor::Checkup(checkup), seed)
                }
                CheckupStep::TestPath { exam, target, test } => {
                    self.start_ping(target, PingPurpose::Checkup { exam, test })
                }
                CheckupStep::SeedExamined { addr, report } => {
                    self.discovery.on_examined(ctx!(self), addr, &report)
                }
            }
        }
    }

    fn start_drain(&mut self, then: AfterDrain, caller: Option<Channel>) {
        self.spread.tree.start_drain(&self.env);
        let load = self.channel_loads();
        self.drain.start(ctx!(self), then, caller, load);
        self.poll_drain();
    }

    /// Advances the drain, which finishes pending work, and then leaves or shuts down.
    fn poll_drain(&mut self) {
        if self.env.now() < self.drain.next_due() {
            return;
        }
        self.spread.gossip.send_for_drain(ctx!(self));
        self.drain.handed_over().for_each(|channel| self.requests.responder.close(channel));
        let load = self.channel_loads();
        for then in self.drain.poll(ctx!(self), load) {
            match then {
                AfterDrain::Leave if self.members.has_left() => {}
                AfterDrain::Leave => self.say_goodbye(),
                AfterDrain::Shutdown(ticket) => {
                    self.messenger.give_up(&mut self.out);
                    self.out.finish(ticket, Ok(Outcome::Drained));
                }
            }
        }
    }

    fn say_goodbye(&mut self) {
        self.members.leave(&mut self.out);
        self.out.channels().iter().for_each(|channel| self.requests.responder.close(*channel));
        self.watch.review(ctx!(self));
        self.spread.start_leave(ctx!(self));
        self.leave.wait_for_tree(&self.env);
        let cancelled = self.discovery.on_leave(&mut self.out);
        self.on_discovery_steps(cancelled);
    }

    /// Gossips this node's leave and tells some members directly, once the tree has taken it. The
    /// process may end as soon as one of them acks.
    fn poll_goodbye(&mut self) {
        if !self.leave.poll(&self.env, || self.spread.tree.is_sending_news()) {
            return;
        }
        self.spread.gossip.announce_urgently(&mut self.out, &self.members);
        let incomplete = !self.drain.unfinished().is_empty();
        for member in self.leave.start(ctx!(self), incomplete) {
            self.start_ping(member, PingPurpose::Farewell);
        }
    }

    /// Takes a snapshot of each channel's pending work, for the drain.
    fn channel_loads(&self) -> impl Fn(Channel) -> ChannelLoad + use<> {
        let Swim { env, out, members, spread, messenger, inbox, requests, .. } = self;
        let is_joining: bool = self.discovery.is_joining(env);
        let load = |&channel: &Channel| {
            let load = ChannelLoad {
                accepted: inbox.accepted(channel),
                handled: inbox.handled(channel),
                sending: messenger.unfinished(channel),
                undelivered: messenger.undelivered(channel),
                gossiping: spread.gossip.sendable_on(members, channel),
                requests: requests.responder.load(channel),
                broadcasts: spread.tree.load(members, channel, is_joining),
            };
            (channel, load)
        };
        let loads: BTreeMap<Channel, ChannelLoad> =
            self.drain.channels_in_use(out).iter().map(load).collect();
        move |channel| loads[&channel]
    }
}
