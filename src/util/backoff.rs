//! Exponential back-off.

use std::time::Duration;

use rand::{Rng, RngExt};

/// A pause that doubles each time it is taken.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Backoff(Duration);

impl Backoff {
    /// Returns the next pause: `first`, and then twice the last, up to `longest`.
    pub(crate) fn next(&mut self, first: Duration, longest: Duration) -> Duration {
        self.0 = (self.0 * 2).max(first).min(longest);
        self.0
    }

    /// Starts again from the first pause.
    pub(crate) fn reset(&mut self) {
        self.0 = Duration::ZERO;
    }

    /// Takes one doubling back.
    pub(crate) fn halve(&mut self) {
        self.0 /= 2;
    }
}

/// From 75 % to 100 % of `pause`, so that nodes that back off together do not retry together.
pub(crate) fn jitter(pause: Duration, rng: &mut impl Rng) -> Duration {
    pause.mul_f64(rng.random_range(0.75..=1.0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_doubles_up_to_the_longest_pause_until_it_is_reset() {
        let next =
            |it: &mut Backoff| it.next(Duration::from_secs(2), Duration::from_secs(9)).as_secs();
        let mut backoff = Backoff::default();
        assert_eq!([(); 5].map(|()| next(&mut backoff)), [2, 4, 8, 9, 9]);
        backoff.reset();
        assert_eq!(next(&mut backoff), 2);
    }
}
