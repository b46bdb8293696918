//! Crashes known through watchers, faults that must not be taken for one, and `host_timeout`.

use std::time::Duration;

use swimlist::sim::{Cluster, NodeId, Protocol, Setup};
use swimlist::{Config, Event};

use crate::support::*;

const SIZES: [usize; 6] = [2, 3, 4, 6, 9, 30];

fn has_all_links(cluster: &Cluster) -> bool {
    let running = cluster.running();
    let expected = (running.len() - 1).min(4);
    running
        .iter()
        .map(|id| cluster.stats(*id))
        .all(|it| [it.watchers(), it.watched()] == [expected; 2])
}

fn time_to_converge(cluster: &mut Cluster) -> Duration {
    cluster.run_until(secs(120), Cluster::is_converged).unwrap()
}

fn with_host_timeout(seed: u64, count: usize) -> (Cluster, Vec<NodeId>) {
    formed_with(seed, vec![with(Config::lan().host_timeout(secs(2))); count])
}

/// Applies `fault` for two seconds to clusters of each size, and checks that nobody is declared dead.
#[track_caller]
fn assert_forgiven(fault: impl Fn(&mut Cluster, &[NodeId])) {
    for (seed, count) in (0..24).zip(SIZES.into_iter().cycle()) {
        let (mut cluster, nodes) = formed(seed, count);
        fault(&mut cluster, &nodes);
        cluster.run_for(secs(2));
        cluster.heal();
        cluster.resume(nodes[0]);
        cluster.run_for(secs(70));
        assert_eq!(deaths(&cluster.take_events()), [""; 0], "seed {seed}, {count} nodes");
        assert!(has_all_links(&cluster), "seed {seed}, {count} nodes");
    }
}

#[test]
fn a_crash_is_known_in_a_tenth_of_a_second_even_if_its_host_goes_too() {
    for (seed, count) in (0..24).zip(SIZES.into_iter().cycle()) {
        let (mut cluster, nodes) = formed(seed, count);
        cluster.crash(nodes[0]);
        cluster.run_for(millis(10));
        if seed >= 12 {
            cluster.vanish(nodes[0]);
        }
        assert!(time_to_converge(&mut cluster) <= millis(90), "seed {seed}, {count} nodes");
        assert!(cluster.run_until(secs(2), has_all_links).is_some(), "the ring closes again");
    }
}

#[test]
fn a_node_is_watched_within_a_second_of_joining() {
    for count in SIZES {
        let (mut cluster, nodes) = formed(1, count - 1);
        let newcomer = add(&mut cluster, Setup::new(), nodes[0]);
        assert!(cluster.run_until(secs(1), has_all_links).is_some(), "{count} nodes");
        cluster.run_for(secs(1));
        cluster.crash(newcomer);
        assert!(time_to_converge(&mut cluster) <= millis(100), "{count} nodes");
    }
}

#[test]
fn a_crash_is_found_quickly_through_packet_loss() {
    for seed in 0..20 {
        let (mut cluster, nodes) = formed(seed, 16);
        cluster.set_loss(0.1);
        cluster.crash(nodes[0]);
        assert!(time_to_converge(&mut cluster) < secs(2), "seed {seed}");
    }
}

#[test]
fn a_crash_takes_the_suspicion_time_without_watchers() {
    for victim in [Config::lan().crash_detection(false), like_go()] {
        let setups = [vec![with(victim)], vec![Setup::new(); 15]].concat();
        let (mut cluster, nodes) = formed_with(6, setups);
        assert_eq!(cluster.stats(nodes[0]).watchers() + cluster.stats(nodes[0]).watched(), 0);
        cluster.crash(nodes[0]);
        assert!(time_to_converge(&mut cluster) > millis(5800));
    }
}

#[test]
fn swimlist_nodes_that_joined_through_go_nodes_watch_each_other() {
    let (mut cluster, go) = formed_with(2, vec![with(like_go()); 10]);
    let ours: Vec<NodeId> =
        go[..5].iter().map(|seed| add(&mut cluster, Setup::new(), *seed)).collect();
    let all_watched = |cluster: &Cluster| ours.iter().all(|id| cluster.stats(*id).watchers() == 4);
    assert!(cluster.run_until(secs(20), all_watched).is_some());
    cluster.run_for(secs(20));
    cluster.crash(ours[0]);
    assert!(time_to_converge(&mut cluster) < secs(1));
}

#[test]
fn a_leave_is_never_taken_for_a_crash() {
    for seed in 0..40 {
        let (mut cluster, nodes) = formed(seed, 9);
        cluster.set_loss(0.3);
        cluster.leave(nodes[0]);
        converge(&mut cluster, secs(30));
        assert_eq!(deaths(&cluster.take_events()), [""; 0], "seed {seed}");
    }
}

#[test]
fn a_forwarder_that_restarts_kills_nobody() {
    assert_forgiven(|cluster, nodes| cluster.stop_forwarder(nodes[0]));
}

#[test]
fn forwarders_that_restart_together_kill_nobody() {
    assert_forgiven(|cluster, nodes| {
        let behind_forwarders = if nodes.len() > 2 { nodes } else { &nodes[..1] };
        behind_forwarders.iter().for_each(|node| cluster.stop_forwarder(*node));
    });
}

#[test]
fn forwarders_that_restart_in_turn_kill_nobody() {
    for (seed, count) in (0..300).zip([2, 3, 3, 4, 5, 9].into_iter().cycle()) {
        let (mut cluster, nodes) = formed(seed, count);
        // The first stays down, and each of the others for up to two steps.
        cluster.stop_forwarder(nodes[0]);
        for pair in nodes.windows(2) {
            cluster.run_for(millis(100 + seed % 7 * 40));
            cluster.heal();
            let down = [nodes[0], pair[seed as usize / 6 % 2], pair[1]];
            down.into_iter().for_each(|node| cluster.stop_forwarder(node));
        }
        cluster.run_for(millis(500));
        cluster.heal();
        cluster.run_for(secs(15));
        assert_eq!(deaths(&cluster.take_events()), [""; 0], "seed {seed}, {count} nodes");
    }
}

#[test]
fn nodes_without_crash_detection_take_no_watchers_place() {
    for count in [2, 5] {
        let off = with(Config::lan().crash_detection(false));
        let (mut cluster, nodes) =
            formed_with(1, [vec![Setup::new(); count], vec![off; 20]].concat());
        assert_eq!(cluster.stats(nodes[0]).watchers(), count - 1);
        cluster.crash(nodes[0]);
        assert!(time_to_converge(&mut cluster) < secs(1));
    }
}

#[test]
fn a_firewall_that_rejects_in_either_direction_kills_nobody() {
    assert_forgiven(|cluster, nodes| cluster.reject(&nodes[1..], &nodes[..1], Protocol::All));
    assert_forgiven(|cluster, nodes| cluster.reject(&nodes[..1], &nodes[1..], Protocol::All));
}

#[test]
fn a_pause_behind_a_firewall_that_rejects_tcp_is_forgiven() {
    assert_forgiven(|cluster, nodes| {
        cluster.reject_tcp(nodes[0]);
        cluster.run_for(secs(100));
        cluster.pause(nodes[0]);
    });
}

#[test]
fn proxies_that_restart_kill_nobody() {
    assert_forgiven(|cluster, nodes| cluster.stop_proxy(nodes[0]));
    assert_forgiven(|cluster, nodes| nodes.iter().for_each(|node| cluster.stop_proxy(*node)));
}

#[test]
fn a_go_node_whose_port_is_refused_for_a_while_is_forgiven() {
    for seed in 0..20 {
        let (mut cluster, nodes) =
            formed_with(seed, [vec![with(like_go())], vec![Setup::new(); 5]].concat());
        cluster.stop_forwarder(nodes[0]);
        cluster.run_for(secs(2));
        cluster.heal();
        cluster.run_for(secs(30));
        assert_eq!(deaths(&cluster.take_events()), [""; 0], "seed {seed}");
    }
}

#[test]
fn heartbeats_keep_links_through_nat_and_a_forgotten_link_is_replaced() {
    let (mut cluster, nodes) = formed(3, 9);
    let dials = |cluster: &Cluster| cluster.traffic().tcp_connections();
    let (before, push_pulls) = (dials(&cluster), 9 * 600 / 30);
    cluster.set_idle_timeout(secs(30));
    cluster.run_for(secs(600));
    assert_eq!(dials(&cluster) - before, push_pulls);

    // Each link is lost once, and then carries every heartbeat.
    cluster.set_idle_timeout(secs(5));
    cluster.run_for(secs(600));
    assert_eq!(dials(&cluster) - before, 2 * push_pulls + 9 * 4);

    cluster.set_idle_timeout(secs(1));
    cluster.run_for(secs(10));
    cluster.heal();
    cluster.run_for(secs(50));
    assert_eq!(cluster.take_events(), []);
    cluster.crash(nodes[0]);
    assert!(time_to_converge(&mut cluster) <= millis(100));
}

#[test]
fn links_last_between_nodes_with_different_probe_intervals() {
    let slow = with(Config::lan().probe_interval(secs(10)));
    let (mut cluster, nodes) = formed_with(3, [Setup::new(), slow]);
    cluster.run_for(secs(600));
    assert_eq!(cluster.stats(nodes[0]).failed_watches(), 0);
}

#[test]
fn a_node_that_cannot_connect_to_its_watchers_counts_that() {
    let (mut cluster, nodes) = formed(4, 5);
    cluster.stop_proxy(nodes[0]);
    cluster.run_for(secs(600));
    let stats = cluster.stats(nodes[0]);
    assert!(stats.watchers() == 0 && (40..100).contains(&stats.failed_watches()), "{stats:?}");
}

#[test]
fn a_vanished_host_is_suspected_within_two_and_a_half_seconds() {
    for seed in 0..60 {
        let (mut cluster, nodes) = formed(seed, 10);
        cluster.vanish(nodes[0]);
        assert!(time_to_converge(&mut cluster) <= secs(4) + millis(2500), "seed {seed}");
    }
}

#[test]
fn host_timeout_fails_a_vanished_host_after_that_time() {
    for (seed, count) in (0..24).zip(SIZES.into_iter().cycle()) {
        let (mut cluster, nodes) = with_host_timeout(seed, count);
        cluster.vanish(nodes[0]);
        let took = time_to_converge(&mut cluster);
        assert!((secs(2)..millis(3800)).contains(&took), "seed {seed}, {count} nodes: {took:?}");
    }
}

#[test]
fn host_timeout_applies_to_a_go_member_too() {
    let ours = with(Config::lan().host_timeout(secs(2)));
    let (mut cluster, nodes) = formed_with(5, [vec![with(like_go())], vec![ours; 40]].concat());
    cluster.vanish(nodes[0]);
    converge(&mut cluster, secs(20));
    assert!(nodes[1..].iter().any(|node| cluster.stats(*node).host_timeouts() > 0));
}

#[test]
fn host_timeout_tells_a_paused_process_from_a_frozen_host() {
    let deaths_after = |seed, count, stop: fn(&mut Cluster, NodeId), span| {
        let (mut cluster, nodes) = with_host_timeout(seed, count);
        stop(&mut cluster, nodes[0]);
        cluster.run_for(span);
        cluster.resume(nodes[0]);
        cluster.heal();
        cluster.run_for(secs(30));
        assert!(cluster.is_converged());
        named(&cluster.take_events(), |event| matches!(event, Event::Failed(_))).len()
    };
    let pause_behind_a_rejecting_firewall = |cluster: &mut Cluster, id| {
        cluster.reject_tcp(id);
        cluster.pause(id);
    };
    let pause_behind_a_dropping_firewall = |cluster: &mut Cluster, id| {
        cluster.block(&cluster.running(), &[id], Protocol::Tcp);
        cluster.run_for(secs(70));
        cluster.pause(id);
    };
    for (seed, count) in (0..12).zip(SIZES.into_iter().cycle()) {
        for pause in
            [Cluster::pause, pause_behind_a_rejecting_firewall, pause_behind_a_dropping_firewall]
        {
            assert_eq!(deaths_after(seed, count, pause, millis(4900)), 0, "seed {seed}");
        }
        assert_eq!(deaths_after(seed, count, Cluster::freeze, secs(2)), 0, "seed {seed}");
        assert_eq!(deaths_after(seed, count, Cluster::freeze, secs(4)), count - 1, "seed {seed}");
    }
}

#[test]
fn host_timeout_forgives_a_pause_however_long_ago_tcp_was_dropped() {
    for (seconds, count) in (2..70).zip(SIZES.into_iter().cycle()) {
        let (mut cluster, nodes) = with_host_timeout(seconds, count);
        cluster.block(&nodes, &nodes[..1], Protocol::Tcp);
        cluster.block(&nodes[..1], &nodes, Protocol::Tcp);
        cluster.run_for(secs(seconds));
        cluster.pause(nodes[0]);
        cluster.run_for(millis(3900));
        cluster.resume(nodes[0]);
        cluster.run_for(secs(10));
        assert_eq!(deaths(&cluster.take_events()), [""; 0], "after {seconds} s, {count} nodes");
    }
}

#[test]
fn one_node_cannot_impose_its_host_timeout() {
    for seed in 0..20 {
        let eager = with(Config::lan().host_timeout(millis(500)));
        let (mut cluster, nodes) = formed_with(seed, vec![eager, Setup::new(), Setup::new()]);
        cluster.freeze(nodes[1]);
        cluster.run_for(millis(3900));
        cluster.resume(nodes[1]);
        cluster.run_for(secs(10));
        assert_eq!(deaths(&cluster.take_events()), [""; 0], "seed {seed}");
    }
}

#[test]
fn with_host_timeout_a_node_that_is_cut_off_is_not_quicker_to_blame_others() {
    let (mut cluster, nodes) = with_host_timeout(6, 9);
    cluster.partition(&nodes[..1], &nodes[1..]);
    cluster.run_for(secs(60));
    assert_eq!(cluster.stats(nodes[0]).host_timeouts(), 0);
}

#[test]
fn when_nine_in_ten_are_killed_the_rest_know_within_half_a_minute() {
    for (count, seeds) in [(5, 5), (10, 5), (100, 5), (300, 2)] {
        let mut times = Vec::new();
        for seed in 0..seeds {
            let (mut cluster, nodes) = formed(seed, count);
            let (survivors, killed) = nodes.split_at(count.div_ceil(10));
            killed.iter().for_each(|node| cluster.crash(*node));
            times.push(cluster.run_until(secs(30), Cluster::is_converged).expect("too slow"));
            cluster.run_for(secs(60));
            let seen = cluster.take_events();
            assert!(survivors.iter().all(|it| !deaths(&seen).contains(&cluster.name(*it))));
        }
        println!("{count} nodes: {times:?}");
    }
}

#[test]
fn a_few_nodes_whose_links_all_close_while_they_are_cut_off_kill_nobody() {
    for (seed, (few, outage)) in (0..).zip([(1, 2), (1, 15), (1, 120), (2, 2), (2, 7), (2, 8)]) {
        let (mut cluster, nodes) = formed(seed, 30);
        let (few, rest) = nodes.split_at(few);
        few.iter().for_each(|node| cluster.stop_proxy(*node));
        cluster.block(few, rest, Protocol::Udp);
        cluster.block(rest, few, Protocol::Udp);
        cluster.run_for(secs(outage));
        assert_eq!(cluster.stats(few[0]).roll_calls(), 1);
        cluster.heal();
        cluster.run_for(secs(90));
        assert!(cluster.is_converged());
        let mut seen = cluster.take_events();
        seen.retain(|it| rest.contains(&it.node()));
        let deaths = deaths(&seen);
        assert!(rest.iter().all(|it| !deaths.contains(&cluster.name(*it))), "{few:?}, {outage} s");
    }
}
