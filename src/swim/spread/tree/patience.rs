//! Decides how long a relay has for its receipt, from the round trips to its zone.

use std::collections::BTreeMap;
use std::time::Duration;

use super::repair::grace_for;
use crate::config::Config;
use crate::member::Record;
use crate::util::RoundTrips;

/// Any further zones share the estimate of the members that have none.
const MAX_ZONES: usize = 64;

#[derive(Debug, Default)]
pub(super) struct Patience(BTreeMap<Box<str>, RoundTrips>);

impl Patience {
    fn zone_of<'a>(&self, member: &'a Record) -> &'a str {
        let has_own: bool = self.0.len() < MAX_ZONES || self.0.contains_key(member.zone());
        if has_own { member.zone() } else { "" }
    }

    pub(super) fn record(&mut self, member: &Record, round_trip: Duration) {
        let zone: &str = self.zone_of(member);
        match self.0.get_mut(zone) {
            Some(trips) => trips.record(round_trip),
            None => self.0.entry(zone.into()).or_default().record(round_trip),
        }
    }

    /// It is the probe timeout until a round trip to that zone has been measured.
    pub(super) fn with(&self, config: &Config, relay: &Record) -> Duration {
        let trips: Option<&RoundTrips> = self.0.get(self.zone_of(relay));
        let estimate: Option<Duration> = trips.and_then(|it| it.estimate(config.probe_timeout));
        estimate.map_or(config.probe_timeout, |round_trip| grace_for(config, round_trip))
    }
}
