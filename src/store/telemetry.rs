//! Reports a store's counters and gauges through the `metrics` facade.

use std::sync::Arc;

use super::InfoStore;
use crate::Context;
use crate::export::Exporter;

impl InfoStore {
    pub(super) fn report_metrics(&self, cx: &Context) {
        let exporter: Arc<Exporter> = self.with(|state| {
            let labels = [("node", cx.local_name()), ("store", &state.replica.config.name)];
            let create = || Arc::new(Exporter::new("swimlist_store", &labels));
            state.sync.exporter.get_or_insert_with(create).clone()
        });
        let stats = self.stats();
        exporter.report(stats.counters(), stats.gauges());
    }
}
