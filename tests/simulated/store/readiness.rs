//! A store says that it is ready only when it holds what its cluster holds.

use swimlist::sim::Protocol;
use swimlist::{Config, Error};

use super::*;

#[test]
fn new_nodes_that_start_together_do_not_vouch_for_each_other() {
    for seed in 0..20 {
        let mut s = Stores::empty(seed);
        s.start([]);
        (0..20_000).for_each(|n| s.add(0, &n.to_string(), "value"));
        s.start(0..3);
        s.start(0..3);
        assert!(s.all_sync(secs(3), 20_000) < millis(1100));
    }
}

#[test]
fn a_new_node_waits_for_a_holder_that_only_its_seed_s_seed_leads_to() {
    let mut s = Stores::empty(1);
    s.start([]);
    s.add(0, "key", "value");
    s.cluster.pause(s.nodes[0]);
    let (second, third) = (s.start([0]), s.start([1]));
    s.cluster.run_for(secs(20));
    assert!(!second.is_ready() && !third.is_ready() && !third.has_synced());
    s.cluster.resume(s.nodes[0]);
    s.all_sync(secs(20), 1);
}

#[test]
fn a_founder_is_ready_but_has_not_synced() {
    let mut s = Stores::empty(1);
    let seedless = s.start([]);
    assert!(seedless.is_ready());
    let own_seed = s.start([1]);
    s.cluster.set_dns("self.sim", [addr(2).ip()]);
    let own_name = s.start_with(Config::lan().seeds(["self.sim"]));
    s.cluster.run_for(millis(5));
    assert!(own_seed.is_ready() && own_name.is_ready());
    s.cluster.run_for(secs(100));
    assert!(s.stores.iter().all(|store| store.is_ready() && !store.has_synced()));
}

#[test]
fn a_node_whose_seeds_are_unreachable_founds_a_cluster_after_the_wait() {
    let mut s = Stores::empty(1);
    s.config = StoreConfig::new().founding_wait(secs(7));
    let store = s.start([0, 1, 2]);
    assert!(store.unready_reason().unwrap().contains("seed has not answered"));
    let took = s.cluster.run_until(secs(60), |_| store.is_ready()).unwrap();
    assert_eq!((took.as_secs(), store.has_synced()), (7, false));
}

#[test]
fn a_new_cluster_of_any_size_syncs_soon_after_its_last_node_starts() {
    for count in (2..=9).chain([90]) {
        let mut s = Stores::empty(count as u64);
        s.cluster.set_dns("all.sim", (0..count).map(|index| addr(index).ip()));
        for _ in 0..count {
            s.start_with(Config::lan().seeds(["all.sim"]));
            s.cluster.run_for(millis(100));
        }
        s.all_sync(secs(4), 0);
    }
}

#[test]
fn a_founder_stays_ready_while_others_join_it_and_it_is_written_to() {
    let mut s = Stores::empty(1);
    let founder = s.start_with(Config::lan().name("z"));
    for _ in 0..5 {
        let joiner = s.start([0]);
        let joined = s.cluster.run_until(millis(100), |cluster| {
            founder.add_info("key", format!("{:?}", cluster.now()), None).unwrap();
            assert!(founder.is_ready());
            joiner.is_ready()
        });
        assert!(joined.is_some(), "{:?}", joiner.unready_reason());
    }
}

#[test]
fn a_later_join_makes_a_store_unready_until_it_has_caught_up_with_the_other_side() {
    for own_side in [1, 3] {
        let mut s = Stores::new(1, own_side);
        let other = s.start([]);
        s.start([own_side]);
        (0..20).for_each(|n| other.add_info(n.to_string(), vec![0; 1 << 20], None).unwrap());
        s.cluster.run_for(secs(5));
        assert!(s.stores[0].is_ready());

        s.cluster.join(s.nodes[0], [addr(own_side)]).unwrap();
        assert!(!s.stores[0].is_ready());
        s.cluster.run_until(secs(5), |_| s.stores[0].is_ready()).unwrap();
        assert_eq!(s.stores[0].stats().entries(), 20);
    }
}

#[test]
fn a_seedless_node_that_restarts_empty_is_unready_once_the_others_find_it() {
    let mut s = Stores::new(1, 3);
    (0..20).for_each(|n| s.add(1, &n.to_string(), &"x".repeat(1 << 20)));
    s.cluster.run_for(secs(5));
    s.stores[0] = InfoStore::new();
    s.cluster.restart(s.nodes[0], Setup::new().delegate(s.stores[0].clone())).unwrap();
    s.cluster.run_until(secs(10), |_| s.stores[0].stats().entries() > 0).unwrap();
    s.all_sync(secs(5), 20);
}

#[test]
fn a_holder_that_cannot_be_pulled_from_keeps_a_new_node_unready() {
    let mut s = Stores::new(1, 2);
    s.add(0, "key", &"x".repeat(5000));
    s.cluster.run_for(secs(5));
    s.stores[1] = InfoStore::new();
    s.cluster.block(&s.nodes[..1], &s.nodes[1..], Protocol::Tcp);
    s.cluster
        .restart(s.nodes[1], with(Config::lan().seeds([addr(0)])).delegate(s.stores[1].clone()))
        .unwrap();
    let became_ready = s.cluster.run_until(secs(25), |_| s.stores[1].is_ready());
    assert_eq!(became_ready, None);
    s.cluster.heal();
    s.cluster.run_until(secs(20), |_| s.stores[1].has_synced()).unwrap();
    assert_eq!(s.stores[1].stats().entries(), 1);
}

#[test]
fn a_store_that_is_too_small_for_the_cluster_s_data_says_so() {
    let mut s = Stores::new(1, 2);
    s.add(0, "key", &"x".repeat(5000));
    s.config = StoreConfig::new().max_size(1000);
    let small = s.start([0]);
    s.cluster.run_for(secs(100));
    assert!(small.unready_reason().unwrap().contains("limits"), "{:?}", small.unready_reason());
}

#[test]
fn the_first_store_among_members_without_one_is_ready() {
    for (peer, limit) in [(Setup::new(), secs(1)), (with(like_go()), secs(31))] {
        let (mut cluster, nodes) = formed_with(1, vec![peer; 5]);
        let store = InfoStore::new();
        add(&mut cluster, Setup::new().delegate(store.clone()), nodes[0]);
        assert!(
            cluster.run_until(limit, |_| store.is_ready()).is_some(),
            "{:?}",
            store.unready_reason()
        );
        assert!(!store.has_synced());
    }
}

#[test]
fn restarts_by_kill_that_are_gated_on_readiness_lose_nothing() {
    for count in 2..=9 {
        let mut s = Stores::new(count as u64, count);
        (0..100).for_each(|n| s.add(0, &n.to_string(), &"x".repeat(100_000)));
        s.cluster.run_for(secs(10));
        for index in (0..count).cycle().take(2 * count) {
            s.restart(index);
            s.cluster.run_until(secs(5), |_| s.stores[index].is_ready()).unwrap();
            assert_eq!(s.stores[index].stats().entries(), 100);
        }
    }
}

#[test]
fn a_store_cannot_serve_two_running_nodes() {
    let mut s = Stores::new(1, 1);
    let error = s.cluster.start(Setup::new().delegate(s.stores[0].clone())).unwrap_err();
    assert!(matches!(error, Error::InvalidConfig { field: "delegate", .. }), "{error}");
    assert!(error.to_string().contains("node-00000"));
    s.add(0, "key", "value");

    s.cluster.crash(s.nodes[0]);
    assert!(!s.stores[0].is_ready());
    s.cluster.start(Setup::new().delegate(s.stores[0].clone())).unwrap();
    assert!(s.stores[0].is_ready());
}

#[test]
fn a_store_that_outgrows_its_limits_is_unready_until_the_data_fits_again() {
    let mut s = Stores::new(1, 2);
    s.config = StoreConfig::new().max_size(10_000);
    s.restart(1);
    s.cluster.run_until(secs(5), |_| s.stores[1].is_ready()).unwrap();

    (0..50).for_each(|n| s.add(0, &n.to_string(), &"x".repeat(2000)));
    s.cluster.run_for(secs(10));
    assert!(s.stores[1].unready_reason().unwrap().contains("limits") && s.stores[0].is_ready());

    (1..50).for_each(|n| _ = s.stores[0].remove_info(n.to_string()).unwrap());
    s.cluster.run_until(secs(60), |_| s.stores[1].is_ready()).unwrap();
    assert!(s.stores[1].get_info("0").is_some());
}

#[test]
fn nodes_that_start_together_in_a_line_of_seeds_are_soon_ready() {
    for seed in 0..40 {
        let mut s = Stores::new(seed, 1);
        s.add(0, "key", &"x".repeat(5000));
        for _ in 0..5 {
            let (store, last) = (InfoStore::new(), s.cluster.addr(*s.nodes.last().unwrap()));
            let setup = with(swimlist::Config::lan().seeds([last])).delegate(store.clone());
            s.nodes.push(s.cluster.start(setup).unwrap());
            s.stores.push(store);
        }
        let ready = s.cluster.run_until(secs(6), |_| s.stores.iter().all(InfoStore::is_ready));
        assert!(ready.is_some(), "seed {seed}");
        assert!(s.stores.iter().all(|store| store.get_info("key").is_some()));
    }
}

#[test]
fn synced_stores_that_join_each_other_are_soon_ready_despite_dead_seeds() {
    let mut s = Stores::empty(1);
    for seeds in [None, Some(0), None, Some(2)] {
        s.start(seeds);
    }
    s.all_sync(secs(5), 0);
    let before = s.total(|stats| stats.pulls());
    for (index, other) in [(0, 2), (2, 0)] {
        s.add(index, &index.to_string(), "");
        s.cluster.add_seeds(s.nodes[index], [addr(100), addr(other)]).unwrap();
    }
    s.cluster.run_for(secs(3));
    assert!(s.cluster.is_converged() && s.stores.iter().all(InfoStore::is_ready));
    let pulls = s.total(|stats| stats.pulls()) - before;
    assert!(pulls < 20, "{pulls}");
}
