//! Reading, writing, watching and limits.

use serde::{Deserialize, Serialize};
use swimlist::store::{Change, StoreError, Watch};

use super::*;

fn drain(watch: &mut Watch) -> Vec<String> {
    let describe = |change: Change| match &change {
        Change::Set(info) => format!("set {} {}", info.key(), info.value().escape_ascii()),
        Change::Removed(info) => format!("removed {}", info.key()),
        Change::Expired(info) => format!("expired {}", info.key()),
        _ => unreachable!(),
    };
    std::iter::from_fn(|| watch.try_next()).map(describe).collect()
}

#[test]
fn an_info_says_who_wrote_it_and_how_it_came() {
    let mut s = Stores::new(1, 2);
    s.stores[0].add_info("k", "v", Some(secs(60))).unwrap();
    s.cluster.run_for(secs(10));
    let [here, there] = [0, 1].map(|n| s.stores[n].get_info("k").unwrap());
    assert_eq!(
        (here.origin(), here.hops(), here.via(), here.ttl()),
        ("node-00000", 0, None, Some(secs(50)))
    );
    assert_eq!((there.origin(), there.hops(), there.via()), ("node-00000", 1, Some("node-00000")));
    assert_eq!(here.stamp(), there.stamp());
    assert!(there.ttl().unwrap().abs_diff(secs(50)) < millis(2));
    assert_eq!(s.stores[1].stats().highest_hops(), 1);
}

#[test]
fn listing_is_by_prefix_and_sorted() {
    let s = Stores::new(2, 1);
    ["b/2", "a", "b/1", "b", "c"].iter().for_each(|key| s.add(0, key, ""));
    assert_eq!(s.stores[0].remove_info("b/2").unwrap().unwrap().key(), "b/2");
    let keys: Vec<String> =
        s.stores[0].list("b").iter().map(|info| info.key().to_owned()).collect();
    assert_eq!(keys, ["b", "b/1"]);
}

#[test]
fn typed_values_round_trip_and_a_wrong_type_names_the_key() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Load {
        cpu: f32,
    }
    let mut s = Stores::new(3, 2);
    s.stores[0].add_typed("load", &Load { cpu: 0.5 }, None).unwrap();
    s.cluster.run_for(millis(10));
    assert_eq!(s.stores[1].get_typed("load"), Ok(Some(Load { cpu: 0.5 })));
    assert_eq!(s.stores[1].get_typed::<Load>("absent"), Ok(None));
    assert!(s.stores[1].get_typed::<u8>("load").unwrap_err().to_string().contains("\"load\""));
}

#[test]
fn a_watch_starts_with_the_present_and_then_tells_each_change() {
    let mut s = Stores::new(4, 2);
    s.add(0, "w/old", "1");
    s.add(0, "other", "1");
    s.cluster.run_for(secs(1));
    let mut watch = s.stores[1].watch("w/");
    assert_eq!(drain(&mut watch), ["set w/old 1"]);

    s.stores[0].add_info("w/brief", "2", Some(secs(5))).unwrap();
    s.cluster.run_for(secs(1));
    s.stores[0].remove_info("w/old").unwrap();
    s.cluster.run_for(secs(1));
    assert_eq!(drain(&mut watch), ["set w/brief 2", "removed w/old"]);
    s.cluster.run_for(millis(4100));
    assert_eq!(drain(&mut watch), ["expired w/brief"]);
}

#[test]
fn a_slow_watcher_gets_only_the_latest_change_to_each_key() {
    let s = Stores::new(5, 1);
    let mut watch = s.stores[0].watch("");
    for n in 0..10_000 {
        s.add(0, "hot", &n.to_string());
        s.add(0, &format!("passing/{n}"), "");
        s.stores[0].remove_info(format!("passing/{n}")).unwrap();
    }
    assert_eq!(drain(&mut watch), ["set hot 9999"]);
}

#[test]
fn a_write_past_a_limit_is_refused_by_name_and_changes_nothing() {
    let s = Stores::with_config(6, 1, StoreConfig::new().max_size(3 << 20));
    let store = &s.stores[0];
    let refusal =
        |key: &str, len: usize| store.add_info(key, vec![0; len], None).unwrap_err().to_string();
    store.add_info("k".repeat(1024), vec![0; 1 << 20], None).unwrap();
    store.add_info("second", vec![0; 1 << 20], None).unwrap();
    assert!(refusal(&"k".repeat(1025), 0).contains("max_key_len limit of 1024"));
    assert!(refusal("k", (1 << 20) + 1).contains("max_value_len limit of 1048576"));
    assert!(refusal("third", 1 << 20).contains("max_size limit of 3145728"));
    assert_eq!(store.stats().entries(), 2);

    store.add_info("second", vec![1; 1 << 20], None).unwrap();
    store.remove_info("second").unwrap();
    store.add_info("third", vec![0; 1 << 20], None).unwrap();
}

#[test]
fn a_store_without_a_running_node_refuses_writes() {
    assert_eq!(InfoStore::new().add_info("k", "v", None), Err(StoreError::Detached));
    let mut s = Stores::new(7, 1);
    s.add(0, "k", "v");
    s.stores[0].add_info("lease", "", Some(secs(60))).unwrap();
    s.cluster.crash(s.nodes[0]);
    s.cluster.run_for(secs(60));
    assert!(s.stores[0].get_info("lease").is_none());
    assert_eq!(s.stores[0].add_info("k", "w", None), Err(StoreError::Detached));
    assert_eq!(s.stores[0].get_info("k").unwrap().value(), b"v");
}

#[test]
fn ephemeral_entries_vanish_when_their_origin_leaves_fails_or_restarts() {
    let mut s = Stores::new(8, 6);
    for n in 0..4 {
        s.stores[n].add_ephemeral_info(format!("up/{n}"), "", None).unwrap();
    }
    s.add(0, "lasting", "");
    s.cluster.run_for(secs(1));
    let mut watch = s.stores[5].watch("up/");
    assert_eq!(drain(&mut watch).len(), 4);

    s.cluster.leave(s.nodes[0]);
    s.cluster.crash(s.nodes[1]);
    s.restart(2);
    s.expect(secs(10), &[("lasting", ""), ("up/3", "")]);
    let mut changes = drain(&mut watch);
    changes.sort();
    assert_eq!(changes, ["removed up/0", "removed up/1", "removed up/2"]);
    // The failed node's entry stays hidden for longer, in case it comes back.
    for (wait, entries) in [(1300, 3), (7 * 24 * 3600, 2)] {
        s.nodes[2..].iter().for_each(|node| s.cluster.pause(*node));
        s.cluster.run_for(secs(wait));
        s.nodes[2..].iter().for_each(|node| s.cluster.resume(*node));
        s.cluster.run_for(secs(700));
        assert_eq!((s.stores[5].stats().entries(), s.stores[5].stats().tombstones()), (entries, 0));
    }
}

#[test]
fn an_ephemeral_entry_comes_back_with_an_origin_that_was_only_cut_off() {
    for away in [secs(60), secs(3600)] {
        let mut s = Stores::new(9, 4);
        s.stores[0].add_ephemeral_info("up", "", None).unwrap();
        s.cluster.run_for(secs(1));
        s.cut_off(0);
        s.cluster.run_for(away);
        assert!(s.stores[1].get_info("up").is_none());
        let mut watch = s.stores[0].watch("");
        drain(&mut watch);
        s.cluster.heal();
        s.expect(secs(40), &[("up", "")]);
        s.cluster.run_for(secs(120));
        s.expect(secs(0), &[("up", "")]);
        assert_eq!(drain(&mut watch), [""; 0], "it never flickered at its origin");
    }
}

#[test]
fn a_missing_sentinel_is_reported_and_sends_the_node_back_to_its_seeds() {
    let store = |config: StoreConfig| InfoStore::with_config(config);
    let (centre, edge) = (store(StoreConfig::new()), store(StoreConfig::new().sentinel("alive")));
    let patient = swimlist::Config::lan().reconnect_ceiling(secs(3600));
    let mut cluster = Cluster::new(10, patient);
    let seed = cluster.start(Setup::new().delegate(centre.clone())).unwrap();
    let node = add(&mut cluster, Setup::new().delegate(edge.clone()), seed);
    centre.add_info("alive", "", Some(secs(30))).unwrap();
    cluster.run_for(secs(1));
    assert!(!edge.may_be_partitioned() && !centre.may_be_partitioned());

    cluster.partition(&[seed], &[node]);
    cluster.run_for(secs(5000));
    assert!(edge.may_be_partitioned());
    cluster.heal();
    centre.add_info("alive", "", Some(secs(30))).unwrap();
    assert!(cluster.run_until(secs(15), |_| !edge.may_be_partitioned()).is_some());
}

#[test]
fn an_update_starts_from_the_latest_value_and_waits_for_the_data() {
    let (mut cluster, stores) = (
        swimlist::sim::Cluster::new(1, swimlist::Config::lan()),
        [(); 2].map(|()| swimlist::InfoStore::new()),
    );
    let first = cluster.start(Setup::new().delegate(stores[0].clone())).unwrap();
    let mut runs = 0;
    let count = stores[0].update_typed("hits", None, |old: Option<u64>| {
        runs += 1;
        if runs == 1 {
            stores[0].add_typed("hits", &10, None).unwrap();
        }
        old.unwrap_or(0) + 1
    });
    assert_eq!((count, runs), (Ok(11), 2));
    assert!(matches!(
        stores[0].update_typed("hits", None, |_| String::new()),
        Err(StoreError::Value { .. })
    ));

    let config = swimlist::Config::lan().seeds([cluster.addr(first)]);
    cluster.start(Setup::new().config(config).delegate(stores[1].clone())).unwrap();
    let add_one = || stores[1].update_typed("hits", None, |old: Option<u64>| old.unwrap_or(0) + 1);
    assert!(matches!(add_one(), Err(StoreError::NotReady { .. })));
    cluster.block_on(secs(10), stores[1].ready()).unwrap().unwrap();
    assert_eq!(add_one(), Ok(12));
}

#[test]
fn an_update_leaves_an_entry_ephemeral_or_permanent_as_it_was() {
    let stores = [(); 2].map(|()| swimlist::InfoStore::new());
    let (mut cluster, nodes) =
        formed_with(1, stores.iter().map(|it| Setup::new().delegate(it.clone())));
    stores[0].add_ephemeral_info("ephemeral", "old", None).unwrap();
    stores[0].add_info("permanent", "old", None).unwrap();
    let keys = ["ephemeral", "permanent", "new"];
    for key in keys {
        stores[0].update_info(key, None, |_| "new").unwrap();
    }
    cluster.run_for(secs(1));
    assert!(keys.iter().all(|key| stores[1].get_info(key).unwrap().value() == b"new"));
    cluster.leave(nodes[0]);
    cluster.run_for(secs(1));
    assert_eq!(keys.map(|key| stores[1].get_info(key).is_some()), [false, true, true]);
}

#[test]
fn a_typed_entry_can_be_ephemeral_and_an_update_can_keep_its_ttl() {
    let mut s = Stores::new(1, 2);
    s.cluster.run_for(secs(5));
    s.stores[0].write("present").ephemeral().set_typed(&["ada"]).unwrap();
    let store = s.stores[0].clone();
    let window = store.write(format!("hits/{}", 0)).ttl(secs(60)).keep_ttl();
    let counts = [25, 25, 25, 1].map(|pause| {
        let count = window.update_typed(|old: Option<u8>| old.unwrap_or(0) + 1).unwrap();
        let left = store.get_info("hits/0").unwrap().ttl().unwrap().as_secs();
        s.cluster.run_for(secs(pause));
        (count, left, s.stores[1].get_typed::<u8>("hits/0").unwrap())
    });
    assert_eq!(counts, [(1, 60, Some(1)), (2, 35, Some(2)), (3, 10, None), (1, 60, Some(1))]);

    store.write("present").ephemeral().ttl(secs(1)).keep_ttl().set_typed(&["grace"]).unwrap();
    s.cluster.run_for(secs(5));
    assert_eq!(s.stores[1].get_typed("present").unwrap(), Some(["grace".to_owned()]));
    s.cluster.crash(s.nodes[0]);
    s.cluster.run_for(secs(10));
    assert!(s.stores[1].get_info("present").is_none());
}

#[test]
fn an_ephemeral_entry_does_not_come_back_with_the_next_run_of_its_origin() {
    let mut s = Stores::new(1, 3);
    s.stores[0].add_ephemeral_info("up", "", None).unwrap();
    s.cluster.run_for(secs(5));
    // This run has no store, and so cannot remove the entry.
    s.cluster.crash(s.nodes[0]);
    s.cluster.restart(s.nodes[0], with(swimlist::Config::lan().seeds([super::addr(1)]))).unwrap();
    s.cluster.run_for(secs(5));
    assert!(s.cluster.is_converged() && s.stores[1].get_info("up").is_none());
}
