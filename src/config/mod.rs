//! A node's settings.

#[cfg(feature = "serde")]
mod deserialize;
mod validate;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use bytes::Bytes;
use ipnet::IpNet;

use crate::keyring::{Key, Keys};
use crate::member::{Tags, VersionRange};
use crate::seed::DEFAULT_PORT;

/// A node's settings. Start from a preset, [`lan`](Self::lan), [`wan`](Self::wan) or
/// [`local`](Self::local), and change what you need.
///
/// ```
/// use std::time::Duration;
///
/// let config = swimlist::Config::lan()
///     .name("db-1")
///     .label("prod")
///     .seeds(["seeds.internal:7946"])
///     .probe_interval(Duration::from_secs(2));
/// config.validate()?;
/// # Ok::<(), swimlist::Error>(())
/// ```
///
/// The defaults named below are the LAN preset's.
#[derive(Clone, Debug)]
#[must_use]
pub struct Config {
    pub(crate) name: Option<String>,
    pub(crate) bind: SocketAddr,
    pub(crate) advertise: Option<SocketAddr>,
    pub(crate) meta: Bytes,
    pub(crate) tags: Tags,
    pub(crate) zone: String,
    pub(crate) label: String,
    pub(crate) alternate_label: Option<String>,
    pub(crate) seeds: Vec<String>,
    pub(crate) peers_file: Option<PathBuf>,
    pub(crate) keys: Keys,
    pub(crate) allowed_networks: Vec<String>,
    pub(crate) delegate_versions: VersionRange,

    pub(crate) probe_interval: Duration,
    pub(crate) probe_timeout: Duration,
    pub(crate) adaptive_timeout: bool,
    pub(crate) indirect_checks: usize,
    pub(crate) tcp_pings: bool,
    pub(crate) crash_detection: bool,
    pub(crate) host_timeout: Option<Duration>,
    pub(crate) suspicion_mult: u32,
    pub(crate) suspicion_max_timeout_mult: u32,
    pub(crate) awareness_max_mult: u32,

    pub(crate) gossip_interval: Duration,
    pub(crate) gossip_nodes: usize,
    pub(crate) retransmit_mult: u32,
    pub(crate) eager_gossip: bool,
    pub(crate) gossip_to_the_dead: Duration,

    pub(crate) broadcast_rate: usize,
    pub(crate) broadcast_history: Duration,
    pub(crate) broadcast_memory: usize,

    pub(crate) push_pull_interval: Duration,
    pub(crate) tcp_timeout: Duration,
    pub(crate) request_timeout: Duration,
    pub(crate) drain_timeout: Duration,
    pub(crate) reconnect_ceiling: Duration,
    pub(crate) forget_after: Duration,

    pub(crate) packet_size: usize,
    pub(crate) compression: bool,
    pub(crate) wire_extensions: bool,
    pub(crate) max_members: usize,
    pub(crate) max_streams: usize,

    /// Not a setting: the transport says it.
    pub(crate) datagrams_use_streams: bool,
    pub(crate) safeguards: Safeguards,
}

/// The longest [`Config::host_timeout`], and so the longest that a peer can have this node try a host.
pub(crate) const MAX_HOST_TIMEOUT: Duration = Duration::from_secs(600);

/// The longest [`Config::broadcast_history`].
pub(crate) const MAX_BROADCAST_HISTORY: Duration = Duration::from_secs(12 * 3600);

/// The longest [`Config::request_timeout`], and so the longest that a peer can have an answer kept.
pub(crate) const MAX_REQUEST_TIMEOUT: Duration = Duration::from_secs(3600);

/// Parts of the protocol that no real node should go without. The simulator turns them off to
/// measure what they are worth and to show that its checks can fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Safeguards {
    pub(crate) refutation: bool,
    pub(crate) tell_suspects: bool,
    pub(crate) pause_detection: bool,
}

impl Safeguards {
    pub(crate) const ALL: Safeguards =
        Safeguards { refutation: true, tell_suspects: true, pause_detection: true };
}

/// Declares setters that store their argument as it is.
macro_rules! setters {
    ($($(#[$doc:meta])+ $field:ident($argument:ident: $type:ty);)+) => {$(
        $(#[$doc])+
        pub fn $field(mut self, $argument: $type) -> Config {
            self.$field = $argument;
            self
        }
    )+};
}

impl Config {
    /// For one data centre: round trips of a few milliseconds.
    pub fn lan() -> Config {
        Config {
            name: None,
            bind: SocketAddr::new(Ipv4Addr::UNSPECIFIED.into(), DEFAULT_PORT),
            advertise: None,
            meta: Bytes::new(),
            tags: Tags::default(),
            zone: String::new(),
            label: String::new(),
            alternate_label: None,
            seeds: Vec::new(),
            peers_file: None,
            keys: Keys { keys: Vec::new(), verify_incoming: true, verify_outgoing: true },
            allowed_networks: Vec::new(),
            delegate_versions: VersionRange::default(),
            probe_interval: Duration::from_secs(1),
            probe_timeout: Duration::from_millis(500),
            adaptive_timeout: true,
            indirect_checks: 3,
            tcp_pings: true,
            crash_detection: true,
            host_timeout: None,
            suspicion_mult: 4,
            suspicion_max_timeout_mult: 6,
            awareness_max_mult: 8,
            gossip_interval: Duration::from_millis(200),
            gossip_nodes: 3,
            retransmit_mult: 4,
            eager_gossip: true,
            gossip_to_the_dead: Duration::from_secs(30),
            broadcast_rate: 16 << 20,
            broadcast_history: Duration::from_secs(120),
            broadcast_memory: 32 << 20,
            push_pull_interval: Duration::from_secs(30),
            tcp_timeout: Duration::from_secs(10),
            request_timeout: Duration::from_secs(30),
            drain_timeout: Duration::from_secs(10),
            reconnect_ceiling: Duration::from_secs(15),
            forget_after: Duration::from_secs(72 * 3600),
            packet_size: 1400,
            compression: true,
            wire_extensions: true,
            max_members: 250_000,
            max_streams: 128,
            datagrams_use_streams: false,
            safeguards: Safeguards::ALL,
        }
    }

    /// For links between regions: slower probes, and more patience.
    pub fn wan() -> Config {
        Config {
            probe_interval: Duration::from_secs(5),
            probe_timeout: Duration::from_secs(3),
            suspicion_mult: 6,
            gossip_interval: Duration::from_millis(500),
            gossip_nodes: 4,
            gossip_to_the_dead: Duration::from_secs(60),
            broadcast_rate: 2 << 20,
            push_pull_interval: Duration::from_secs(60),
            tcp_timeout: Duration::from_secs(30),
            reconnect_ceiling: Duration::from_secs(30),
            ..Config::lan()
        }
    }

    /// For loopback: short timeouts and little redundancy.
    pub fn local() -> Config {
        Config {
            probe_timeout: Duration::from_millis(200),
            indirect_checks: 1,
            suspicion_mult: 3,
            gossip_interval: Duration::from_millis(100),
            retransmit_mult: 2,
            gossip_to_the_dead: Duration::from_secs(15),
            push_pull_interval: Duration::from_secs(15),
            tcp_timeout: Duration::from_secs(1),
            ..Config::lan()
        }
    }

    /// The node's name, unique in the cluster, of 1 to 255 bytes. Default: the host name.
    pub fn name(mut self, name: impl Into<String>) -> Config {
        self.name = Some(name.into());
        self
    }

    /// Where to listen, for both UDP and TCP. Port 0 picks a free one. Default: `0.0.0.0:7946`.
    pub fn bind(mut self, addr: impl Into<SocketAddr>) -> Config {
        self.bind = addr.into();
        self
    }

    /// The address that other nodes should use, when NAT or a second interface hides it. Port 0
    /// stands for the bound port.
    ///
    /// An address that is given here never changes. Default: the bound address or, for a wildcard,
    /// the one that routes to the seeds, which then follows changes in the host's network.
    pub fn advertise(mut self, addr: impl Into<SocketAddr>) -> Config {
        self.advertise = Some(addr.into());
        self
    }

    /// The metadata to start with, at most [`MAX_META_LEN`](crate::MAX_META_LEN) bytes.
    pub fn meta(mut self, meta: impl AsRef<[u8]>) -> Config {
        self.meta = Bytes::copy_from_slice(meta.as_ref());
        self
    }

    /// Adds a tag: a pair of texts that every member can [read](crate::Member::tag), such as `role`
    /// and `db`. Tags are kept in the metadata, in Serf's encoding, so a node has either tags or
    /// other [metadata](Self::meta). Each takes its length and two to six bytes more.
    pub fn tag(mut self, key: impl Into<String>, value: impl Into<String>) -> Config {
        self.tags.0.insert(key.into(), value.into());
        self
    }

    /// Replaces all [tags](Self::tag). Default: none.
    pub fn tags(
        mut self,
        tags: impl IntoIterator<Item = (impl Into<String>, impl Into<String>)>,
    ) -> Config {
        self.tags = Tags::new(tags);
        self
    }

    /// A cluster name of up to 255 bytes, sent with every packet and stream. Nodes drop traffic
    /// with any other label, which keeps clusters on one network apart. Default: none.
    pub fn label(mut self, label: impl Into<String>) -> Config {
        self.label = label.into();
        self
    }

    /// The zone or region that this node runs in, in up to 63 bytes. Default: none.
    ///
    /// A broadcast or a write then crosses to each other zone once, or a few times if it fits no
    /// packet, and spreads inside it. Members read it with [`Member::zone`](crate::Member::zone). It takes no room in the metadata.
    pub fn zone(mut self, zone: impl Into<String>) -> Config {
        self.zone = zone.into();
        self
    }

    /// A second label that this node accepts and never sends. An empty one stands for traffic
    /// without a label. Default: none.
    ///
    /// To change the label of a live cluster, finish each step on every node before the next: make
    /// the new label the alternate, swap the two, remove the alternate.
    pub fn alternate_label(mut self, label: impl Into<String>) -> Config {
        self.alternate_label = Some(label.into());
        self
    }

    /// Seeds to keep trying in the background, from the start and whenever one of them turns out
    /// to be outside the cluster. See [`Memberlist::join`](crate::Memberlist::join) for their
    /// forms.
    pub fn seeds(mut self, seeds: impl IntoIterator<Item = impl ToString>) -> Config {
        self.seeds = seeds.into_iter().map(|seed| seed.to_string()).collect();
        self
    }

    /// A file in which to keep some members' addresses, so that after a restart the node finds its
    /// cluster even when every seed is gone. Trouble with the file gives a warning, never an error.
    pub fn peers_file(mut self, path: impl Into<PathBuf>) -> Config {
        self.peers_file = Some(path.into());
        self
    }

    /// Encrypts and authenticates all traffic. The first key seals, and each is tried to open.
    /// [`Memberlist::keyring`](crate::Memberlist::keyring) changes them later. Default: none.
    pub fn keys(mut self, keys: impl IntoIterator<Item = Key>) -> Config {
        self.keys.keys = keys.into_iter().collect();
        self
    }

    /// Whether a node with a key drops plaintext. Default: on.
    ///
    /// To encrypt a live cluster, finish each step on every node before the next: add the key with
    /// both switches off, turn [`verify_outgoing`](Self::verify_outgoing) on, turn this on.
    pub fn verify_incoming(mut self, on: bool) -> Config {
        self.keys.verify_incoming = on;
        self
    }

    /// Whether a node with a key encrypts what it sends. Default: on.
    pub fn verify_outgoing(mut self, on: bool) -> Config {
        self.keys.verify_outgoing = on;
        self
    }

    /// Networks in CIDR form, such as `10.0.0.0/8`. The node takes traffic only from them, and
    /// accepts and contacts only members in them. Default: every address.
    pub fn allowed_networks(mut self, cidrs: impl IntoIterator<Item = impl ToString>) -> Config {
        self.allowed_networks = cidrs.into_iter().map(|cidr| cidr.to_string()).collect();
        self
    }

    /// The versions of your own protocol that this node understands, and the one it speaks. A join
    /// fails unless everyone speaks a version that everyone understands. Default: 0, 0, 0.
    pub fn delegate_versions(mut self, min: u8, max: u8, current: u8) -> Config {
        self.delegate_versions = VersionRange { min, max, current };
        self
    }

    /// How long a member's host may be unreachable to several witnesses before the member is
    /// declared failed. A process that is only paused keeps the whole suspicion time, since its
    /// kernel still accepts connections.
    ///
    /// The price is that a network outage or a frozen virtual machine that lasts longer counts as a
    /// death. It must be at least the probe timeout, and has no effect without
    /// [`crash_detection`](Self::crash_detection). Default: `None`, which leaves it to the suspicion time.
    pub fn host_timeout(mut self, timeout: impl Into<Option<Duration>>) -> Config {
        self.host_timeout = timeout.into();
        self
    }

    setters! {
        /// How often to probe one member. Shorter finds failures sooner, for more traffic and less
        /// patience with pauses, since suspicion timeouts scale with it. Default: 1 s.
        probe_interval(interval: Duration);

        /// The longest wait for a direct ack before asking others for help. It should exceed your
        /// slowest ordinary round trip, and be below the probe interval. Default: 500 ms.
        probe_timeout(timeout: Duration);

        /// Whether that wait follows measured round trips, down to a fifth of the probe timeout.
        /// It brings help sooner and never shortens a probe round. Default: on.
        adaptive_timeout(on: bool);

        /// How many members to ask to ping a silent one. More rides out more loss. Default: 3.
        indirect_checks(count: usize);

        /// Whether to also ping a silent member over TCP, which keeps it in the cluster when only
        /// UDP is broken. Crash detection needs it. Default: on.
        tcp_pings(on: bool);

        /// Whether this node holds connections to four watchers, and watches four members in turn.
        /// When a process dies, its kernel closes those connections, and its watchers declare it
        /// failed without the suspicion wait. It works between swimlist nodes. Default: on.
        crash_detection(on: bool);

        /// Scales the shortest time a suspect has to speak up:
        /// `mult × max(1, log10 n) × probe_interval`. Higher forgives longer pauses and notices
        /// lost hosts later. Default: 4.
        suspicion_mult(mult: u32);

        /// How many times longer a suspect has while no other member confirms the suspicion.
        /// Higher protects better against a sick accuser. Default: 6.
        suspicion_max_timeout_mult(mult: u32);

        /// How many times longer a probe round can grow while this node seems to be the unhealthy
        /// one. 1 turns that off. Default: 8.
        awareness_max_mult(mult: u32);

        /// How often to send queued gossip. With `gossip_nodes`, it caps the bandwidth that a
        /// storm of news can take. Default: 200 ms.
        gossip_interval(interval: Duration);

        /// How many members get a packet on each gossip tick. Default: 3.
        gossip_nodes(count: usize);

        /// Scales how often each node repeats gossip: `mult × ceil(log10(n + 1))`. Higher
        /// misses fewer members, for more traffic. Default: 4.
        retransmit_mult(mult: u32);

        /// Whether to pass fresh news on at once instead of at the next tick. It also has joins,
        /// leaves and metadata go down a tree, so give every node the same value. It gives way to
        /// ticks during a storm. Default: on.
        eager_gossip(on: bool);

        /// How long a departed member is still listed in state exchanges. Unlike in Go, it gets no
        /// gossip: it is pinged by name, and told once it answers. Default: 30 s.
        gossip_to_the_dead(time: Duration);

        /// The most bytes a second that this node sends for [broadcasts](crate::Memberlist::broadcast)
        /// and the store's writes: its own, those that it passes on, and repairs. It sends each of
        /// its own to about eight members. Keep this well below what the slowest link carries.
        /// Default: 16 MiB.
        broadcast_rate(bytes_per_second: usize);

        /// How long a member can be out of touch and miss no broadcast. This node keeps each for
        /// that long, and for up to [`reconnect_ceiling`](Self::reconnect_ceiling) more, so that
        /// a member which is back just in time can still fetch it. Default: 2 min.
        broadcast_history(time: Duration);

        /// The most bytes of broadcasts that are kept for that. As much again can wait for each
        /// delegate that is slow. Default: 32 MiB.
        broadcast_memory(bytes: usize);

        /// How often to compare state with one member over TCP. It grows with the cluster above 32
        /// members. Default: 30 s.
        push_pull_interval(interval: Duration);

        /// The time limit for one whole TCP exchange. Default: 10 s.
        tcp_timeout(timeout: Duration);

        /// How long a [`request`](crate::Memberlist::request) waits for its answer, at most an hour.
        /// Default: 30 s.
        request_timeout(timeout: Duration);

        /// How long [`leave`](crate::Memberlist::leave) and [`shutdown`](crate::Memberlist::shutdown)
        /// each wait for the delegates to finish and for queued messages to go out. Default: 10 s.
        drain_timeout(timeout: Duration);

        /// The longest pause between retries of failed members and of seeds, and so about how long
        /// a small cluster takes to notice that a partition has ended. Default: 15 s.
        reconnect_ceiling(ceiling: Duration);

        /// How long to remember a departed member, and to retry a failed one. A partition that
        /// lasts longer heals only through the seeds. Default: 72 h.
        forget_after(time: Duration);

        /// The largest datagram to send. Above the path's MTU, packets fragment. Default: 1,400.
        packet_size(bytes: usize);

        /// Whether to compress what is large enough to gain from it. Default: on.
        compression(on: bool);

        /// Whether to use swimlist's additions to the wire protocol, which Go nodes ignore. Off,
        /// the node looks like a Go node to everyone, and goes without digests, crash detection,
        /// named channels and cluster-wide broadcasts. Default: on.
        wire_extensions(on: bool);

        /// The most live members to hold. Claims about more are ignored. Default: 250,000.
        max_members(count: usize);

        /// How many state exchanges to serve at once. Further joiners are pointed to other members.
        /// Four times as many inbound connections may be open. Default: 128.
        max_streams(count: usize);
    }

    /// Whether crash detection is on, and has all that it needs.
    pub(crate) fn watches(&self) -> bool {
        self.crash_detection && self.tcp_pings && self.wire_extensions
    }

    /// The host timeout, if it is set and can take effect.
    pub(crate) fn active_host_timeout(&self) -> Option<Duration> {
        self.host_timeout.filter(|_| self.watches())
    }

    /// How long broadcasts are kept. A member that is back needs time to find out what it lacks.
    pub(crate) fn broadcast_retention(&self) -> Duration {
        self.broadcast_history + self.reconnect_ceiling.min(self.broadcast_history)
    }

    /// The port of a seed that names none.
    pub(crate) fn default_port(&self) -> u16 {
        if self.bind.port() == 0 { DEFAULT_PORT } else { self.bind.port() }
    }
}

impl Default for Config {
    /// The LAN preset.
    fn default() -> Config {
        Config::lan()
    }
}

/// The parsed form of [`Config::allowed_networks`].
#[derive(Clone, Debug, Default)]
pub(crate) struct AllowList(Vec<IpNet>);

impl AllowList {
    pub(crate) fn allows(&self, ip: IpAddr) -> bool {
        self.0.is_empty() || self.0.iter().any(|net| net.contains(&ip.to_canonical()))
    }
}
