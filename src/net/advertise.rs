//! Chooses the address that other nodes are told to use.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use crate::config::{AllowList, Config};
use crate::error::Error;
use crate::member::canonical;

/// The address to listen on. On a host that has only IPv6, the IPv4 wildcard would reach nobody,
/// so it widens to `[::]`, which takes both.
pub(crate) fn effective_bind(config: &Config) -> SocketAddr {
    let bind = config.bind;
    if !(bind.is_ipv4() && bind.ip().is_unspecified()) {
        return bind;
    }
    let ipv6 = match config.advertise {
        Some(addr) => canonical(addr).is_ipv6(),
        None => has_only_ipv6(&interface_addresses()),
    };
    if ipv6 { SocketAddr::new(Ipv6Addr::UNSPECIFIED.into(), bind.port()) } else { bind }
}

/// The address to advertise for a transport that listens on `bound`.
pub(crate) fn advertised_addr(config: &Config, bound: SocketAddr) -> Result<SocketAddr, Error> {
    if let Some(addr) = config.advertise {
        let port = if addr.port() == 0 { bound.port() } else { addr.port() };
        return Ok(canonical(SocketAddr::new(addr.ip(), port)));
    }
    if !bound.ip().is_unspecified() {
        return Ok(canonical(bound));
    }
    let Some(ip) = best(&interface_addresses(), bound.ip(), &config.allow_list()?) else {
        let reason = format!("no interface has a usable, allowed address for {bound}; set one");
        return Err(Error::InvalidConfig { field: "advertise", reason });
    };
    if ip.is_loopback() {
        tracing::warn!(%ip, "advertising loopback, the only address here; other hosts cannot reach it");
    }
    Ok(SocketAddr::new(ip, bound.port()))
}

fn interface_addresses() -> Vec<IpAddr> {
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
