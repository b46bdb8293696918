//! Stamps this node's writes, so that one wrong clock harms only the keys that it wrote.

use std::time::{Duration, SystemTime};

use super::entry::Stamp;

/// A stamp that is further ahead of our wall clock than this is *skewed*.
pub(crate) const MAX_LEAD: Duration = Duration::from_secs(1);

/// A hybrid logical clock that follows every stamp but the skewed ones. Those count only for later
/// writes to their own key.
#[derive(Debug, Default)]
pub(crate) struct HybridClock {
    /// The wall clock, as last read.
    wall: Stamp,
    /// The latest stamp issued or seen that is not skewed.
    latest: Stamp,
}

impl HybridClock {
    pub(crate) fn set_wall(&mut self, now: SystemTime) {
        self.wall = Stamp::at(now);
        // Our own clock was the wrong one, and has been set back.
        if self.lead(self.latest) > MAX_LEAD {
            self.latest = self.wall;
        }
    }

    pub(crate) fn wall(&self) -> Stamp {
        self.wall
    }

    pub(crate) fn latest(&self) -> Stamp {
        self.latest
    }

    /// How far `stamp` is ahead of the wall clock.
    pub(crate) fn lead(&self, stamp: Stamp) -> Duration {
        stamp.since(self.wall)
    }

    pub(crate) fn observe(&mut self, stamp: Stamp) {
        if self.lead(stamp) <= MAX_LEAD {
            self.latest = self.latest.max(stamp);
        }
    }

    /// The stamp for a user's write to a key whose latest write has the stamp `held`.
    ///
    /// It skips one. A correction of an entry takes the stamp just after that entry's, and must not
    /// tie with a later write by the user.
    pub(crate) fn next(&self, held: Option<Stamp>) -> Stamp {
        self.wall.max(self.latest.max(held.unwrap_or_default()).next().next())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_skewed_stamp_counts_only_for_its_own_key() {
        let time = |millis| SystemTime::UNIX_EPOCH + Duration::from_millis(millis);
        let (mut clock, [near, far]) =
            (HybridClock::default(), [5900, 9000].map(time).map(Stamp::at));
        clock.set_wall(time(5000));
        [near, far].into_iter().for_each(|stamp| clock.observe(stamp));
        assert!((near.next()..far).contains(&clock.next(None)) && clock.next(Some(far)) > far);

        clock.set_wall(time(1000));
        assert_eq!(clock.next(None).time(), time(1000));
    }
}
