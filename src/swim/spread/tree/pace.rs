//! Limits the bytes that broadcasts take, so that they leave room for pings and acks.

use std::time::Duration;

use crate::swim::io::Env;
use crate::time::Time;
use crate::util::TokenBucket;

/// The token bucket holds this many bytes, to fit a send buffer, or `BURST_SECONDS` worth if less.
const MAX_BURST: f64 = (192 << 10) as f64;
const BURST_SECONDS: f64 = 0.1;

/// About what the IP and UDP headers and the envelope add to a datagram.
const HEADERS: usize = 64;

/// A full send buffer halves the rate, down to this share of the setting.
const MIN_SHARE: f64 = 1.0 / 1024.0;

/// The rate then doubles again in this many seconds, up to the setting.
const DOUBLING_SECONDS: f64 = 4.0;

/// The failed sends of one burst count as one sign of congestion.
const HALVING_INTERVAL: Duration = Duration::from_millis(20);

#[derive(Debug, Default)]
pub(super) struct Pace {
    bucket: TokenBucket,
    /// The share of `broadcast_rate` that was allowed after the last congestion, and when that was.
    congested: Option<(f64, Time)>,
}

impl Pace {
    fn share(&self, now: Time) -> f64 {
        let Some((share, since)) = self.congested else { return 1.0 };
        (share * ((now - since).as_secs_f64() / DOUBLING_SECONDS).exp2()).min(1.0)
    }

    /// In bytes a second.
    fn rate(&self, env: &Env) -> f64 {
        env.config.broadcast_rate as f64 * self.share(env.now())
    }

    /// How long the bucket takes to fill.
    fn fill_time(&self, env: &Env) -> Duration {
        Duration::from_secs_f64(BURST_SECONDS.min(MAX_BURST / self.rate(env)))
    }

    /// When the next datagrams may be sent.
    pub(super) fn next_free(&self, env: &Env) -> Time {
        self.bucket.free_at(self.fill_time(env))
    }

    /// How many bytes of repairs may be sent to a peer. This can overdraw the bucket, so a node
    /// that is busy sending still answers repairs, and its own broadcasts wait.
    pub(super) fn allowance(&self, env: &Env) -> usize {
        let left = (self.fill_time(env) * 2).saturating_sub(self.bucket.spent(env.now()));
        (left.as_secs_f64() * self.rate(env)) as usize
    }

    /// Charges one datagram or stream message to the bucket.
    pub(super) fn spend(&mut self, env: &Env, bytes: usize) {
        let cost = Duration::from_secs_f64((bytes + HEADERS) as f64 / self.rate(env));
        self.bucket.spend(env.now(), cost);
    }

    /// The transport had no room for a datagram, so the link is slower than the rate.
    pub(super) fn on_congestion(&mut self, env: &Env) {
        let now = env.now();
        if self.congested.is_none_or(|(_, since)| now >= since + HALVING_INTERVAL) {
            self.congested = Some(((self.share(now) / 2.0).max(MIN_SHARE), now));
            // A pause lets the buffer empty, so that the next ack finds room.
            let debt: Duration = self.fill_time(env) + HALVING_INTERVAL;
            self.bucket.spend(now, debt.saturating_sub(self.bucket.spent(now)));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;
    use crate::swim::fixture::Fixture;

    /// How many kilobytes a sender with an endless backlog sends in the next second.
    fn flood(f: &mut Fixture, pace: &mut Pace) -> usize {
        let (end, mut sent) = (f.env.now() + Duration::from_secs(1), 0);
        while pace.next_free(&f.env) < end {
            f.advance_to(pace.next_free(&f.env));
            pace.spend(&f.env, 1000 - HEADERS);
            sent += 1;
        }
        sent
    }

    #[test]
    fn the_rate_halves_at_congestion_and_comes_back() {
        let mut f = Fixture::with(Config::lan().broadcast_rate(1_000_000), &[], 0);
        let mut pace = Pace::default();
        assert_eq!([(); 2].map(|()| flood(&mut f, &mut pace)), [1100, 999]);
        (0..100).for_each(|_| pace.on_congestion(&f.env));
        let seconds = [(); 6].map(|()| flood(&mut f, &mut pace));
        assert!((500..600).contains(&seconds[0]) && seconds[5] >= 999, "{seconds:?}");
    }
}
