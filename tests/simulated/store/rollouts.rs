//! A new node founds a cluster only if nothing shows that there is one.

use rand::rngs::Xoshiro256PlusPlus as Rng;
use rand::{RngExt, SeedableRng};
use swimlist::sim::Protocol;
use swimlist::{Context, Delegate, Exclusion, Key, Member};

use super::*;

const BALANCER: usize = 200;

/// A delegate that admits only the nodes that were there first.
pub(super) struct ClosedShop(pub(super) usize);

impl Delegate for ClosedShop {
    fn admit(&self, _: &Context, member: &Member) -> Result<(), String> {
        let is_old = (0..self.0).any(|index| member.addr() == addr(index));
        if is_old { Ok(()) } else { Err("it is not one of us".into()) }
    }
}

fn holder(seed: u64, config: Config) -> Stores {
    let mut s = Stores::empty(seed);
    s.start_with(config);
    s.add(0, "key", "value");
    s.cluster.run_for(secs(60));
    s
}

#[test]
fn a_node_that_its_seed_refuses_is_never_ready_and_says_why() {
    let (lan, keyed) = (Config::lan, || Config::lan().keys([Key::generate()]));
    for (old, new, cause) in [
        (keyed(), keyed(), "key"),
        (keyed(), lan(), "key"),
        (lan(), keyed(), "key"),
        (lan().label("old"), lan().label("new"), "label"),
        (lan(), lan().allowed_networks(["10.0.0.2/32"]), "allowed_networks"),
        (lan().delegate_versions(1, 1, 1), lan().delegate_versions(2, 2, 2), "versions"),
    ] {
        let mut s = holder(1, old);
        let store = s.start_with(new.seeds([addr(0)]));
        assert_eq!(s.cluster.run_until(secs(600), |_| store.is_ready()), None, "{cause}");
        let reason = store.unready_reason().unwrap();
        assert!(reason.contains("10.0.0.1:7946") && reason.contains(cause), "{reason}");
        assert!(s.stores[0].is_ready());
        let diagnosis = s.cluster.diagnose(s.nodes[1]).unwrap();
        assert!(diagnosis.likely_cause().unwrap().contains(cause), "{diagnosis:?}");

        s.cluster.crash(s.nodes[0]);
        let founded = s.cluster.run_until(secs(180), |_| store.is_ready());
        assert_eq!(founded.is_some(), cause != "allowed_networks", "{cause}: {founded:?}");
    }
}

#[test]
fn a_seed_that_answers_only_datagrams_shows_that_there_is_a_cluster() {
    let mut s = holder(1, Config::lan());
    s.cluster.reject_tcp(s.nodes[0]);
    let store = s.start([0]);
    assert_eq!(s.cluster.run_until(secs(300), |_| store.is_ready()), None);
    s.cluster.heal();
    s.all_sync(secs(60), 1);
}

#[test]
fn a_balancer_that_leads_back_to_the_caller_is_tried_until_it_leads_to_the_holder() {
    for seed in 0..100 {
        let mut s = holder(seed, Config::lan());
        s.start([BALANCER]);
        s.cluster.set_balancer(addr(BALANCER), &s.nodes);
        s.all_sync(secs(35), 1);
    }
}

#[test]
fn the_first_nodes_behind_a_balancer_become_ready_by_themselves() {
    for (count, lists_unready) in [1, 2, 3, 9].into_iter().flat_map(|n| [(n, true), (n, false)]) {
        let mut s = Stores::empty(count as u64);
        (0..count).for_each(|_| drop(s.start([BALANCER])));
        s.cluster.set_balancer(addr(BALANCER), if lists_unready { &s.nodes } else { &[] });
        let took = s.cluster.run_until(secs(40), |_| s.stores.iter().all(InfoStore::is_ready));
        assert!(took.is_some(), "{count}, {lists_unready}: {:?}", s.stores[0].unready_reason());
    }
}

#[test]
fn a_balancer_with_a_backend_that_answers_nothing_hides_no_holder_and_stops_no_first_start() {
    for (seed, has_holder) in (0..60).flat_map(|seed| [(seed, true), (seed, false)]) {
        let mut s = holder(seed, Config::lan());
        s.start([]);
        s.cluster.block_inbound(s.nodes[1]);
        let store = s.start([BALANCER]);
        let backends = if has_holder { &s.nodes[..2] } else { &s.nodes[1..] };
        s.cluster.set_balancer(addr(BALANCER), backends);
        s.cluster.run_until(secs(180), |_| store.is_ready());
        assert_eq!(store.unready_reason(), None, "{seed}, {has_holder}");
        assert_eq!(store.get_info("key").is_some(), has_holder, "{seed}");
    }
}

#[test]
fn a_lone_survivor_stays_ready_when_its_seeds_addresses_pass_to_nodes_that_refuse_it() {
    let mut s = Stores::empty(1);
    (0..2).for_each(|_| drop(s.start(0..2)));
    s.all_sync(secs(5), 0);
    s.add(0, "key", "value");
    s.stores[1] = InfoStore::new();
    let wrong = with(Config::lan().label("new").seeds([addr(0)])).delegate(s.stores[1].clone());
    s.cluster.restart(s.nodes[1], wrong).unwrap();
    let changed = |_: &Cluster| !s.stores[0].is_ready() || s.stores[1].is_ready();
    assert_eq!(s.cluster.run_until(secs(300), changed), None);
}

#[test]
fn a_node_that_the_members_do_not_list_is_not_ready() {
    for config in [Config::lan(), like_go()] {
        let (mut cluster, nodes) = formed_with(1, vec![with(config).delegate(ClosedShop(3)); 3]);
        let store = InfoStore::new();
        let node = add(&mut cluster, Setup::new().delegate(store.clone()), nodes[0]);
        assert_eq!(cluster.run_until(secs(120), |_| store.is_ready()), None);
        assert!(matches!(cluster.exclusion(node), Some(Exclusion::Unlisted { .. })));
        assert!(store.unready_reason().unwrap().contains("do not list"));
        let diagnosis = cluster.diagnose(node).unwrap();
        assert!(diagnosis.likely_cause().unwrap().contains("do not list"), "{diagnosis:?}");
    }
}

#[test]
fn a_stale_seed_that_merges_two_clusters_is_counted() {
    for (seeds, merges) in [([0, 1], 0), ([0, 2], 1)] {
        let mut s = Stores::empty(1);
        for seed in [None, Some(0), None, Some(2)] {
            s.start(seed);
        }
        s.cluster.run_for(secs(60));
        s.start(seeds);
        s.cluster.run_for(secs(60));
        assert_eq!(s.cluster.stats(s.nodes[4]).merged_clusters(), merges);
    }
}

/// Adds 300 entries that do not compress.
fn add_3_mb(store: &InfoStore) {
    let mut bytes = Rng::seed_from_u64(1).random_iter::<u8>();
    for key in 0..300 {
        store.add_info(key.to_string(), Vec::from_iter(bytes.by_ref().take(10_000)), None).unwrap();
    }
}

#[test]
fn a_slow_link_carries_each_byte_about_once_and_shows_how_far_it_has_come() {
    for (kilobits, holders) in [(100, 1), (700, 1), (700, 3), (2000, 3)] {
        let mut s = Stores::new(1, holders);
        add_3_mb(&s.stores[0]);
        s.cluster.run_for(secs(30));
        s.cluster.set_bandwidth(kilobits * 1000 / 8);
        let (before, needed) = (s.cluster.traffic().bytes(), millis(3_000_000 * 8 / kilobits));
        let store = s.start(0..holders);
        s.cluster.run_for(needed / 2);
        let reason = store.unready_reason().unwrap();
        assert!(reason.contains("of 3.0 MB"), "{reason}");
        s.all_sync(needed * 3 / 4, 300);
        let bytes = s.cluster.traffic().bytes() - before;
        assert!(bytes < 3_400_000, "{bytes} bytes at {kilobits} kbit/s");
    }
}

#[test]
fn a_pull_that_is_cut_off_goes_on_where_it_stopped() {
    let mut s = Stores::new(1, 1);
    add_3_mb(&s.stores[0]);
    s.cluster.set_bandwidth(87_500);
    let (before, store) = (s.cluster.traffic().bytes(), s.start([0]));
    s.cluster.run_until(secs(60), |_| store.stats().entries() > 200).unwrap();
    s.cluster.block(&s.nodes, &s.nodes, Protocol::Tcp);
    s.cluster.run_for(secs(120));
    s.cluster.heal();
    s.all_sync(secs(120), 300);
    let bytes = s.cluster.traffic().bytes() - before;
    assert!(bytes < 3_800_000, "{bytes}");
}
