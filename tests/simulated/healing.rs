//! Partitions, restarts, reused addresses and stale tables.

use swimlist::sim::{Cluster, NodeId, Setup};
use swimlist::{Config, Event};

use crate::support::*;

fn joins(seen: &[swimlist::sim::Observation]) -> Vec<&str> {
    named(seen, |event| matches!(event, Event::Joined(_)))
}

fn heal_and_expect_no_deaths(cluster: &mut Cluster) {
    cluster.take_events();
    cluster.heal();
    converge(cluster, secs(30));
    cluster.run_for(secs(120));
    assert_eq!(deaths(&cluster.take_events()), [""; 0]);
}

#[test]
fn a_partition_of_ten_minutes_or_a_day_heals_by_itself() {
    for (count, cut, span) in [(128, 64, 600), (128, 1, 600), (2, 1, 24 * 3600), (6, 3, 24 * 3600)]
    {
        let (mut cluster, nodes) = formed(1, count);
        cluster.partition(&nodes[..cut], &nodes[cut..]);
        cluster.run_for(secs(span));
        assert_eq!(cluster.members(nodes[count - 1]).len(), count - cut);
        heal_and_expect_no_deaths(&mut cluster);
    }
}

#[test]
fn retrying_failed_members_costs_a_node_the_same_at_any_size() {
    for count in [16, 200] {
        let (mut cluster, nodes) = formed(2, count);
        nodes[count / 2..].iter().for_each(|node| cluster.vanish(*node));
        converge(&mut cluster, secs(300));
        cluster.run_for(secs(120));
        let before = cluster.traffic().udp_packets();
        cluster.run_for(secs(300));
        let rate = (cluster.traffic().udp_packets() - before) as f64 / 300.0 / (count / 2) as f64;
        // Probes and heartbeats alone are 2.85 packets a second.
        assert!((3.15..3.35).contains(&rate), "{rate} packets a second with {count} nodes");
    }
}

#[test]
fn members_that_left_are_not_retried() {
    let (mut cluster, nodes) = formed(3, 2);
    cluster.leave(nodes[1]);
    cluster.run_for(secs(5));
    let before = cluster.traffic();
    cluster.run_for(secs(600));
    assert_eq!(cluster.traffic(), before);
}

#[test]
fn a_restart_at_a_new_address_is_accepted_within_seconds() {
    for stop in
        [Cluster::crash, Cluster::vanish, |cluster: &mut Cluster, id: NodeId| _ = cluster.leave(id)]
    {
        let (mut cluster, nodes) = formed(4, 64);
        (0..5).for_each(|n| cluster.context(nodes[9]).set_meta([n]).unwrap());
        cluster.run_for(secs(5));
        stop(&mut cluster, nodes[9]);
        add(&mut cluster, with(Config::lan().name("node-00009")), nodes[0]);
        converge(&mut cluster, secs(3));
        cluster.run_for(secs(60));
        assert!(cluster.is_converged());
        assert_eq!(
            named(&cluster.take_events(), |event| matches!(event, Event::Conflict { .. })),
            [""; 0]
        );
    }
}

#[test]
fn a_restart_at_the_same_address_outbids_its_earlier_life() {
    let (mut cluster, nodes) = formed(5, 16);
    (0..5).for_each(|n| cluster.context(nodes[9]).set_meta([n]).unwrap());
    cluster.run_for(secs(5));
    cluster.restart(nodes[9], with(Config::lan().meta("new life"))).unwrap();
    converge(&mut cluster, secs(5));
    assert_eq!(deaths(&cluster.take_events()), ["node-00009"; 15], "once on every other node");
}

#[test]
fn a_restart_that_nobody_hears_of_is_found_by_the_digests() {
    let (mut cluster, nodes) = formed(5, 2);
    cluster.vanish(nodes[1]);
    cluster.restart(nodes[1], with(Config::lan())).unwrap();
    cluster.heal();
    cluster.run_for(secs(5));
    let own = cluster.context(nodes[1]).local_member().unwrap();
    let listed = cluster.context(nodes[0]).member(own.name()).unwrap();
    assert_eq!((listed.generation(), deaths(&cluster.take_events()).len()), (own.generation(), 1));
}

#[test]
fn two_live_nodes_with_one_name_are_a_reported_conflict() {
    let (mut cluster, nodes) = formed(6, 8);
    let twin = add(&mut cluster, with(Config::lan().name("node-00003")), nodes[0]);
    cluster.run_for(secs(300));

    let seen = cluster.take_events();
    let conflict_at = |node| {
        seen.iter().find_map(|seen| match seen.event() {
            Event::Conflict { existing, other, .. } if seen.node() == node => {
                Some((existing.addr(), other.addr()))
            }
            _ => None,
        })
    };
    assert_eq!(conflict_at(nodes[0]), Some((cluster.addr(nodes[3]), cluster.addr(twin))));
    assert_eq!(conflict_at(twin), Some((cluster.addr(twin), cluster.addr(nodes[3]))));
    assert_eq!(deaths(&seen), [""; 0]);
    assert!(nodes.iter().all(|node| cluster.members(*node)[3].addr() == cluster.addr(nodes[3])));
}

#[test]
fn another_clusters_node_at_a_dead_members_address_merges_nothing() {
    // A Go node acts on any gossip, so it gets the address only once the gossip has stopped.
    for (theirs, delay) in [(Config::lan(), 0), (Config::lan(), 5), (like_go(), 60)] {
        let mut cluster = Cluster::new(7, Config::lan());
        let seed = cluster.start(Setup::new()).unwrap();
        let ours: Vec<NodeId> = (0..5).map(|_| add(&mut cluster, Setup::new(), seed)).collect();
        let other_seed = cluster.start(with(theirs.clone().name("other-seed"))).unwrap();
        cluster.run_for(secs(2));
        cluster.crash(seed);
        cluster.run_for(secs(delay));
        let squatter = with(theirs.name("squatter").advertise(cluster.addr(seed)));
        let squatter = add(&mut cluster, squatter, other_seed);
        for round in 0..100 {
            cluster.context(ours[0]).set_meta([round]).unwrap();
            cluster.run_for(millis(u64::from(round) * 200));
        }
        assert_eq!(names(&cluster, squatter), ["other-seed", "squatter"]);
        assert_eq!(cluster.members(ours[0]).len(), 5);
        assert!(
            cluster.stats(squatter).wrong_name() > 0,
            "it was tried, and turned the traffic away"
        );
    }
}

#[test]
fn after_ten_thousand_visitors_the_table_and_the_push_pull_shrink_back() {
    let (mut cluster, nodes) = formed(8, 3);
    let join_size = |cluster: &mut Cluster| {
        let visitor = add(cluster, with(like_go()), nodes[0]);
        let size = cluster.stats(visitor).stream_bytes_received();
        cluster.leave(visitor);
        size
    };
    let before = join_size(&mut cluster);
    for round in 0..10_000 {
        let visitor = add(&mut cluster, Setup::new(), nodes[round % 3]);
        cluster.leave(visitor);
        cluster.run_for(millis(300));
        cluster.take_events();
    }
    cluster.run_for(secs(60));
    for node in &nodes {
        let stats = cluster.stats(*node);
        assert_eq!((stats.members(), stats.recently_departed(), stats.queued_claims()), (3, 0, 0));
        assert!(stats.remembered() <= 8192 + 50 && stats.forgotten_early() > 0, "{stats:?}");
    }
    assert!(join_size(&mut cluster) <= before + 8);
    cluster.run_for(secs(73 * 3600));
    assert_eq!(cluster.stats(nodes[0]).remembered(), 0);
}

#[test]
fn a_peer_that_slept_for_an_hour_brings_back_nobody_who_is_gone() {
    for (seed, sleeper) in (0..10).zip([Config::lan(), like_go()].into_iter().cycle()) {
        let (mut cluster, nodes) =
            formed_with(seed, [with(sleeper)].into_iter().chain(vec![Setup::new(); 11]));
        cluster.pause(nodes[0]);
        nodes[1..4].iter().for_each(|node| _ = cluster.leave(*node));
        nodes[4..7].iter().for_each(|node| cluster.vanish(*node));
        cluster.run_for(secs(1800));
        // These never knew the departed, so they have no graves to go by.
        let newcomers: Vec<NodeId> =
            (0..5).map(|_| add(&mut cluster, Setup::new(), nodes[11])).collect();
        cluster.run_for(secs(1800));
        cluster.take_events();

        cluster.resume(nodes[0]);
        cluster.join(nodes[0], [cluster.addr(newcomers[0])]).unwrap();
        converge(&mut cluster, secs(120));
        let mut seen = cluster.take_events();
        seen.retain(|seen| seen.node() != nodes[0]);
        assert_eq!(joins(&seen), ["node-00000"; 10], "seed {seed}");
    }
}

#[test]
fn a_name_that_comes_back_as_a_go_node_gets_no_more_extensions() {
    let stores: Vec<_> = (0..6).map(|_| swimlist::InfoStore::new()).collect();
    let (mut cluster, nodes) =
        formed_with(9, stores.iter().map(|store| Setup::new().delegate(store.clone())));
    cluster.restart(nodes[0], with(like_go())).unwrap();
    cluster.join(nodes[0], [cluster.addr(nodes[1])]).unwrap();
    cluster.run_for(secs(2));
    let received = cluster.stats(nodes[0]).packet_bytes_received();
    (0..100).for_each(|n| stores[1].add_info(n.to_string(), [0; 1000], None).unwrap());
    cluster.run_for(secs(5));
    assert!(cluster.stats(nodes[0]).packet_bytes_received() - received < 2000);
    assert_eq!(stores[5].list("").len(), 100);
}
