//! Joining, metadata and leaving, in both directions.

use serde_json::json;
use swimlist::{Cause, Error, Event, Farewell};

use crate::mode::{Mode, compressible, in_every_mode};
use crate::support::go::GoPeer;
use crate::support::node::{Node, config};

#[tokio::test]
#[ignore = "needs Go and serf"]
async fn swimlist_joins_a_go_cluster() {
    in_every_mode(async |mode| {
        let mut seed = mode.go("go-1", &[]).await;
        let mut other = mode.go("go-2", &["-meta", &compressible("go")]).await;
        other.join(seed.addr).await;
        seed.wait_for_members(&["go-1", "go-2"]).await;
        let rust = Node::start(mode.config("rust").meta(compressible("rust"))).await;

        rust.join_via(seed.addr).await;

        assert_eq!(rust.names(), ["go-1", "go-2", "rust"]);
        assert_eq!(rust.member("go-2").unwrap().meta(), compressible("go").as_bytes());
        for go in [&seed, &other] {
            let joined = go.process.wait_for("joined", "rust").await;
            assert_eq!(joined["addr"], rust.addr().to_string());
            assert_eq!(joined["meta"], compressible("rust"));
            go.assert_no_errors();
        }
    })
    .await;
}

#[tokio::test]
#[ignore = "needs Go and serf"]
async fn go_joins_a_swimlist_cluster() {
    in_every_mode(async |mode| {
        let seed = Node::start(mode.config("rust-1")).await;
        let other = Node::start(mode.config("rust-2").meta(compressible("rust"))).await;
        other.join_via(seed.addr()).await;
        seed.wait_for_members(&["rust-1", "rust-2"]).await;
        let mut go = mode.go("go", &[]).await;

        go.join(seed.addr()).await;

        assert_eq!(go.members().await, ["go", "rust-1", "rust-2"]);
        assert_eq!(go.process.wait_for("joined", "rust-2").await["meta"], compressible("rust"));
        for rust in [&seed, &other] {
            assert_eq!(rust.wait_for(Event::Joined, "go").await.addr(), go.addr);
        }
        go.assert_no_errors();
    })
    .await;
}

#[tokio::test]
#[ignore = "needs Go and serf"]
async fn metadata_updates_spread_both_ways() {
    in_every_mode(async |mode| {
        let (rust, mut go) = mode.pair(&[]).await;

        rust.set_meta(compressible("rust")).unwrap();
        go.call(json!({"cmd": "meta", "meta": {"hex": "ff00fe"}})).await;

        assert_eq!(go.process.wait_for("updated", "rust").await["meta"], compressible("rust"));
        assert_eq!(rust.wait_for(Event::Updated, "go").await.meta(), [0xff, 0x00, 0xfe]);
        go.assert_no_errors();
    })
    .await;
}

#[tokio::test]
#[ignore = "needs Go and serf"]
async fn go_hears_a_swimlist_node_leave() {
    in_every_mode(async |mode| {
        let (rust, go) = mode.pair(&[]).await;

        assert_eq!(rust.leave().await.unwrap(), Farewell::Heard);

        // The node still answers pings, so nothing but its goodbye can remove it.
        go.process.wait_for("gone", "rust").await;
        go.assert_no_errors();
    })
    .await;
}

#[tokio::test]
#[ignore = "needs Go and serf"]
async fn swimlist_hears_a_go_node_leave() {
    in_every_mode(async |mode| {
        let (rust, mut go) = mode.pair(&[]).await;

        go.call(json!({"cmd": "leave"})).await;

        rust.wait_for(Event::Left, "go").await;
        go.assert_no_errors();
    })
    .await;
}

#[tokio::test]
#[ignore = "needs Go and serf"]
async fn a_mixed_cluster_works_over_ipv6() {
    let rust = Node::start(config("rust").bind((std::net::Ipv6Addr::LOCALHOST, 0))).await;
    let mut go = GoPeer::start("go", &["-bind", "[::1]:0"]).await;

    go.join(rust.addr()).await;

    assert_eq!(rust.wait_for(Event::Joined, "go").await.addr(), go.addr);
    rust.ping("go").await.unwrap();
    go.call(json!({"cmd": "ping", "name": "rust"})).await;
    go.assert_no_errors();
}

#[tokio::test]
#[ignore = "needs Go and serf"]
async fn a_join_that_go_turns_down_names_the_likely_cause() {
    let cause = async |ours, theirs: Mode| {
        let (rust, go) = (Node::start(ours).await, theirs.go("go", &[]).await);
        match rust.join([go.addr]).await {
            Err(Error::Join { failures, .. }) => failures[0].cause().clone(),
            other => panic!("{other:?}"),
        }
    };

    for (ours, theirs) in [(Mode::Plain, Mode::Encrypted), (Mode::Encrypted, Mode::Plain)] {
        let cause = cause(ours.config("rust"), theirs).await;
        assert!(matches!(cause, Cause::Key(_)), "{cause:?}");
    }
    assert_eq!(cause(config("rust"), Mode::Labelled).await, Cause::Closed);
    let cause = cause(config("rust").delegate_versions(2, 5, 5), Mode::Plain).await;
    assert!(matches!(cause, Cause::Version(_)), "{cause:?}");
}
