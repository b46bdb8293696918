//! A timeout that follows measured round trips, as TCP's does (RFC 6298).

use std::time::Duration;

/// The timeout never drops below the configured one divided by this. Scheduling noise on a busy
/// host is far larger than a LAN's round trip, and samples are too few to show it.
const FLOOR_DIVISOR: u32 = 5;

/// A smoothed round-trip time.
#[derive(Debug, Default)]
pub(crate) struct RoundTrips {
    /// Mean and mean deviation.
    estimate: Option<(Duration, Duration)>,
}

impl RoundTrips {
    pub(crate) fn record(&mut self, sample: Duration) {
        self.estimate = Some(match self.estimate {
            None => (sample, sample / 2),
            Some((mean, deviation)) => {
                ((mean * 7 + sample) / 8, (deviation * 3 + mean.abs_diff(sample)) / 4)
            }
        });
    }

    /// A high estimate of the round-trip time (mean plus four deviations), at most `configured`.
    pub(crate) fn bound(&self, configured: Duration) -> Duration {
        self.estimate.map_or(configured, |(mean, deviation)| configured.min(mean + deviation * 4))
    }

    /// Like [`bound`](Self::bound), but `None` before the first sample.
    pub(crate) fn estimate(&self, configured: Duration) -> Option<Duration> {
        self.estimate.map(|_| self.bound(configured))
    }

    /// How long to wait for a direct ack, at most `configured`.
    pub(crate) fn timeout(&self, configured: Duration) -> Duration {
        self.bound(configured).max(configured / FLOOR_DIVISOR)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn timeout_follows_samples_between_its_floor_and_the_setting() {
        let ms = Duration::from_millis;
        let mut trips = RoundTrips::default();
        assert_eq!(trips.timeout(ms(500)), ms(500));
        trips.record(ms(1));
        assert_eq!(trips.timeout(ms(500)), ms(100));
        (0..100).for_each(|_| trips.record(ms(200)));
        assert!((ms(199)..ms(210)).contains(&trips.timeout(ms(500))));
        trips.record(ms(5000));
        assert_eq!(trips.timeout(ms(500)), ms(500));
    }
}
