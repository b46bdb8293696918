//! Names the nodes whose clocks disagree with this node's.

use std::time::Duration;

use super::outbox::StoreOutbox;
use crate::store::data::hybrid_clock::MAX_LEAD;
use crate::store::data::{Replica, Stamp};
use crate::store::wire::Write;
use crate::util::Throttle;

/// A broadcast's age leaves out its time in transit, so only a clock this far behind is reported.
const MAX_LAG: Duration = Duration::from_secs(60);

#[derive(Debug, Default)]
pub(crate) struct SkewCheck {
    throttle: Throttle,
}

impl SkewCheck {
    /// Checks a new write by `writer`, before it is applied. `age` is its age, if that is known.
    pub(crate) fn on_write(
        &mut self,
        (replica, outbox): (&Replica, &mut StoreOutbox),
        (writer, write): (&str, &Write<'_>),
        age: Option<Duration>,
    ) {
        let stamp = Stamp(write.stamp);
        let lead: Duration = replica.clock.lead(stamp);
        let lag = age.map(|age| replica.clock.wall().since(stamp).saturating_sub(age));
        let (skew, side) = match lag {
            _ if lead > MAX_LEAD => (lead, "ahead of"),
            Some(lag) if lag > MAX_LAG => (lag, "behind"),
            _ => return,
        };
        // A write over a future-dated entry is stamped just after it, whatever the writer's clock.
        let is_taken_over =
            |held: Stamp| lead > MAX_LEAD && stamp.since(held) <= Duration::from_millis(1);
        if !stamp.is_reading() || replica.held(write.key).is_some_and(|it| is_taken_over(it.stamp))
        {
            return;
        }
        outbox.stats_mut().skewed_writes += 1;
        if self.throttle.admit(replica.now()) {
            outbox.warn_always(format_args!(
                "the clock of {writer:?} is {} {side} this node's, as its write to {:?} shows; set \
                 the one that is wrong",
                in_words(skew),
                write.key,
            ));
        }
    }
}

fn in_words(span: Duration) -> String {
    const UNITS: [(f64, &str); 4] =
        [(365.0 * 86_400.0, "years"), (86_400.0, "days"), (3600.0, "hours"), (60.0, "minutes")];
    let seconds: f64 = span.as_secs_f64();
    let fitting = UNITS.into_iter().find(|(size, _)| seconds >= 0.99 * size);
    let (size, unit) = fitting.unwrap_or((1.0, "seconds"));
    format!("{:.1} {unit}", seconds / size)
}

#[cfg(test)]
#[test]
fn a_skew_is_given_in_its_largest_unit() {
    let words = [2, 3599, 10 * 365 * 86_400].map(|seconds| in_words(Duration::from_secs(seconds)));
    assert_eq!(words, ["2.0 seconds", "1.0 hours", "10.0 years"]);
}
