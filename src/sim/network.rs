//! The virtual network: what gets through, how late, and how much of it there was.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::time::Duration;

use rand::RngExt;
use rand::seq::IndexedRandom;
use twox_hash::XxHash3_64;

use super::node_id::NodeId;
use crate::swim::Rng;
use crate::time::Time;

/// The one-way delay within a data centre.
pub(super) const LAN_LATENCY: RangeInclusive<Duration> =
    Duration::from_micros(250)..=Duration::from_micros(750);

/// The most that a reordered datagram is held back.
const MAX_REORDER_DELAY: Duration = Duration::from_millis(300);

/// Which traffic a block applies to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Protocol {
    /// Datagrams.
    Udp,
    /// Streams, which need both directions.
    Tcp,
    /// Both.
    All,
}

/// What all nodes together have sent, whether or not it arrived. Only
/// [`wire_bytes`](Self::wire_bytes) counts IP, UDP and TCP headers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    pub(super) udp_packets: u64,
    pub(super) udp_bytes: u64,
    pub(super) tcp_connections: u64,
    pub(super) tcp_bytes: u64,
    /// The single bytes that were sent on links.
    pub(super) signals: u64,
    fingerprint: u64,
}

impl Traffic {
    /// Datagrams.
    pub fn udp_packets(&self) -> u64 {
        self.udp_packets
    }

    /// Bytes in datagrams.
    pub fn udp_bytes(&self) -> u64 {
        self.udp_bytes
    }

    /// Connections attempted.
    pub fn tcp_connections(&self) -> u64 {
        self.tcp_connections
    }

    /// Bytes on streams.
    pub fn tcp_bytes(&self) -> u64 {
        self.tcp_bytes
    }

    /// Bytes of both kinds.
    pub fn bytes(&self) -> u64 {
        self.udp_bytes + self.tcp_bytes
    }

    /// Bytes of both kinds with their headers, as estimated for IPv4 on Ethernet.
    ///
    /// A datagram has 28 bytes of headers. A connection has 540, for the ten packets that open it,
    /// acknowledge one message each way and close it, and then 5 % of its bytes. A heartbeat on a
    /// connection that stays open has 104, with its acknowledgement.
    pub fn wire_bytes(&self) -> u64 {
        let streams: u64 = 540 * self.tcp_connections + self.tcp_bytes / 20 + 104 * self.signals;
        self.bytes() + 28 * self.udp_packets + streams
    }

    /// A hash of every byte and the time that it was sent. Two runs with the same one were the
    /// same.
    pub fn fingerprint(&self) -> u64 {
        self.fingerprint
    }

    pub(super) fn count(&mut self, protocol: Protocol, now: Time, bytes: &[u8]) {
        if protocol == Protocol::Udp {
            self.udp_packets += 1;
            self.udp_bytes += bytes.len() as u64;
        } else {
            self.tcp_bytes += bytes.len() as u64;
        }
        let seed = self.fingerprint ^ (now - Time::ZERO).as_nanos() as u64;
        self.fingerprint = XxHash3_64::oneshot_with_seed(seed, bytes);
    }
}

/// The conditions on the network, and who is at which address. It holds no packets: those in flight
/// are in the schedule.
#[derive(Debug)]
pub(super) struct Network {
    pub(super) latency: RangeInclusive<Duration>,
    /// What a crossing between two hosts takes beyond that. Each pair has the lower id first.
    pub(super) distances: BTreeMap<(NodeId, NodeId), Duration>,
    /// The bytes a second that each host can send, if that is limited.
    pub(super) bandwidth: Option<u64>,
    pub(super) loss: f64,
    /// The share of its packets that each faulty host loses besides.
    pub(super) host_loss: BTreeMap<NodeId, f64>,
    pub(super) duplication: f64,
    pub(super) reordering: f64,
    pub(super) drop_rules: Vec<DropRule>,
    /// The host that most recently started a process at each address.
    pub(super) hosts: BTreeMap<SocketAddr, NodeId>,
    pub(super) gateways: BTreeMap<NodeId, Gateway>,
    /// The hosts among which each balancer spreads its connections.
    pub(super) balancers: BTreeMap<SocketAddr, Vec<NodeId>>,
    /// Longer datagrams and stream messages vanish.
    pub(super) mtu: usize,
    /// A connection that is unused for longer than this stops working, without a word.
    pub(super) idle_timeout: Duration,
    pub(super) dns: BTreeMap<String, Vec<IpAddr>>,
    pub(super) traffic: Traffic,
    /// How many addresses running hosts have been given.
    moves: u32,
}

/// What stands in front of a host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Gateway {
    /// Only replies get in. The host's datagrams seem to come from another port.
    Nat,
    /// Datagrams get in, and seem to come from a port that leads nowhere.
    OneWayForwarder,
    /// Like `Nat`, but connections are refused.
    StoppedForwarder,
}

/// The port that a gateway uses in place of this one, and the other way round.
fn translated(addr: SocketAddr) -> SocketAddr {
    SocketAddr::new(addr.ip(), addr.port() ^ 0x8000)
}

/// Drops traffic in one direction. Both lists are sorted.
#[derive(Debug)]
pub(super) struct DropRule {
    pub(super) from: Vec<NodeId>,
    pub(super) to: Vec<NodeId>,
    pub(super) protocol: Protocol,
    /// Whether it answers TCP with a reset.
    pub(super) rejects: bool,
}

impl Default for Network {
    fn default() -> Network {
        Network {
            latency: LAN_LATENCY,
            distances: BTreeMap::new(),
            bandwidth: None,
            loss: 0.0,
            host_loss: BTreeMap::new(),
            duplication: 0.0,
            reordering: 0.0,
            drop_rules: Vec::new(),
            hosts: BTreeMap::new(),
            gateways: BTreeMap::new(),
            balancers: BTreeMap::new(),
            mtu: usize::MAX,
            idle_timeout: Duration::MAX,
            dns: BTreeMap::new(),
            traffic: Traffic::default(),
            moves: 0,
        }
    }
}

impl Network {
    /// Draws the time for one crossing of the network.
    pub(super) fn delay(&self, rng: &mut Rng) -> Duration {
        rng.random_range(self.latency.clone())
    }

    pub(super) fn distance(&self, a: NodeId, b: NodeId) -> Duration {
        self.distances.get(&(a.min(b), a.max(b))).copied().unwrap_or_default()
    }

    pub(super) fn distance_to(&self, from: NodeId, to: SocketAddr) -> Duration {
        let host = || self.hosts.get(&to).map(|to| self.distance(from, *to));
        (!self.distances.is_empty()).then(host).flatten().unwrap_or_default()
    }

    /// When each copy of a datagram arrives: there may be none, one or two.
    pub(super) fn datagram_delays(&self, rng: &mut Rng, from: NodeId) -> [Option<Duration>; 2] {
        let is_lost: bool = self.loses_packet(rng, from);
        let mut happens = |probability: f64| probability > 0.0 && rng.random_bool(probability);
        let copies = [!is_lost, happens(self.duplication)];
        let held_back = happens(self.reordering);
        copies.map(|sent| {
            let extra = if sent && held_back {
                MAX_REORDER_DELAY.mul_f64(rng.random())
            } else {
                Duration::ZERO
            };
            sent.then(|| self.delay(rng) + extra)
        })
    }

    /// An address that no host has had.
    pub(super) fn fresh_ip(&mut self) -> IpAddr {
        self.moves += 1;
        Ipv4Addr::from_bits(Ipv4Addr::new(10, 128, 0, 0).to_bits() + self.moves).into()
    }

    /// The first rule that stops this traffic.
    fn rule_for(&self, from: NodeId, to: NodeId, protocol: Protocol) -> Option<&DropRule> {
        self.drop_rules.iter().find(|rule| {
            (rule.protocol == protocol || rule.protocol == Protocol::All)
                && rule.from.binary_search(&from).is_ok()
                && rule.to.binary_search(&to).is_ok()
        })
    }

    pub(super) fn is_blocked(&self, from: NodeId, to: NodeId, protocol: Protocol) -> bool {
        self.rule_for(from, to, protocol).is_some()
    }

    pub(super) fn resets_tcp(&self, from: NodeId, to: NodeId) -> bool {
        self.rule_for(from, to, Protocol::Tcp).is_some_and(|rule| rule.rejects)
    }

    pub(super) fn loses_packet(&self, rng: &mut Rng, from: NodeId) -> bool {
        (self.loss > 0.0 && rng.random_bool(self.loss)) || self.is_lost_by(rng, from)
    }

    /// Draws whether a faulty host loses a packet that it sends.
    pub(super) fn is_lost_by(&self, rng: &mut Rng, host: NodeId) -> bool {
        self.host_loss.get(&host).is_some_and(|share| rng.random_bool(*share))
    }

    fn takes_only_replies(&self, host: NodeId) -> bool {
        self.is_behind(host, Gateway::Nat) || self.is_behind(host, Gateway::StoppedForwarder)
    }

    fn is_behind(&self, host: NodeId, gateway: Gateway) -> bool {
        self.gateways.get(&host) == Some(&gateway)
    }

    /// The host that a datagram from `source` reaches, and the source that it sees.
    pub(super) fn route_datagram(
        &self,
        from: NodeId,
        source: SocketAddr,
        to: SocketAddr,
    ) -> Option<(NodeId, SocketAddr)> {
        let direct = self.hosts.get(&to).filter(|host| !self.takes_only_replies(**host));
        let reply =
            || self.hosts.get(&translated(to)).filter(|host| self.takes_only_replies(**host));
        let host = *direct.or_else(reply)?;
        let source = if self.takes_only_replies(from) { translated(source) } else { source };
        let source =
            if self.is_behind(host, Gateway::OneWayForwarder) { translated(to) } else { source };
        (!self.is_blocked(from, host, Protocol::Udp)).then_some((host, source))
    }

    /// The host that a connection to `to` reaches.
    pub(super) fn route_connection(&self, rng: &mut Rng, to: SocketAddr) -> Option<NodeId> {
        let balanced = self.balancers.get(&to).and_then(|hosts| hosts.choose(rng));
        balanced
            .or(self.hosts.get(&to))
            .copied()
            .filter(|host| !self.is_behind(*host, Gateway::Nat))
    }

    pub(super) fn carries_tcp(&self, a: NodeId, b: NodeId) -> bool {
        !self.is_blocked(a, b, Protocol::Tcp) && !self.is_blocked(b, a, Protocol::Tcp)
    }
}
