//! A swimlist node as a member of a Serf cluster.

use std::time::Duration;

use swimlist::{Event, InfoStore, Key, Memberlist};

use crate::support::node::Node;
use crate::support::serf::{self, Serf};
use crate::support::wait::{for_each_case, throughout, until};

#[tokio::test]
#[ignore = "needs Go and serf"]
async fn a_node_joins_serf_and_stays_alive_in_its_member_list() {
    for_each_case([None, Some(Key::generate())], async |key| {
        let flag = key.as_ref().map(|key| format!("-encrypt={}", key.to_base64()));
        let serf = Serf::start("serf", flag.as_deref().as_slice()).await;
        let rust = Node::start(serf::config("rust").keys(key)).await;

        rust.join_via(serf.addr).await;

        serf.wait_for_status("rust", "alive").await;
        // Ten probes each way, and twice the time that a suspect has.
        throughout(Duration::from_secs(10), || {
            assert_eq!(serf.complaints(), [""; 0]);
            assert!(!rust.saw(Event::Suspected, "serf"));
        })
        .await;
        assert_eq!(serf.member("rust").await["status"], "alive");
    })
    .await;
}

#[tokio::test]
#[ignore = "needs Go and serf"]
async fn serf_joins_a_node_changes_its_tags_and_leaves() {
    let (serf, rust) = (Serf::start("serf", &[]).await, Node::start(serf::config("rust")).await);

    serf.run("join", &[&rust.addr().to_string()]).await;
    rust.wait_for(Event::Joined, "serf").await;

    serf.run("tags", &["-set", "zone=north"]).await;
    assert!(rust.wait_for(Event::Updated, "serf").await.meta().ends_with(b"north"));
    assert_eq!(serf.complaints(), [""; 0]);

    serf.run("leave", &[]).await;
    rust.wait_for(Event::Left, "serf").await;
}

#[tokio::test]
#[ignore = "needs Go and serf"]
async fn a_minority_that_joined_through_serf_shares_a_store_and_serf_logs_nothing() {
    let mut serfs = vec![Serf::start("serf-0", &[]).await];
    for index in 1..5 {
        let join = format!("-join={}", serfs[0].addr);
        serfs.push(Serf::start(&format!("serf-{index}"), &[&join]).await);
    }
    let stores: [InfoStore; 3] = Default::default();
    let mut nodes = Vec::new();
    for (index, (store, seed)) in stores.iter().zip(&serfs).enumerate() {
        let config =
            serf::config(&format!("rust-{index}")).push_pull_interval(Duration::from_secs(1));
        let node = Memberlist::builder(config).delegate(store.clone()).start().await.unwrap();
        store.add_info(format!("before/{index}"), "small", None).unwrap();
        node.join([seed.addr]).await.unwrap();
        store.add_info(format!("after/{index}"), vec![0; 150_000], None).unwrap();
        nodes.push(node);
    }

    until("every store has every key", || stores.iter().all(|store| store.list("").len() == 6))
        .await;
    stores[0].remove_info("after/2").unwrap();
    until("the removal spreads", || stores.iter().all(|store| store.list("").len() == 5)).await;
    until("each node has traded state many times", || {
        nodes.iter().all(|node| node.stats().syncs() >= 10)
    })
    .await;
    for serf in &serfs {
        serf.wait_for_status("rust-2", "alive").await;
        assert_eq!(serf.complaints(), [""; 0]);
    }
}
