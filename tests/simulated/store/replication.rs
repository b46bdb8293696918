//! What travels, how soon, and to whom.

use swimlist::sim::Protocol;
use swimlist::store::StoreStats;
use swimlist::{Bytes, Channel, Config, Context, Delegate, Peer};

use super::*;

#[test]
fn small_writes_are_broadcast_and_large_ones_are_fetched_at_once() {
    let mut s = Stores::new(1, 64);
    let pulls = s.total(StoreStats::pulls);
    s.add(0, "small", "v");
    s.expect(millis(10), &[("small", "v")]);
    assert_eq!(s.total(StoreStats::pulls), pulls);

    let (medium, large) = ("m".repeat(2000), "l".repeat(150_000));
    s.add(1, "medium", &medium);
    s.add(2, "large", &large);
    s.expect(millis(100), &[("large", &large), ("medium", &medium), ("small", "v")]);
}

#[test]
fn stores_in_sync_exchange_no_entries() {
    let mut s = Stores::new(2, 40);
    (0..400).for_each(|n| s.add(n % 40, &format!("k{}", n % 300), "v"));
    s.cluster.run_for(secs(60));
    let before = (s.total(StoreStats::infos_sent), s.total(StoreStats::pulls));
    s.cluster.run_for(secs(600));
    assert_eq!((s.total(StoreStats::infos_sent), s.total(StoreStats::pulls)), before);
    assert!(s.stores.iter().all(|store| store.stats().entries() == 300 && store.has_synced()));
}

#[test]
fn syncing_one_key_costs_the_same_bytes_in_a_large_store() {
    let cost = |keys: usize| {
        let mut s = Stores::new(3, 2);
        (0..keys).for_each(|n| s.add(0, &format!("key/{n:06}"), "value"));
        s.cluster.run_for(secs(60));
        let before = s.total(StoreStats::bytes_sent);
        // With gossip lost, only a pull can bring it.
        s.cluster.set_loss(1.0);
        s.add(1, "key/000007", "changed");
        s.cluster.run_for(secs(1));
        s.cluster.set_loss(0.0);
        s.cluster.run_for(secs(20));
        assert_eq!(s.stores[0].get_info("key/000007").unwrap().value(), b"changed");
        s.total(StoreStats::bytes_sent) - before
    };
    let (small, large) = (cost(1000), cost(100_000));
    assert!(large <= 2 * small && large < 1000, "{small} and {large} bytes");
}

#[test]
fn concurrent_writes_to_one_key_end_the_same_everywhere() {
    let mut s = Stores::new(4, 8);
    (0..8).for_each(|n| s.add(n, "k", &n.to_string()));
    // The stamps are equal, so the origin's name decides.
    s.expect(secs(1), &[("k", "7")]);
}

#[test]
fn push_pull_alone_replicates_when_udp_is_blocked() {
    let mut s = Stores::new(5, 4);
    s.cluster.block(&s.nodes, &s.nodes, Protocol::Udp);
    s.add(0, "a", "1");
    s.add(3, "b", "2");
    s.expect(secs(120), &[("a", "1"), ("b", "2")]);
}

#[test]
fn an_info_from_too_far_makes_the_node_sync_with_its_origin_but_not_often() {
    let mut s = Stores::with_config(6, 64, StoreConfig::new().max_hops(1));
    // Only a value that is pulled goes from store to store.
    let large = "x".repeat(2000);
    s.add(0, "first", &large);
    s.cluster.run_for(secs(1));
    assert!(s.stores.iter().any(|store| store.stats().highest_hops() > 1));
    assert!(s.stores.iter().all(|store| store.get_info("first").unwrap().hops() <= 1));

    for n in 0..20 {
        s.add(0, "again", &format!("{n}{large}"));
        s.cluster.run_for(secs(2));
    }
    assert!(s.stores.iter().all(|store| store.stats().direct_pulls() <= 1));
}

#[test]
fn a_minority_that_joined_through_go_seeds_converges_and_go_sees_none_of_it() {
    let inboxes = Inbox::several(40);
    let (mut cluster, go) =
        formed_with(7, inboxes.iter().map(|inbox| with(like_go()).delegate(inbox.clone())));
    let stores: Vec<InfoStore> = (0..4).map(|_| InfoStore::new()).collect();
    for (n, store) in stores.iter().enumerate() {
        add(&mut cluster, Setup::new().delegate(store.clone()), go[n]);
        store.add_info(n.to_string(), vec![0; 1000 * n], None).unwrap();
        cluster.run_for(secs(10));
    }
    assert!(stores.iter().all(|store| store.list("").len() == 4));
    cluster.run_for(secs(300));
    assert!(
        inboxes
            .iter()
            .all(|inbox| inbox.payloads().is_empty() && inbox.states.lock().unwrap().is_empty())
    );
}

/// Passes messages to a store with one bit flipped, once they are long enough to hold entries.
struct Corrupting(InfoStore);

impl Delegate for Corrupting {
    fn channel(&self) -> Channel {
        self.0.channel()
    }

    fn on_start(&self, cx: &Context) {
        self.0.on_start(cx);
    }

    fn on_message(&self, cx: &Context, from: &Peer, message: Bytes) {
        let mut bytes = message.to_vec();
        if bytes.len() > 100 {
            let at = cx.random() as usize % bytes.len();
            bytes[at] ^= 1;
        }
        self.0.on_message(cx, from, bytes.into());
    }
}

#[test]
fn stores_behind_a_wrapper_that_passes_on_no_broadcasts_fall_back_to_gossip() {
    let stores = [(); 5].map(|()| InfoStore::new());
    let (mut cluster, _) =
        formed_with(8, stores.clone().map(|it| Setup::new().delegate(Corrupting(it))));
    stores[0].add_info("a", "", None).unwrap();
    cluster.run_for(secs(1));
    stores[0].add_info("b", "", None).unwrap();
    cluster.run_for(millis(5));
    assert!(stores.iter().all(|store| store.get_info("b").is_some()));
}

#[test]
fn a_ttl_counts_down_while_its_write_waits_to_be_repaired() {
    let mut s = Stores::with_config(1, 3, StoreConfig::new().sync_interval(secs(3600)));
    s.cut_off(2);
    s.stores[0].add_info("key", "", Some(secs(10))).unwrap();
    s.cluster.run_for(secs(2));
    s.cluster.heal();
    s.expect(secs(5), &[("key", "")]);
    assert_eq!(s.cluster.stats(s.nodes[2]).fetched_broadcasts(), 1);
    s.cluster.run_until(secs(10), |_| s.stores[0].get_info("key").is_none()).unwrap();
    s.expect(millis(20), &[]);
}

#[test]
fn a_thousand_writes_a_second_arrive_in_one_copy_each() {
    let mut s = Stores::new(1, 16);
    let before = s.total(StoreStats::infos_received);
    for n in 0..2000 {
        s.add(n % 16, &n.to_string(), "value");
        s.cluster.run_for(millis(1));
    }
    s.cluster.run_for(millis(25));
    assert!(s.stores.iter().all(|store| store.stats().entries() == 2000));
    assert!(s.total(StoreStats::infos_received) - before < 2000 * 16);
}

#[test]
fn a_corrupt_delta_changes_nothing() {
    let (writer, reader) = (InfoStore::new(), InfoStore::new());
    let (mut cluster, _) = formed_with(
        8,
        [&writer, &reader].map(|store| Setup::new().delegate(Corrupting(store.clone()))),
    );
    (0..50).for_each(|n| writer.add_info(n.to_string(), [0; 100], None).unwrap());
    cluster.run_for(secs(2));
    (0..50).for_each(|n| writer.add_info(n.to_string(), [1; 100], None).unwrap());
    cluster.run_for(secs(300));
    let stats = reader.stats();
    assert!(stats.bad_messages() > 32);
    assert_eq!((stats.entries(), stats.origins()), (0, 0));
}

#[test]
fn a_node_with_a_lower_limit_takes_what_it_can_and_deletes_nothing_elsewhere() {
    let (roomy, tight) =
        (InfoStore::new(), InfoStore::with_config(StoreConfig::new().max_value_len(10)));
    let mut cluster = Cluster::new(9, Config::lan());
    let seed = cluster.start(Setup::new().delegate(roomy.clone())).unwrap();
    roomy.add_info("large", [0; 11], None).unwrap();
    roomy.add_info("small", [0; 10], None).unwrap();
    add(&mut cluster, Setup::new().delegate(tight.clone()), seed);
    cluster.run_for(secs(600));
    assert_eq!((roomy.list("").len(), tight.list("").len()), (2, 1));
    assert!((1..=25).contains(&tight.stats().refused_infos()));
}

#[test]
fn a_large_write_that_gossip_does_not_bring_to_a_node_still_arrives_within_about_a_second() {
    let mut s = Stores::new(1, 9);
    let mut longest = Duration::ZERO;
    for round in 0..600 {
        let value = format!("{round:2000}");
        s.add(round % 9, "key", &value);
        longest = longest.max(s.expect(secs(30), &[("key", &value)]));
        s.cluster.run_for(millis(700));
    }
    println!("the longest took {longest:?}");
    assert!(longest < millis(1200), "{longest:?}");
}
