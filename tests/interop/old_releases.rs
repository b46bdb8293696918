//! Go memberlist v0.1.4 and v0.5.0, and the limits on size that differ between releases.

use serde_json::json;
use swimlist::{Error, Event, Key, MAX_STREAM_PAYLOAD};

use crate::support::go::{GO_V0_1_4, GO_V0_5_0, GoPeer};
use crate::support::node::{Node, config};
use crate::support::wait::until;

#[tokio::test]
#[ignore = "needs Go and serf"]
async fn old_releases_join_both_ways_and_their_leaves_are_leaves() {
    for binary in [&*GO_V0_1_4, &*GO_V0_5_0] {
        let start = |name| GoPeer::start_with(tokio::process::Command::new(binary), name, &[]);
        let (mut seed, mut joiner) = (start("go-1").await, start("go-2").await);
        let rust = Node::start(config("rust")).await;

        rust.join_via(seed.addr).await;
        joiner.join(rust.addr()).await;
        seed.wait_for_members(&["go-1", "go-2", "rust"]).await;
        rust.wait_for_members(&["go-1", "go-2", "rust"]).await;
        rust.send_reliable("go-1", "hello").await.unwrap();
        seed.wait_for_message("hello").await;
        assert_eq!(rust.diagnose().await.unwrap().likely_cause(), None);
        until("some probes", || rust.stats().probes() >= 3).await;

        joiner.call(json!({"cmd": "leave"})).await;
        rust.wait_for(Event::Left, "go-2").await;
        rust.leave().await.unwrap();
        seed.process.wait_for("gone", "rust").await;
        assert_eq!(rust.stats().indirect_probes() + rust.stats().malformed(), 0);
        seed.assert_no_errors();
    }
}

#[tokio::test]
#[ignore = "needs Go and serf"]
async fn members_are_merged_from_a_node_whose_state_is_too_large() {
    let (command, size) = (tokio::process::Command::new(&*GO_V0_5_0), (21 << 20).to_string());
    let go = GoPeer::start_with(command, "go", &["-state-size", &size]).await;
    let rust = Node::start(config("rust")).await;

    rust.join_via(go.addr).await;

    assert_eq!(rust.names(), ["go", "rust"]);
    assert_eq!(rust.stats().malformed(), 1);
}

#[tokio::test]
#[ignore = "needs Go and serf"]
async fn an_encrypted_message_either_fits_gos_limit_or_is_refused_here() {
    let key = Key::generate();
    let go = GoPeer::start("go", &["-key", &key.to_base64()]).await;
    let rust = Node::start(config("rust").keys([key]).compression(false)).await;
    rust.join_via(go.addr).await;

    let refused = rust.send_reliable("go", vec![b'x'; MAX_STREAM_PAYLOAD - 1]).await;
    let Err(Error::TooLarge { limit, .. }) = refused else { panic!("{refused:?}") };
    rust.send_reliable("go", vec![b'x'; limit]).await.unwrap();

    go.wait_for_message(&"x".repeat(limit)).await;
    go.assert_no_errors();
}
