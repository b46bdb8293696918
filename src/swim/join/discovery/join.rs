//! One attempt to join: which of the seeds' addresses to dial, and when.
//!
//! A few addresses of every seed are dialled at once, and more in growing waves while none answers.
//! The first that lets us in ends the join.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use rand::seq::SliceRandom;

use crate::error::{Cause, SeedFailure};
use crate::member::{NodeName, canonical};
use crate::seed::Seed;
use crate::swim::io::Env;
use crate::time::Time;

/// How many addresses of one seed are dialled at first. A name may stand for a thousand nodes, and
/// each one that answers sends its whole table.
const FIRST_WAVE: usize = 3;

/// While nobody answers, the number of open dials may double this often.
const WAVE_INTERVAL: Duration = Duration::from_millis(100);

const MAX_DIALLING: usize = 64;

/// How many addresses one join tries, redirects included.
const MAX_ADDRESSES: usize = 4096;

/// How often one join goes back to seeds that were busy.
const BUSY_RETRIES: u32 = 16;

pub(super) const NOT_ALLOWED: &str = "it is outside allowed_networks";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Caller {
    User,
    /// The retry loop of the join's one seed.
    Background,
}

/// A snapshot from the start of a join, to tell afterwards whether it found anything new.
#[derive(Clone, Copy, Debug)]
pub(super) struct JoinStart {
    pub(super) time: Time,
    pub(super) cluster_size: usize,
    /// The count of successful joins at that time.
    pub(super) joins: u64,
}

/// Every address in `sources` is waiting, being dialled, busy, or has its entry in `failures`.
#[derive(Debug)]
pub(super) struct Join {
    pub(super) caller: Caller,
    pub(super) seeds: Vec<Seed>,
    pub(super) failures: Vec<SeedFailure>,
    pub(super) start: JoinStart,
    /// Former members' addresses, which another cluster may have reused, with their names.
    pub(super) former_holders: BTreeMap<SocketAddr, NodeName>,
    /// How many seeds' names have yet to resolve.
    resolving: usize,
    dialling: usize,
    /// How many dials may be open. It only grows.
    window: usize,
    next_wave: Time,
    waiting: VecDeque<SocketAddr>,
    /// Addresses that said that they were busy, to try again in the next wave.
    busy: Vec<SocketAddr>,
    busy_retries_left: u32,
    /// The seed that each address came from.
    sources: BTreeMap<SocketAddr, Seed>,
}

impl Join {
    pub(super) fn new(start: JoinStart, caller: Caller, seeds: Vec<Seed>) -> Join {
        Join {
            caller,
            start,
            resolving: seeds.iter().filter(|seed| matches!(seed, Seed::Name(_))).count(),
            seeds,
            failures: Vec::new(),
            former_holders: BTreeMap::new(),
            dialling: 0,
            window: 0,
            next_wave: start.time + WAVE_INTERVAL,
            waiting: VecDeque::new(),
            busy: Vec::new(),
            busy_retries_left: BUSY_RETRIES,
            sources: BTreeMap::new(),
        }
    }

    /// When [`next_wave`](Self::next_wave) is due.
    pub(super) fn next_due(&self) -> Time {
        if self.waiting.is_empty() && self.busy.is_empty() { Time::NEVER } else { self.next_wave }
    }

    /// Whether every address has failed, and no more can come.
    pub(super) fn is_exhausted(&self) -> bool {
        self.dialling + self.resolving + self.waiting.len() + self.busy.len() == 0
    }

    /// A seed's name has resolved. Returns its addresses, or records that it has none.
    pub(super) fn on_resolved(
        &mut self,
        seed: &Seed,
        addrs: Result<Vec<SocketAddr>, Cause>,
    ) -> Option<Vec<SocketAddr>> {
        self.resolving -= 1;
        addrs.map_err(|cause| self.fail(seed, None, cause)).ok()
    }

    /// Adds addresses that `seed` stands for. `own` is this node's address.
    pub(super) fn add_addresses(
        &mut self,
        env: &mut Env,
        own: SocketAddr,
        seed: &Seed,
        mut addrs: Vec<SocketAddr>,
    ) {
        // Otherwise every node would dial the first record of a name.
        addrs.shuffle(&mut env.rng);
        let mut first_wave = 0;
        for addr in addrs {
            if !self.add_source(addr, seed) {
                continue;
            }
            if addr == own {
                self.fail(seed, Some(addr), Cause::Itself);
            } else if !env.allows(addr) {
                let cause = Cause::Rejected(NOT_ALLOWED.into());
                self.fail(seed, Some(addr), cause);
            } else if first_wave < FIRST_WAVE {
                first_wave += 1;
                self.waiting.push_front(addr);
            } else {
                self.waiting.push_back(addr);
            }
        }
        self.window += first_wave;
    }

    /// Adds the members that the busy seed at `from` suggested in its place.
    pub(super) fn add_redirects(
        &mut self,
        env: &Env,
        own: SocketAddr,
        from: SocketAddr,
        addrs: Vec<SocketAddr>,
    ) {
        let Some(seed) = self.sources.get(&from).cloned() else { return };
        for addr in addrs.into_iter().map(canonical) {
            if addr != own && env.allows(addr) && self.add_source(addr, &seed) {
                self.waiting.push_front(addr);
            }
        }
    }

    /// Returns false if the address is already known, or [`MAX_ADDRESSES`] is reached.
    fn add_source(&mut self, addr: SocketAddr, seed: &Seed) -> bool {
        let is_new = self.sources.len() < MAX_ADDRESSES && !self.sources.contains_key(&addr);
        if is_new {
            self.sources.insert(addr, seed.clone());
        }
        is_new
    }

    /// Takes out the addresses that may be dialled now.
    pub(super) fn take_dials(&mut self) -> Vec<SocketAddr> {
        let room = self.window.min(MAX_DIALLING).saturating_sub(self.dialling);
        let count = room.min(self.waiting.len());
        self.dialling += count;
        self.waiting.drain(..count).collect()
    }

    pub(super) fn next_wave(&mut self, env: &Env) {
        self.window = (2 * self.window).min(MAX_DIALLING);
        self.next_wave = env.now() + WAVE_INTERVAL;
        self.waiting.extend(self.busy.drain(..));
    }

    pub(super) fn on_dial_failed(&mut self, env: &mut Env, addr: SocketAddr, cause: Cause) {
        self.dialling -= 1;
        if cause == Cause::Busy && self.busy_retries_left > 0 {
            self.busy_retries_left -= 1;
            self.busy.push(addr);
            self.next_wave = env.jittered(WAVE_INTERVAL * (BUSY_RETRIES - self.busy_retries_left));
        } else {
            let seed = self.sources[&addr].clone();
            self.fail(&seed, Some(addr), cause);
        }
    }

    fn fail(&mut self, seed: &Seed, addr: Option<SocketAddr>, cause: Cause) {
        self.failures.push(SeedFailure { seed: seed.to_string(), addr, cause });
    }
}
