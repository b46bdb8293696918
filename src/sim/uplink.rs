//! The time that a host's traffic takes to leave it, when the bandwidth is limited.

use std::time::Duration;

use crate::time::Time;

/// A datagram that would wait longer than this finds the send buffer full.
const LONGEST_WAIT: Duration = Duration::from_millis(100);

/// The IP and UDP headers.
const HEADERS: usize = 28;

/// A stream message up to this long is one packet, and does not queue behind long transfers.
const SEGMENT: usize = 1400;

/// Packets and long transfers each queue in order. While there are both, each gets half the link.
#[derive(Debug, Default)]
pub(super) struct Uplink {
    packets_until: Time,
    transfers_until: Time,
}

impl Uplink {
    /// How long a datagram takes to leave at `rate` bytes a second, or `None` if it is dropped.
    pub(super) fn send_datagram(
        &mut self,
        rate: Option<u64>,
        now: Time,
        len: usize,
    ) -> Option<Duration> {
        (self.packets_until - now <= LONGEST_WAIT).then(|| self.send(rate, now, len, false))
    }

    /// How long a stream's message takes to leave.
    pub(super) fn send_message(&mut self, rate: Option<u64>, now: Time, len: usize) -> Duration {
        self.send(rate, now, len, len > SEGMENT)
    }

    fn send(&mut self, rate: Option<u64>, now: Time, len: usize, is_transfer: bool) -> Duration {
        let Some(rate) = rate else { return Duration::ZERO };
        let (own, other) = match is_transfer {
            true => (&mut self.transfers_until, self.packets_until),
            false => (&mut self.packets_until, self.transfers_until),
        };
        let alone = Duration::from_secs_f64((len + HEADERS) as f64 / rate as f64);
        let start = now.max(*own);
        *own = start + alone + alone.min(other - start);
        *own - now
    }
}
