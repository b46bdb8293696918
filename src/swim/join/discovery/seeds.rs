//! Retries the *seeds*, the addresses or DNS names that a node joins through. So a node that starts
//! before them still joins, and a cluster that formed as two separate groups merges.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use crate::error::{Cause, Error, Failures, SeedFailure};
use crate::member::{NodeName, Record};
use crate::seed::Seed;
use crate::stats::Counter;
use crate::swim::Ctx;
use crate::swim::io::Env;
use crate::time::Time;
use crate::util::{Backoff, DeadlineMap};

/// How many quick tries fit a probe interval.
const QUICK_TRIES: u32 = 16;

/// Each seed is due at its next try, or never while a try is running.
#[derive(Debug, Default)]
pub(super) struct Seeds(DeadlineMap<Seed, SeedState>);

#[derive(Debug, Default)]
struct SeedState {
    backoff: Backoff,
    /// The member that each of its addresses has belonged to.
    names: BTreeMap<SocketAddr, NodeName>,
}

/// Those of a seed's addresses that no live member has.
#[derive(Debug, Default)]
pub(super) struct Outsiders {
    pub(super) addrs: Vec<SocketAddr>,
    /// Former members' addresses, which another cluster may have reused, with their names.
    pub(super) former_holders: BTreeMap<SocketAddr, NodeName>,
}

impl Seeds {
    pub(super) fn next_due(&self) -> Time {
        self.0.next_due()
    }

    pub(super) fn contains(&self, seed: &Seed) -> bool {
        self.0.get(seed).is_some()
    }

    /// Adds seeds, to be tried first after `delay`.
    pub(super) fn add(
        &mut self,
        env: &mut Env,
        seeds: Vec<Seed>,
        delay: Duration,
    ) -> Result<(), Error> {
        for seed in seeds {
            if self.contains(&seed) {
                continue;
            }
            if self.0.len() >= Seed::MAX_KEPT {
                return Err(Error::QueueFull { queue: "list of seeds", limit: Seed::MAX_KEPT });
            }
            self.0.insert(seed, env.jittered(delay), SeedState::default());
        }
        Ok(())
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Seed> {
        self.0.keys()
    }

    pub(super) fn remove(&mut self, seed: &Seed) {
        self.0.remove(seed);
    }

    /// Makes every seed due within a probe interval.
    pub(super) fn retry_soon(&mut self, env: &Env) {
        self.bring_forward(env, |_| true);
    }

    /// Like [`retry_soon`](Self::retry_soon), for the seeds at which a member has just failed.
    pub(super) fn retry_address_soon(&mut self, env: &Env, addr: SocketAddr) {
        self.bring_forward(env, |state| state.names.contains_key(&addr));
    }

    fn bring_forward(&mut self, env: &Env, wanted: impl Fn(&SeedState) -> bool) {
        let soon = env.now() + env.config.probe_interval;
        self.0.reschedule_all(|due, state| {
            if due != Time::NEVER && wanted(state) { due.min(soon) } else { due }
        });
    }

    /// A seed to try now. The try must end in [`on_joined`](Self::on_joined) or
    /// [`on_not_joined`](Self::on_not_joined).
    pub(super) fn poll(&mut self, env: &Env) -> Option<Seed> {
        let (seed, state) = self.0.pop_due(env.now())?;
        self.0.insert(seed.clone(), Time::NEVER, state);
        Some(seed)
    }

    /// Picks the addresses to join through, among those that `seed` has now.
    pub(super) fn outsiders(
        &mut self,
        ctx: &mut Ctx<'_>,
        seed: &Seed,
        mut addrs: Vec<SocketAddr>,
    ) -> Outsiders {
        let mut outsiders = Outsiders::default();
        let Some(SeedState { names, .. }) = self.0.get_mut(seed) else { return outsiders };
        addrs.sort_unstable();
        addrs.dedup();
        addrs.retain(|addr| *addr != ctx.members.local().addr());
        names.retain(|addr, _| addrs.binary_search(addr).is_ok());
        let is_live = |addr: &SocketAddr, name: &str| {
            ctx.members.table().get(name).is_some_and(|entry| entry.record.addr() == *addr)
        };
        if !addrs.iter().all(|addr| names.get(addr).is_some_and(|name| is_live(addr, name))) {
            // Later entries replace earlier ones, so a live member wins, then the latest departure.
            let departed: Vec<&Record> =
                ctx.members.departed().iter().map(|gone| &gone.record).collect();
            let live = ctx.members.table().iter().map(|entry| &entry.record);
            for record in departed.into_iter().rev().chain(live) {
                if addrs.binary_search(&record.addr()).is_ok() {
                    names.insert(record.addr(), record.name().into());
                }
            }
        }

        // A label or a key already keeps other clusters out. A node that is alone has no cluster to
        // merge by accident, so it trusts DNS.
        let is_safe = !ctx.env.config.label.is_empty()
            || ctx.env.encrypts()
            || (ctx.members.table().is_empty() && matches!(seed, Seed::Name(_)));
        for addr in addrs {
            match names.get(&addr) {
                Some(name) if is_live(&addr, name) => continue,
                Some(name) if !is_safe => drop(outsiders.former_holders.insert(addr, name.clone())),
                _ => {}
            }
            outsiders.addrs.push(addr);
        }
        outsiders
    }

    /// Has the seed tried again almost at once, and then with a fresh back-off.
    pub(super) fn retry_quickly(&mut self, env: &mut Env, seed: &Seed) {
        if let Some(mut state) = self.0.remove(seed) {
            state.backoff.reset();
            let due: Time = env.jittered(env.config.probe_interval / QUICK_TRIES);
            self.0.insert(seed.clone(), due, state);
        }
    }

    /// Like [`retry_soon`](Self::retry_soon), for some seeds and with a fresh back-off.
    pub(super) fn restart_backoff(&mut self, env: &Env, is_meant: impl Fn(&Seed) -> bool) {
        for seed in self.0.keys().filter(|seed| is_meant(seed)).cloned().collect::<Vec<Seed>>() {
            let due: Time = self.0.due(&seed).expect("it was just seen");
            let mut state: SeedState = self.0.remove(&seed).expect("it was just seen");
            state.backoff.reset();
            let soon: Time = due.min(env.now() + env.config.probe_interval);
            self.0.insert(seed, if due == Time::NEVER { due } else { soon }, state);
        }
    }

    pub(super) fn on_joined(&mut self, env: &mut Env, seed: &Seed, learned: bool) {
        // A seed that changed our table may lead to more separate groups, so retry it soon.
        if let Some(state) = self.0.get_mut(seed).filter(|_| learned) {
            state.backoff.reset();
        }
        self.back_off(env, seed, env.config.probe_interval);
    }

    /// Ends a try in which every address failed or, with no `failures`, none needed dialling.
    pub(super) fn on_not_joined(
        &mut self,
        ctx: &mut Ctx<'_>,
        seed: &Seed,
        failures: &[SeedFailure],
    ) {
        let failed = failures.iter().any(|failure| failure.cause != Cause::Itself);
        let may_be_rejection = |cause: &Cause| cause.is_rejection() || *cause == Cause::Closed;
        if failed && ctx.members.table().is_empty() {
            ctx.out.warn(
                Counter::FailedSeeds,
                format_args!("cannot join yet, and will keep trying: {}", Failures(failures)),
            );
        } else if let Some(failure) =
            failures.iter().find(|failure| may_be_rejection(&failure.cause))
        {
            ctx.out.warn(
                Counter::FailedSeeds,
                format_args!("a seed is not in this cluster: {failure}"),
            );
        } else if failed {
            ctx.out.count(Counter::FailedSeeds);
        }
        self.back_off(ctx.env, seed, ctx.env.config.probe_interval / 2);
    }

    fn back_off(&mut self, env: &mut Env, seed: &Seed, first: Duration) {
        if let Some(mut state) = self.0.remove(seed) {
            let pause: Duration = state.backoff.next(first, env.config.reconnect_ceiling);
            self.0.insert(seed.clone(), env.jittered(pause), state);
        }
    }
}
