//! Keeps going back to the seeds, so that a node that starts too early, or a cluster that forms as
//! two islands, ends up whole.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use super::Swim;
use super::check::Purpose;
use super::join::Caller;
use crate::error::{Cause, Error, Failures, SeedFailure};
use crate::member::{NodeName, Record};
use crate::seed::Seed;
use crate::stats::Counter;
use crate::time::Time;

const MAX_SEEDS: usize = 1024;

/// A seed that only leads to where we already are, such as a load balancer, waits this many
/// ceilings, since each visit costs a whole table.
const FRUITLESS_PAUSE: u32 = 20;

#[derive(Debug, Default)]
pub(super) struct SeedState {
    backoff: Duration,
    /// The member that each of its addresses has belonged to.
    names: BTreeMap<SocketAddr, NodeName>,
}

impl Swim {
    /// Starts trying `seeds` in the background, first after `delay`.
    pub(crate) fn add_seeds(&mut self, seeds: Vec<Seed>, delay: Duration) -> Result<(), Error> {
        self.ensure_not_left()?;
        for seed in seeds {
            if self.seeds.get(&seed).is_some() {
                continue;
            }
            if self.seeds.len() >= MAX_SEEDS {
                return Err(Error::QueueFull { queue: "list of seeds", limit: MAX_SEEDS });
            }
            let due = self.jittered(delay);
            self.seeds.insert(seed, due, SeedState::default());
        }
        Ok(())
    }

    /// Makes every seed due within a probe interval.
    pub(super) fn retry_seeds_soon(&mut self) {
        let soon = self.now + self.config.probe_interval;
        self.seeds.reschedule_all(|due, _| if due == Time::NEVER { due } else { due.min(soon) });
    }

    pub(super) fn poll_seeds(&mut self) {
        while let Some((seed, state)) = self.seeds.pop_due(self.now) {
            self.seeds.insert(seed.clone(), Time::NEVER, state);
            self.start_join(vec![seed], Caller::Background);
        }
    }

    /// Sorts out a seed's addresses, and returns those to join through.
    ///
    /// A live member's address needs nothing. A former member's may now belong to another cluster,
    /// so it is asked for that member by name before any state is sent.
    pub(super) fn unknown_seed_addresses(
        &mut self,
        seed: &Seed,
        mut addrs: Vec<SocketAddr>,
    ) -> Vec<SocketAddr> {
        addrs.sort_unstable();
        addrs.dedup();
        addrs.retain(|addr| *addr != self.local.addr());
        let Some(mut names) =
            self.seeds.get_mut(seed).map(|state| std::mem::take(&mut state.names))
        else {
            return Vec::new();
        };
        names.retain(|addr, _| addrs.binary_search(addr).is_ok());
        let is_live = |swim: &Swim, addr: &SocketAddr, name: &str| {
            swim.table.get(name).is_some_and(|slot| slot.record.addr() == *addr)
        };
        if !addrs.iter().all(|addr| names.get(addr).is_some_and(|name| is_live(self, addr, name))) {
            // Later entries win: the latest departure, and above all a live member.
            let departed: Vec<&Record> =
                self.graveyard.iter().map(|member| &member.record).collect();
            for record in
                departed.into_iter().rev().chain(self.table.iter().map(|slot| &slot.record))
            {
                if addrs.binary_search(&record.addr()).is_ok() {
                    names.insert(record.addr(), record.name().into());
                }
            }
        }

        // With nobody left to keep apart from anyone, a name's present records are the best guide.
        let trust_records = self.table.is_empty() && matches!(seed, Seed::Name(_));
        addrs.retain(|addr| match names.get(addr) {
            Some(name) if is_live(self, addr, name) => false,
            Some(name) if !trust_records => {
                self.start_check(Record::bare(name, *addr), Purpose::Reconnect);
                false
            }
            _ => true,
        });
        if let Some(state) = self.seeds.get_mut(seed) {
            state.names = names;
        }
        addrs
    }

    pub(super) fn seed_joined(&mut self, seed: &Seed, learned: bool) {
        let ceiling = self.config.reconnect_ceiling;
        // It may stand for further islands.
        let pause = if learned {
            self.config.probe_interval.min(ceiling)
        } else {
            ceiling * FRUITLESS_PAUSE
        };
        self.pause_seed(seed, |_| pause);
    }

    /// No address let us in or, if there are no `failures`, none needed to.
    pub(super) fn seed_not_joined(&mut self, seed: &Seed, failures: &[SeedFailure]) {
        match (failures.iter().any(|failure| failure.cause != Cause::Itself), self.table.is_empty())
        {
            (true, true) => {
                let text =
                    format_args!("cannot join yet, and will keep trying: {}", Failures(failures));
                self.warn(Counter::FailedSeeds, text);
            }
            (true, false) => self.counters.bump(Counter::FailedSeeds),
            (false, _) => {}
        }
        let (first, ceiling) = (self.config.probe_interval / 2, self.config.reconnect_ceiling);
        self.pause_seed(seed, |last| (last * 2).max(first).min(ceiling));
    }

    fn pause_seed(&mut self, seed: &Seed, next_backoff: impl FnOnce(Duration) -> Duration) {
        if let Some(mut state) = self.seeds.remove(seed) {
            state.backoff = next_backoff(state.backoff);
            let due = self.jittered(state.backoff);
            self.seeds.insert(seed.clone(), due, state);
        }
    }
}
