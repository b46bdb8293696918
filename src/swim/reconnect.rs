//! Retries failed members, which is how a partition heals.
//!
//! A node tries at most a few at a time, so its cost does not grow with the cluster. The try is a
//! ping that names the member; state is sent only after that name has answered.

use std::net::SocketAddr;
use std::time::Duration;

use rand::RngExt;

use super::Swim;
use super::check::Purpose;
use super::exchange::Reason;
use super::table::Audience;
use crate::member::{Incarnation, Member, MemberState, NodeName, Record};
use crate::time::Time;

/// In each round of retries, about this many nodes of the whole cluster try any one failed member.
const TRIES_PER_MEMBER: usize = 3;

/// The most that one node tries in a round.
const TRIES_PER_NODE: usize = 3;

#[derive(Debug, Default)]
pub(super) struct Reconnect {
    next_try: Option<Time>,
    backoff: Duration,
    next_exchange: Time,
}

impl Reconnect {
    pub(super) fn next_due(&self) -> Time {
        self.next_try.unwrap_or(Time::NEVER)
    }
}

impl Swim {
    /// Starts the backoff afresh.
    pub(super) fn retry_failed_soon(&mut self) {
        self.reconnect.backoff = self.config.probe_interval.min(self.config.reconnect_ceiling);
        let soon = self.jittered(self.reconnect.backoff);
        self.reconnect.next_try = Some(soon.min(self.reconnect.next_due()));
    }

    /// A delegate thinks that we are cut off.
    pub(crate) fn rejoin(&mut self) {
        self.retry_failed_soon();
        self.retry_seeds_soon();
    }

    pub(super) fn poll_reconnect(&mut self) {
        if self.now < self.reconnect.next_due() {
            return;
        }
        let failed = self.graveyard.failed_len();
        self.reconnect.backoff = (self.reconnect.backoff * 2).min(self.config.reconnect_ceiling);
        self.reconnect.next_try = (failed > 0).then(|| self.jittered(self.reconnect.backoff));
        // This node's share, rounded at random.
        let size = self.cluster_size();
        let share = (TRIES_PER_MEMBER * failed + self.rng.random_range(0..size)) / size;
        for _ in 0..share.min(failed).min(TRIES_PER_NODE) {
            if let Some(member) = self.graveyard.next_to_retry(&mut self.rng).cloned() {
                self.start_check(member.record, Purpose::Reconnect);
            }
        }
    }

    /// Of many that answer together, as after a restart, one has the whole table to give.
    pub(super) fn reconnected(&mut self, target: &Record) {
        if self.now >= self.reconnect.next_exchange {
            self.reconnect.next_exchange = self.now + self.config.probe_timeout;
            self.exchange_with(target, Reason::Reconnect);
        }
    }

    /// Takes on the members that an earlier life knew, as failed members to retry.
    pub(crate) fn recall(&mut self, peers: Vec<(NodeName, SocketAddr)>) {
        for (name, addr) in peers {
            let record = Record::bare(&name, addr);
            let usable = record.profile().is_valid() && self.allow_list.allows(addr.ip());
            if usable && self.lookup(&name).is_none() && addr != self.local.addr() {
                let grave =
                    Member::new(record.clone(), Incarnation::default(), MemberState::Failed);
                self.remember(grave);
                self.start_check(record, Purpose::Reconnect);
                self.retry_failed_soon();
            }
        }
    }

    /// Up to `count` members worth recalling in a later life: live ones, then the latest to fail.
    pub(crate) fn acquaintances(&mut self, count: usize) -> Vec<(NodeName, SocketAddr)> {
        let live = self.table.sample(&mut self.rng, Audience::Everyone, count, |_| true);
        let failed = self.graveyard.iter().take_while(|member| member.state == MemberState::Failed);
        let records =
            live.iter().map(|slot| &slot.record).chain(failed.map(|member| &member.record));
        records.take(count).map(|record| (record.name().into(), record.addr())).collect()
    }
}
