//! Who gets a broadcast, whatever the network does.

use std::time::Duration;

use swimlist::sim::Protocol;
use swimlist::{Channel, Stats};

use super::*;

#[test]
fn without_loss_each_node_gets_one_copy_within_a_few_hops() {
    for count in [2, 3, 9, 10, 74, 200] {
        let mut party = Party::new(count as u64, count);
        for round in 0..20 {
            party.send(party.nodes[round * 7 % count], 1);
            party.expect_all(millis(5));
        }
        assert_eq!(party.total(Stats::duplicate_broadcasts), 0, "{count} nodes");
        assert_eq!(party.total(Stats::fetched_broadcasts), 0, "{count} nodes");
    }
}

#[test]
fn none_is_missed_or_repeated_at_30_percent_loss() {
    for count in [2, 3, 5, 9, 100] {
        let mut party = Party::new(count as u64, count);
        party.cluster.set_loss(0.3);
        party.cluster.set_duplication(0.2);
        party.cluster.set_reordering(0.2);
        for round in 0..40 {
            party.send(party.nodes[round % count], 1 + round % 3 * 20);
            party.cluster.run_for(millis([1, 30, 700][round % 3]));
        }
        party.expect_all(secs(30));
    }
}

#[test]
fn a_thousand_nodes_miss_none_at_30_percent_loss() {
    let mut party = Party::new(1, 1000);
    party.cluster.set_loss(0.3);
    for round in 0..5 {
        party.send(party.nodes[round], 1);
        party.cluster.run_for(millis(300));
    }
    party.expect_all(secs(30));
}

#[test]
fn a_lone_node_always_delivers_locally_and_keeps_nothing_for_later() {
    let mut party = Party::new(1, 1);
    let lone = party.nodes[0];
    party.send(lone, 100_000);
    party.expect_all(millis(5));
    let stats = party.cluster.stats(lone);
    assert_eq!((stats.queued_broadcasts(), stats.kept_broadcast_bytes()), (0, 0));

    let other = party.add(lone);
    party.send(lone, 1);
    party.cluster.run_for(secs(30));
    assert_eq!(party.heard(other, lone), Heard { numbers: vec![100_000], missed: 0 });
}

#[test]
fn a_broadcast_just_after_a_start_waits_a_moment_for_the_seeds() {
    for (count, is_reachable) in [(1, true), (9, true), (9, false)] {
        let mut party = Party::new(1, count);
        let (seed, node) = (party.nodes[0], party.start());
        if !is_reachable {
            party.cluster.partition(&[node], &party.nodes.clone());
        }
        party.cluster.add_seeds(node, [party.cluster.addr(seed)]).unwrap();
        party.send(node, if is_reachable { 100 } else { 100_000 });
        party.cluster.run_for(secs(10));
        party.cluster.heal();
        converge(&mut party.cluster, secs(60));
        party.expect_all_at(
            &if is_reachable { party.cluster.running() } else { vec![node] },
            secs(1),
        );
        assert_eq!(party.heard(seed, node).numbers.is_empty(), !is_reachable);
        assert_eq!(party.cluster.stats(node).queue_drops() == 0, is_reachable);
    }
}

#[test]
fn a_node_among_go_members_alone_never_refuses() {
    let mut party = Party::new(1, 1);
    let lone = party.nodes[0];
    add(&mut party.cluster, with(like_go()), lone);
    party.send(lone, 100_000);
    party.expect_all_at(&[lone], millis(5));
    let other = party.add(lone);
    party.cluster.run_for(secs(30));
    assert_eq!(party.heard(other, lone), Heard::default());
}

#[test]
fn a_joiner_gets_exactly_what_is_broadcast_from_its_join_on() {
    for (seed, loss) in (0..20).zip([0.0, 0.3].into_iter().cycle()) {
        let mut party = Party::new(seed, 12);
        let (origin, joiner) = (party.nodes[5], party.start());
        party.cluster.set_loss(loss);
        party.send(origin, 50);
        party.cluster.run_for(millis(500));
        party.cluster.join(joiner, [party.cluster.addr(party.nodes[0])]).unwrap();
        // The origin may not have heard of it yet.
        party.send(origin, 3);
        party.send(joiner, 1);
        party.expect_all_at(&party.nodes.clone(), secs(30));
        party.cluster.run_for(secs(20));
        assert_eq!(party.heard(joiner, origin), Heard { numbers: vec![50, 51, 52], missed: 0 });
    }
}

#[test]
fn a_restarted_node_is_not_given_what_its_last_life_had() {
    let mut party = Party::new(1, 4);
    let (origin, restarted) = (party.nodes[0], party.nodes[1]);
    party.send(origin, 5);
    party.cluster.run_for(millis(100));
    party
        .cluster
        .restart(restarted, Setup::new().delegate(party.listeners[&restarted].clone()))
        .unwrap();
    party.cluster.join(restarted, [party.cluster.addr(origin)]).unwrap();
    party.cluster.run_for(secs(5));
    party.send(origin, 1);
    party.expect_all(secs(5));
}

#[test]
fn both_sides_of_a_partition_catch_up_even_after_each_was_declared_dead() {
    for (count, apart) in [(2, 1), (9, 1), (20, 10)] {
        let mut party = Party::new(count as u64, count);
        let nodes = party.nodes.clone();
        party.cluster.partition(&nodes[..apart], &nodes[apart..]);
        for _ in 0..90 {
            party.send(nodes[0], 30);
            party.send(nodes[count - 1], 30);
            party.cluster.run_for(secs(1));
        }
        assert_eq!(party.cluster.members(nodes[count - 1]).len(), count - apart);
        party.cluster.heal();
        party.expect_all(secs(30));
    }
}

#[test]
fn a_node_that_is_away_for_longer_than_the_history_counts_its_misses() {
    let mut party = Party::new(1, 5);
    let nodes = party.nodes.clone();
    party.send(nodes[1], 1);
    party.cluster.run_for(secs(1));
    party.cluster.partition(&nodes[..1], &nodes[1..]);
    party.send(nodes[1], 7);
    party.send(nodes[2], 4);
    party.cluster.run_for(secs(3600));
    assert_eq!(party.cluster.stats(nodes[1]).kept_broadcast_bytes(), 0);
    party.send(nodes[1], 1);
    party.cluster.heal();
    party.cluster.run_for(secs(40));

    assert_eq!(party.heard(nodes[0], nodes[1]), Heard { numbers: vec![0, 8], missed: 7 });
    assert_eq!(party.heard(nodes[0], nodes[2]), Heard { numbers: vec![], missed: 4 });
    assert_eq!(party.total(Stats::missed_broadcasts), 11);
}

#[test]
fn memory_is_bounded_and_what_it_cannot_hold_is_counted() {
    const MEMORY: usize = 256 << 10;
    let mut party = Party::with(1, 4, Config::lan().broadcast_memory(MEMORY));
    let nodes = party.nodes.clone();
    party.cluster.partition(&nodes[..1], &nodes[1..]);
    for _ in 0..20 {
        party.send(nodes[1], 500);
        party.cluster.run_for(millis(100));
        assert!(party.cluster.stats(nodes[2]).kept_broadcast_bytes() <= MEMORY);
    }
    party.cluster.heal();
    party.expect_all_at(&nodes[1..], secs(1));
    party.cluster.run_for(secs(20));
    let Heard { numbers, missed } = party.heard(nodes[0], nodes[1]);
    assert!((7000..9000).contains(&missed), "{missed}");
    assert!(numbers.into_iter().eq(missed as u32..10_000));
}

#[test]
fn an_origin_that_was_quiet_for_days_is_neither_repeated_nor_missed() {
    let slow = Config::wan().probe_interval(secs(60)).push_pull_interval(secs(3600));
    let mut party = Party::with(1, 2, slow);
    for hours in [0, 23, 24, 25] {
        party.cluster.run_for(secs(hours * 3600));
        party.send(party.nodes[0], 2);
        party.expect_all(secs(1));
    }
}

#[test]
fn a_member_that_has_only_tcp_sends_and_gets_them() {
    let mut party = Party::new(1, 6);
    let nodes = party.nodes.clone();
    party.cluster.block(&nodes[..1], &nodes[1..], Protocol::Udp);
    party.cluster.block(&nodes[1..], &nodes[..1], Protocol::Udp);
    party.send(nodes[0], 20);
    party.send(nodes[1], 20);
    party.expect_all(secs(30));
}

#[test]
fn gaps_are_repaired_without_tcp() {
    let mut party = Party::new(1, 6);
    let nodes = party.nodes.clone();
    party.cluster.block(&nodes, &nodes, Protocol::Tcp);
    party.cluster.set_loss(0.3);
    for round in 0..5000 {
        party.send(nodes[round % 2], 1);
        party.cluster.run_for(millis(1));
    }
    party.expect_all(secs(2));
}

#[test]
fn a_relay_that_has_vanished_delays_its_branch_by_milliseconds() {
    let mut party = Party::new(1, 100);
    party.nodes[50..70].iter().for_each(|node| party.cluster.vanish(*node));
    (0..10).for_each(|origin| party.send(party.nodes[origin], 1));
    party.expect_all(millis(25));
    assert!(party.total(Stats::silent_relays) > 0);
}

/// The first node's first broadcast reaches nobody, and its second only a few, or just the second node.
fn party_with_a_gap(count: usize) -> (Party, Vec<NodeId>) {
    let mut party = Party::new(1, count);
    let nodes = party.nodes.clone();
    for unreached in [&nodes[1..], &nodes[2.max(count / 3)..]] {
        party.cluster.block(&nodes[..1], unreached, Protocol::Udp);
        party.send(nodes[0], 1);
        party.cluster.run_for(millis(2));
        party.cluster.heal();
    }
    (party, nodes)
}

#[test]
fn a_gap_that_died_with_its_origin_is_soon_given_up_and_everyone_gets_the_rest() {
    for count in [2, 3, 9, 17, 18, 60] {
        let (mut party, nodes) = party_with_a_gap(count);
        party.cluster.crash(nodes[0]);
        party.cluster.run_for(secs(8));
        for node in &nodes[1..] {
            assert_eq!(
                party.heard(*node, nodes[0]),
                Heard { numbers: vec![1], missed: 1 },
                "{count}"
            );
        }
    }
}

#[test]
fn a_gap_whose_origin_is_only_cut_off_waits_for_it_as_long_as_the_history() {
    for (away, expected) in [(110, (vec![0, 1], 0)), (170, (vec![1], 1))] {
        let (mut party, nodes) = party_with_a_gap(4);
        party.cluster.partition(&nodes[..1], &nodes[1..]);
        party.cluster.run_for(secs(away));
        party.cluster.heal();
        party.cluster.run_for(secs(30));
        for Heard { numbers, missed } in nodes[1..].iter().map(|it| party.heard(*it, nodes[0])) {
            assert_eq!((numbers, missed), expected);
        }
    }
}

/// Keeps the ages of the broadcasts on a channel of its own.
#[derive(Default)]
struct Named(Mutex<Vec<Duration>>, Mutex<Option<Context>>);

impl Delegate for Named {
    fn channel(&self) -> Channel {
        Channel::named("named")
    }

    fn on_start(&self, cx: &Context) {
        *self.1.lock().unwrap() = Some(cx.clone());
    }

    fn on_broadcast_with_age(&self, _: &Context, _: &str, _: Bytes, age: Duration) {
        self.0.lock().unwrap().push(age);
    }
}

#[test]
fn a_named_channel_passes_through_nodes_without_it_and_tells_the_age() {
    let mut party = Party::new(1, 30);
    let named: [Arc<Named>; 2] = Default::default();
    let [_, far] =
        named.clone().map(|it| add(&mut party.cluster, Setup::new().delegate(it), party.nodes[0]));
    converge(&mut party.cluster, secs(5));
    party.cluster.pause(far);
    party.cluster.block(&party.cluster.running(), &[far], Protocol::Udp);
    named[0].1.lock().unwrap().as_ref().unwrap().broadcast("x").unwrap();
    party.cluster.run_for(secs(3));
    party.cluster.heal();
    party.cluster.resume(far);
    let waited =
        party.cluster.run_until(secs(10), |_| !named[1].0.lock().unwrap().is_empty()).unwrap();

    let ages = named.map(|it| it.0.lock().unwrap().clone());
    assert_eq!(ages[0], [Duration::ZERO]);
    assert!(ages[1].len() == 1 && ages[1][0].abs_diff(secs(3) + waited) < millis(50), "{ages:?}");
    assert!(party.listeners.values().all(|listener| listener.0.lock().unwrap().is_empty()));
}

#[test]
fn nodes_without_crash_detection_are_in_the_tree() {
    let mut party = Party::with(1, 20, Config::lan().crash_detection(false));
    party.send(party.nodes[0], 5000);
    party.expect_all(millis(500));
    assert_eq!(party.cluster.stats(party.nodes[0]).watchers(), 0);
}

#[test]
fn a_gap_that_has_expired_does_not_hold_up_a_returning_origin() {
    let mut party = Party::new(1, 60);
    let nodes = party.nodes.clone();
    party.cluster.partition(&nodes[..1], &nodes[1..]);
    for _ in 0..150 {
        party.send(nodes[0], 1);
        party.cluster.run_for(secs(1));
    }
    party.cluster.heal();
    party.cluster.run_until(secs(100), Cluster::is_converged).unwrap();
    party.send(nodes[0], 1);
    party.cluster.run_for(secs(2));
    for node in &nodes[1..] {
        let heard = party.heard(*node, nodes[0]);
        assert_eq!(heard.numbers.last(), Some(&150));
        assert_eq!(heard.numbers.len() as u64 + heard.missed, 151);
    }
}

#[test]
fn giving_up_an_old_gap_spares_what_is_still_kept() {
    for outage in (60..200).step_by(10) {
        let mut party = Party::new(1, 2);
        let [origin, listener] = party.nodes[..] else { unreachable!() };
        // News of each broadcast passes, and the broadcast itself does not.
        party.cluster.set_mtu(600);
        let count: u32 = outage / 10;
        for number in 0..count {
            party
                .cluster
                .broadcast(origin, [&number.to_be_bytes()[..], &[0; 1000]].concat())
                .unwrap();
            party.cluster.run_for(secs(10));
        }
        party.cluster.heal();
        party.cluster.run_for(secs(40));
        let heard = party.heard(listener, origin);
        assert!(heard.numbers.ends_with(&[count - 2, count - 1]), "after {outage} s: {heard:?}");
        assert_eq!(heard.numbers.len() as u64 + heard.missed, u64::from(count));
    }
}
