//! What can go wrong on a [`MemoryNetwork`](super::MemoryNetwork), and where.

use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::time::Duration;

use crate::member::canonical;

/// A fault to [`inject`](super::MemoryNetwork::inject) into a [`MemoryNetwork`](super::MemoryNetwork).
///
/// It hits all traffic on every path, unless it is narrowed to some paths or to one kind of traffic.
/// Of each of those two choices the last counts. Faults on the same path each act in turn.
///
/// ```
/// use std::time::Duration;
/// use swimlist::{MemoryNetwork, NetworkFault};
///
/// let network = MemoryNetwork::with_seed(7);
/// let (a, b) = (([127, 0, 0, 1], 1).into(), ([127, 0, 0, 1], 2).into());
/// network.inject(NetworkFault::loss(0.1));
/// network.inject(NetworkFault::delay(Duration::ZERO..=Duration::from_millis(40)).at(a));
/// let firewall = network.inject(NetworkFault::cut().one_way([a], [b]).datagrams_only());
/// network.heal_fault(firewall);
/// ```
#[derive(Clone, Debug)]
#[must_use = "it does nothing until it is injected"]
pub struct NetworkFault {
    pub(super) effect: Effect,
    paths: Paths,
    only: Option<Traffic>,
}

/// Names an injected fault, for [`MemoryNetwork::heal_fault`](super::MemoryNetwork::heal_fault).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FaultId(pub(super) u64);

#[derive(Clone, Debug)]
pub(super) enum Effect {
    Cut,
    Loss(f64),
    Duplication(f64),
    Delay(RangeInclusive<Duration>),
    Bandwidth(u64),
    SlowConnects(Duration),
}

#[derive(Clone, Debug)]
enum Paths {
    All,
    At(SocketAddr),
    Between(Vec<SocketAddr>, Vec<SocketAddr>),
    OneWay(Vec<SocketAddr>, Vec<SocketAddr>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Traffic {
    Datagrams,
    Streams,
}

/// One direction between two addresses.
#[derive(Clone, Copy, Debug)]
pub(super) struct Path {
    pub(super) from: SocketAddr,
    pub(super) to: SocketAddr,
}

impl Path {
    pub(super) fn reversed(self) -> Path {
        Path { from: self.to, to: self.from }
    }
}

impl NetworkFault {
    fn new(effect: Effect) -> NetworkFault {
        NetworkFault { effect, paths: Paths::All, only: None }
    }

    /// Datagrams are lost. Connects and streams stand still until the cut is healed, and then go on.
    /// Like TCP, they need both directions, so a [one-way](Self::one_way) cut stops them too.
    pub fn cut() -> NetworkFault {
        NetworkFault::new(Effect::Cut)
    }

    /// This share of the datagrams is lost. Streams lose nothing.
    ///
    /// # Panics
    ///
    /// Unless `share` is from 0 to 1.
    pub fn loss(share: f64) -> NetworkFault {
        NetworkFault::new(Effect::Loss(checked_share(share)))
    }

    /// This share of the datagrams arrives twice. Each copy has its own [delay](Self::delay).
    ///
    /// # Panics
    ///
    /// Unless `share` is from 0 to 1.
    pub fn duplication(share: f64) -> NetworkFault {
        NetworkFault::new(Effect::Duplication(checked_share(share)))
    }

    /// Each datagram, and each write to a stream, takes a random time in this range to arrive. So
    /// datagrams can overtake each other, while a stream stays in order. A connect takes a round
    /// trip. Tokio rounds each wait up to a whole millisecond.
    ///
    /// # Panics
    ///
    /// If the range is empty.
    pub fn delay(one_way: RangeInclusive<Duration>) -> NetworkFault {
        assert!(!one_way.is_empty(), "a delay of {one_way:?} ends before it starts");
        NetworkFault::new(Effect::Delay(one_way))
    }

    /// Each address can send this many bytes a second, over all of the fault's paths together.
    /// Streams slow down and take turns. A datagram that would wait for over a second is lost.
    /// Nodes compress what they send, so test it with random bytes.
    ///
    /// # Panics
    ///
    /// If `bytes_per_second` is 0, which is a [cut](Self::cut).
    pub fn bandwidth(bytes_per_second: u64) -> NetworkFault {
        assert!(bytes_per_second > 0, "a bandwidth of 0 is a cut; use `NetworkFault::cut`");
        NetworkFault::new(Effect::Bandwidth(bytes_per_second))
    }

    /// Each connect stalls for this long, and then reaches whoever has the address by then. Open
    /// streams are spared. A path leads from the dialler to the listener.
    pub fn slow_connects(stall: Duration) -> NetworkFault {
        NetworkFault::new(Effect::SlowConnects(stall))
    }

    /// Hits only what the node at `addr` sends and receives.
    pub fn at(self, addr: SocketAddr) -> NetworkFault {
        NetworkFault { paths: Paths::At(canonical(addr)), ..self }
    }

    /// Hits only the traffic between two groups of addresses, in both directions.
    pub fn between(
        self,
        one: impl IntoIterator<Item = SocketAddr>,
        other: impl IntoIterator<Item = SocketAddr>,
    ) -> NetworkFault {
        NetworkFault { paths: Paths::Between(group(one), group(other)), ..self }
    }

    /// Hits only the traffic from one group of addresses to another.
    pub fn one_way(
        self,
        from: impl IntoIterator<Item = SocketAddr>,
        to: impl IntoIterator<Item = SocketAddr>,
    ) -> NetworkFault {
        NetworkFault { paths: Paths::OneWay(group(from), group(to)), ..self }
    }

    /// Spares streams, like a fault that hits only UDP.
    pub fn datagrams_only(self) -> NetworkFault {
        NetworkFault { only: Some(Traffic::Datagrams), ..self }
    }

    /// Spares datagrams, like a fault that hits only TCP.
    pub fn streams_only(self) -> NetworkFault {
        NetworkFault { only: Some(Traffic::Streams), ..self }
    }

    pub(super) fn hits(&self, Path { from, to }: Path, traffic: Traffic) -> bool {
        let leads =
            |one: &[SocketAddr], other: &[SocketAddr]| one.contains(&from) && other.contains(&to);
        self.only.is_none_or(|only| only == traffic)
            && match &self.paths {
                Paths::All => true,
                Paths::At(addr) => [from, to].contains(addr),
                Paths::Between(one, other) => leads(one, other) || leads(other, one),
                Paths::OneWay(one, other) => leads(one, other),
            }
    }
}

fn group(addrs: impl IntoIterator<Item = SocketAddr>) -> Vec<SocketAddr> {
    addrs.into_iter().map(canonical).collect()
}

fn checked_share(share: f64) -> f64 {
    assert!((0.0..=1.0).contains(&share), "a share must be from 0 to 1, not {share}");
    share
}
