//! The addresses and names through which a node finds its cluster.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use crate::error::Error;
use crate::member::canonical;

/// The port of a seed that names none, unless this node listens on a fixed port of its own.
pub(crate) const DEFAULT_PORT: u16 = 7946;

/// A parsed seed.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Seed {
    Addr(SocketAddr),
    Name(Lookup),
}

/// A seed that needs a resolver.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Lookup {
    /// Every A and AAAA record of a host.
    Host { host: String, port: u16 },
    /// Every target of an SRV name.
    Service(String),
}

impl Seed {
    /// How many seeds a node keeps trying.
    pub(crate) const MAX_KEPT: usize = 1024;

    /// Reads `IP`, `IP:PORT`, `[IPV6]`, `[IPV6]:PORT`, `HOST`, `HOST:PORT` or `srv+NAME`.
    pub(crate) fn parse(text: &str, default_port: u16) -> Result<Seed, Error> {
        let invalid = |reason: &'static str| Error::InvalidSeed { seed: text.to_owned(), reason };
        let text = text.trim();
        if let Some(name) = text.strip_prefix("srv+") {
            return Ok(Seed::Name(Lookup::Service(host_name(name).map_err(invalid)?)));
        }
        let unbracketed = text.strip_prefix('[').and_then(|t| t.strip_suffix(']')).unwrap_or(text);
        let literal = unbracketed.parse::<IpAddr>().map(|ip| SocketAddr::new(ip, default_port));
        if let Ok(addr) = literal.or_else(|_| text.parse::<SocketAddr>()).map(canonical) {
            return match addr {
                _ if addr.port() == 0 => Err(invalid(BAD_PORT)),
                _ if addr.ip().is_unspecified() || addr.ip().is_multicast() => {
                    Err(invalid("a wildcard or multicast address names no node"))
                }
                _ => Ok(Seed::Addr(addr)),
            };
        }
        if text.contains("://") {
            return Err(invalid("give HOST or HOST:PORT, without a scheme"));
        }
        let (host, port) = match text.rsplit_once(':') {
            Some((host, port)) => (host, port.parse::<u16>().unwrap_or(0)),
            None => (text, default_port),
        };
        if port == 0 {
            return Err(invalid(BAD_PORT));
        }
        Ok(Seed::Name(Lookup::Host { host: host_name(host).map_err(invalid)?, port }))
    }

    /// The address, unless it takes a lookup.
    pub(crate) fn addr(&self) -> Option<SocketAddr> {
        if let Seed::Addr(addr) = self { Some(*addr) } else { None }
    }

    pub(crate) fn parse_all(
        texts: impl IntoIterator<Item = impl ToString>,
        default_port: u16,
    ) -> Result<Vec<Seed>, Error> {
        texts.into_iter().map(|text| Seed::parse(&text.to_string(), default_port)).collect()
    }
}

const BAD_PORT: &str = "the port must be a number from 1 to 65535";

fn host_name(host: &str) -> Result<String, &'static str> {
    if host.is_empty() || host.len() > 254 {
        Err("a host name has 1 to 254 characters")
    } else if !host.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._".contains(&b)) {
        Err("a host name has only letters, digits, '-', '_' and '.'; give each seed on its own")
    } else if host.bytes().all(|b| b.is_ascii_digit() || b == b'.') {
        // The system resolver would read "10.1" or "7946" as some IPv4 address.
        Err("it is neither a host name nor a whole IP address")
    } else {
        Ok(host.to_owned())
    }
}

impl fmt::Display for Seed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Seed::Addr(addr) => addr.fmt(f),
            Seed::Name(Lookup::Host { host, port }) => write!(f, "{host}:{port}"),
            Seed::Name(Lookup::Service(name)) => write!(f, "srv+{name}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn seeds_parse_with_or_without_port_and_brackets() {
        for (text, parsed) in [
            ("127.0.0.1", "127.0.0.1:7946"),
            (" 127.0.0.1:80\n", "127.0.0.1:80"),
            ("::1", "[::1]:7946"),
            ("[::1]", "[::1]:7946"),
            ("[::1]:80", "[::1]:80"),
            ("::ffff:127.0.0.1", "127.0.0.1:7946"),
            ("seeds.internal", "seeds.internal:7946"),
            ("seeds.internal.:80", "seeds.internal.:80"),
            ("srv+_gossip._tcp.internal", "srv+_gossip._tcp.internal"),
        ] {
            assert_eq!(Seed::parse(text, DEFAULT_PORT).unwrap().to_string(), parsed);
        }
    }

    #[test]
    fn a_bad_seed_is_named_with_its_cause() {
        for (text, cause) in [
            ("", "1 to 254"),
            ("host:0", "port"),
            ("host:70000", "port"),
            ("127.0.0.1:0", "port"),
            ("0.0.0.0:7946", "wildcard"),
            ("http://host:1", "scheme"),
            ("a,b", "on its own"),
            ("7946", "whole IP address"),
        ] {
            let error = Seed::parse(text, DEFAULT_PORT).unwrap_err().to_string();
            assert!(error.contains(cause) && error.contains(text), "{text}: {error}");
        }
    }
}
