//! Broadcasts at and beyond what the links carry.

use swimlist::Stats;

use super::*;

/// 100 Mbit/s.
const LINK: u64 = 12_500_000;

#[test]
fn a_thousand_a_second_are_all_taken_and_each_arrives_once() {
    for (count, origins) in [(2, 1), (9, 1), (9, 9), (60, 1), (60, 60)] {
        let mut party = Party::new(1, count);
        party.cluster.set_bandwidth(LINK);
        for round in 0..3000 {
            party.send(party.nodes[round % origins], 1);
            party.cluster.run_for(millis(1));
        }
        party.expect_all(millis(30));
        assert_eq!(party.total(Stats::duplicate_broadcasts), 0);
    }
}

#[test]
fn a_flood_is_pushed_back_and_loses_nothing_and_nobody_is_suspected() {
    // The links are much slower than the default rate, which the nodes have to find out.
    for (count, origins, link) in [(3, 1, LINK / 10), (12, 12, LINK / 10), (30, 2, LINK / 100)] {
        let mut party = Party::new(1, count);
        party.cluster.set_bandwidth(link);
        for _ in 0..100 {
            for origin in 0..origins {
                while party.try_send(party.nodes[origin]) {}
            }
            party.cluster.run_for(millis(100));
        }
        party.expect_all(secs(200));
        assert_eq!(suspicions(&party.cluster.take_events()), [""; 0]);
    }
}

#[test]
fn the_rate_setting_bounds_what_a_node_sends() {
    const RATE: u64 = 200_000;
    let mut party = Party::with(1, 5, Config::lan().broadcast_rate(RATE as usize));
    let origin = party.nodes[0];
    let before = party.cluster.stats(origin).packet_bytes_sent();
    while party.try_send(origin) {}
    party.cluster.run_for(secs(10));
    let sent = party.cluster.stats(origin).packet_bytes_sent() - before;
    assert!((9 * RATE..=10 * RATE).contains(&sent), "{sent}");
    party.expect_all(secs(20));
}

#[test]
fn once_all_have_everything_only_the_digest_is_left() {
    let mut party = Party::new(1, 16);
    let idle = |party: &mut Party| {
        let before = party.cluster.traffic();
        party.cluster.run_for(secs(100));
        (party.cluster.traffic().bytes() - before.bytes()) / 16 / 100
    };
    let before = idle(&mut party);
    party.nodes.clone().into_iter().for_each(|node| party.send(node, 1));
    party.expect_all(secs(1));
    let added = idle(&mut party) - before;
    assert!((5..=7).contains(&added), "{added} bytes a second");
}

#[test]
fn an_update_reaches_everyone_in_one_copy_and_little_gossip_follows() {
    let (mut cluster, nodes) = formed(1, 200);
    let before = cluster.traffic().udp_packets();
    cluster.context(nodes[0]).set_meta("new").unwrap();
    converge(&mut cluster, millis(2));
    let early = cluster.traffic().udp_packets() - before;
    assert!((199..220).contains(&early), "{early} datagrams");
    cluster.run_for(millis(60));
    assert!(cluster.traffic().udp_packets() - before < 2 * 200);
}

#[test]
fn a_member_that_loses_its_copy_of_an_update_or_a_leave_has_it_within_a_second() {
    for seed in 0..20 {
        let (mut cluster, nodes) = formed(seed, 200);
        cluster.block(&nodes, &nodes[2..3], swimlist::sim::Protocol::Udp);
        cluster.context(nodes[0]).set_meta("new").unwrap();
        cluster.leave(nodes[1]);
        cluster.run_for(millis(3));
        cluster.heal();
        assert!(!cluster.is_converged());
        converge(&mut cluster, millis(1150));
        assert_eq!(deaths(&cluster.take_events()), [""; 0]);
    }
}
