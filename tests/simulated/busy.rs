//! What changes cost a cluster that is busy. Bytes are counted beyond the idle rate.

use std::time::Duration;

use swimlist::sim::{Cluster, Experiment, NodeId, Scenario, Setup, Traffic};
use swimlist::{Config, InfoStore};

use crate::support::*;

fn with_store(store: &InfoStore) -> Setup {
    with(Config::lan().meta([7; 32])).delegate(store.clone())
}

fn formed_stores(count: usize) -> (Cluster, Vec<NodeId>, Vec<InfoStore>) {
    let stores = Vec::from_iter((0..count).map(|_| InfoStore::new()));
    let (cluster, nodes) = formed_with(1, stores.iter().map(with_store));
    (cluster, nodes, stores)
}

/// The bytes that `work` costs each node, without headers and with them.
fn cost(cluster: &mut Cluster, work: impl FnOnce(&mut Cluster)) -> [f64; 2] {
    const QUIET: Duration = secs(30);
    let first = cluster.traffic();
    cluster.run_for(QUIET);
    let (start, before) = (cluster.now(), cluster.traffic());
    work(cluster);
    let (spans, after) = ((cluster.now() - start).div_duration_f64(QUIET), cluster.traffic());
    [Traffic::bytes, Traffic::wire_bytes].map(|bytes| {
        let idle = (bytes(&before) - bytes(&first)) as f64 * spans;
        ((bytes(&after) - bytes(&before)) as f64 - idle) / cluster.running().len() as f64
    })
}

#[test]
fn a_tag_change_among_500_busy_nodes_is_cheap_and_quick() {
    let report = Experiment::new(Scenario::Churn, 500, 1).run().unwrap();
    let [bytes, p99] = ["wire_bytes_per_node", "p99_s"].map(|name| report.figure(name).unwrap());
    println!("{bytes:.0} bytes with headers, and a 99th percentile of {p99:.4} s");
    assert!(bytes <= 200.0 && p99 <= 0.25);
}

#[test]
fn a_small_write_among_500_busy_nodes_is_cheap() {
    let (mut cluster, _, stores) = formed_stores(500);
    let [payload, wire] = cost(&mut cluster, |cluster| {
        for (turn, store) in stores.iter().cycle().take(1500).enumerate() {
            let key = format!("load/{:03}", turn % 500);
            store.add_info(&key, format!("{turn:020}"), None).unwrap();
            cluster.run_for(millis(20));
        }
        cluster.run_for(secs(10));
    })
    .map(|bytes| bytes / 1500.0);
    println!("{payload:.0} bytes, and {wire:.0} with headers");
    assert!(stores.iter().all(|it| it.get_info("load/499").unwrap().value().ends_with(b"1499")));
    assert!(payload <= 150.0);
}

#[test]
fn a_rollout_of_nodes_with_stores_is_cheap() {
    for count in [100, 500] {
        let (mut cluster, old, mut stores) = formed_stores(count);
        stores[0].add_info("kept", "value", None).unwrap();
        cluster.run_for(secs(5));
        let [payload, wire] = cost(&mut cluster, |cluster| {
            for wave in old.chunks(count / 10) {
                cluster.leave_together(wave);
                for seed in cluster.running().into_iter().take(wave.len()) {
                    stores.push(InfoStore::new());
                    let node = cluster.start(with_store(stores.last().unwrap())).unwrap();
                    cluster.add_seeds(node, [cluster.addr(seed)]).unwrap();
                }
                converge(cluster, secs(10));
                cluster.run_for(secs(10));
                assert_eq!(deaths(&cluster.take_events()), [""; 0]);
            }
        })
        .map(|bytes| bytes / (2 * count) as f64);
        println!("{count} nodes: {payload:.0} bytes, and {wire:.0} with headers");
        assert!(stores[count..].iter().all(|it| it.get_info("kept").is_some()));
        assert!(payload <= 400.0);
    }
}

#[test]
fn nodes_that_join_at_once_through_different_seeds_soon_know_each_other() {
    for (seed, count) in (0..12).zip([3, 9, 17, 100].into_iter().cycle()) {
        let (mut cluster, nodes) = formed(seed, count);
        for seed in &nodes[..3] {
            cluster.start(with(Config::lan().seeds([cluster.addr(*seed)]))).unwrap();
        }
        converge(&mut cluster, millis(500));
    }
}

#[test]
fn a_node_that_loses_most_of_its_packets_gets_no_other_declared_dead_by_the_rest() {
    for seed in 1..=4 {
        let report = Experiment::new(Scenario::Flaky, 100, seed).run().unwrap();
        // It may itself declare a few dead. A verdict that spread would count 99 times.
        assert!(report.figure("healthy_deaths").unwrap() < 10.0, "{report:?}");
    }
}
