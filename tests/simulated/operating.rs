//! What operators do: seeds, changing the label, forgetting members, and asking the doctor.

use std::net::SocketAddr;

use swimlist::sim::{Cluster, NodeId, Protocol, Setup};
use swimlist::{Check, Config, Error, InfoStore, Key, MemberState};

use crate::support::*;

fn key(byte: u8) -> Key {
    Key::new(&[byte; 16]).unwrap()
}

/// A seed and the nodes that have it as their only one.
fn seeded(seed: u64, config: &Config, count: usize) -> (Cluster, Vec<NodeId>) {
    let mut cluster = Cluster::new(seed, config.clone());
    let mut nodes = vec![cluster.start(Setup::new()).unwrap()];
    let setup = with(config.clone().seeds([cluster.addr(nodes[0])]));
    nodes.extend((1..count).map(|_| cluster.start(setup.clone()).unwrap()));
    cluster.run_for(secs(120));
    assert!(cluster.is_converged());
    (cluster, nodes)
}

#[test]
fn nodes_whose_only_seed_is_a_balancer_form_one_cluster() {
    let balancer: SocketAddr = ([10, 9, 9, 9], 7946).into();
    for seed in 0..200 {
        let mut cluster = Cluster::new(seed, Config::lan().seeds([balancer]));
        let nodes: Vec<NodeId> = (0..6).map(|_| cluster.start(Setup::new()).unwrap()).collect();
        cluster.set_balancer(balancer, &nodes);
        converge(&mut cluster, secs(30));
    }
}

#[test]
fn a_seed_that_restarts_under_a_new_name_is_joined() {
    let configs =
        [Config::lan(), like_go(), Config::lan().label("ours"), Config::lan().keys([key(1)])];
    for (seed, config) in (0..).zip(configs.iter().cycle().take(24)) {
        let (mut cluster, nodes) = seeded(seed, config, 2 + seed as usize % 3);
        match seed / 4 % 2 {
            0 => cluster.crash(nodes[0]),
            _ => drop(cluster.leave(nodes[0])),
        }
        cluster.run_for(secs(seed / 8 * 100));
        let setup = with(config.clone().advertise(cluster.addr(nodes[0])));
        let renamed = cluster.start(setup.clone()).unwrap();
        converge(&mut cluster, secs(15));

        // Forgetting the old name does not cost the seed.
        cluster.forget(nodes[1], ["node-00000"]).unwrap();
        cluster.leave(renamed);
        cluster.run_for(secs(5));
        cluster.restart(renamed, setup).unwrap();
        converge(&mut cluster, secs(16));
    }
}

#[test]
fn a_seed_in_another_cluster_is_merged_only_if_it_shares_our_label() {
    for (config, merges) in [(Config::lan(), false), (Config::lan().label("ours"), true)] {
        let (mut cluster, nodes) = seeded(1, &config, 3);
        cluster.crash(nodes[0]);
        let other = cluster.start(Setup::new()).unwrap();
        let squatter = with(config.advertise(cluster.addr(nodes[0])));
        let squatter = add(&mut cluster, squatter, other);
        cluster.run_for(secs(300));
        assert_eq!(cluster.members(squatter).len(), if merges { 4 } else { 2 });
        let diagnosis = cluster.diagnose(nodes[1]).unwrap();
        assert_eq!(
            diagnosis.likely_cause().is_some_and(|it| it.contains("another cluster")),
            !merges
        );
        cluster.run_for(secs(60));
        assert_eq!(cluster.members(nodes[1]).len(), if merges { 4 } else { 2 });
    }
}

#[test]
fn a_label_changes_in_three_rolling_restarts_and_the_store_survives() {
    for (old, new, keys) in
        [("", "new", vec![]), ("old", "new", vec![key(1)]), ("old", "", vec![key(1)])]
    {
        let base = Config::lan().keys(keys).seeds(["seeds"]);
        let mut cluster = Cluster::new(2, base.clone().label(old));
        let mut stores: Vec<InfoStore> = (0..3).map(|_| InfoStore::new()).collect();
        let setups = stores.iter().map(|store| Setup::new().delegate(store.clone()));
        let nodes = cluster.start_formed(setups).unwrap();
        cluster.set_dns(
            "seeds",
            nodes.iter().map(|node| cluster.addr(*node).ip()).collect::<Vec<_>>(),
        );
        stores[0].add_info("key", [7; 5000], None).unwrap();
        cluster.record_events();
        for config in [
            base.clone().label(old).alternate_label(new),
            base.clone().label(new).alternate_label(old),
            base.clone().label(new),
        ] {
            for (node, store) in nodes.iter().zip(&mut stores) {
                cluster.leave(*node);
                *store = InfoStore::new();
                cluster.restart(*node, with(config.clone()).delegate(store.clone())).unwrap();
                cluster.run_until(secs(10), |_| store.is_ready()).unwrap();
                assert!(store.get_info("key").is_some());
                cluster.run_for(secs(40));
                let stats = nodes.iter().map(|node| cluster.stats(*node));
                assert_eq!(stats.map(|it| it.wrong_label() + it.wrong_key()).sum::<u64>(), 0);
            }
        }
        assert_eq!(suspicions(&cluster.take_events()), [""; 0]);
    }
}

#[test]
fn a_forgotten_member_is_dialled_by_nobody_even_as_a_seed() {
    for count in [2, 9, 90] {
        let (mut cluster, nodes) = seeded(3, &Config::lan(), count);
        let refusal = cluster.forget(nodes[1], ["node-00000"]);
        assert!(matches!(refusal, Err(Error::StillMember { .. })));
        assert!(matches!(cluster.forget(nodes[1], ["nobody"]), Err(Error::UnknownMember { .. })));
        cluster.crash(nodes[0]);
        converge(&mut cluster, secs(60));
        cluster.run_for(secs(100));
        let gone = &cluster.departed(nodes[1])[0];
        assert_eq!(gone.member().state(), MemberState::Failed);
        assert!(gone.member().reported_by().is_some() && gone.age().abs_diff(secs(100)) < secs(2));

        cluster.set_loss(0.3);
        cluster.forget(nodes[1], ["node-00000"]).unwrap();
        cluster.set_loss(0.0);
        assert_eq!(
            cluster.departed(nodes[count - 1])[0].member().reported_by(),
            Some("node-00001")
        );
        cluster.run_for(secs(15));
        cluster.restart(nodes[0], Setup::new()).unwrap();
        cluster.run_for(secs(600));
        let stats = cluster.stats(nodes[0]);
        assert_eq!(stats.packets_received() + stats.streams_accepted(), 0);

        cluster.join(nodes[0], [cluster.addr(nodes[1])]).unwrap();
        converge(&mut cluster, secs(3));
    }
}

#[test]
fn halves_that_forget_each_other_stay_apart_and_whoever_was_not_told_is_named() {
    let (mut cluster, nodes) = seeded(4, &Config::lan(), 8);
    let halves = [&nodes[..4], &nodes[4..]];
    cluster.partition(halves[0], halves[1]);
    cluster.run_for(secs(120));
    let names =
        halves.map(|half| half.iter().map(|id| cluster.name(*id).to_owned()).collect::<Vec<_>>());

    cluster.reject_tcp(nodes[2]);
    let error = cluster.forget(nodes[0], &names[1]).unwrap_err();
    assert!(
        matches!(error, Error::NotForgotten { .. }) && error.to_string().contains("node-00002")
    );
    cluster.heal();
    cluster.partition(halves[0], halves[1]);
    cluster.forget(nodes[0], &names[1]).unwrap();
    cluster.forget(nodes[4], &names[0]).unwrap();
    cluster.run_for(secs(15));

    cluster.heal();
    cluster.run_for(secs(3600));
    assert!(nodes.iter().all(|node| cluster.members(*node).len() == 4));
}

#[test]
fn the_doctor_names_the_cause_of_each_broken_set_up() {
    type Fault = fn(&mut Cluster, NodeId, &[NodeId]);
    let (lan, nothing): (_, Fault) = (Config::lan, |_, _, _| {});
    let cases: [(Config, Fault, Option<Check>, &str); 11] = [
        (lan(), nothing, None, ""),
        (lan(), |cluster, _, nodes| cluster.forward_one_way(nodes[0]), None, ""),
        (lan(), |cluster, _, _| cluster.set_dns("seeds", []), Some(Check::Dns), "no records"),
        (lan(), |cluster, _, nodes| cluster.crash(nodes[0]), Some(Check::Tcp), "nothing listens"),
        (lan(), |cluster, _, nodes| cluster.vanish(nodes[0]), Some(Check::Tcp), "host is down"),
        (
            lan(),
            |cluster, _, nodes| cluster.reject_tcp(nodes[0]),
            Some(Check::Tcp),
            "UDP but not TCP",
        ),
        (lan().label("other"), nothing, Some(Check::Label), "label"),
        (lan().keys([key(1)]), nothing, Some(Check::Key), "key"),
        (
            lan(),
            |cluster, id, nodes| cluster.block(&[id], nodes, Protocol::Udp),
            Some(Check::Udp),
            "TCP but not UDP",
        ),
        (lan(), |cluster, _, _| cluster.set_mtu(1200), Some(Check::LargeUdp), "MTU"),
        (
            lan(),
            |cluster, id, _| cluster.block_inbound(id),
            Some(Check::ReachBack),
            "cannot reach this node",
        ),
    ];
    for peers in [Config::lan(), like_go()] {
        for (config, fault, failed, cause) in cases.clone() {
            let (mut cluster, nodes) = formed_with(5, vec![with(peers.clone()); 3]);
            cluster.set_dns("seeds", [cluster.addr(nodes[0]).ip()]);
            let node = cluster.start(with(config.seeds(["seeds"]))).unwrap();
            fault(&mut cluster, node, &nodes);
            cluster.run_for(secs(2));
            let diagnosis = cluster.diagnose(node).unwrap();
            let seed = diagnosis
                .peers()
                .iter()
                .find(|peer| peer.name() == "seeds:7946")
                .unwrap_or(&diagnosis.peers()[0]);
            match failed {
                None => assert!(
                    Check::ALL[1..].iter().all(|check| seed.passed(*check) == Some(true)),
                    "{seed:?}"
                ),
                Some(check) => assert_eq!(seed.passed(check), Some(false), "{diagnosis:#?}"),
            }
            assert_eq!(diagnosis.likely_cause().is_some(), failed.is_some(), "{diagnosis:#?}");
            assert!(diagnosis.likely_cause().unwrap_or_default().contains(cause), "{diagnosis:#?}");
        }
    }
}

#[test]
fn the_doctor_knows_a_taken_name_and_finds_no_fault_with_a_balancer_or_a_lone_node() {
    let (mut cluster, nodes) = formed(6, 3);
    let balancer: SocketAddr = ([10, 9, 9, 9], 7946).into();
    cluster.set_balancer(balancer, &nodes);
    let [twin, balanced] = ["node-00001", "balanced"]
        .map(|name| cluster.start(with(Config::lan().name(name).seeds([balancer]))).unwrap());
    let lone = cluster.start(Setup::new()).unwrap();
    cluster.run_for(secs(5));
    assert!(cluster.diagnose(twin).unwrap().likely_cause().unwrap().contains("lost its name"));
    assert_eq!(cluster.diagnose(balanced).unwrap().likely_cause(), None);
    assert_eq!(cluster.diagnose(lone).unwrap().likely_cause(), None);
}
