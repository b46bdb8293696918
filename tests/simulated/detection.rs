//! Finding the members that are gone, and only those.

use swimlist::sim::{Cluster, Protocol, Setup};
use swimlist::{Event, Farewell};

use crate::support::*;

#[test]
fn leaving_and_crashing_are_different_events() {
    let (mut cluster, nodes) = formed(1, 6);
    assert_eq!(cluster.leave(nodes[4]), Farewell::Heard);
    cluster.crash(nodes[5]);
    converge(&mut cluster, secs(10));

    let seen = cluster.take_events();
    let at_first: Vec<_> =
        seen.iter().filter(|seen| seen.node() == nodes[0]).map(|seen| seen.event()).collect();
    let [Event::Left(left), .., Event::Failed(failed)] = at_first[..] else {
        panic!("{at_first:?}")
    };
    assert_eq!((left.name(), left.reported_by()), ("node-00004", None));
    assert_eq!(failed.name(), "node-00005");
    assert!(cluster.context(nodes[0]).member(failed.reported_by().unwrap()).is_some());
    assert_eq!(deaths(&seen), ["node-00005"; 4]);
}

#[test]
fn suspect_member_refutes_and_recovers() {
    let (mut cluster, nodes) = formed(2, 8);
    cluster.pause(nodes[0]);
    cluster.run_until(secs(10), |cluster| cluster.stats(nodes[1]).suspects() == 1).unwrap();
    cluster.resume(nodes[0]);
    converge(&mut cluster, millis(50));

    let seen = cluster.take_events();
    assert!(seen[0].event().member().reported_by().is_some());
    assert_eq!(named(&seen, |event| matches!(event, Event::Recovered(_))), suspicions(&seen));
    assert_eq!((deaths(&seen).len(), cluster.stats(nodes[0]).refutations()), (0, 1));
}

#[test]
fn a_pause_shorter_than_an_interval_and_the_floor_is_always_forgiven() {
    // With 16 members the floor is 4.82 s, and Go takes one more interval to suspect.
    for seed in 0..30 {
        let (mut cluster, nodes) = formed(seed, 16);
        cluster.pause(nodes[0]);
        cluster.run_for(millis(5800));
        cluster.resume(nodes[0]);
        cluster.run_for(secs(30));
        assert_eq!(deaths(&cluster.take_events()), [""; 0], "seed {seed}");
    }
}

#[test]
fn a_broken_link_is_bridged_by_indirect_pings() {
    let (mut cluster, nodes) = formed(3, 5);
    cluster.partition(&nodes[..1], &nodes[1..2]);
    cluster.run_for(secs(120));
    assert!(cluster.stats(nodes[0]).indirect_probes() > 20);
    assert_eq!(cluster.take_events(), []);
}

#[test]
fn blocked_udp_is_bridged_by_tcp_and_reported() {
    let (mut cluster, nodes) = formed(4, 5);
    cluster.block(&nodes, &nodes, Protocol::Udp);
    cluster.run_for(secs(120));
    assert!(cluster.stats(nodes[0]).tcp_only_probes() > 100);
    assert_eq!(cluster.take_events(), []);

    cluster.context(nodes[0]).set_meta("by TCP alone").unwrap();
    converge(&mut cluster, secs(10));
}

#[test]
fn a_firewall_that_rejects_tcp_kills_no_node_that_answers_udp() {
    let (mut cluster, nodes) = formed(5, 16);
    nodes.iter().for_each(|node| cluster.reject_tcp(*node));
    cluster.set_loss(0.3);
    cluster.run_for(secs(1800));
    assert!(cluster.stats(nodes[0]).indirect_probes() > 500);
    assert_eq!(deaths(&cluster.take_events()), [""; 0]);
}

#[test]
fn one_refused_node_is_not_enough_to_prove_a_crash() {
    let (mut cluster, nodes) = formed(7, 8);
    cluster.reject_tcp(nodes[0]);
    cluster.block(&nodes[..1], &nodes[1..5], Protocol::Udp);
    cluster.run_for(secs(300));
    assert_eq!(deaths(&cluster.take_events()), [""; 0]);
}

#[test]
fn a_node_that_hears_nothing_gets_no_healthy_member_declared_dead() {
    let (mut cluster, nodes) = formed(8, 16);
    cluster.block(&nodes[1..], &nodes[..1], Protocol::All);
    cluster.run_for(secs(40));
    assert_eq!(cluster.stats(nodes[0]).health_score(), 7);
    cluster.run_for(secs(1200));

    let mut seen = cluster.take_events();
    seen.retain(|seen| seen.node() != nodes[0]);
    assert_eq!(
        deaths(&seen),
        ["node-00000"; 15],
        "it fails once at each node, and nobody else does"
    );
    cluster.heal();
    converge(&mut cluster, secs(30));
}

#[test]
fn a_starved_node_gets_no_healthy_member_declared_dead_and_stops_flapping() {
    let (mut cluster, nodes) = formed(9, 16);
    for _ in 0..100 {
        cluster.pause(nodes[0]);
        cluster.run_for(secs(12));
        cluster.resume(nodes[0]);
        cluster.run_for(millis(200));
    }
    let seen = cluster.take_events();
    let deaths = deaths(&seen);
    assert!(deaths.iter().all(|name| *name == "node-00000"), "{deaths:?}");
    assert!((15..=2 * 15).contains(&deaths.len()), "{} deaths", deaths.len());
    assert_eq!(cluster.stats(nodes[0]).pauses(), 100);
    converge(&mut cluster, secs(40));
}

#[test]
fn leave_ends_in_bounded_time_and_says_whether_anyone_heard() {
    let (mut cluster, nodes) = formed(10, 40);
    cluster.partition(&nodes[..1], &nodes[1..]);
    let start = cluster.now();
    assert_eq!(cluster.leave(nodes[0]), Farewell::Unheard);
    assert!(cluster.now() - start <= secs(1));

    for node in &nodes[2..22] {
        cluster.vanish(*node);
    }
    for node in &nodes[22..] {
        cluster.context(*node).set_meta([1; 512]).unwrap();
    }
    cluster.set_loss(0.2);
    let start = cluster.now();
    assert_eq!(cluster.leave(nodes[1]), Farewell::Heard);
    assert!(cluster.now() - start <= secs(1));

    let alone = cluster.start(Setup::new()).unwrap();
    assert_eq!(cluster.leave(alone), Farewell::Alone);
}

#[test]
fn a_node_that_missed_the_news_of_a_crash_catches_up_within_the_suspicion_floor() {
    let (mut cluster, nodes) = formed(11, 200);
    cluster.block(&nodes, &nodes[..1], Protocol::Udp);
    cluster.crash(nodes[1]);
    let others_know = |cluster: &Cluster| cluster.stats(nodes[2]).members() == 199;
    cluster.run_until(secs(10), others_know).unwrap();
    // The floor is 9.2 s, and an unconfirmed suspicion would last six times as long.
    converge(&mut cluster, secs(13));
}
