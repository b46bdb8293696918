//! Builds the member list that we send to a peer, and decides how far to trust a peer's list.

use rand::RngExt;

use crate::delegate::Peer;
use crate::member::{Generation, Incarnation, Member, Record, Versions};
use crate::swim::io::{Env, Rng, Route, Ticket};
use crate::swim::membership::{Audience, ClaimPolicy, Freshness, Membership, TableEntry};

/// The largest cluster with Go nodes whose member list a joiner gossips.
const MAX_REGOSSIPED: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum SyncReason {
    /// We join through a seed, for the join with this ticket.
    Join(Ticket),
    /// A failed member answers again.
    Reconnect,
    /// The push/pull ticker.
    Periodic,
    /// Our digest differs from the peer's.
    Repair,
    /// The peer dialled us.
    Request,
}

/// This node, the live members and the recent departures, for the peer named `reader`.
pub(super) fn listing(env: &Env, members: &Membership, reader: &str) -> Vec<Member> {
    complete(env, members, reader, members.table().iter().map(TableEntry::member).collect(), |_| {
        true
    })
}

/// Adds this node and the recent departures, where they pass `wanted`, to a list of live members.
/// If we list the peer named `reader` as departed, that is added too, so that it can refute.
pub(super) fn complete(
    env: &Env,
    members: &Membership,
    reader: &str,
    mut list: Vec<Member>,
    wanted: impl Fn(&Record) -> bool,
) -> Vec<Member> {
    let local = members.announcement().filter(|member| wanted(&member.record));
    let departed = members.departed();
    let recent = departed.recent().filter(|gone| wanted(&gone.record) && gone.name() != reader);
    let reader = departed.get(reader).filter(|gone| gone.incarnation != Incarnation::UNKNOWN);
    list.extend(recent.chain(reader).chain(local).cloned());
    if !env.config.wire_extensions {
        for member in list.iter_mut().filter(|member| member.record.is_extended()) {
            member.record = member.record.with_extension(Versions::NO_EXTENSION);
        }
    }
    list
}

/// An upper bound on the size of a full [`listing`] in Go's encoding.
pub(super) fn max_encoded_len(members: &Membership) -> usize {
    const FIELD_NAMES: usize = 80;
    let gone = members.departed().recent().chain([members.local()]).map(|member| &member.record);
    let records = members.table().iter().map(|entry| &entry.record).chain(gone);
    records.map(|record| FIELD_NAMES + Generation::LEN + record.digest_input().len()).sum()
}

/// How many of the changes that a peer's list causes are gossiped onward.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Regossip {
    #[default]
    All,
    /// A random half.
    Half,
    Nothing,
}

/// How to treat the entries of one peer's list.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct ListPolicy {
    regossip: Regossip,
    trusted: bool,
    informant: Option<Route>,
    is_newcomer: bool,
}

impl ListPolicy {
    pub(super) fn new(
        env: &Env,
        members: &Membership,
        reason: SyncReason,
        peer: &Peer,
        list: &[Member],
    ) -> ListPolicy {
        let table = members.table();
        // A peer that was paused or cut off lists members that left long ago, so an unknown member
        // in its list normally gets a ping first. That is skipped while a cluster forms and nobody
        // has left yet, for a seed that we chose, and for a joiner that lists only itself.
        let trusted = env.uptime() < env.config.gossip_to_the_dead
            || table.is_empty()
            || matches!(reason, SyncReason::Join(_))
            || (reason == SyncReason::Request && list.len() == 1);

        // Swimlist nodes repair their own gaps, so they need no gossip of the list. Go nodes rely
        // on joiners to gossip the list that they were given. Half of it is enough to fill their
        // gaps, and in a large cluster even that would only delay real news.
        let only_swimlist = table.len(Audience::Swimlist) == table.len(Audience::Everyone)
            && list.iter().all(|member| env.uses_extensions_with(&member.record));
        let (is_repair, is_joining) =
            (reason == SyncReason::Repair, table.is_empty() && list.len() > 1);
        let too_large = is_joining && !is_repair && list.len() > MAX_REGOSSIPED;
        let regossip = if (only_swimlist && (is_repair || is_joining)) || too_large {
            Regossip::Nothing
        } else if is_joining && env.config.wire_extensions {
            Regossip::Half
        } else {
            Regossip::All
        };

        // Between two nodes that are both alone, the newcomer is the one that has just started and
        // dialled the other.
        let is_starting =
            matches!(reason, SyncReason::Join(_)) && env.uptime() < env.config.gossip_to_the_dead;
        let is_other = |member: &Member| member.state.is_live() && !env.is_own_name(member.name());
        let is_newcomer = table.is_empty() && (is_starting || list.iter().any(is_other));

        let peer = peer.name().and_then(|name| members.lookup(name));
        let informant = peer.map(|peer| Route::compatible(&peer.record, &env.config));
        ListPolicy { regossip, trusted, informant, is_newcomer }
    }

    pub(super) fn for_next_entry(&self, rng: &mut Rng) -> ClaimPolicy {
        let gossip = match self.regossip {
            Regossip::All => true,
            Regossip::Half => rng.random(),
            Regossip::Nothing => false,
        };
        let ListPolicy { trusted, informant, is_newcomer, .. } = *self;
        let freshness: Freshness = if trusted { Freshness::Recent } else { Freshness::MaybeStale };
        ClaimPolicy { gossip, freshness, informant, is_newcomer }
    }
}
