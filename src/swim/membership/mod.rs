//! Who is in the cluster: this node, the live members, the departed ones and the suspicions.
//!
//! This is the only component that changes a member or publishes an [`Event`](crate::Event). The
//! others read it through `&Membership`. A *claim* is SWIM's alive, suspect or dead message.
//! [`claims`] applies those of other nodes by the [`rule`], [`merge`] and [`evidence`] build on
//! that, and [`compose`] writes them into messages. [`local`] has this node's own state.

mod applied;
mod claims;
mod compose;
mod departed;
mod entry;
mod evidence;
mod local;
mod merge;
mod ring;
mod rival;
mod routable;
mod rule;
mod shuffled_set;
mod suspicion;
mod table;
#[cfg(test)]
mod tests;
mod zones;

use std::net::SocketAddr;
use std::time::Duration;

pub(crate) use applied::{Applied, ClaimPolicy, Evidence, Freshness, SenderStatus, Verification};
pub(crate) use departed::{Cursor, Departed};
pub(crate) use entry::TableEntry;
pub(crate) use ring::{Direction, RingPlace, WATCHERS};
pub(crate) use table::{Audience, Table};

use self::local::LocalNode;
use self::suspicion::Suspicions;
use super::io::{DialOwner, DialReply, Env, NameHasher, Outbox, Rng};
use crate::config::Config;
use crate::delegate::Channel;
use crate::error::Error;
use crate::exclusion::Exclusion;
use crate::member::{
    Generation, Incarnation, MAX_META_LEN, Member, MemberState, NodeName, Record, Tags,
};
use crate::time::Time;
use crate::util::DeadlineMap;
use crate::wire::Digest;

/// This node's view of the cluster.
///
/// - A name is this node's own, or in `table`, or in `departed`, and never more than one of these.
/// - A member has a timer in `suspicions` exactly while `table` marks it as suspect.
/// - A member's incarnation never goes back while it is remembered.
/// - The published events, applied in order, give exactly [`live`](Self::live).
#[derive(Debug)]
pub(crate) struct Membership {
    local: LocalNode,
    table: Table,
    departed: Departed,
    suspicions: Suspicions,
    /// Leaves of processes that we have not heard of, in case their joins are still on the way.
    early_leaves: DeadlineMap<NodeName, (Incarnation, Option<Generation>)>,
    /// The name conflicts that were reported lately, so that each is reported once.
    reported_conflicts: DeadlineMap<(NodeName, SocketAddr), ()>,
    /// When anything valid last came from anyone.
    last_heard: Time,
}

impl Membership {
    pub(crate) fn new(config: &Config, local: Record, hasher: NameHasher) -> Membership {
        Membership {
            table: Table::new(hasher, RingPlace::of(local.name_bytes()), local.zone()),
            local: LocalNode::new(local),
            departed: Departed::new(config, hasher),
            suspicions: Suspicions::default(),
            early_leaves: DeadlineMap::default(),
            reported_conflicts: DeadlineMap::default(),
            last_heard: Time::ZERO,
        }
    }

    pub(crate) fn next_due(&self) -> Time {
        self.suspicions.next_due().min(self.local.next_due())
    }

    pub(crate) fn local(&self) -> &Member {
        self.local.member()
    }

    /// The state that this node announces for itself, or `None` while it must stay silent.
    pub(crate) fn announcement(&self) -> Option<&Member> {
        self.local.announcement()
    }

    pub(crate) fn exclusion(&self) -> Option<Exclusion> {
        self.local.exclusion()
    }

    pub(crate) fn set_bad_certificate(&mut self, is_bad: bool) {
        self.local.has_bad_certificate = is_bad;
    }

    /// Whether another node may hold this node's name. See [`rival`].
    pub(crate) fn has_rival(&self) -> bool {
        self.local.has_rival()
    }

    /// The addresses that this node has moved away from.
    pub(crate) fn former_addrs(&self) -> &[SocketAddr] {
        self.local.former_addrs()
    }

    /// When anything valid last came from anyone.
    pub(crate) fn last_heard(&self) -> Time {
        self.last_heard
    }

    pub(crate) fn has_left(&self) -> bool {
        self.local().state == MemberState::Left
    }

    pub(crate) fn ensure_not_left(&self) -> Result<(), Error> {
        if self.has_left() { Err(Error::Left) } else { Ok(()) }
    }

    /// The live members other than this node.
    pub(crate) fn table(&self) -> &Table {
        &self.table
    }

    pub(crate) fn departed(&self) -> &Departed {
        &self.departed
    }

    /// The number of members by which timeouts and retransmissions scale. It counts this node.
    pub(crate) fn cluster_size(&self) -> usize {
        self.table.len(Audience::Everyone) + 1
    }

    pub(crate) fn suspect_count(&self) -> usize {
        self.suspicions.len()
    }

    pub(crate) fn is_suspect(&self, member: &Record) -> bool {
        self.table.get_if_same_process(member).is_some_and(|entry| entry.suspect)
    }

    /// The live members in no particular order, this node among them unless it has left.
    pub(crate) fn live(&self) -> impl Iterator<Item = Member> {
        let local = Some(self.local().clone()).filter(|member| member.state.is_live());
        local.into_iter().chain(self.table.iter().map(TableEntry::member))
    }

    /// What we know of a member, live or departed.
    pub(crate) fn lookup(&self, name: &str) -> Option<Member> {
        if name.as_bytes() == self.local().record.name_bytes() {
            return Some(self.local().clone());
        }
        self.table.get(name).map(TableEntry::member).or_else(|| self.departed.get(name).cloned())
    }

    pub(crate) fn live_record(&self, name: &str) -> Result<Record, Error> {
        let member = self.lookup(name).filter(|member| member.state.is_live());
        member.map(|member| member.record).ok_or_else(|| Error::UnknownMember { name: name.into() })
    }

    pub(crate) fn departed_member(&self, name: &str) -> Result<Member, Error> {
        match self.lookup(name) {
            None => Err(Error::UnknownMember { name: name.into() }),
            Some(member) if member.state.is_live() => Err(Error::StillMember { name: name.into() }),
            Some(member) => Ok(member),
        }
    }

    /// The live member named `name`, if it can receive messages on `channel`.
    pub(crate) fn recipient(
        &self,
        env: &Env,
        channel: Channel,
        name: &str,
    ) -> Result<Record, Error> {
        let record = self.live_record(name)?;
        if Audience::of(channel) == Audience::Swimlist && !env.uses_extensions_with(&record) {
            return Err(Error::NotSwimlist { name: name.into() });
        }
        Ok(record)
    }

    /// A hash of the live members, this node included. Two nodes that agree have the same one.
    pub(crate) fn digest(&self) -> Digest {
        let (mut digest, local) = (self.table.digest(), self.local());
        if local.state.is_live() {
            self.add_to_digest(&mut digest, &local.record, local.incarnation);
        }
        digest
    }

    /// Adds one live member to a digest of some of them, as [`digest`](Self::digest) counts it.
    pub(crate) fn add_to_digest(
        &self,
        digest: &mut Digest,
        record: &Record,
        incarnation: Incarnation,
    ) {
        digest.toggle(record, incarnation);
        if self.table.digests_generations() {
            digest.toggle_generation(record);
        }
    }

    /// Up to `count` members for the peers file: live ones, then the latest to fail.
    pub(crate) fn peers_to_save(&self, rng: &mut Rng, count: usize) -> Vec<(NodeName, SocketAddr)> {
        let live = self.table.sample(rng, Audience::Everyone, count, |_| true);
        let failed = self.departed.failed().map(|member| &member.record);
        let records = live.iter().map(|entry| &entry.record).chain(failed);
        records.take(count).map(|record| (record.name().into(), record.addr())).collect()
    }

    /// On the wire, port 0 stands for the receiver's own port.
    pub(crate) fn with_default_port(&self, addr: SocketAddr) -> SocketAddr {
        if addr.port() == 0 { SocketAddr::new(addr.ip(), self.local().addr().port()) } else { addr }
    }

    /// Returns whether the metadata changed, and so needs to be gossiped.
    pub(crate) fn set_meta(&mut self, out: &mut Outbox, meta: &[u8]) -> Result<bool, Error> {
        Error::check_len("metadata", meta.len(), MAX_META_LEN)?;
        self.ensure_not_left()?;
        Ok(self.local.set_meta(out, meta))
    }

    /// Sets one tag or, without a value, removes it. Returns whether the metadata changed.
    pub(crate) fn set_tag(
        &mut self,
        out: &mut Outbox,
        key: &str,
        value: Option<&str>,
    ) -> Result<bool, Error> {
        let mut tags = Tags::decode(self.local().meta())?;
        match value {
            Some(value) => tags.0.insert(key.to_owned(), value.to_owned()),
            None => tags.0.remove(key),
        };
        self.set_meta(out, &tags.encode())
    }

    /// Marks a failed member as having left, on this node only, so that it is not retried.
    pub(crate) fn retire(
        &mut self,
        env: &Env,
        out: &mut Outbox,
        name: &str,
    ) -> Result<Applied, Error> {
        let member: Member = self.departed_member(name)?;
        let has_failed: bool = member.state == MemberState::Failed;
        Ok(if has_failed { self.forget(env, out, &member, env.name()) } else { Applied::Nothing })
    }

    /// No longer shows users a member that has left.
    pub(crate) fn prune(&mut self, name: &str) {
        self.departed.prune(name);
    }

    /// Returns whether the address changed, and so needs to be gossiped.
    pub(crate) fn set_addr(&mut self, out: &mut Outbox, addr: SocketAddr) -> bool {
        !self.has_left() && self.local.set_addr(out, addr)
    }

    /// Our own ping to `addr` has come back to us, so an earlier process advertised another of this
    /// host's addresses.
    pub(crate) fn on_own_ping(&mut self, addr: SocketAddr) {
        if addr != self.local().addr() {
            self.local.add_former_addr(addr);
        }
    }

    pub(crate) fn set_unreachable(
        &mut self,
        env: &Env,
        out: &mut Outbox,
        unreachable: bool,
    ) -> Applied {
        self.local.set_unreachable(env, out, unreachable)
    }

    /// Records `holder` as the [`rival`] that had this node's name first.
    pub(crate) fn yield_name(&mut self, env: &Env, holder: &Member) {
        if env.is_own_name(holder.name()) {
            self.local.on_listed(env, holder, true);
        }
    }

    /// Requests a ping of the [`rival`], if there is one and its check is due.
    pub(crate) fn poll_rival(&mut self, env: &Env) -> Option<Applied> {
        self.local.poll_rival(env)
    }

    pub(crate) fn leave(&mut self, out: &mut Outbox) {
        self.local.leave(out);
    }

    /// Refutes an untrue claim about this node if that is due. Returns whether it did, in which
    /// case the new incarnation needs to be gossiped.
    pub(crate) fn poll_refutation(&mut self, env: &Env, out: &Outbox) -> bool {
        self.local.poll_refutation(env, out)
    }

    /// The next member of the shuffled round robin of probes.
    pub(crate) fn next_to_probe(&mut self, rng: &mut Rng) -> Option<TableEntry> {
        self.table.next_to_probe(rng).cloned()
    }

    /// Records that a valid message has arrived from another node.
    pub(crate) fn on_traffic(&mut self, env: &Env) {
        self.last_heard = env.now();
    }

    /// Counts the answer to a ping, a state exchange or a message as [traffic](Self::on_traffic).
    pub(crate) fn on_any_reply(&mut self, env: &Env, reply: &DialReply) {
        let counts =
            matches!(reply.owner, DialOwner::Detector(_) | DialOwner::Sync | DialOwner::Messenger);
        if counts && matches!(reply.result, Ok(Some(_))) {
            self.on_traffic(env);
        }
    }

    /// Handles a pause, in which this process was not scheduled for the given time.
    pub(crate) fn on_pause(&mut self, env: &Env, pause: Duration) {
        self.suspicions.repeat_final_pings(&env.config);
        self.local.on_pause(env, pause, self.cluster_size());
    }

    /// Drops the departures and early leaves whose retention time is over.
    pub(crate) fn expire(&mut self, env: &Env) {
        self.departed.expire(env.now());
        while self.early_leaves.pop_due(env.now()).is_some() {}
    }
}
