//! Hands counters and gauges to the `metrics` facade.

use metrics::Label;
use parking_lot::Mutex;

/// Reports one series of snapshots, such as those of a node over one life.
#[derive(Debug)]
pub(crate) struct Exporter {
    prefix: &'static str,
    labels: Vec<Label>,
    /// Counters go out as increments, so that a node which restarts under its old name in the same
    /// process adds to its earlier counts.
    reported: Mutex<Vec<u64>>,
}

impl Exporter {
    pub(crate) fn new(prefix: &'static str, labels: &[(&'static str, &str)]) -> Exporter {
        let labels = labels.iter().map(|&(key, value)| Label::new(key, value.to_owned())).collect();
        Exporter { prefix, labels, reported: Mutex::default() }
    }

    /// Calls the recorder, which is user code.
    pub(crate) fn report(
        &self,
        counters: impl Iterator<Item = (&'static str, u64)>,
        gauges: impl Iterator<Item = (&'static str, usize)>,
    ) {
        let Exporter { prefix, labels, reported } = self;
        let (names, totals): (Vec<&str>, Vec<u64>) = counters.unzip();
        let mut earlier = std::mem::replace(&mut *reported.lock(), totals.clone()).into_iter();
        for (name, total) in names.into_iter().zip(totals) {
            let growth: u64 = total.saturating_sub(earlier.next().unwrap_or(0));
            metrics::counter!(format!("{prefix}_{name}_total"), labels.clone()).increment(growth);
        }
        for (name, value) in gauges {
            metrics::gauge!(format!("{prefix}_{name}"), labels.clone()).set(value as f64);
        }
    }
}
