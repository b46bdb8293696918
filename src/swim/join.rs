//! Joining: seeds are resolved and dialled side by side, and the first to answer ends the wait.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use rand::seq::SliceRandom;

use super::agenda::Agenda;
use super::check::Purpose;
use super::exchange::{Exchange, Reason};
use super::streams::Errand;
use super::table::Audience;
use super::{Outcome, Output, Swim, Ticket};
use crate::error::{Cause, Error, SeedFailure};
use crate::member::canonical;
use crate::seed::Seed;
use crate::time::Time;

/// Addresses of one seed that are dialled at once. A name may stand for a thousand nodes, and each
/// that answers sends its whole table.
const FIRST_WAVE: usize = 3;

/// While nobody answers, the number of open dials may double this often.
const WAVE_INTERVAL: Duration = Duration::from_millis(100);

const MAX_DIALLING: usize = 64;

/// Addresses that one join tries, redirects included.
const MAX_ADDRESSES: usize = 4096;

/// How often one join goes back to seeds that were busy.
const BUSY_RETRIES: u32 = 16;

/// Members pinged in search of a swimlist node, after joining through a Go node.
const MAX_SCOUTS: usize = 1024;

#[derive(Debug, Default)]
pub(super) struct Joins {
    /// Due at their next wave.
    open: Agenda<Ticket, Join>,
    /// Each lookup's join and seed.
    lookups: BTreeMap<Ticket, (Ticket, Seed)>,
}

impl Joins {
    pub(super) fn next_due(&self) -> Time {
        self.open.next_due()
    }

    pub(super) fn is_open(&self, join: Ticket) -> bool {
        self.open.get(&join).is_some()
    }
}

/// Who waits for a join.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Caller {
    User,
    /// The retry loop of the join's one seed.
    Background,
}

#[derive(Debug)]
struct Join {
    caller: Caller,
    seeds: Vec<Seed>,
    resolving: usize,
    dialling: usize,
    /// How many dials may be open. It only grows.
    window: usize,
    next_wave: Time,
    waiting: VecDeque<SocketAddr>,
    /// Busy seeds, to try again in the next wave.
    deferred: Vec<SocketAddr>,
    retries_left: u32,
    /// Every address taken on, with the seed that it came from.
    origins: BTreeMap<SocketAddr, Seed>,
    failures: Vec<SeedFailure>,
}

impl Join {
    fn fail(&mut self, seed: &Seed, addr: Option<SocketAddr>, cause: Cause) {
        self.failures.push(SeedFailure { seed: seed.to_string(), addr, cause });
    }
}

impl Swim {
    /// Starts joining through any of `seeds`.
    pub(crate) fn join(&mut self, seeds: Vec<Seed>) -> Result<Ticket, Error> {
        self.ensure_not_left()?;
        self.streams.ensure_room()?;
        Ok(self.start_join(seeds, Caller::User))
    }

    pub(super) fn start_join(&mut self, seeds: Vec<Seed>, caller: Caller) -> Ticket {
        let ticket = self.next_ticket();
        let mut join = Join {
            caller,
            seeds: seeds.clone(),
            resolving: 0,
            dialling: 0,
            window: 0,
            next_wave: self.now + WAVE_INTERVAL,
            waiting: VecDeque::new(),
            deferred: Vec::new(),
            retries_left: BUSY_RETRIES,
            origins: BTreeMap::new(),
            failures: Vec::new(),
        };
        for seed in seeds {
            match &seed {
                Seed::Addr(addr) => self.take_on(&mut join, &seed, vec![*addr]),
                Seed::Name(lookup) => {
                    let (lookup, lookup_ticket) = (lookup.clone(), self.next_ticket());
                    let timeout = self.config.tcp_timeout;
                    self.outputs.push(Output::Resolve { ticket: lookup_ticket, lookup, timeout });
                    self.joins.lookups.insert(lookup_ticket, (ticket, seed));
                    join.resolving += 1;
                }
            }
        }
        self.advance_join(ticket, join);
        ticket
    }

    pub(crate) fn handle_resolved(
        &mut self,
        lookup: Ticket,
        result: Result<Vec<SocketAddr>, String>,
    ) {
        let Some((ticket, seed)) = self.joins.lookups.remove(&lookup) else { return };
        let Some(mut join) = self.joins.open.remove(&ticket) else { return };
        join.resolving -= 1;
        match result {
            Ok(addrs) if addrs.is_empty() => {
                join.fail(&seed, None, Cause::Unresolved("it has no records".into()))
            }
            Ok(addrs) => self.take_on(&mut join, &seed, addrs),
            Err(reason) => join.fail(&seed, None, Cause::Unresolved(reason)),
        }
        self.advance_join(ticket, join);
    }

    /// Adds addresses that `seed` stands for to those that the join will dial.
    fn take_on(&mut self, join: &mut Join, seed: &Seed, addrs: Vec<SocketAddr>) {
        let mut addrs: Vec<SocketAddr> = addrs.into_iter().map(canonical).collect();
        if join.caller == Caller::Background {
            addrs = self.unknown_seed_addresses(seed, addrs);
        }
        // Otherwise every node would go for the first record.
        addrs.shuffle(&mut self.rng);
        let mut taken = 0;
        for addr in addrs {
            if join.origins.len() >= MAX_ADDRESSES || join.origins.contains_key(&addr) {
                continue;
            }
            join.origins.insert(addr, seed.clone());
            if addr == self.local.addr() {
                join.fail(seed, Some(addr), Cause::Itself);
            } else if !self.allow_list.allows(addr.ip()) {
                join.fail(
                    seed,
                    Some(addr),
                    Cause::Rejected("it is outside allowed_networks".into()),
                );
            } else if taken < FIRST_WAVE {
                taken += 1;
                join.waiting.push_front(addr);
            } else {
                join.waiting.push_back(addr);
            }
        }
        join.window += taken;
    }

    /// Dials what the window allows, or ends a join that has nothing left to try.
    fn advance_join(&mut self, ticket: Ticket, mut join: Join) {
        let room = join.window.min(MAX_DIALLING).saturating_sub(join.dialling);
        let addrs: Vec<SocketAddr> = join.waiting.drain(..room.min(join.waiting.len())).collect();
        join.dialling += addrs.len();
        let more_to_try = !(join.waiting.is_empty() && join.deferred.is_empty());
        if join.dialling + join.resolving == 0 && !more_to_try {
            return match join.caller {
                Caller::User => self.finish(ticket, Err(Error::Join { failures: join.failures })),
                Caller::Background => self.seed_not_joined(&join.seeds[0], &join.failures),
            };
        }
        self.joins.open.insert(
            ticket,
            if more_to_try { join.next_wave } else { Time::NEVER },
            join,
        );
        for addr in addrs {
            self.exchange_with_seed(addr, ticket);
        }
    }

    pub(super) fn poll_joins(&mut self) {
        while let Some((ticket, mut join)) = self.joins.open.pop_due(self.now) {
            join.window = (2 * join.window).min(MAX_DIALLING);
            join.next_wave = self.now + WAVE_INTERVAL;
            join.waiting.extend(join.deferred.drain(..));
            self.advance_join(ticket, join);
        }
    }

    /// The seed at `from` is busy, and names members to try in its place.
    pub(super) fn follow_redirect(
        &mut self,
        ticket: Ticket,
        from: SocketAddr,
        addrs: Vec<SocketAddr>,
    ) {
        let Some(join) = self.joins.open.get_mut(&ticket) else { return };
        let Some(seed) = join.origins.get(&from).cloned() else { return };
        for addr in addrs.into_iter().map(canonical) {
            let usable = addr != self.local.addr() && self.allow_list.allows(addr.ip());
            if usable && join.origins.len() < MAX_ADDRESSES && !join.origins.contains_key(&addr) {
                join.origins.insert(addr, seed.clone());
                join.waiting.push_front(addr);
            }
        }
    }

    pub(super) fn seed_answered(
        &mut self,
        ticket: Ticket,
        exchange: &Exchange,
        result: Result<(), Cause>,
    ) {
        let Some(mut join) = self.joins.open.remove(&ticket) else { return };
        let addr = exchange.peer.addr;
        join.dialling -= 1;
        match result {
            Ok(()) => return self.joined(ticket, join, exchange),
            Err(Cause::Busy) if join.retries_left > 0 => {
                join.retries_left -= 1;
                join.deferred.push(addr);
                join.next_wave = self.jittered(WAVE_INTERVAL * (BUSY_RETRIES - join.retries_left));
            }
            Err(cause) => {
                let seed = join.origins[&addr].clone();
                join.fail(&seed, Some(addr), cause);
            }
        }
        self.advance_join(ticket, join);
    }

    /// Dials that are still open run on, in case they lead to another part of the cluster.
    fn joined(&mut self, ticket: Ticket, join: Join, exchange: &Exchange) {
        match join.caller {
            Caller::User => {
                // Past the limit of remembered seeds, the join itself has still worked.
                let _ = self.add_seeds(join.seeds, self.config.reconnect_ceiling);
                self.finish(ticket, Ok(Outcome::Joined(exchange.peer.addr)));
            }
            Caller::Background => self.seed_joined(&join.seeds[0], exchange.learned),
        }
        self.announce();
        if self.config.wire_extensions && !exchange.peer_runs_swimlist {
            for slot in self.table.sample(&mut self.rng, Audience::Everyone, MAX_SCOUTS, |_| true) {
                self.start_check(slot.record, Purpose::Scout);
            }
        }
    }

    /// Stops a join that nobody waits for any more. Any other ticket is left to run out.
    pub(crate) fn cancel(&mut self, ticket: Ticket) {
        if self.joins.open.remove(&ticket).is_none() {
            return;
        }
        self.streams.dials.retain(|dial, errand| {
            let Errand::Exchange(exchange) = errand else { return true };
            let ours = exchange.reason == Reason::Join(ticket);
            if ours {
                self.outputs.push(Output::HangUp { ticket: *dial });
            }
            !ours
        });
    }

    pub(super) fn abandon_joins(&mut self) {
        self.seeds = Agenda::default();
        for ticket in self.joins.open.keys().copied().collect::<Vec<Ticket>>() {
            self.cancel(ticket);
            self.finish(ticket, Err(Error::Left));
        }
    }
}
