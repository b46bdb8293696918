//! The simulator itself: determinism, and faults that do what they say.

use swimlist::sim::{Cluster, Protocol, Setup};
use swimlist::{Config, InfoStore, Key};

use crate::support::*;

#[test]
fn one_seed_gives_one_run_byte_for_byte() {
    let run = |seed| {
        let stores: Vec<_> = (0..12).map(|_| InfoStore::new()).collect();
        let config = Config::lan().keys([Key::new(&[1; 16]).unwrap()]);
        let (mut cluster, nodes) = formed_with(
            seed,
            stores.iter().map(|store| with(config.clone()).delegate(store.clone())),
        );
        cluster.set_loss(0.2);
        cluster.set_reordering(0.2);
        cluster.partition(&nodes[..4], &nodes[4..]);
        stores.iter().for_each(|store| store.add_info("key", [0; 2000], Some(secs(100))).unwrap());
        cluster.crash(nodes[11]);
        cluster.run_for(secs(60));
        cluster.heal();
        cluster.run_for(secs(60));
        (cluster.traffic(), cluster.take_events())
    };
    assert_eq!(run(1), run(1));
    assert_ne!(run(1).0.fingerprint(), run(2).0.fingerprint());
}

/// Sends 1,000 numbered datagrams from one node to another, and returns those that arrive.
fn arrivals(fault: impl Fn(&mut Cluster, &[swimlist::sim::NodeId])) -> Vec<u32> {
    let inbox = Inbox::several(1).remove(0);
    let (mut cluster, nodes) = formed_with(1, [Setup::new(), Setup::new().delegate(inbox.clone())]);
    fault(&mut cluster, &nodes);
    for n in 0..1000 {
        cluster.context(nodes[0]).send("node-00001", n.to_string()).unwrap();
        cluster.run_for(millis(1));
    }
    cluster.run_for(secs(1));
    inbox
        .payloads()
        .iter()
        .map(|payload| str::from_utf8(payload).unwrap().parse().unwrap())
        .collect()
}

#[test]
fn network_faults_have_the_effect_that_they_name() {
    assert_eq!(arrivals(|_, _| ()), (0..1000).collect::<Vec<_>>());
    assert!((650..750).contains(&arrivals(|cluster, _| cluster.set_loss(0.3)).len()));
    assert!((1250..1350).contains(&arrivals(|cluster, _| cluster.set_duplication(0.3)).len()));
    let reordered = arrivals(|cluster, _| cluster.set_reordering(0.3));
    assert!(reordered.len() == 1000 && !reordered.is_sorted());
    assert_eq!(arrivals(|cluster, _| cluster.set_latency(millis(1500)..=millis(1500))).len(), 501);
    assert!(
        arrivals(|cluster, nodes| cluster.block(&nodes[..1], &nodes[1..], Protocol::Udp))
            .is_empty()
    );
    assert_eq!(
        arrivals(|cluster, nodes| cluster.block(&nodes[1..], &nodes[..1], Protocol::Udp)).len(),
        1000
    );
    assert_eq!(arrivals(|cluster, nodes| cluster.block(nodes, nodes, Protocol::Tcp)).len(), 1000);
    assert!(arrivals(|cluster, nodes| cluster.pause(nodes[1])).is_empty());
}

#[test]
fn clock_skew_moves_only_the_wall_clock() {
    let (mut cluster, nodes) = formed(1, 2);
    cluster.set_clock_skew(nodes[0], -3_600_000);
    let [behind, right] = [0, 1].map(|n| cluster.context(nodes[n]));
    assert_eq!(right.wall_clock().duration_since(behind.wall_clock()).unwrap(), secs(3600));
    assert_eq!((behind.uptime(), right.uptime()), (secs(60), secs(60)));
}

#[test]
fn traffic_adds_up_to_what_the_nodes_counted() {
    let (cluster, nodes) = formed(1, 10);
    let total = |count: fn(&swimlist::Stats) -> u64| {
        nodes.iter().map(|node| count(&cluster.stats(*node))).sum::<u64>()
    };
    let traffic = cluster.traffic();
    assert!(traffic.udp_packets() >= 1180 && traffic.tcp_connections() >= 10);
    assert_eq!(traffic.udp_packets(), total(swimlist::Stats::packets_sent));
    assert_eq!(traffic.udp_bytes(), total(swimlist::Stats::packet_bytes_sent));
    assert_eq!(traffic.tcp_bytes(), total(swimlist::Stats::stream_bytes_sent));
}
