//! The store's promises where the driver has a part in them: at a start, and at an exit.

use std::net::SocketAddr;
use std::time::Duration;

use swimlist::store::{StoreConfig, StoreError};
use swimlist::{Config, Error, Farewell, InfoStore, Memberlist};
use tokio::task::JoinSet;

use crate::logs;
use crate::support::node::config;
use crate::support::wait::{in_time, until};

async fn start_with(settings: Config, store: InfoStore) -> (Memberlist, InfoStore) {
    (Memberlist::builder(settings).delegate(store.clone()).start().await.unwrap(), store)
}

async fn start(name: &str, seeds: &[SocketAddr]) -> (Memberlist, InfoStore) {
    start_with(config(name).seeds(seeds), InfoStore::new()).await
}

/// Nodes that know each other, with stores that are ready.
async fn cluster(count: usize) -> Vec<(Memberlist, InfoStore)> {
    let mut nodes = vec![start("n0", &[]).await];
    for n in 1..count {
        nodes.push(start(&format!("n{n}"), &[nodes[0].0.local_member().addr()]).await);
    }
    for (list, store) in &nodes {
        until("every member", || list.members().len() == count).await;
        in_time("readiness", store.ready()).await.unwrap();
    }
    nodes
}

#[tokio::test(flavor = "multi_thread")]
async fn writes_just_before_an_exit_survive() {
    for (writes, len, leaves) in [(1000, 10, true), (1, 2048, true), (1000, 10, false)] {
        let nodes = cluster(2).await;
        let (list, store) = &nodes[0];
        (0..writes).for_each(|n| store.add_info(n.to_string(), vec![7; len], None).unwrap());
        if leaves {
            assert_eq!(list.leave().await.unwrap(), Farewell::Heard);
            assert_eq!(store.add_info("late", "write", None), Err(StoreError::Leaving));
        }
        list.shutdown().await;
        assert_eq!((nodes[1].1.stats().entries(), list.unfinished_work()), (writes, vec![]));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn when_all_but_one_leave_at_once_that_one_has_everything() {
    for count in 2..=9 {
        let mut nodes = cluster(count).await;
        let (_list, survivor) = nodes.pop().unwrap();
        let leave = |(n, (list, store)): (usize, (Memberlist, InfoStore))| async move {
            store.add_info(n.to_string(), vec![7; 100_000], None).unwrap();
            list.leave().await.unwrap();
            list.shutdown().await;
            list.unfinished_work()
        };
        let unfinished =
            nodes.into_iter().enumerate().map(leave).collect::<JoinSet<_>>().join_all();
        assert_eq!(in_time("the leaves", unfinished).await.concat(), [""; 0]);
        assert_eq!(survivor.stats().entries(), count - 1);
    }
}

#[tokio::test]
async fn when_every_node_leaves_at_once_someone_is_told_of_the_loss() {
    let nodes = cluster(2).await;
    nodes[0].1.add_info("key", "value", None).unwrap();
    nodes[0].1.flush().await.unwrap();

    let left =
        in_time("the leaves", async { tokio::join!(nodes[0].0.leave(), nodes[1].0.leave()) }).await;

    assert!(left.0.is_ok() && left.1.is_ok());
    let unfinished: Vec<String> =
        nodes.iter().flat_map(|(list, _)| list.unfinished_work()).collect();
    assert!(unfinished.iter().any(|text| text.contains("no peer has confirmed")), "{unfinished:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn nodes_that_start_together_are_ready_only_with_the_data() {
    let (holder, data) = start("z-holder", &[]).await;
    (0..20_000).for_each(|n| data.add_info(n.to_string(), "value", None).unwrap());
    let new = [start("a", &[]).await, start("b", &[]).await];
    let seeds = [&new[0].0, &new[1].0, &holder].map(|list| list.local_member().addr());

    new.iter().for_each(|(list, _)| list.add_seeds(seeds).unwrap());

    for (_, store) in &new {
        in_time("readiness", store.ready()).await.unwrap();
        assert_eq!((store.stats().entries(), store.has_synced()), (20_000, true));
    }
}

#[tokio::test]
async fn a_node_that_founds_a_cluster_without_its_seeds_warns() {
    logs::capture();
    let (gone, _) = start("gone", &[]).await;
    gone.shutdown().await;
    let store =
        InfoStore::with_config(StoreConfig::new().founding_wait(Duration::from_millis(1234)));
    let (_list, store) =
        start_with(config("founder").seeds([gone.local_member().addr()]), store).await;
    assert!(!store.is_ready());

    in_time("readiness", store.ready()).await.unwrap();

    logs::warning_about("no seed has led to a cluster for 1.234s").await;
}

#[tokio::test]
async fn a_node_with_a_peers_file_is_not_a_founder_until_it_has_read_it() {
    let (holder, data) = start("holder", &[]).await;
    data.add_info("key", "value", None).unwrap();
    let dir = tempfile::tempdir().unwrap();
    let known = format!("swimlist-peers 1\n{} holder\n", holder.local_member().addr());
    std::fs::write(dir.path().join("known"), known).unwrap();

    for (file, entries) in [("known", 1), ("missing", 0)] {
        let (_list, store) =
            start_with(config(file).peers_file(dir.path().join(file)), InfoStore::new()).await;
        in_time("readiness", store.ready()).await.unwrap();
        assert_eq!(store.stats().entries(), entries);
    }
}

#[tokio::test]
async fn waiting_for_readiness_starts_before_the_node_and_ends_with_it() {
    let store = InfoStore::new();
    assert_eq!(store.flush().await, Err(StoreError::Detached));
    let (ready, _node) = tokio::join!(store.ready(), start_with(config("founder"), store.clone()));
    assert_eq!(ready, Ok(()));

    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let (list, store) = start("waiting", &[silent.local_addr().unwrap()]).await;
    let (ready, ()) =
        in_time("the wait", async { tokio::join!(store.ready(), async { drop(list) }) }).await;
    assert_eq!(ready, Err(StoreError::Detached));
}

#[tokio::test]
async fn a_second_node_cannot_start_with_the_same_store() {
    let (first, store) = start("first", &[]).await;
    let second = || Memberlist::builder(config("second")).delegate(store.clone()).start();
    assert!(matches!(second().await, Err(Error::InvalidConfig { field: "delegate", .. })));
    store.add_info("key", "value", None).unwrap();

    first.shutdown().await;
    let _second = second().await.unwrap();
    store.add_info("key", "again", None).unwrap();
}

#[tokio::test]
async fn a_setting_that_is_out_of_range_is_clamped_with_a_warning() {
    logs::capture();
    let store = InfoStore::with_config(StoreConfig::new().max_value_len(123_456_789));
    assert!(logs::warning_about("123456789").await.contains("above the maximum of 8388608"));
    let (_list, store) = start_with(config("clamped"), store).await;
    let refused = store.add_info("key", vec![0; (8 << 20) + 1], None);
    assert!(matches!(refused, Err(StoreError::OverLimit { limit: 8_388_608, .. })));
}

#[tokio::test]
async fn a_reader_never_misses_a_key_that_is_being_overwritten_or_sees_it_go_back() {
    let (_list, store) = start("alone", &[]).await;
    let write = |count: u32| {
        store.add_typed("key", &count, None).unwrap();
        store.add_info(format!("other/{count}"), "", None).unwrap();
    };
    write(0);
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| (1..=20_000).for_each(write));
        let mut last = 0;
        while !writer.is_finished() {
            let got: u32 = store.get_typed("key").unwrap().unwrap();
            let listed: u32 = store.list("key")[0].decode().unwrap();
            let again: u32 = store.get_typed("key").unwrap().unwrap();
            assert!(
                last <= got && got <= listed && listed <= again,
                "{last} {got} {listed} {again}"
            );
            last = again;
        }
    });
    assert_eq!(store.get_typed("key").unwrap(), Some(20_000));
}

#[tokio::test(start_paused = true)]
async fn nodes_with_delegates_work_on_a_paused_clock() {
    let (seed, data) = start("seed", &[]).await;
    data.add_info("key", "value", None).unwrap();
    for n in 0..20 {
        let (list, store) = start(&format!("n{n}"), &[]).await;
        list.join([seed.local_member().addr()]).await.unwrap();
        in_time("readiness", store.ready()).await.unwrap();
        assert!(store.get_info("key").is_some());
        store.add_info(format!("from/{n}"), "", None).unwrap();
        assert_eq!(list.leave().await.unwrap(), Farewell::Heard);
        list.shutdown().await;
    }
    assert_eq!(data.list("from/").len(), 20);
}
