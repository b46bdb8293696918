//! Hands counters and gauges to the `metrics` facade.

use metrics::Label;
use parking_lot::Mutex;

/// Reports one series of snapshots, such as those of a node over one life.
#[derive(Debug)]
pub(crate) struct Exporter {
    prefix: &'static str,
    describe: fn(&str) -> Option<&'static str>,
    labels: Vec<Label>,
    reported: Mutex<Reported>,
}

/// Counters go out as increments, so that a node which restarts under its old name in the same
/// process adds to its earlier counts.
#[derive(Debug, Default)]
struct Reported {
    /// The address of the recorder that has these totals. One that is installed later has none.
    recorder: usize,
    totals: Vec<u64>,
}

impl Exporter {
    pub(crate) fn new(
        prefix: &'static str,
        describe: fn(&str) -> Option<&'static str>,
        labels: &[(&'static str, &str)],
    ) -> Exporter {
        let labels = labels.iter().map(|&(key, value)| Label::new(key, value.to_owned())).collect();
        Exporter { prefix, describe, labels, reported: Mutex::default() }
    }

    /// Calls the recorder, which is user code. Snapshots may come in any order.
    pub(crate) fn report(
        &self,
        counters: impl Iterator<Item = (&'static str, u64)>,
        gauges: impl Iterator<Item = (&'static str, usize)>,
    ) {
        let Exporter { prefix, describe, labels, reported } = self;
        let (names, totals): (Vec<&str>, Vec<u64>) = counters.unzip();
        let recorder: usize = metrics::with_recorder(|it| std::ptr::from_ref(it).addr());
        let (is_first, growths) = reported.lock().advance(recorder, &totals);
        let help = |name: &str| describe(name).filter(|_| is_first);
        for (name, growth) in names.into_iter().zip(growths) {
            let series: String = format!("{prefix}_{name}_total");
            help(name).inspect(|text| metrics::describe_counter!(series.clone(), *text));
            metrics::counter!(series, labels.clone()).increment(growth);
        }
        for (name, value) in gauges {
            let series: String = format!("{prefix}_{name}");
            help(name).inspect(|text| metrics::describe_gauge!(series.clone(), *text));
            metrics::gauge!(series, labels.clone()).set(value as f64);
        }
    }
}

impl Reported {
    /// Returns whether this recorder is new, and by how much each of its totals is short.
    fn advance(&mut self, recorder: usize, totals: &[u64]) -> (bool, Vec<u64>) {
        let is_new: bool = self.recorder != recorder;
        if is_new {
            *self = Reported { recorder, totals: vec![0; totals.len()] };
        }
        let raise = |(known, total): (&mut u64, &u64)| {
            total.saturating_sub(std::mem::replace(known, *total.max(known)))
        };
        (is_new, self.totals.iter_mut().zip(totals).map(raise).collect())
    }
}
