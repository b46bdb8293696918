//! Metadata, broadcasts and the bounds on their queues.

use std::collections::{BTreeMap, BTreeSet};

use swimlist::sim::{Cluster, Setup};
use swimlist::{Bytes, Config, Error, Event};

use crate::support::*;

#[test]
fn metadata_of_512_bytes_spreads_and_513_names_the_limit() {
    let (mut cluster, nodes) = formed(1, 8);
    let error = cluster.context(nodes[0]).set_meta([7; 513]).unwrap_err();
    assert_eq!(error.to_string(), "metadata of 513 bytes is over the limit of 512 bytes");
    cluster.context(nodes[0]).set_meta([7; 512]).unwrap();
    converge(&mut cluster, millis(500));
    assert_eq!(cluster.members(nodes[7])[0].meta(), [7; 512]);
}

#[test]
fn three_hundred_tiny_broadcasts_riding_on_pings_all_arrive() {
    let inbox = Inbox::several(1).remove(0);
    let pings_only =
        Config::lan().eager_gossip(false).gossip_interval(secs(365 * 24 * 3600)).retransmit_mult(1);
    let (mut cluster, nodes) =
        formed_with(2, [with(pings_only), Setup::new().delegate(inbox.clone())]);
    let queue = cluster.context(nodes[0]).broadcast_queue();
    let sent: Vec<Bytes> = (0..300).map(|n| vec![n as u8].into()).collect();
    sent.iter().for_each(|message| queue.push(message.clone()).unwrap());
    let packets = cluster.stats(nodes[0]).packets_sent();
    cluster.run_for(secs(1));

    assert_eq!(inbox.payloads(), sent);
    assert_eq!(cluster.stats(nodes[0]).packets_sent() - packets, 3, "a ping, an ack, a heartbeat");
}

#[test]
fn a_broadcast_larger_than_a_packet_fails_at_once_and_the_largest_arrives() {
    for config in [
        Config::lan(),
        Config::lan().label("x".repeat(255)).keys([swimlist::Key::new(&[1; 32]).unwrap()]),
    ] {
        let inbox = Inbox::several(1).remove(0);
        let (mut cluster, nodes) = formed_with(
            3,
            [with(config.clone().name("n".repeat(255))), with(config).delegate(inbox.clone())],
        );
        let queue = cluster.context(nodes[0]).broadcast_queue();
        let error = queue.push(vec![0; queue.max_message_len() + 1]).unwrap_err();
        assert!(matches!(error, Error::TooLarge { limit, .. } if limit == queue.max_message_len()));
        assert!(queue.is_empty());

        let largest = Bytes::from(vec![1; queue.max_message_len()]);
        queue.push(largest.clone()).unwrap();
        let Err(Error::TooLarge { limit, .. }) = cluster.broadcast(nodes[0], vec![0; 2000]) else {
            panic!()
        };
        cluster.broadcast(nodes[0], vec![2; limit]).unwrap();
        cluster.run_for(secs(10));
        assert!(inbox.payloads().contains(&largest));
        assert_eq!(inbox.broadcasts.lock().unwrap().len(), 1);
        assert!(nodes.iter().all(|node| cluster.stats(*node).queued_broadcasts() == 0));
    }
}

#[test]
fn a_lone_node_bounds_its_queue_and_keeps_what_it_accepted() {
    let (mut cluster, nodes) = formed(4, 1);
    let queue = cluster.context(nodes[0]).broadcast_queue();
    let results: Vec<_> = (0..100_000).map(|n| queue.push(n.to_string())).collect();
    assert!(results[..4096].iter().all(Result::is_ok));
    assert!(results[4096..].iter().all(|result| matches!(result, Err(Error::QueueFull { .. }))));

    cluster.run_for(secs(60));
    let inbox = Inbox::several(1).remove(0);
    add(&mut cluster, Setup::new().delegate(inbox.clone()), nodes[0]);
    cluster.run_until(secs(60), |_| queue.is_empty()).unwrap();
    assert_eq!(inbox.payloads().into_iter().collect::<BTreeSet<_>>().len(), 4096);
}

#[test]
fn a_newer_message_replaces_the_one_under_its_key() {
    let (mut cluster, nodes) = formed(5, 1);
    let queue = cluster.context(nodes[0]).broadcast_queue();
    (0..10_000).for_each(|n| queue.replace("load", n.to_string()).unwrap());
    let inbox = Inbox::several(1).remove(0);
    add(&mut cluster, Setup::new().delegate(inbox.clone()), nodes[0]);
    cluster.run_for(secs(5));
    assert_eq!(inbox.payloads(), ["9999"; 4]);
}

#[test]
fn broadcasts_get_a_share_while_churn_fills_every_packet() {
    // With a Go member, all claims travel by gossip.
    let (mut cluster, nodes) =
        formed_with(6, [vec![Setup::new(); 29], vec![with(like_go())]].concat());
    let queue = cluster.context(nodes[0]).broadcast_queue();
    for round in 0..200 {
        for node in &nodes {
            cluster.context(*node).set_meta([round; 400]).unwrap();
        }
        if round == 50 {
            (0..3).for_each(|n| queue.push(vec![n; 1200]).unwrap());
        }
        cluster.run_for(millis(50));
        assert!(
            round < 10 || cluster.stats(nodes[0]).queued_claims() > 3,
            "more claims wait than a packet holds"
        );
    }
    assert!(queue.is_empty());
}

#[test]
fn a_cluster_wide_broadcast_reaches_each_swimlist_delegate_once_and_no_go_node() {
    let inboxes = Inbox::several(60);
    let is_go = |index: usize| !index.is_multiple_of(3);
    let setup = |index| {
        with(if is_go(index) { like_go() } else { Config::lan() }).delegate(inboxes[index].clone())
    };
    let (mut cluster, nodes) = formed_with(7, (0..60).map(setup));
    cluster.set_duplication(0.3);
    cluster.set_reordering(0.3);
    (0..50).for_each(|n| cluster.broadcast(nodes[0], vec![n]).unwrap());
    cluster.run_for(secs(10));

    let expected: Vec<(String, Bytes)> =
        (0..50).map(|n| ("node-00000".to_owned(), vec![n].into())).collect();
    for (index, inbox) in inboxes.iter().enumerate() {
        let mut got = inbox.broadcasts.lock().unwrap().clone();
        got.sort();
        assert_eq!(got, if is_go(index) { &[][..] } else { &expected }, "node {index}");
        assert!(inbox.payloads().is_empty());
    }
}

#[test]
fn a_subscriber_that_stops_reading_through_2000_joins_still_reaches_the_true_members() {
    let (mut cluster, nodes) = formed(8, 4);
    let mut events = cluster.subscribe(nodes[0]);
    let (mut visitors, probes) = (Vec::new(), cluster.stats(nodes[0]).probes());
    for round in 0..2000 {
        visitors.push(add(&mut cluster, Setup::new(), nodes[0]));
        if round % 100 != 0 {
            let visitor = visitors.pop().unwrap();
            cluster.leave(visitor);
        }
        cluster.run_for(millis(20));
    }
    converge(&mut cluster, secs(60));
    cluster.context(nodes[1]).set_meta("changed").unwrap();
    cluster.crash(nodes[2]);
    cluster.leave(nodes[3]);
    converge(&mut cluster, secs(30));
    assert!(cluster.stats(nodes[0]).probes() > probes + 10, "the node went on probing");
    assert_eq!(cluster.stats(nodes[0]).subscriber_lags(), 1);

    let (mut view, mut read) = (BTreeMap::new(), Vec::new());
    while let Some(event) = events.try_next() {
        match &event {
            Event::Left(member) | Event::Failed(member) => {
                assert!(view.remove(member.name()).is_some())
            }
            _ => drop(view.insert(event.member().name().to_owned(), event.member().clone())),
        }
        read.push(event);
    }
    assert_eq!(view.into_values().collect::<Vec<_>>(), cluster.members(nodes[0]));
    assert!(read.len() < 1100, "{} events were kept", read.len());
    assert!(
        read.iter()
            .any(|event| matches!(event, Event::Failed(member) if member.name() == "node-00002"))
    );
    assert!(
        read.iter()
            .any(|event| matches!(event, Event::Left(member) if member.name() == "node-00003"))
    );
}

#[test]
fn a_change_that_gossip_missed_is_repaired_by_the_next_probes() {
    let (mut cluster, nodes) =
        formed_with(9, vec![with(Config::lan().push_pull_interval(secs(3600))); 64]);
    cluster.set_loss(1.0);
    cluster.block(&nodes, &nodes, swimlist::sim::Protocol::Tcp);
    cluster.context(nodes[0]).set_meta("missed").unwrap();
    cluster.run_until(secs(1), |cluster| cluster.stats(nodes[0]).queued_claims() == 0).unwrap();
    cluster.set_loss(0.0);
    cluster.heal();
    assert!(!cluster.is_converged());
    assert!(cluster.run_until(secs(10), Cluster::is_converged).is_some());
}

#[test]
fn a_reliable_message_is_not_delivered_to_another_name_at_the_address() {
    let (mut cluster, nodes) = formed(10, 2);
    cluster.crash(nodes[1]);
    let inbox = Inbox::several(1).remove(0);
    let other = Config::lan().name("other").advertise(cluster.addr(nodes[1]));
    let other = cluster.start(with(other).delegate(inbox.clone())).unwrap();
    // The first pings that check on the crash are turned away too.
    cluster.run_for(millis(4));
    let before = cluster.stats(other).wrong_name();
    cluster.context(nodes[0]).send_reliable("node-00001", "private").unwrap();
    cluster.run_for(millis(4));
    assert_eq!((inbox.payloads().len(), cluster.stats(other).wrong_name() - before), (0, 1));
}
