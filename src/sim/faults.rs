//! The things that can be made to go wrong.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::cluster::Cluster;
use super::network::{DropRule, Gateway, Protocol};
use super::node_id::NodeId;

impl Cluster {
    /// Sets the one-way delay. Each packet draws its own from the range, which gives jitter.
    ///
    /// # Panics
    ///
    /// If the range is empty.
    pub fn set_latency(&mut self, latency: RangeInclusive<Duration>) {
        assert!(!latency.is_empty(), "the latency range {latency:?} is empty");
        self.sim.network.latency = latency;
    }

    /// Puts two groups of nodes far apart, as in two regions. Traffic between them takes `one_way`
    /// on top of the latency.
    pub fn set_distance(&mut self, one: &[NodeId], other: &[NodeId], one_way: Duration) {
        let pairs = one.iter().flat_map(|a| other.iter().map(move |b| (*a.min(b), *a.max(b))));
        self.sim.network.distances.extend(pairs.map(|pair| (pair, one_way)));
    }

    /// Limits what each host sends to so many bytes a second, or lifts the limit with `None`. A
    /// datagram that would wait over 100 ms for its turn is dropped, as by a full send buffer.
    ///
    /// # Panics
    ///
    /// If the limit is zero.
    pub fn set_bandwidth(&mut self, bytes_per_second: impl Into<Option<u64>>) {
        let limit: Option<u64> = bytes_per_second.into();
        assert_ne!(limit, Some(0), "nothing could be sent; use `block` for that");
        self.sim.network.bandwidth = limit;
    }

    /// Sets the share of datagrams that are lost. Streams retransmit, so they lose nothing, but a
    /// connection that is held open is delayed by it.
    ///
    /// # Panics
    ///
    /// Outside 0 to 1.
    pub fn set_loss(&mut self, share: f64) {
        self.sim.network.loss = probability(share);
    }

    /// Has one host lose this share of the packets that it sends, and of the connections to or from it.
    pub(super) fn set_loss_of(&mut self, id: NodeId, share: f64) {
        self.sim.network.host_loss.insert(id, probability(share));
    }

    /// Sets the share of datagrams that arrive twice.
    ///
    /// # Panics
    ///
    /// Outside 0 to 1.
    pub fn set_duplication(&mut self, share: f64) {
        self.sim.network.duplication = probability(share);
    }

    /// Sets the share of datagrams that are held back for up to 300 ms, so that others overtake
    /// them.
    ///
    /// # Panics
    ///
    /// Outside 0 to 1.
    pub fn set_reordering(&mut self, share: f64) {
        self.sim.network.reordering = probability(share);
    }

    /// Silently drops traffic in one direction, until [`heal`](Self::heal).
    pub fn block(&mut self, from: &[NodeId], to: &[NodeId], protocol: Protocol) {
        self.add_rule(from, to, protocol, false);
    }

    /// Like [`block`](Self::block), but the firewall answers TCP with a reset. That refuses new
    /// connections, and breaks an open one when it is next used.
    pub fn reject(&mut self, from: &[NodeId], to: &[NodeId], protocol: Protocol) {
        self.add_rule(from, to, protocol, true);
    }

    fn add_rule(&mut self, from: &[NodeId], to: &[NodeId], protocol: Protocol, rejects: bool) {
        let [from, to] = [from, to].map(|nodes| {
            let mut nodes = nodes.to_vec();
            nodes.sort_unstable();
            nodes
        });
        self.sim.network.drop_rules.push(DropRule { from, to, protocol, rejects });
    }

    /// Silently drops all traffic between two groups, until [`heal`](Self::heal).
    pub fn partition(&mut self, one: &[NodeId], other: &[NodeId]) {
        self.block(one, other, Protocol::All);
        self.block(other, one, Protocol::All);
    }

    /// Puts the node behind a firewall that refuses new inbound connections and lets the rest through, until
    /// [`heal`](Self::heal).
    pub fn reject_tcp(&mut self, id: NodeId) {
        self.sim.hosts[id.0].rejects_tcp = true;
    }

    /// Lets only replies reach the node, as behind NAT or with a wrong advertised address, until
    /// [`heal`](Self::heal).
    pub fn block_inbound(&mut self, id: NodeId) {
        self.sim.network.gateways.insert(id, Gateway::Nat);
    }

    /// Puts the node behind a forwarder that passes datagrams in and relays no replies, until
    /// [`heal`](Self::heal).
    pub fn forward_one_way(&mut self, id: NodeId) {
        self.sim.network.gateways.insert(id, Gateway::OneWayForwarder);
    }

    /// Stops a forwarder that serves the node's advertised port, until [`heal`](Self::heal). The
    /// connections that came through it close, new ones are refused, and only replies reach the node.
    pub fn stop_forwarder(&mut self, id: NodeId) {
        self.sim.network.gateways.insert(id, Gateway::StoppedForwarder);
        self.sim.hosts[id.0].rejects_tcp = true;
        self.sim.close_links(id, |was_accepted| was_accepted);
    }

    /// Stops a proxy that carries all of the node's TCP, as in a service mesh, until
    /// [`heal`](Self::heal). Its connections close, new ones are refused both ways, and UDP passes.
    pub fn stop_proxy(&mut self, id: NodeId) {
        let host = &mut self.sim.hosts[id.0];
        (host.rejects_tcp, host.rejects_own_tcp) = (true, true);
        self.sim.close_links(id, |_| true);
    }

    /// Makes the network forget any connection that is unused for longer than `timeout`, as NAT
    /// does, until [`heal`](Self::heal). Neither end is told.
    pub fn set_idle_timeout(&mut self, timeout: Duration) {
        self.sim.network.idle_timeout = timeout;
    }

    /// Silently drops datagrams and stream messages of more than `bytes`, until [`heal`](Self::heal).
    pub fn set_mtu(&mut self, bytes: usize) {
        self.sim.network.mtu = bytes;
    }

    /// Makes each connection to `addr` reach one of these nodes at random. Datagrams reach none.
    /// Without nodes, it accepts each connection and closes it.
    pub fn set_balancer(&mut self, addr: SocketAddr, nodes: &[NodeId]) {
        self.sim.network.balancers.insert(addr, nodes.to_vec());
    }

    /// Replaces the address of the node's host, and has the node move to the new one.
    pub fn change_address(&mut self, id: NodeId) {
        self.sim.network.hosts.retain(|_, host| *host != id);
        self.sim.cut_links(id);
        self.add_address(id);
    }

    /// Gives the node's host a better address, and has the node move there. The old one still works.
    pub fn add_address(&mut self, id: NodeId) {
        let addr = SocketAddr::new(self.sim.network.fresh_ip(), self.addr(id).port());
        self.sim.hosts[id.0].addr = addr;
        self.sim.network.hosts.insert(addr, id);
        if let Some(process) = &self.sim.hosts[id.0].process {
            process.node.with(|swim| swim.set_addr(addr));
        }
    }

    /// Takes away the addresses that hosts had before [`add_address`](Self::add_address).
    pub(super) fn remove_old_addresses(&mut self) {
        self.sim.network.hosts.retain(|addr, host| self.sim.hosts[host.0].addr == *addr);
    }

    /// Removes every block, partition, firewall and limit, and restarts forwarders and proxies. Loss
    /// and latency stay as they are.
    pub fn heal(&mut self) {
        self.sim.network.gateways.clear();
        self.sim.network.mtu = usize::MAX;
        self.sim.network.drop_rules.clear();
        self.sim.network.idle_timeout = Duration::MAX;
        for host in &mut self.sim.hosts {
            (host.rejects_tcp, host.rejects_own_tcp) = (false, false);
        }
    }

    /// Kills the node's process. Its host stays up, closes its connections and refuses new ones.
    pub fn crash(&mut self, id: NodeId) {
        self.sim.kill(id);
    }

    /// Takes the node's whole host away. Nothing answers at its address.
    pub fn vanish(&mut self, id: NodeId) {
        self.sim.poll_woken();
        self.sim.hosts[id.0].vanished = true;
        self.crash(id);
    }

    /// Freezes the node's process, as SIGSTOP or a long garbage collection would. Its kernel still
    /// accepts connections and holds up to 1,024 packets.
    pub fn pause(&mut self, id: NodeId) {
        self.sim.pause(id);
    }

    /// Freezes the node's whole host, as a hypervisor can. Nothing answers at its address until it
    /// [resumes](Self::resume).
    pub fn freeze(&mut self, id: NodeId) {
        self.sim.pause(id);
        self.sim.hosts[id.0].vanished = true;
    }

    /// Holds up everything that the node sends and receives, while its timers run on, as when its
    /// network stack or one thread is starved. Unlike a pause, the node cannot notice it directly.
    pub fn stall(&mut self, id: NodeId) {
        self.sim.stall(id);
    }

    /// Lets a paused, frozen or stalled process go on. Its timers fire before it reads what arrived, the
    /// worse order.
    pub fn resume(&mut self, id: NodeId) {
        self.sim.resume(id);
    }

    /// Sets the host's wall clock ahead of true time or, with a negative number, behind it. The
    /// skew survives restarts. Timers use a monotonic clock, and do not notice.
    pub fn set_clock_skew(&mut self, id: NodeId, milliseconds: i64) {
        self.sim.hosts[id.0].skew.store(milliseconds, Relaxed);
    }

    /// Sets the addresses that a host name resolves to.
    pub fn set_dns(
        &mut self,
        host: impl Into<String>,
        addresses: impl IntoIterator<Item = IpAddr>,
    ) {
        self.sim.network.dns.insert(host.into(), addresses.into_iter().collect());
    }
}

fn probability(share: f64) -> f64 {
    assert!((0.0..=1.0).contains(&share), "{share} is not a share between 0 and 1");
    share
}
