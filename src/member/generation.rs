//! What tells one run of a member's process from the others under its name.

use std::fmt;
use std::num::NonZeroU64;
use std::time::{Duration, SystemTime};

/// The low bits are random, so that two runs differ even where the clock is stuck or wrong.
const RANDOM_BITS: u32 = 22;

/// Identifies one run of a swimlist node, from its start until it stops.
///
/// A restart gives a new one, whatever the clock shows. A refutation, a move to another address or
/// a healed partition does not. Generations have no order, since clocks can be wrong.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Generation(NonZeroU64);

impl Generation {
    pub(crate) const LEN: usize = 8;

    pub(crate) fn new(started_at: SystemTime, random: u64) -> Generation {
        let since_epoch = started_at.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        let millis: u64 = since_epoch.as_millis().min((u64::MAX >> RANDOM_BITS).into()) as u64;
        let bits: u64 = millis << RANDOM_BITS | random & ((1 << RANDOM_BITS) - 1);
        Generation(NonZeroU64::new(bits).unwrap_or(NonZeroU64::MIN))
    }

    /// When the node started, to the millisecond, by its own clock.
    pub fn started_at(self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_millis(self.0.get() >> RANDOM_BITS)
    }

    /// Whether both are known, and name different runs.
    pub(crate) fn differ(one: Option<Generation>, other: Option<Generation>) -> bool {
        one.zip(other).is_some_and(|(one, other)| one != other)
    }

    /// Reads the first [`LEN`](Self::LEN) bytes. Fewer, or zeros, stand for none.
    pub(crate) fn from_bytes(bytes: &[u8]) -> Option<Generation> {
        NonZeroU64::new(u64::from_be_bytes(*bytes.first_chunk()?)).map(Generation)
    }

    pub(crate) fn to_bytes(self) -> [u8; Generation::LEN] {
        self.0.get().to_be_bytes()
    }
}

/// Sixteen hexadecimal digits.
impl fmt::Display for Generation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{:016x}", self.0))
    }
}

impl fmt::Debug for Generation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Generation({self})")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_keeps_its_start_and_tells_runs_apart_on_any_clock() {
        let (epoch, years) = (SystemTime::UNIX_EPOCH, Duration::from_secs(60 * 365 * 86_400));
        assert_eq!(Generation::new(epoch + years, u64::MAX).started_at(), epoch + years);
        for stuck in [epoch - years, epoch, epoch + years * 100] {
            assert_ne!(Generation::new(stuck, 2), Generation::new(stuck, 3));
        }
    }
}
