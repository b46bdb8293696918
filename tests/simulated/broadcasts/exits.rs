//! Broadcasts that are made just before their origin goes.

use swimlist::Farewell;

use super::*;

#[test]
fn what_is_broadcast_just_before_a_leave_arrives_despite_loss() {
    for (seed, count) in (0..40).zip((2..=9).cycle()) {
        let mut party = Party::new(seed, count);
        party.cluster.set_loss(0.3);
        party.send(party.nodes[0], [1, 4000][seed as usize / 8 % 2]);
        assert_ne!(party.cluster.leave(party.nodes[0]), Farewell::Incomplete);
        party.expect_all(secs(30));
    }
}

#[test]
fn it_outlasts_leaves_in_a_row_although_no_datagram_arrives() {
    for seed in 0..10 {
        let mut party = Party::new(seed, 5);
        let nodes = party.nodes.clone();
        party.cluster.set_loss(1.0);
        party.send(nodes[0], 3);
        for node in &nodes[..4] {
            assert_eq!(party.cluster.leave(*node), Farewell::Unheard);
        }
        party.expect_all(secs(1));
    }
}

#[test]
fn a_leave_says_so_if_nobody_has_the_last_broadcast() {
    for cut_off_for in [secs(0), secs(60)] {
        let mut party = Party::new(1, 3);
        let nodes = party.nodes.clone();
        party.cluster.partition(&nodes[..1], &nodes[1..]);
        party.cluster.run_for(cut_off_for + millis(5));
        party.send(nodes[0], 1);
        assert_eq!(party.cluster.leave(nodes[0]), Farewell::Incomplete);
    }
}

#[test]
fn newcomers_keep_broadcasts_for_a_member_that_is_cut_off_while_all_others_are_replaced() {
    for (count, cut_off_for) in [(1, 0), (1, 60), (12_000, 60)] {
        let mut party = Party::new(1, 2);
        let (origin, away) = (party.nodes[0], party.nodes[1]);
        party.cluster.partition(&[origin], &[away]);
        party.cluster.run_for(secs(cut_off_for));
        for _ in 0..4 {
            party.send(origin, count / 4 + 1);
            party.cluster.run_for(millis(200));
        }
        let mut holder = origin;
        for _ in 0..3 {
            let recipient = party.add(holder);
            party.cluster.partition(&[recipient], &[away]);
            party.cluster.run_for(secs(3));
            assert_eq!(party.cluster.leave(holder), Farewell::Heard);
            party.cluster.crash(std::mem::replace(&mut holder, recipient));
        }
        party.cluster.heal();
        party.expect_all_at(&[away], secs(30));
        assert_eq!(party.heard(holder, origin), Heard::default());
    }
}

#[test]
fn a_leave_after_broadcasts_that_all_have_takes_a_few_round_trips() {
    let mut party = Party::new(1, 9);
    party.nodes.clone().into_iter().for_each(|node| party.send(node, 10));
    party.expect_all(secs(1));
    for node in party.nodes.clone() {
        let start = party.cluster.now();
        assert_ne!(party.cluster.leave(node), Farewell::Incomplete);
        assert!(party.cluster.now() - start < millis(10));
        party.cluster.run_for(millis(100));
    }
}

#[test]
fn an_origin_that_leaves_right_after_a_long_absence_has_the_others_told_what_they_missed() {
    for (seed, count) in [(1, 2), (2, 3), (3, 9), (4, 40)] {
        let mut party = Party::new(seed, count);
        let nodes = party.nodes.clone();
        party.cluster.partition(&nodes[..1], &nodes[1..]);
        party.send(nodes[0], 3);
        party.cluster.run_for(secs(200));
        party.cluster.heal();
        party.cluster.run_until(secs(60), Cluster::is_converged).unwrap();
        assert_eq!(party.cluster.leave(nodes[0]), Farewell::Heard);
        party.cluster.run_for(secs(60));
        for node in &nodes[1..] {
            assert_eq!(party.heard(*node, nodes[0]).missed, 3, "{count} nodes");
        }
    }
}

#[test]
fn a_leave_says_so_if_a_broadcast_waited_for_the_seeds_in_vain() {
    let mut party = Party::new(1, 1);
    let (seed, node) = (party.nodes[0], party.start());
    party.cluster.crash(seed);
    party.cluster.add_seeds(node, [party.cluster.addr(seed)]).unwrap();
    party.send(node, 1);
    party.cluster.run_for(secs(20));
    assert_eq!(party.cluster.leave(node), Farewell::Incomplete);
}
