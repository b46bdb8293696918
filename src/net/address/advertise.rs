//! Chooses the address that other nodes are told to use.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use crate::config::{AllowList, Config};
use crate::error::Error;
use crate::member::canonical;
use crate::seed::Seed;

/// Addresses that are reserved for documentation, so that only a default route leads to them.
/// Nothing is ever sent there.
const ANYWHERE: [IpAddr; 2] = [
    IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0xffff, 0, 0, 0, 0, 1)),
    IpAddr::V4(Ipv4Addr::new(203, 0, 113, 254)),
];

/// The address to listen on. Where the host or the seeds have only IPv6, the IPv4 wildcard would be
/// of no use, so it widens to `[::]`, which takes both.
pub(crate) fn effective_bind(config: &Config) -> SocketAddr {
    let bind = config.bind;
    if !(bind.is_ipv4() && bind.ip().is_unspecified()) {
        return bind;
    }
    let ipv6 = match config.advertise {
        Some(addr) => canonical(addr).is_ipv6(),
        None => {
            let seeds = config.parsed_seeds().unwrap_or_default();
            let is_ipv6 = |seed: &Seed| seed.addr().is_some_and(|addr| addr.is_ipv6());
            (!seeds.is_empty() && seeds.iter().all(is_ipv6))
                || has_only_ipv6(&interface_addresses())
        }
    };
    if ipv6 { SocketAddr::new(Ipv6Addr::UNSPECIFIED.into(), bind.port()) } else { bind }
}

/// The address to advertise for a transport that listens on `bound`.
pub(crate) fn advertised_addr(config: &Config, bound: SocketAddr) -> Result<SocketAddr, Error> {
    if let Some(addr) = config.advertise {
        let port = if addr.port() == 0 { bound.port() } else { addr.port() };
        return Ok(canonical(SocketAddr::new(addr.ip(), port)));
    }
    let Some(chooser) = Chooser::new(config, bound)? else { return Ok(canonical(bound)) };
    let seeds: Vec<SocketAddr> = config.parsed_seeds()?.iter().filter_map(Seed::addr).collect();
    let Some(ip) = chooser.routed(None, &[&seeds]).or_else(|| chooser.fittest()) else {
        let reason = format!("no interface has a usable, allowed address for {bound}; set one");
        return Err(Error::InvalidConfig { field: "advertise", reason });
    };
    if ip.is_loopback() {
        tracing::warn!(%ip, "advertising loopback until this host has another address");
    }
    Ok(SocketAddr::new(ip, bound.port()))
}

/// Picks one of the host's addresses for a node that is bound to a wildcard.
#[derive(Debug)]
pub(crate) struct Chooser {
    wildcard: IpAddr,
    allow_list: AllowList,
}

impl Chooser {
    /// `None` if the user has given the address, by `advertise` or by `bind`.
    pub(crate) fn new(config: &Config, bound: SocketAddr) -> Result<Option<Chooser>, Error> {
        let chooser = Chooser { wildcard: bound.ip(), allow_list: config.allow_list()? };
        Ok((config.advertise.is_none() && bound.ip().is_unspecified()).then_some(chooser))
    }

    /// The address that routes to the first group of `peers` that any does, or else the default
    /// route's. Among several, `current` stays.
    pub(crate) fn routed(
        &self,
        current: Option<IpAddr>,
        peers: &[&[SocketAddr]],
    ) -> Option<IpAddr> {
        let anywhere = ANYWHERE.map(|ip| SocketAddr::new(ip, 1));
        peers.iter().copied().chain([&anywhere[..]]).find_map(|group| {
            let mut sources = group.iter().filter_map(|peer| self.source_for(*peer));
            let first = sources.next()?;
            current.filter(|ip| first == *ip || sources.any(|other| other == *ip)).or(Some(first))
        })
    }

    /// The address that the system would send from. Connecting a UDP socket sends nothing.
    fn source_for(&self, peer: SocketAddr) -> Option<IpAddr> {
        let any: IpAddr = match peer {
            SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            SocketAddr::V6(_) if self.wildcard.is_ipv6() => self.wildcard,
            SocketAddr::V6(_) => return None,
        };
        let socket = UdpSocket::bind((any, 0)).ok()?;
        socket.connect(peer).ok()?;
        let ip = socket.local_addr().ok()?.ip().to_canonical();
        (scope(ip)? != Scope::Loopback && self.allow_list.allows(ip)).then_some(ip)
    }

    /// The best interface's address, for a host without routes. Loopback comes last.
    pub(crate) fn fittest(&self) -> Option<IpAddr> {
        best(&interface_addresses(), self.wildcard, &self.allow_list)
    }
}

pub(crate) fn interface_addresses() -> Vec<IpAddr> {
    let mut interfaces = if_addrs::get_if_addrs().unwrap_or_default();
    // Such as an idle container bridge, whose address is the same on every host.
    interfaces.retain(|interface| interface.is_oper_up() || interface.is_loopback());
    interfaces.iter().map(if_addrs::Interface::ip).collect()
}

/// How fit an address is, best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Scope {
    Private,
    Public,
    Loopback,
}

/// `None` for an address that means nothing without its interface.
fn scope(ip: IpAddr) -> Option<Scope> {
    match ip {
        _ if ip.is_loopback() => Some(Scope::Loopback),
        _ if ip.is_unspecified() || ip.is_multicast() => None,
        IpAddr::V4(ip) if ip.is_link_local() => None,
        IpAddr::V6(ip) if ip.is_unicast_link_local() => None,
        // The second is 100.64.0.0/10, which many pod networks use.
        IpAddr::V4(ip) if ip.is_private() || matches!(ip.octets(), [100, 64..128, ..]) => {
            Some(Scope::Private)
        }
        IpAddr::V6(ip) if ip.is_unique_local() => Some(Scope::Private),
        _ => Some(Scope::Public),
    }
}

fn has_only_ipv6(addresses: &[IpAddr]) -> bool {
    let mut reachable =
        addresses.iter().filter(|ip| scope(**ip).is_some_and(|scope| scope != Scope::Loopback));
    reachable.clone().any(IpAddr::is_ipv6) && !reachable.any(IpAddr::is_ipv4)
}

fn best(addresses: &[IpAddr], wildcard: IpAddr, allow_list: &AllowList) -> Option<IpAddr> {
    let usable = addresses
        .iter()
        .copied()
        .filter(|ip| (wildcard.is_ipv6() || ip.is_ipv4()) && allow_list.allows(*ip));
    let ranked =
        usable.filter_map(|ip| Some(((scope(ip)?, ip.is_ipv6() != wildcard.is_ipv6()), ip)));
    ranked.min_by_key(|(rank, _)| *rank).map(|(_, ip)| ip)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(addresses: &str) -> Vec<IpAddr> {
        addresses.split_whitespace().map(|ip| ip.parse().unwrap()).collect()
    }

    #[test]
    fn wildcard_bind_advertises_the_most_useful_address() {
        for (wildcard, addresses, expected) in [
            ("0.0.0.0", "127.0.0.1 203.0.113.7 10.0.0.5 fd00::1", Some("10.0.0.5")),
            ("0.0.0.0", "127.0.0.1 169.254.0.9 203.0.113.7", Some("203.0.113.7")),
            ("0.0.0.0", "127.0.0.1 ::1", Some("127.0.0.1")),
            ("::", "127.0.0.1 ::1 fe80::1 2001:db8::7", Some("2001:db8::7")),
            ("::", "::1 10.0.0.5 fd00::1", Some("fd00::1")),
            ("::", "::1 fe80::1 10.0.0.5", Some("10.0.0.5")),
            ("0.0.0.0", "169.254.0.9", None),
        ] {
            let chosen = best(&parse(addresses), wildcard.parse().unwrap(), &AllowList::default());
            assert_eq!(chosen.map(|ip| ip.to_string()).as_deref(), expected, "{addresses}");
        }
    }

    #[test]
    fn the_allow_list_picks_between_interfaces() {
        let allow_list = Config::lan().allowed_networks(["192.168.0.0/16"]).allow_list().unwrap();
        let chosen = best(&parse("10.0.0.5 192.168.1.5"), "0.0.0.0".parse().unwrap(), &allow_list);
        assert_eq!(chosen, Some("192.168.1.5".parse().unwrap()));
    }

    #[test]
    fn an_ipv6_only_host_is_recognised() {
        assert!(has_only_ipv6(&parse("127.0.0.1 ::1 169.254.0.9 2001:db8::7")));
        assert!(!has_only_ipv6(&parse("127.0.0.1 ::1 fe80::1")));
        assert!(!has_only_ipv6(&parse("10.0.0.5 2001:db8::7")));
    }
}
