//! What the store sends between zones.

use rand::SeedableRng;
use rand::distr::{Alphanumeric, SampleString};
use rand::rngs::Xoshiro256PlusPlus as Rng;

use super::*;

const ZONES: [&str; 3] = ["east", "north", "west"];

/// A thousand bytes that compression gains little on.
fn value(index: usize) -> String {
    Alphanumeric.sample_string(&mut Rng::seed_from_u64(index as u64), 1000)
}

impl Stores {
    fn zoned(seed: u64, count: usize) -> Stores {
        let stores = Vec::from_iter((0..count).map(|_| InfoStore::new()));
        let setup = |(store, zone): (&InfoStore, &&str)| {
            with(Config::lan().zone(*zone)).delegate(store.clone())
        };
        let (cluster, nodes) =
            formed_with(seed, stores.iter().zip(ZONES.iter().cycle()).map(setup));
        Stores { cluster, nodes, stores, config: StoreConfig::new() }
    }

    fn crossed(&self) -> u64 {
        self.nodes.iter().map(|node| self.cluster.stats(*node).cross_zone_bytes()).sum()
    }
}

#[test]
fn a_written_byte_crosses_about_once_to_each_other_zone() {
    for count in [15, 300] {
        let mut s = Stores::zoned(1, count);
        let start = s.crossed();
        s.cluster.run_for(secs(20));
        let idle = s.crossed() - start;
        for index in 0..200 {
            s.add(index % count, &format!("key-{index}"), &value(index));
            s.cluster.run_for(millis(100));
        }
        let times = (s.crossed() - start - 2 * idle) as f64 / 200e3;
        println!("{count} nodes: {times:.2} crossings, and {idle} bytes when idle");
        assert!((2.0..2.9).contains(&times), "{count} nodes: {times}");
        s.all_sync(secs(1), 200);
    }
}

#[test]
fn a_joiner_pulls_from_its_own_zone_if_there_is_a_store_in_it() {
    for (seed, zone) in (0..20).zip(["north", "west", "south", "east"].into_iter().cycle()) {
        let mut s = Stores::zoned(seed, 9);
        (0..500).for_each(|index| s.add(0, &format!("key-{index}"), &value(index)));
        s.cluster.run_for(secs(10));
        let before = s.crossed();
        s.start_with(Config::lan().zone(zone).seeds([addr(0)]));
        s.all_sync(secs(2), 500);
        let crossed = s.crossed() - before;
        assert_eq!(crossed > 100_000, zone == "south", "seed {seed}, {zone}: {crossed}");
    }
}

#[test]
fn a_joiner_that_cannot_pull_within_its_zone_turns_to_its_seed() {
    let mut s = Stores::zoned(1, 12);
    s.add(0, "key", "value");
    s.cluster.run_for(secs(10));
    s.start_with(Config::lan().zone("north").seeds([addr(0)]));
    let north = Vec::from_iter(s.nodes.iter().copied().skip(1).step_by(3));
    s.cluster.block(&s.nodes[12..], &north, swimlist::sim::Protocol::Tcp);
    s.all_sync(secs(8), 1);
}

#[test]
fn a_joiner_whose_zone_is_behind_is_ready_only_with_what_its_seed_holds() {
    let mut s = Stores::zoned(1, 9);
    let (north, rest): (Vec<NodeId>, Vec<NodeId>) =
        s.nodes.iter().partition(|it| it.index() % 3 == 1);
    s.cluster.partition(&north, &rest);
    s.add(0, "key", "value");
    s.cluster.run_for(millis(10));
    let store = s.start_with(Config::lan().zone("north").seeds([addr(0)]));
    s.cluster.run_until(secs(2), |_| store.is_ready()).unwrap();
    assert_eq!(store.stats().entries(), 1);
}

#[test]
fn a_write_that_fits_no_packet_crosses_a_few_times_and_not_once_for_each_node() {
    for count in [3, 9, 90] {
        let mut s = Stores::zoned(1, count);
        let start = s.crossed();
        s.cluster.run_for(secs(40));
        let idle = s.crossed() - start;
        for index in 0..20 {
            let large = String::from_iter((0..50).map(|part| value(50 * index + part)));
            s.add(index % count, &format!("key-{index}"), &large);
            s.cluster.run_for(secs(2));
            assert!(s.stores.iter().all(|it| it.stats().entries() == index + 1), "{count} nodes");
        }
        let times = (s.crossed() - start - 2 * idle) as f64 / 1e6;
        println!("{count} nodes: {times:.2} crossings");
        assert!(times < 8.0, "{count} nodes: {times}");
    }
}
