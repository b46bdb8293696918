//! Partitions, restarts, loss and wrong clocks.

use swimlist::sim::Protocol;
use swimlist::store::StoreStats;

use super::*;

const HOUR_IN_MILLIS: i64 = 3_600_000;

#[test]
fn a_key_deleted_during_a_partition_longer_than_tombstones_live_stays_deleted() {
    let mut s = Stores::new(1, 5);
    s.add(1, "doomed", "");
    s.add(1, "kept", "");
    s.cluster.run_for(secs(1));
    s.cut_off(0);
    s.stores[2].remove_info("doomed").unwrap();
    s.add(0, "inside", "");
    s.add(3, "outside", "");
    s.cluster.run_for(secs(7200));
    assert_eq!(s.stores[2].stats().tombstones(), 0);

    let mut watches: Vec<_> = s.stores[1..].iter().map(|store| store.watch("doomed")).collect();
    s.cluster.heal();
    let reappeared = s
        .cluster
        .run_until(secs(60), |_| watches.iter_mut().any(|watch| watch.try_next().is_some()));
    assert_eq!(reappeared, None);
    s.expect(secs(0), &[("inside", ""), ("kept", ""), ("outside", "")]);
}

#[test]
fn a_node_that_restarts_an_hour_behind_and_syncs_wins_with_its_next_write() {
    let mut s = Stores::new(2, 4);
    s.add(0, "k", "before");
    s.add(0, "gone", "");
    s.stores[0].remove_info("gone").unwrap();
    s.cluster.run_for(secs(1));
    s.cluster.set_clock_skew(s.nodes[0], -HOUR_IN_MILLIS);
    s.restart(0);
    s.cluster.run_until(secs(1), |_| s.stores[0].has_synced()).unwrap();
    s.add(0, "k", "after");
    s.add(0, "gone", "back");
    s.expect(secs(1), &[("gone", "back"), ("k", "after")]);
}

#[test]
fn a_write_before_the_first_sync_does_not_hide_an_earlier_lifes() {
    let mut s = Stores::new(3, 4);
    s.add(0, "k1", "");
    s.cluster.run_for(secs(1));
    s.restart(0);
    assert!(!s.stores[0].has_synced());
    s.add(0, "k2", "");
    s.expect(secs(1), &[("k1", ""), ("k2", "")]);
}

#[test]
fn a_write_that_reached_one_peer_outlives_its_writer() {
    let mut s = Stores::new(4, 32);
    s.cluster.partition(&s.nodes[..1], &s.nodes[2..]);
    s.add(0, "last words", "");
    s.cluster.run_until(secs(300), |_| s.stores[1].get_info("last words").is_some()).unwrap();
    s.cluster.vanish(s.nodes[0]);
    s.expect(secs(1), &[("last words", "")]);
}

#[test]
fn a_later_write_does_not_hide_a_lost_one() {
    let mut s = Stores::new(5, 3);
    s.cluster.block(&s.nodes, &s.nodes, Protocol::Tcp);
    s.add(0, "5", "");
    s.cluster.run_for(secs(2));
    // This one is too large for a datagram.
    let large = "x".repeat(2000);
    s.add(0, "6", &large);
    s.cluster.run_for(secs(1));
    s.add(0, "7", "");
    s.cluster.run_for(secs(1));
    assert_eq!(contents(&s.stores[1]).into_keys().collect::<Vec<_>>(), ["5", "7"]);
    s.cluster.heal();
    s.expect(secs(20), &[("5", ""), ("6", &large), ("7", "")]);
}

#[test]
fn a_store_of_100_mib_replicates_to_members_and_to_a_joiner() {
    let mut s = Stores::new(6, 3);
    s.cluster.crash(s.nodes[2]);
    let value = |n: usize| vec![n as u8; if n.is_multiple_of(2) { 150_000 } else { 2000 }];
    (0..1400).for_each(|n| s.stores[0].add_info(n.to_string(), value(n), None).unwrap());
    assert!(s.stores[0].stats().size() > 100 << 20);
    s.cluster.run_for(secs(5));
    s.restart(2);
    s.cluster.run_for(secs(5));
    for store in &s.stores {
        assert!(
            (0..1400).all(|n| store
                .get_info(n.to_string())
                .is_some_and(|info| info.value() == value(n)))
        );
        assert!(store.stats().bytes_received() < 110 << 20, "nothing was fetched twice");
    }
}

#[test]
fn a_pull_that_breaks_off_loses_no_key() {
    let mut s = Stores::new(7, 3);
    s.add(0, "rewritten", "old");
    s.cluster.run_for(secs(1));
    s.cluster.crash(s.nodes[1]);
    s.cut_off(2);
    (0..20).for_each(|n| s.stores[0].add_info(n.to_string(), vec![0; 1 << 20], None).unwrap());
    s.add(0, "rewritten", "new");
    s.cluster.run_for(secs(5));
    s.restart(1);
    s.cluster.run_until(secs(5), |_| s.stores[1].stats().entries() > 2).unwrap();
    s.cluster.vanish(s.nodes[0]);
    s.cluster.heal();
    s.cluster.run_for(secs(120));
    assert!(
        s.stores[1..].iter().all(|store| store.get_info("rewritten").unwrap().value() == b"old")
    );
}

#[test]
fn after_a_thousand_restarts_under_loss_digests_and_packets_stay_bounded() {
    let mut s = Stores::with_config(8, 5, StoreConfig::new().forget_origins_after(secs(3600)));
    s.cluster.set_loss(0.1);
    for round in 0..1000 {
        s.restart(round % 4);
        s.add(round % 4, &format!("life/{}", round % 4), &round.to_string());
        s.cluster.run_for(secs(2));
        s.cluster.take_events();
    }
    s.cluster.set_loss(0.0);
    s.expect(
        secs(60),
        &[("life/0", "996"), ("life/1", "997"), ("life/2", "998"), ("life/3", "999")],
    );
    s.cluster.run_for(secs(60));
    assert_eq!(s.stores[4].stats().origins(), 1000);

    let before = s.total(StoreStats::bytes_sent);
    s.cluster.run_for(secs(100));
    let idle = s.total(StoreStats::bytes_sent) - before;
    assert!(idle < 5 * 100 * 8, "{idle} bytes while idle");
    s.stores[4].add_info("large", [0; 2000], None).unwrap();
    s.cluster.run_for(secs(1));
    let pulls = s.total(StoreStats::bytes_sent) - before - idle;
    assert!(pulls < 4 * 4000, "{pulls} bytes for four pulls of 2,000");

    s.cluster.run_for(secs(3700));
    assert!(s.stores.iter().all(|store| store.stats().origins() == 5));
}

#[test]
fn with_clocks_an_hour_apart_a_ttl_lasts_as_long_everywhere_and_all_can_write() {
    let mut s = Stores::new(9, 3);
    s.cluster.set_clock_skew(s.nodes[0], HOUR_IN_MILLIS);
    s.cluster.set_clock_skew(s.nodes[2], -HOUR_IN_MILLIS);
    for writer in [0, 2, 1, 0, 2] {
        let value = writer.to_string();
        s.stores[writer].add_info("k", &value, Some(secs(60))).unwrap();
        s.cluster.run_for(millis(59_900));
        s.expect(secs(0), &[("k", &value)]);
        s.expect(millis(200), &[]);
    }
}

#[test]
fn a_write_before_the_first_sync_beats_the_nodes_own_earlier_life() {
    let mut s = Stores::new(10, 4);
    s.stores[0].add_ephemeral_info("service", "old", None).unwrap();
    s.cluster.run_for(secs(1));
    s.cluster.set_clock_skew(s.nodes[0], -HOUR_IN_MILLIS);
    s.restart(0);
    s.stores[0].add_ephemeral_info("service", "new", None).unwrap();
    s.cluster.run_for(secs(30));
    s.expect(secs(0), &[("service", "new")]);
}

#[test]
fn a_node_that_is_full_of_deleted_entries_makes_room_for_the_new_ones() {
    let mut s = Stores::with_config(11, 3, StoreConfig::new().max_size(10_000));
    let value = "v".repeat(4000);
    ["a", "b"].iter().for_each(|key| s.add(1, key, &value));
    s.cluster.run_for(secs(1));
    s.cut_off(0);
    ["a", "b"].iter().for_each(|key| _ = s.stores[1].remove_info(key).unwrap());
    ["c", "d"].iter().for_each(|key| s.add(1, key, &value));
    s.cluster.run_for(secs(3600));
    s.cluster.heal();
    s.expect(secs(120), &[("c", &value), ("d", &value)]);
}

#[test]
fn a_pull_completes_on_a_link_that_takes_seconds() {
    let patient = swimlist::Config::wan().push_pull_interval(secs(10));
    let stores: [InfoStore; 2] = Default::default();
    let (mut cluster, _) =
        formed_with(12, stores.iter().map(|store| with(patient.clone()).delegate(store.clone())));
    cluster.set_latency(millis(1200)..=millis(1200));
    (0..3).for_each(|n| stores[0].add_info(n.to_string(), vec![0; 1 << 20], None).unwrap());
    assert!(cluster.run_until(secs(60), |_| stores[1].list("").len() == 3).is_some());
}
