//! Tracks whether this node may yet find members that it does not know of.
//!
//! A node that has just started cannot tell "there is no cluster" from "I have not reached it yet"
//! until each of its seeds has answered. Delegates read this as a [`JoinStatus`].

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use super::observations::SeedObservations;
use crate::delegate::JoinStatus;
use crate::member::NodeName;
use crate::seed::Seed;
use crate::swim::io::Env;
use crate::swim::membership::Membership;
use crate::time::Time;

/// A *lead* is a source of addresses at which this node may still find a cluster.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Lead {
    Seed(Seed),
    /// The members in the peers file.
    PeersFile,
    /// A user's join failed while this node was alone, so there may be a cluster somewhere.
    FailedJoin,
}

/// A lead is open until each of its addresses has turned out to be this node's, a member's, or that
/// of a node that let us in. It does not open again after that.
#[derive(Debug, Default)]
pub(super) struct Search {
    open: BTreeMap<Lead, OpenLead>,
    /// Only for the unreached addresses of open leads.
    observations: BTreeMap<SocketAddr, SeedObservations>,
    joins: u64,
    last_seed: Option<NodeName>,
}

#[derive(Debug)]
struct OpenLead {
    since: Time,
    /// The lead's current addresses that have not been reached. Empty only if it has none yet.
    unreached: BTreeSet<SocketAddr>,
    /// Those that answered without being a member's address, as a load balancer does.
    reached: BTreeSet<SocketAddr>,
}

impl Search {
    pub(super) fn status(&self, env: &Env) -> JoinStatus {
        // A user who keeps retrying a join must not restart the clock each time.
        let since = match self.open.get(&Lead::FailedJoin) {
            Some(failed) => Some(failed.since),
            None => self.open.values().map(|lead| lead.since).max(),
        };
        let refusal = |(addr, observations): (&SocketAddr, &SeedObservations)| {
            Some(format!("the seed {addr} keeps this node out: {}", observations.refusal()?))
        };
        JoinStatus {
            searching_for: since.map(|since| env.now() - since),
            refusal: self.observations.iter().find_map(refusal),
            balanced_seed: self
                .observations
                .iter()
                .find(|(_, it)| it.is_indirect())
                .map(|(addr, _)| *addr),
            joins: self.joins,
            last_seed: self.last_seed.clone(),
            ..JoinStatus::default()
        }
    }

    pub(super) fn joins(&self) -> u64 {
        self.joins
    }

    pub(super) fn open(&mut self, lead: Lead, since: Time) {
        let new = || OpenLead { since, unreached: BTreeSet::new(), reached: BTreeSet::new() };
        self.open.entry(lead).or_insert_with(new);
    }

    pub(super) fn close(&mut self, lead: &Lead) {
        if self.open.remove(lead).is_some() {
            self.drop_stale_observations();
        }
    }

    fn drop_stale_observations(&mut self) {
        self.observations
            .retain(|addr, _| self.open.values().any(|lead| lead.unreached.contains(addr)));
    }

    /// What has been seen at `addr`, unless it is of no interest to the search.
    pub(super) fn observations_mut(&mut self, addr: SocketAddr) -> Option<&mut SeedObservations> {
        let is_unreached: bool = self.open.values().any(|lead| lead.unreached.contains(&addr));
        is_unreached.then(|| self.observations.entry(addr).or_default())
    }

    /// Whether `addr` is an unreached address of `lead`.
    pub(super) fn leads_to(&self, lead: &Lead, addr: SocketAddr) -> bool {
        self.open.get(lead).is_some_and(|lead| lead.unreached.contains(&addr))
    }

    /// Whether the observations at any unreached address of `lead` pass `test`.
    pub(super) fn has_observed(
        &self,
        lead: &Lead,
        test: impl Fn(&SeedObservations) -> bool,
    ) -> bool {
        let addrs = self.open.get(lead).into_iter().flat_map(|lead| &lead.unreached);
        addrs.filter_map(|addr| self.observations.get(addr)).any(test)
    }

    /// Keeps `lead` open with these addresses, even if there are none.
    pub(super) fn set_unreached(&mut self, lead: &Lead, addrs: BTreeSet<SocketAddr>) {
        if let Some(lead) = self.open.get_mut(lead) {
            lead.unreached = addrs;
            self.drop_stale_observations();
        }
    }

    /// Replaces the addresses of `lead`, and closes it if all of them have been reached.
    pub(super) fn on_addresses(&mut self, members: &Membership, lead: &Lead, addrs: &[SocketAddr]) {
        let Some(OpenLead { unreached, reached, .. }) = self.open.get_mut(lead) else { return };
        reached.retain(|addr| addrs.contains(addr));
        *unreached = addrs.iter().copied().filter(|addr| !reached.contains(addr)).collect();
        let peers = members.table().iter().map(|entry| entry.record.addr());
        for addr in peers.chain([members.local().addr()]) {
            unreached.remove(&addr);
        }
        if unreached.is_empty() {
            self.open.remove(lead);
        }
        self.drop_stale_observations();
    }

    /// The node at `addr` has let us in, is a member, or is this node itself.
    pub(super) fn on_reached(&mut self, addr: SocketAddr) {
        self.observations.remove(&addr);
        self.open.retain(|_, lead| {
            let was_unreached = lead.unreached.remove(&addr);
            lead.reached.extend(was_unreached.then_some(addr));
            !(was_unreached && lead.unreached.is_empty())
        });
    }

    /// The node `responder` has answered at `addr`, which is not the address that it advertises.
    pub(super) fn on_indirect_answer(
        &mut self,
        (env, members): (&Env, &Membership),
        addr: SocketAddr,
        responder: Option<&NodeName>,
    ) {
        let size: usize = members.cluster_size();
        if self.observations_mut(addr).is_some_and(|it| it.on_indirect_answer(env, responder, size))
        {
            self.on_reached(addr);
        }
    }

    /// Counts a join that reached members which may hold state that this node lacks.
    pub(super) fn on_joined(&mut self, seed: Option<NodeName>) {
        self.joins += 1;
        self.last_seed = seed;
    }
}
