//! With zones, a broadcast crosses to each other zone once.

use super::*;

const ZONES: [&str; 3] = ["east", "north", "west"];

impl Party {
    /// The nodes take these zones in turn. An empty name is none.
    fn zoned(seed: u64, count: usize, zones: &[&str]) -> Party {
        let configs = zones.iter().cycle().take(count).map(|zone| Config::lan().zone(*zone));
        Party::of(Cluster::new(seed, Config::lan()), configs.map(with))
    }

    /// Every third node, from the one at `index`.
    fn zone(&self, index: usize) -> Vec<NodeId> {
        self.nodes.iter().copied().skip(index).step_by(3).collect()
    }
}

#[test]
fn a_broadcast_to_300_nodes_in_three_regions_takes_one_crossing() {
    let mut party = Party::zoned(1, 300, &ZONES);
    for (one, other) in [(0, 1), (0, 2), (1, 2)] {
        party.cluster.set_distance(&party.zone(one), &party.zone(other), millis(40));
    }
    party.cluster.run_for(secs(30));
    let mut times = Vec::new();
    for index in 0..20 {
        times.push(party.time_one(party.nodes[index]));
        party.cluster.run_for(secs(1));
    }
    times.sort();
    println!("median {:?}, longest {:?}", times[10], times[19]);
    assert!(times[0] >= millis(40) && times[19] <= millis(48), "{times:?}");
    party.expect_all(secs(1));
    assert_eq!(party.total(swimlist::Stats::duplicate_broadcasts), 0);
}

#[test]
fn zones_of_any_shape_get_one_copy_each_and_need_no_repair() {
    let many = Vec::from_iter((0..40).map(|index| format!("zone-{index}")));
    let many = Vec::from_iter(many.iter().map(String::as_str));
    for zones in
        [&ZONES[..], &["only"], &["", "east"], &["east", "", "", "", ""], &many[..32], &many]
    {
        for count in [2, 3, 5, 9, 90] {
            let mut party = Party::zoned(2, count, zones);
            for from in party.nodes.clone().into_iter().take(9) {
                assert!(party.time_one(from) <= millis(5), "{count} nodes in {zones:?}");
            }
            party.expect_all(secs(1));
            let extra =
                [swimlist::Stats::duplicate_broadcasts, swimlist::Stats::fetched_broadcasts];
            assert_eq!(extra.map(|counter| party.total(counter)), [0, 0], "{count} in {zones:?}");
        }
    }
}

#[test]
fn a_zone_that_misses_its_copy_gets_it_soon_even_if_the_origin_is_gone() {
    for (seed, does_origin_crash) in (0..20).map(|seed| (seed, seed % 2 == 0)) {
        let mut party = Party::zoned(seed, 30, &ZONES);
        let origin = party.nodes[0];
        party.cluster.partition(&[origin], &party.zone(1));
        party.send(origin, 1);
        party.cluster.run_for(millis(5));
        assert!(party.zone(1).iter().all(|node| !party.has_all(*node)));
        party.cluster.heal();
        if does_origin_crash {
            party.cluster.vanish(origin);
        }
        party.expect_all(if does_origin_crash { secs(3) } else { millis(500) });
    }
}

#[test]
fn a_lost_zone_holds_up_no_other_and_catches_up_when_it_is_back() {
    let mut party = Party::zoned(3, 30, &ZONES);
    let (lost, rest) = (party.zone(2), [party.zone(0), party.zone(1)].concat());
    party.cluster.partition(&lost, &rest);
    for from in rest.clone() {
        party.send(from, 1);
        party.expect_all_at(&rest, millis(5));
    }
    party.cluster.heal();
    party.expect_all(secs(60));
}

#[test]
fn zones_are_learned_beside_full_metadata_through_a_seed_that_drops_them() {
    let mut cluster = Cluster::new(4, Config::lan());
    let seed = cluster.start(with(like_go())).unwrap();
    let longest = "z".repeat(63);
    let mut expected = vec![None];
    for zone in ["east", "west", &longest, "east"] {
        let config = Config::lan().zone(zone).meta(vec![7; 512]).packet_size(1000);
        add(&mut cluster, with(config), seed);
        expected.push(Some(zone));
        cluster.run_for(secs(20));
    }
    for node in cluster.running().into_iter().skip(1) {
        assert_eq!(Vec::from_iter(cluster.members(node).iter().map(|it| it.zone())), expected);
    }
}

#[test]
fn a_restart_in_another_zone_is_seen() {
    let mut party = Party::zoned(5, 9, &ZONES);
    let moved = party.nodes[0];
    party.time_one(party.nodes[1]);
    party.cluster.crash(moved);
    let config = Config::lan().zone("south").seeds([party.cluster.addr(party.nodes[1])]);
    party.cluster.restart(moved, with(config)).unwrap();
    party.cluster.run_for(secs(5));
    for node in party.cluster.running() {
        assert_eq!(party.cluster.members(node)[0].zone(), Some("south"));
    }
}

#[test]
fn a_silent_relay_is_waited_for_only_as_long_as_its_own_zone_takes_to_answer() {
    // The second cluster has nearly all of its probes answered from near by.
    for zones in [&ZONES[..], &[&["east"; 29][..], &["west"]].concat()] {
        let mut party = Party::zoned(6, 90, zones);
        let (near, far): (Vec<NodeId>, Vec<NodeId>) =
            party.nodes.iter().partition(|node| zones[node.index() % zones.len()] == "east");
        party.cluster.set_distance(&near, &far, millis(40));
        party.cluster.run_for(secs(300));
        near.iter().for_each(|origin| _ = party.time_one(*origin));
        party.cluster.run_for(secs(1));
        assert_eq!(party.total(swimlist::Stats::silent_relays), 0);

        near[..10].iter().for_each(|node| party.cluster.vanish(*node));
        for origin in &near[10..20] {
            assert!(party.time_one(*origin) <= millis(45));
        }
    }
}

#[test]
fn bytes_between_a_zone_and_the_nodes_without_one_count_as_crossing() {
    let party = Party::zoned(7, 2, &["east", ""]);
    assert!(party.nodes.iter().all(|node| party.cluster.stats(*node).cross_zone_bytes() > 0));
}
