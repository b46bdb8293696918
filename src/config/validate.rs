//! Checks settings before a node starts.

use std::collections::BTreeSet;
use std::fmt::Debug;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::time::Duration;

use bytes::Bytes;
use ipnet::IpNet;

use super::{AllowList, Config, MAX_BROADCAST_HISTORY, MAX_HOST_TIMEOUT, MAX_REQUEST_TIMEOUT};
use crate::error::Error;
use crate::keyring::Keyring;
use crate::member::{MAX_META_LEN, MAX_NAME_LEN, MAX_ZONE_LEN, VersionRange};
use crate::seed::Seed;

/// Room for the largest alive claim inside every layer but the label.
const MIN_PACKET_SIZE: usize = 1000;
const MAX_UDP_PAYLOAD: usize = 65_507;
const MAX_LABEL_LEN: usize = 255;

/// Bounded above so that no product of a duration and a multiplier overflows.
const DURATIONS: RangeInclusive<Duration> =
    Duration::from_millis(1)..=Duration::from_secs(365 * 24 * 3600);

impl Config {
    /// Checks every setting. Starting a node does this too.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidConfig`], which names the first setting at fault.
    pub fn validate(&self) -> Result<(), Error> {
        if let Some(name) = &self.name {
            length("name", name.len(), 1..=MAX_NAME_LEN)?;
        }
        length("meta", self.meta.len(), 0..=MAX_META_LEN)?;
        self.first_meta(None)?;
        length("zone", self.zone.len(), 0..=MAX_ZONE_LEN)?;
        if !(self.zone.is_empty() || self.wire_extensions) {
            return Err(invalid("zone", "it needs `wire_extensions`".to_owned()));
        }
        length("label", self.label.len(), 0..=MAX_LABEL_LEN)?;
        if let Some(label) = &self.alternate_label {
            length("alternate_label", label.len(), 0..=MAX_LABEL_LEN)?;
        }
        if self.keys.keys.len() > Keyring::MAX_KEYS {
            return Err(invalid("keys", format!("there can be {} at most", Keyring::MAX_KEYS)));
        }
        if let Some(addr) = self.advertise {
            let ip = addr.ip().to_canonical();
            if ip.is_unspecified() || ip.is_multicast() {
                return Err(invalid("advertise", format!("other nodes cannot reach {ip}")));
            }
        }
        let VersionRange { min, max, current } = self.delegate_versions;
        if !(min..=max).contains(&current) {
            let reason = format!("the current version {current} is not between {min} and {max}");
            return Err(invalid("delegate_versions", reason));
        }
        if BTreeSet::from_iter(self.parsed_seeds()?).len() > Seed::MAX_KEPT {
            return Err(invalid("seeds", format!("there can be {} at most", Seed::MAX_KEPT)));
        }
        self.allow_list()?;
        self.validate_timing()?;
        self.validate_counts()
    }

    fn validate_timing(&self) -> Result<(), Error> {
        within("probe_interval", self.probe_interval, DURATIONS)?;
        within("probe_timeout", self.probe_timeout, DURATIONS)?;
        within("gossip_interval", self.gossip_interval, DURATIONS)?;
        within("gossip_to_the_dead", self.gossip_to_the_dead, DURATIONS)?;
        within("push_pull_interval", self.push_pull_interval, DURATIONS)?;
        within("tcp_timeout", self.tcp_timeout, DURATIONS)?;
        within("request_timeout", self.request_timeout, *DURATIONS.start()..=MAX_REQUEST_TIMEOUT)?;
        within("drain_timeout", self.drain_timeout, DURATIONS)?;
        within(
            "broadcast_history",
            self.broadcast_history,
            Duration::from_secs(1)..=MAX_BROADCAST_HISTORY,
        )?;
        within("reconnect_ceiling", self.reconnect_ceiling, DURATIONS)?;
        within("forget_after", self.forget_after, self.gossip_to_the_dead..=*DURATIONS.end())?;
        if let Some(timeout) = self.host_timeout {
            if timeout < self.probe_timeout {
                let reason =
                    format!("{timeout:?} is below probe_timeout ({:?})", self.probe_timeout);
                return Err(invalid("host_timeout", reason));
            }
            within("host_timeout", timeout, Duration::ZERO..=MAX_HOST_TIMEOUT)?;
        }
        if self.probe_timeout >= self.probe_interval {
            let reason = format!(
                "{:?} leaves no time for indirect pings; make it less than probe_interval ({:?})",
                self.probe_timeout, self.probe_interval
            );
            return Err(invalid("probe_timeout", reason));
        }
        Ok(())
    }

    fn validate_counts(&self) -> Result<(), Error> {
        within("indirect_checks", self.indirect_checks, 0..=100)?;
        within("suspicion_mult", self.suspicion_mult, 1..=100)?;
        within("suspicion_max_timeout_mult", self.suspicion_max_timeout_mult, 1..=100)?;
        within("awareness_max_mult", self.awareness_max_mult, 1..=100)?;
        within("gossip_nodes", self.gossip_nodes, 1..=100)?;
        within("retransmit_mult", self.retransmit_mult, 1..=100)?;
        within(
            "packet_size",
            self.packet_size,
            MIN_PACKET_SIZE + self.label.len()..=MAX_UDP_PAYLOAD,
        )?;
        within("broadcast_rate", self.broadcast_rate, 16 << 10..=usize::MAX)?;
        within("broadcast_memory", self.broadcast_memory, 256 << 10..=usize::MAX)?;
        within("max_members", self.max_members, 2..=1 << 20)?;
        within("max_streams", self.max_streams, 1..=1 << 16)
    }

    /// The metadata to start with, given what a delegate wants in place of [`Config::meta`].
    pub(crate) fn first_meta(&self, of_delegate: Option<Bytes>) -> Result<Bytes, Error> {
        let meta: Bytes = of_delegate.unwrap_or_else(|| self.meta.clone());
        if self.tags.0.is_empty() {
            return Ok(meta);
        }
        if !meta.is_empty() {
            let reason = "tags are kept in the metadata, and `meta` is set too; make that a tag";
            return Err(invalid("tags", reason.to_owned()));
        }
        let tags: Vec<u8> = self.tags.encode();
        length("tags", tags.len(), 0..=MAX_META_LEN).map(|()| tags.into())
    }

    pub(crate) fn parsed_seeds(&self) -> Result<Vec<Seed>, Error> {
        Seed::parse_all(&self.seeds, self.default_port())
            .map_err(|error| invalid("seeds", error.to_string()))
    }

    pub(crate) fn allow_list(&self) -> Result<AllowList, Error> {
        let parse = |text: &str| -> Result<IpNet, Error> {
            text.parse::<IpNet>().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)).map_err(
                |_| {
                    invalid(
                        "allowed_networks",
                        format!("{text:?} is not a network such as 10.0.0.0/8"),
                    )
                },
            )
        };
        let networks = self.allowed_networks.iter().map(|text| parse(text.trim()));
        networks.collect::<Result<_, _>>().map(AllowList)
    }
}

fn invalid(field: &'static str, reason: String) -> Error {
    Error::InvalidConfig { field, reason }
}

fn within<T: PartialOrd + Debug>(
    field: &'static str,
    value: T,
    range: RangeInclusive<T>,
) -> Result<(), Error> {
    if value < *range.start() {
        Err(invalid(field, format!("{value:?} is below the minimum of {:?}", range.start())))
    } else if value > *range.end() {
        Err(invalid(field, format!("{value:?} is above the maximum of {:?}", range.end())))
    } else {
        Ok(())
    }
}

fn length(field: &'static str, len: usize, range: RangeInclusive<usize>) -> Result<(), Error> {
    if range.contains(&len) {
        return Ok(());
    }
    let (min, max) = range.into_inner();
    Err(invalid(field, format!("it has {len} bytes, and must have {min} to {max}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn presets_are_valid() {
        for preset in [Config::lan(), Config::wan(), Config::local()] {
            preset.validate().unwrap();
        }
    }

    #[test]
    fn an_error_names_the_field_and_the_value() {
        let lan = Config::lan;
        for (config, field, value) in [
            (lan().name(""), "name", "0 bytes"),
            (lan().meta([0; 513]), "meta", "512"),
            (lan().tag("a", "x".repeat(510)), "tags", "512"),
            (lan().tag("a", "b").meta("c"), "tags", "`meta`"),
            (lan().zone("x".repeat(64)), "zone", "64"),
            (lan().zone("a").wire_extensions(false), "zone", "wire_extensions"),
            (lan().label("x".repeat(256)), "label", "256"),
            (lan().advertise(([0, 0, 0, 0], 1)), "advertise", "0.0.0.0"),
            (lan().delegate_versions(2, 4, 5), "delegate_versions", "5"),
            (lan().seeds(["host:x"]), "seeds", "host:x"),
            (lan().seeds((0..1025).map(|it| format!("host{it}"))), "seeds", "1024"),
            (lan().allowed_networks(["10.0.0.0/33"]), "allowed_networks", "/33"),
            (lan().probe_timeout(Duration::from_secs(1)), "probe_timeout", "1s"),
            (lan().host_timeout(Duration::from_millis(20)), "host_timeout", "20ms"),
            (lan().gossip_interval(Duration::ZERO), "gossip_interval", "0ns"),
            (lan().tcp_timeout(Duration::MAX), "tcp_timeout", "maximum"),
            (lan().retransmit_mult(0), "retransmit_mult", "0"),
            (lan().packet_size(500), "packet_size", "500"),
        ] {
            let error = config.validate().unwrap_err().to_string();
            assert!(error.contains(&format!("`{field}`")) && error.contains(value), "{error}");
        }
    }
}
