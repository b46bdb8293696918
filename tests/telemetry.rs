//! What a running node and its store tell a `metrics` recorder and a `tracing` subscriber.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, Recorder, SharedString, Unit};
use parking_lot::Mutex;
use swimlist::{Config, InfoStore, Memberlist};
use tracing::field::Field;
use tracing::span::{Attributes, Id, Record};

/// Every series, under a name such as `swimlist_members node=a`.
#[derive(Clone, Default)]
struct Series(Arc<Mutex<BTreeMap<String, Arc<AtomicU64>>>>);

impl Series {
    fn cell(&self, key: &Key) -> Arc<AtomicU64> {
        let labels: String = key.labels().map(|l| format!(" {}={}", l.key(), l.value())).collect();
        self.0.lock().entry(format!("{}{labels}", key.name())).or_default().clone()
    }

    fn counter(&self, name: &str) -> Option<u64> {
        self.0.lock().get(name).map(|cell| cell.load(Relaxed))
    }

    fn gauge(&self, name: &str) -> Option<f64> {
        self.counter(name).map(f64::from_bits)
    }
}

impl Recorder for Series {
    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        Counter::from_arc(self.cell(key))
    }
    fn register_gauge(&self, key: &Key, _: &Metadata<'_>) -> Gauge {
        Gauge::from_arc(self.cell(key))
    }
    fn register_histogram(&self, _: &Key, _: &Metadata<'_>) -> Histogram {
        Histogram::noop()
    }
}

/// The fields of every membership event, one string for each.
#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<String>>>);

impl tracing::Subscriber for Log {
    fn enabled(&self, metadata: &tracing::Metadata<'_>) -> bool {
        metadata.target() == "swimlist::membership"
    }
    fn event(&self, event: &tracing::Event<'_>) {
        let mut line = event.metadata().level().to_string();
        event
            .record(&mut |field: &Field, value: &dyn Debug| line += &format!(" {field}={value:?}"));
        self.0.lock().push(line);
    }
    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }
    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}

async fn start(name: &str, store: &InfoStore) -> Memberlist {
    let config = Config::local().name(name).bind(([127, 0, 0, 1], 0));
    Memberlist::builder(config).delegate(store.clone()).start().await.unwrap()
}

async fn until(what: &str, condition: impl Fn() -> bool) {
    let poll = async {
        while !condition() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(20), poll).await.expect(what);
}

#[tokio::test]
async fn a_node_and_its_store_report_every_counter_and_gauge() {
    let (series, early) = (Series::default(), start("early", &InfoStore::new()).await);
    let gone = start("gone", &InfoStore::new()).await;
    early.join([gone.local_member().addr()]).await.unwrap();
    until("some reports to nobody", || early.stats().probes() >= 3).await;
    assert!(metrics::set_global_recorder(series.clone()).is_ok());
    early.shutdown().await;
    for (name, total) in early.stats().counters() {
        assert_eq!(series.counter(&format!("swimlist_{name}_total node=early")), Some(total));
    }

    let store = InfoStore::new();
    let (a, b) = (start("a", &store).await, start("b", &InfoStore::new()).await);
    b.join([a.local_member().addr()]).await.unwrap();
    store.add_info("key", "value", None).unwrap();

    let (node, kept) = (a.stats(), store.stats());
    let names: Vec<String> = (node.counters().map(|(n, _)| format!("swimlist_{n}_total node=a")))
        .chain(node.gauges().map(|(n, _)| format!("swimlist_{n} node=a")))
        .chain(kept.counters().map(|(n, _)| format!("swimlist_store_{n}_total node=a store=")))
        .chain(kept.gauges().map(|(n, _)| format!("swimlist_store_{n} node=a store=")))
        .collect();
    until("every series", || names.iter().all(|name| series.counter(name).is_some())).await;
    until("members", || series.gauge("swimlist_members node=a") == Some(2.0)).await;
    until("entries", || series.gauge("swimlist_store_entries node=b store=") == Some(1.0)).await;

    let probes = || series.counter("swimlist_probes_total node=a").unwrap();
    until("several reports", || probes() >= 3).await;
    assert!(probes() <= a.stats().probes(), "a probe was counted twice");
}

#[tokio::test]
async fn membership_changes_are_logged_with_fields() {
    let log = Log::default();
    tracing::subscriber::set_global_default(log.clone()).unwrap();
    let (c, d) = (start("c", &InfoStore::new()).await, start("d", &InfoStore::new()).await);
    let addr = d.local_member().addr();
    let logged = |change: &str| {
        let fields = format!(r#"node="c" change="{change}" member="d" addr={addr}"#);
        log.0.lock().iter().any(|line| line.starts_with("DEBUG") && line.contains(&fields))
    };
    d.join([c.local_member().addr()]).await.unwrap();
    until("joined", || logged("joined")).await;
    d.leave().await.unwrap();
    until("left", || logged("left")).await;
}
