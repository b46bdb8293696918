//! The user's side of [`Swim`]: routes the calls of the public API to the components.
//!
//! A slow call returns a [`Ticket`], and ends in an [`Output::Done`](crate::swim::Output::Done).

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use rand::RngExt;

use super::Swim;
use crate::delegate::{Channel, JoinStatus};
use crate::error::{Cause, Error};
use crate::exclusion::Exclusion;
use crate::keyring::Keyring;
use crate::member::{Departure, Incarnation, Member, NodeName, Record};
use crate::seed::Seed;
use crate::stats::Counter;
use crate::stats::Gauges;
use crate::swim::direct::messages;
use crate::swim::direct::messages::{ReliableMessage, ReportTo};
use crate::swim::exit::drain::AfterDrain;
use crate::swim::failure::detector::PingPurpose;
use crate::swim::io::Ticket;
use crate::swim::membership::{Audience, TableEntry};
use crate::swim::spread::Spread;
use crate::swim::{Ctx, ReplyToken};

impl Swim {
    pub(crate) fn local_member(&self) -> Member {
        self.members.local().clone()
    }

    /// The live members in no particular order, this node among them unless it has left.
    pub(crate) fn members(&self) -> impl Iterator<Item = Member> {
        self.members.live()
    }

    /// The addresses of up to `count` other members, which are mostly the same from call to call.
    pub(crate) fn peer_addrs(&self, count: usize) -> Vec<SocketAddr> {
        self.members.table().iter().take(count).map(|entry| entry.record.addr()).collect()
    }

    /// What we know of a member, live or departed.
    pub(crate) fn lookup(&self, name: &str) -> Option<Member> {
        self.members.lookup(name)
    }

    /// Up to `count` random members that can receive on `channel` and are not suspected.
    pub(crate) fn random_peers(&mut self, channel: Channel, count: usize) -> Vec<Member> {
        let (table, audience) = (self.members.table(), Audience::of(channel));
        let peers = table.sample(&mut self.env.rng, audience, count, |entry| !entry.suspect);
        peers.iter().map(TableEntry::member).collect()
    }

    /// Counts bytes that went to or came from `addr`, if a member in another zone has that address.
    pub(crate) fn count_if_cross_zone(&self, addr: SocketAddr, bytes: usize) {
        if self.members.table().zones().is_remote(addr) {
            self.out.count_many(Counter::CrossZoneBytes, bytes);
        }
    }

    pub(crate) fn keyring(&self) -> Keyring {
        self.env.keyring().clone()
    }

    pub(crate) fn random(&mut self) -> u64 {
        self.env.rng.random()
    }

    pub(crate) fn gauges(&self) -> Gauges {
        Gauges {
            members: self.members.cluster_size() - usize::from(self.members.has_left()),
            suspects: self.members.suspect_count(),
            recently_departed: self.members.departed().recent_len(),
            remembered: self.members.departed().len(),
            queued_claims: self.spread.gossip.queued_claims(),
            queued_broadcasts: self.spread.gossip.queued_messages() + self.spread.tree.queued(),
            kept_broadcast_bytes: self.spread.tree.kept_bytes(),
            health_score: self.detector.prober.health_score() as usize,
            watchers: self.watch.watchers.held_count(),
            watched: self.watch.subjects.held_count(),
            unreachable: matches!(self.exclusion(), Some(Exclusion::Unreachable { .. })).into(),
            name_taken: matches!(self.exclusion(), Some(Exclusion::NameTaken { .. })).into(),
            unlisted: self.listing_check.exclusion(&self.env, &self.members).is_some().into(),
            certificate_seconds_left: (self.checkups.credentials_left(&self.env))
                .map(|left| left.as_secs().try_into().unwrap_or(usize::MAX)),
        }
    }

    pub(crate) fn set_meta(&mut self, meta: &[u8]) -> Result<(), Error> {
        self.members.set_meta(&mut self.out, meta).map(|changed| self.announce_update(changed))
    }

    pub(crate) fn change_tag(&mut self, key: &str, value: Option<&str>) -> Result<(), Error> {
        self.members.set_tag(&mut self.out, key, value).map(|changed| self.announce_update(changed))
    }

    fn announce_update(&mut self, has_changed: bool) {
        if has_changed {
            let is_lossy: bool = self.detector.prober.has_seen_loss(&self.env);
            self.spread.announce_update(ctx!(self), is_lossy);
        }
    }

    pub(crate) fn broadcast(&mut self, channel: Channel, payload: &[u8]) -> Result<(), Error> {
        self.env.ensure_extensions()?;
        self.drain.ensure_broadcasting(&self.members)?;
        self.drain.on_sending(channel);
        self.spread.broadcast(ctx!(self), channel, payload, |env| self.discovery.is_joining(env))
    }

    /// Whether a broadcast that was refused for lack of room is worth trying again.
    pub(crate) fn take_broadcast_room(&mut self) -> bool {
        let has_ended = || self.drain.ensure_broadcasting(&self.members).is_err();
        self.spread.take_retry_signal(&self.env, &self.members, has_ended)
    }

    pub(crate) fn broadcast_reaches_all(&self, channel: Channel) -> bool {
        Spread::reaches_all(&self.members, channel)
    }

    pub(crate) fn oldest_extension_version(&self) -> Option<u8> {
        self.env.config.wire_extensions.then(|| self.members.table().oldest_extension_version())
    }

    pub(crate) fn set_ack_payload(
        &mut self,
        channel: Channel,
        payload: &[u8],
    ) -> Result<(), Error> {
        self.detector.set_ack_payload(&self.out, channel, payload)
    }

    /// Starts joining through any of `seeds`.
    pub(crate) fn join(&mut self, seeds: Vec<Seed>) -> Result<Ticket, Error> {
        self.members.ensure_not_left()?;
        self.sync.ensure_room()?;
        let (ticket, steps) = self.discovery.join(ctx!(self), seeds);
        self.on_discovery_steps(steps);
        Ok(ticket)
    }

    /// Stops a join, a request or a sleep that nobody waits for any more. Any other call is left to
    /// run to its end.
    pub(crate) fn cancel(&mut self, ticket: Ticket) {
        self.sleepers.remove(&ticket);
        self.requests.asker.cancel(ctx!(self), ticket);
        let step = self.discovery.cancel(ticket);
        self.on_discovery_steps(step);
    }

    /// Keeps trying `seeds` in the background, first after `delay`.
    pub(crate) fn add_seeds(&mut self, seeds: Vec<Seed>, delay: Duration) -> Result<(), Error> {
        self.members.ensure_not_left()?;
        self.discovery.add_seeds(&mut self.env, seeds, delay)
    }

    pub(crate) fn remove_seeds(&mut self, seeds: &[Seed]) {
        seeds.iter().for_each(|seed| self.discovery.remove_seed(seed));
    }

    /// Tries the seeds and the failed members again soon, for a delegate that thinks that this node
    /// is cut off.
    pub(crate) fn rejoin(&mut self) {
        self.discovery.retry_soon(&mut self.env);
    }

    pub(crate) fn join_status(&self) -> JoinStatus {
        let (exclusion, has_rival) = (self.exclusion(), self.members.has_rival());
        let awaits_listing: bool = self.listing_check.awaits_listing(&self.members);
        JoinStatus { exclusion, has_rival, awaits_listing, ..self.discovery.status(&self.env) }
    }

    pub(crate) fn exclusion(&self) -> Option<Exclusion> {
        self.members.exclusion().or_else(|| self.listing_check.exclusion(&self.env, &self.members))
    }

    pub(crate) fn is_receiving(&self) -> bool {
        self.inbox.is_receiving(&self.env)
    }

    /// Advertises another address from now on.
    pub(crate) fn set_addr(&mut self, addr: SocketAddr) {
        if self.members.set_addr(&mut self.out, addr) {
            self.spread.gossip.announce_urgently(&mut self.out, &self.members);
            self.discovery.retry_soon(&mut self.env);
        }
    }

    pub(crate) fn departures(&self) -> Vec<Departure> {
        self.members.departed().departures(self.env.now()).collect()
    }

    /// Stops retrying these departed members, here at once and then on every swimlist member.
    pub(crate) fn forget(&mut self, names: &[String]) -> Result<Ticket, Error> {
        self.members.ensure_not_left()?;
        let forgotten: Vec<Member> = names
            .iter()
            .map(|name| self.members.departed_member(name))
            .collect::<Result<_, _>>()?;
        if let Some(exclusion @ Exclusion::Unlisted) = self.exclusion() {
            let failure = (self.env.name().to_string(), Cause::Rejected(exclusion.to_string()));
            return Err(Error::NotForgotten { failures: vec![failure] });
        }
        self.apply_forget(&forgotten, &self.env.name().clone());
        Ok(self.forgetting.start(ctx!(self), forgotten))
    }

    pub(crate) fn retire(&mut self, name: &str) -> Result<(), Error> {
        self.members.retire(&self.env, &mut self.out, name).map(|applied| self.on_applied(applied))
    }

    pub(crate) fn prune(&mut self, name: &str) -> Result<(), Error> {
        self.retire(name).map(|()| self.members.prune(name))
    }

    /// Gives up this node's name to `holder`, for as long as that member answers pings.
    pub(crate) fn yield_name(&mut self, holder: &Member) {
        self.members.yield_name(&self.env, holder);
    }

    pub(crate) fn is_leaving(&self) -> bool {
        self.drain.is_leaving() || self.members.has_left()
    }

    pub(crate) fn sleep(&mut self, span: Duration) -> Ticket {
        let ticket = self.env.next_ticket();
        self.sleepers.insert(ticket, self.env.now() + span, ());
        ticket
    }

    /// Tries the paths to the seeds and to some members.
    pub(crate) fn diagnose(&mut self) -> Result<Ticket, Error> {
        self.members.ensure_not_left()?;
        let status: JoinStatus = self.join_status();
        let (ticket, steps) = self.checkups.start(ctx!(self), self.discovery.seeds(), status)?;
        self.on_checkup_steps(steps);
        Ok(ticket)
    }

    /// The driver is reading a peers file, and will call [`recall`](Self::recall) even on failure.
    pub(crate) fn expect_peers_file(&mut self) {
        self.discovery.expect_peers_file(&self.env);
    }

    /// Tries to reach the members that an earlier process saved in the peers file.
    pub(crate) fn recall(&mut self, peers: Vec<(NodeName, SocketAddr)>) {
        let mut addrs: Vec<SocketAddr> = Vec::new();
        for (name, addr) in peers {
            let record = Record::bare(&name, addr);
            if self.members.remember_as_failed(
                &self.env,
                &mut self.out,
                record.clone(),
                Incarnation::UNKNOWN,
            ) {
                addrs.push(record.addr());
                self.start_ping(record, PingPurpose::Reconnect);
            }
        }
        self.discovery.on_recalled(ctx!(self), &addrs);
    }

    pub(crate) fn peers_to_save(&mut self, count: usize) -> Vec<(NodeName, SocketAddr)> {
        self.members.peers_to_save(&mut self.env.rng, count)
    }

    /// Adds members as if they had joined long ago and the gossip had died down.
    #[cfg(any(test, feature = "sim"))]
    pub(crate) fn preload(&mut self, members: &[Member]) {
        for member in members {
            if !self.env.is_own_name(member.name()) {
                let applied =
                    self.members.adopt_alive(&self.env, &mut self.out, member.clone(), false);
                self.on_applied(applied);
            }
        }
        self.spread.gossip.retract_claim(self.members.local());
    }

    /// Finishes pending work (*drains*), and then announces the leave. It ends within
    /// `drain_timeout` and one probe interval. `caller` is the channel of the delegate whose
    /// callback waits for it.
    pub(crate) fn leave(&mut self, caller: Option<Channel>) -> Ticket {
        let is_joining: bool = self.discovery.is_joining(&self.env);
        let ticket: Ticket = self.leave.add_caller(ctx!(self), is_joining);
        if !self.members.has_left() {
            self.start_drain(AfterDrain::Leave, caller);
        }
        ticket
    }

    /// Drains this node so that the driver can stop it. It ends within `drain_timeout`.
    pub(crate) fn prepare_shutdown(&mut self, caller: Option<Channel>) -> Ticket {
        let ticket = self.env.next_ticket();
        self.start_drain(AfterDrain::Shutdown(ticket), caller);
        ticket
    }

    pub(crate) fn unfinished_work(&self) -> Vec<String> {
        self.drain.unfinished()
    }

    /// Pings a member once, for its round-trip time.
    pub(crate) fn ping(&mut self, name: &str) -> Result<Ticket, Error> {
        let record = self.members.live_record(name)?;
        self.detector.ensure_room()?;
        let ticket = self.env.next_ticket();
        self.start_ping(record, PingPurpose::RoundTrip(ticket));
        Ok(ticket)
    }

    /// The longest message that one datagram carries.
    pub(crate) fn max_message_len(&self) -> usize {
        self.out.max_message_len()
    }

    pub(crate) fn send_datagram(
        &mut self,
        channel: Channel,
        to: &str,
        payload: &[u8],
    ) -> Result<(), Error> {
        messages::send_datagram(ctx!(self), to, channel, payload)
    }

    pub(crate) fn send_datagram_to(
        &mut self,
        channel: Channel,
        to: SocketAddr,
        payload: &[u8],
    ) -> Result<(), Error> {
        messages::send_datagram_to(ctx!(self), to, channel, payload)
    }

    pub(crate) fn request(
        &mut self,
        channel: Channel,
        to: &str,
        payload: Bytes,
    ) -> Result<Ticket, Error> {
        let round_trip = self.detector.prober.network_quality(&self.env).round_trip;
        self.requests.asker.start(ctx!(self), (channel, to, payload), round_trip)
    }

    /// A delegate has answered a request, or refused it for a reason.
    pub(crate) fn reply(&mut self, token: ReplyToken, reply: Result<Bytes, String>) {
        self.requests.reply(ctx!(self), token, reply);
    }

    pub(crate) fn send_stream(
        &mut self,
        channel: Channel,
        to: &str,
        payload: Bytes,
        report_to: ReportTo,
    ) -> Result<Ticket, Error> {
        self.drain.on_sending(channel);
        let message = ReliableMessage { to: to.into(), channel, payload, report_to };
        self.messenger.send(ctx!(self), message)
    }

    /// Queues a delegate's message to be gossiped, in place of the one with the same key.
    pub(crate) fn gossip_message(
        &mut self,
        channel: Channel,
        key: Option<&[u8]>,
        payload: &[u8],
    ) -> Result<(), Error> {
        self.drain.on_sending(channel);
        self.spread.gossip.push_message(&self.out, channel, key, payload)
    }

    pub(crate) fn queued_messages(&self, channel: Channel) -> usize {
        self.spread.gossip.queued_on(channel)
    }

    pub(crate) fn ensure_extensions(&self) -> Result<(), Error> {
        self.env.ensure_extensions()
    }
}
