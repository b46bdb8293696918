//! A limit on a rate that allows bursts.

use std::time::Duration;

use crate::time::Time;

/// A token bucket whose unit is time: something costs as long as the bucket takes to earn it back,
/// and the capacity is the time that the bucket takes to fill. So its rate can change at any moment.
#[derive(Debug, Default)]
pub(crate) struct TokenBucket {
    full_at: Time,
}

impl TokenBucket {
    /// How much has been spent and not yet earned back.
    pub(crate) fn spent(&self, now: Time) -> Duration {
        self.full_at - now
    }

    /// Spends `cost`, and goes into debt if the bucket holds less.
    pub(crate) fn spend(&mut self, now: Time, cost: Duration) {
        self.full_at = self.full_at.max(now) + cost;
    }

    /// Spends `cost` if the bucket holds it. A full bucket holds any cost.
    pub(crate) fn try_spend(&mut self, now: Time, cost: Duration, capacity: Duration) -> bool {
        let is_granted: bool = self.spent(now) + cost <= capacity.max(cost);
        if is_granted {
            self.spend(now, cost);
        }
        is_granted
    }

    /// When the bucket is out of debt.
    pub(crate) fn free_at(&self, capacity: Duration) -> Time {
        Time::ZERO + (self.full_at - Time::ZERO).saturating_sub(capacity)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_empties_it_and_time_refills_it() {
        let (mut bucket, second) = (TokenBucket::default(), Duration::from_secs(1));
        let granted = [0, 0, 0, 1, 1, 9, 9, 9]
            .map(|at| bucket.try_spend(Time::ZERO + second * at, second, second * 2));
        assert_eq!(granted, [true, true, false, true, false, true, true, false]);
    }
}
