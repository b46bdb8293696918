//! Addresses that change or do not work, gateways, and a second node under a taken name.

use swimlist::sim::{Cluster, NodeId, Protocol, Setup};
use swimlist::{Config, Event, Exclusion, Farewell, InfoStore};

use crate::support::*;

fn with_stores(seed: u64, count: usize) -> (Cluster, Vec<NodeId>, Vec<InfoStore>) {
    let stores: Vec<InfoStore> = (0..count).map(|_| InfoStore::new()).collect();
    let setups = stores.iter().map(|store| Setup::new().delegate(store.clone()));
    let (cluster, nodes) = formed_with(seed, setups);
    (cluster, nodes, stores)
}

#[test]
fn a_node_that_moves_is_updated_everywhere_and_never_fails() {
    for (count, change) in [2, 9, 90].into_iter().flat_map(|count| {
        [Cluster::change_address, Cluster::add_address].map(|change| (count, change))
    }) {
        let (mut cluster, nodes) = formed(1, count);
        for _ in 0..3 {
            change(&mut cluster, nodes[1]);
            converge(&mut cluster, secs(5));
        }
        cluster.run_for(secs(120));
        let seen = cluster.take_events();
        assert_eq!(named(&seen, |event| matches!(event, Event::Updated(_))).len(), 3 * count);
        // A peer that probes the old address before the news arrives may suspect it for a moment.
        let is_harmless = |event: &Event| {
            matches!(event, Event::Updated(_) | Event::Suspected(_) | Event::Recovered(_))
        };
        assert!(seen.iter().all(|seen| is_harmless(seen.event())));
        assert_eq!(cluster.members(nodes[0])[1].addr(), cluster.addr(nodes[1]));
    }
}

#[test]
fn a_restart_at_another_address_of_the_same_host_is_not_its_own_rival() {
    let (mut cluster, nodes) = formed(2, 5);
    cluster.crash(nodes[1]);
    cluster.add_address(nodes[1]);
    cluster.restart(nodes[1], with(Config::lan().seeds([cluster.addr(nodes[0])]))).unwrap();
    converge(&mut cluster, secs(3));
    cluster.run_for(secs(60));
    assert_eq!(cluster.stats(nodes[1]).exclusions(), 0);
    assert_eq!(deaths(&cluster.take_events()), [""; 0]);
}

#[test]
fn an_unreachable_node_says_so_stops_flapping_and_recovers() {
    for count in [2, 3, 9, 90] {
        let (mut cluster, nodes, stores) = with_stores(3, count);
        let node = nodes[1];
        cluster.block_inbound(node);
        cluster.run_until(secs(15), |cluster| cluster.exclusion(node).is_some()).unwrap();
        let exclusion = cluster.exclusion(node).unwrap();
        assert!(matches!(exclusion, Exclusion::Unreachable { .. }));
        assert!(exclusion.to_string().contains(&cluster.addr(node).to_string()));
        assert_eq!(stores[1].unready_reason(), Some(exclusion.to_string()));
        assert_eq!((cluster.stats(node).unreachable(), cluster.stats(node).exclusions()), (1, 1));

        cluster.run_for(secs(60));
        assert!(deaths(&cluster.take_events()).iter().all(|name| *name == "node-00001"));
        cluster.run_for(secs(600));
        assert_eq!(cluster.take_events().len(), 0, "{count} nodes");

        cluster.heal();
        converge(&mut cluster, secs(3));
        assert!(cluster.exclusion(node).is_none() && stores[1].is_ready());
    }
}

#[test]
fn a_node_finds_that_it_is_unreachable_among_go_nodes_too() {
    let (mut cluster, nodes) = formed_with(4, vec![with(like_go()); 4]);
    let node = cluster.start(Setup::new()).unwrap();
    cluster.block_inbound(node);
    cluster.join(node, [cluster.addr(nodes[0])]).unwrap();
    cluster.run_until(secs(30), |cluster| cluster.exclusion(node).is_some()).unwrap();
    cluster.heal();
    converge(&mut cluster, secs(5));
}

#[test]
fn a_partition_loss_or_blocked_udp_is_not_taken_for_a_wrong_address() {
    let (mut cluster, nodes) = formed(5, 6);
    cluster.partition(&nodes[..1], &nodes[1..]);
    cluster.run_for(secs(300));
    cluster.heal();
    cluster.block(&nodes, &nodes[1..2], Protocol::Udp);
    cluster.set_loss(0.3);
    cluster.run_for(secs(3600));
    assert!(nodes.iter().all(|node| cluster.stats(*node).exclusions() == 0));
}

#[test]
fn acks_get_past_a_forwarder_that_relays_no_replies() {
    let (mut cluster, nodes) = formed(6, 4);
    cluster.forward_one_way(nodes[0]);
    cluster.run_for(secs(120));
    assert!(nodes.iter().all(|node| cluster.stats(*node).indirect_probes() == 0));
}

#[test]
fn a_duplicate_loses_says_so_and_leaves_the_holder_untouched() {
    // It joins through a third node, or through the holder itself.
    for (count, seed, lives) in [(3, 0, 120), (3, 1, 120), (90, 0, 120), (3, 0, 0), (2, 1, 120)] {
        let (mut cluster, nodes, stores) = with_stores(7, count);
        stores[1].add_ephemeral_info("service", "up", None).unwrap();
        cluster.run_for(secs(1));
        let store = InfoStore::new();
        let setup = with(Config::lan().name("node-00001")).delegate(store.clone());
        let twin = add(&mut cluster, setup, nodes[seed]);
        if lives > 0 {
            cluster.run_for(secs(1));
            cluster.context(twin).set_meta("twin").unwrap();
            cluster.pause(nodes[1]);
            cluster.run_for(secs(3));
            cluster.resume(nodes[1]);
            cluster.run_for(secs(lives));
            let lost = cluster.exclusion(twin);
            let holder = cluster.addr(nodes[1]);
            assert!(matches!(lost, Some(Exclusion::NameTaken { holder: at, .. }) if at == holder));
            assert!(store.remove_info("service").unwrap_err().to_string().contains("name"));
            assert!(store.unready_reason().unwrap().contains("lost its name"));
        }
        assert_eq!(cluster.leave(twin), Farewell::Withheld);
        cluster.run_for(secs(60));

        let mut seen = cluster.take_events();
        seen.retain(|seen| seen.node() != twin);
        let harm =
            |event: &Event| matches!(event, Event::Left(_) | Event::Failed(_) | Event::Updated(_));
        assert_eq!(named(&seen, harm), [""; 0]);
        assert!(cluster.is_converged() && cluster.stats(nodes[1]).exclusions() == 0);
        assert!(stores.iter().all(|store| store.is_ready() && store.get_info("service").is_some()));
    }
}

#[test]
fn a_holder_that_is_paused_while_a_duplicate_joins_keeps_its_name() {
    for (seed, count) in [(0, 3), (1, 9), (2, 40)] {
        let (mut cluster, nodes, _stores) = with_stores(seed, count);
        cluster.pause(nodes[1]);
        let store = InfoStore::new();
        let setup = with(Config::lan().name("node-00001")).delegate(store.clone());
        let twin = add(&mut cluster, setup, nodes[0]);
        assert_eq!(cluster.run_until(secs(4), |_| store.is_ready()), None);
        cluster.resume(nodes[1]);
        cluster.run_for(secs(30));
        assert_eq!(deaths(&cluster.take_events()), [""; 0]);
        assert_eq!([nodes[1], twin].map(|node| cluster.stats(node).name_taken()), [0, 1]);
    }
}

#[test]
fn a_holder_that_stays_paused_loses_its_name_to_the_restart() {
    let (mut cluster, nodes) = formed(3, 5);
    cluster.pause(nodes[1]);
    let restart = add(&mut cluster, with(Config::lan().name("node-00001")), nodes[0]);
    let moved = |cluster: &Cluster| {
        let listed = cluster.context(nodes[2]).member("node-00001");
        listed.is_some_and(|member| member.addr() == cluster.addr(restart))
    };
    assert!(cluster.run_until(secs(15), moved).unwrap() > secs(4));
}

#[test]
fn what_a_duplicate_wrote_before_it_lost_replaces_nothing_of_the_holders() {
    for (seed, through) in (0..20).zip([0, 1].into_iter().cycle()) {
        let (mut cluster, nodes, stores) = with_stores(seed, 3);
        stores[1].add_ephemeral_info("service", "holder", None).unwrap();
        cluster.run_for(secs(1));
        let store = InfoStore::new();
        let twin = with(Config::lan().name("node-00001")).delegate(store.clone());
        let twin = cluster.start(twin).unwrap();
        store.add_ephemeral_info("service", "twin", None).unwrap();
        cluster.join(twin, [cluster.addr(nodes[through])]).unwrap();
        cluster.run_for(secs(120));
        for store in &stores {
            assert_eq!(store.get_info("service").unwrap().value(), b"holder", "seed {seed}");
        }
    }
}

#[test]
fn of_two_lone_nodes_with_one_name_the_newcomer_loses() {
    let mut cluster = Cluster::new(8, Config::lan().name("twin"));
    let first = cluster.start(Setup::new()).unwrap();
    let second = add(&mut cluster, Setup::new(), first);
    cluster.run_for(secs(60));
    assert_eq!([first, second].map(|node| cluster.stats(node).name_taken()), [0, 1]);
}

#[test]
fn a_duplicate_takes_the_name_once_its_holder_has_gone() {
    for stop in [Cluster::crash, |cluster: &mut Cluster, id: NodeId| _ = cluster.leave(id)] {
        let (mut cluster, nodes) = formed(9, 5);
        let twin = add(&mut cluster, with(Config::lan().name("node-00001")), nodes[0]);
        cluster.run_for(secs(30));
        stop(&mut cluster, nodes[1]);
        converge(&mut cluster, secs(15));
        assert_eq!(cluster.exclusion(twin), None);
    }
}

#[test]
fn a_restart_whose_announcements_were_all_lost_is_taken_back() {
    for (seed, blocked_for, others_go) in [(902_059, 28, true), (920_627, 83, false), (1, 3, false)]
    {
        let (mut cluster, nodes) = formed(seed, 7);
        cluster.vanish(nodes[0]);
        converge(&mut cluster, secs(60));
        let node = cluster.start(with(Config::lan().name("node-00000"))).unwrap();
        cluster.block(&[node], &nodes, Protocol::Udp);
        cluster.join(node, [cluster.addr(nodes[1])]).unwrap();
        if others_go {
            cluster.vanish(nodes[1]);
            cluster.leave(nodes[3]);
        }
        cluster.run_for(secs(blocked_for));
        cluster.heal();
        converge(&mut cluster, secs(30));
    }
}

#[test]
fn a_path_that_loses_large_packets_is_put_down_to_its_mtu() {
    let (mut cluster, nodes) = formed(11, 100);
    cluster.set_mtu(1200);
    let node = cluster.start(with(Config::lan().seeds([cluster.addr(nodes[0])]))).unwrap();
    cluster.run_until(secs(30), |cluster| cluster.stats(node).mtu_problems() > 0).unwrap();

    // A host that is down is not.
    let (mut cluster, nodes) = formed(11, 2);
    cluster.vanish(nodes[0]);
    cluster.add_seeds(nodes[1], [cluster.addr(nodes[0])]).unwrap();
    cluster.run_for(secs(300));
    assert_eq!(cluster.stats(nodes[1]).mtu_problems(), 0);
}

#[test]
fn a_failed_members_address_gets_no_claim_until_its_name_answers() {
    let mut cluster = Cluster::new(12, Config::lan());
    let ours = ["app-1", "app-2", "app-3"].map(|name| with(Config::lan().name(name)));
    let ours = cluster.start_formed(ours).unwrap();
    let theirs = cluster.start(with(like_go().name("app-1"))).unwrap();
    cluster.crash(ours[0]);
    cluster
        .run_until(secs(30), |cluster| ours[1..].iter().all(|id| cluster.members(*id).len() == 2));
    // Traffic without a ping has no addressee that a Go node would check.
    let squatter = with(like_go().name("other").advertise(cluster.addr(ours[0])));
    let squatter = add(&mut cluster, squatter, theirs);
    cluster.run_for(secs(300));
    assert_eq!(names(&cluster, squatter), ["app-1", "other"]);
    assert_eq!(cluster.stats(theirs).refutations(), 0);
    assert!(cluster.stats(squatter).wrong_name() > 0);
}
