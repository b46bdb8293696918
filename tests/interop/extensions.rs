//! What only swimlist nodes understand never reaches a Go application.

use std::time::Duration;

use serde_json::json;
use swimlist::{Channel, Config, Error, Memberlist};

use crate::mode::in_every_mode;
use crate::support::go::GoPeer;
use crate::support::node::{Node, config};
use crate::support::recorder::Recorder;
use crate::support::wait::{for_each_case, until};

/// Starts a node with a second delegate, which has state on a named channel.
async fn with_named_channel(config: Config) -> (Node, Recorder) {
    let channel = Some(Channel::named("private"));
    let named = Recorder { channel, state: "named state".into(), ..Recorder::default() };
    let config = config.push_pull_interval(Duration::from_secs(1));
    let builder = Memberlist::builder(config).delegate(named.clone());
    (Node::build(builder, Recorder::default()).await, named)
}

fn is_taken_for_go(named: &Recorder, name: &str) -> bool {
    matches!(named.context().send(name, "named datagram"), Err(Error::NotSwimlist { .. }))
}

/// Sends a marker after everything else, and checks that Go's delegate has had nothing but that.
async fn assert_go_got_nothing(rust: &Node, go: &GoPeer) {
    rust.send(go.process.name(), "marker").unwrap();
    go.wait_for_message("marker").await;
    assert_eq!(go.process.events_of("message"), [json!({"event": "message", "data": "marker"})]);
    assert!(go.process.events_of("state").is_empty());
    go.assert_no_errors();
}

#[tokio::test]
#[ignore = "needs Go and serf"]
async fn broadcasts_and_named_channels_never_reach_gos_delegate() {
    in_every_mode(async |mode| {
        let go = mode.go("go", &["-push-pull-interval", "1s"]).await;
        let (a, a_named) = with_named_channel(mode.config("a")).await;
        let (b, b_named) = with_named_channel(mode.config("b")).await;
        a.join_via(go.addr).await;
        go.process.wait_for("joined", "a").await;
        b.join_via(go.addr).await;
        let cx = a_named.context();
        until("a to recognise b", || cx.send("b", "named datagram").is_ok()).await;

        a.broadcast("broadcast").unwrap();
        cx.broadcast_queue().push("named gossip").unwrap();
        assert!(is_taken_for_go(&a_named, "go"));
        assert!(matches!(cx.send_reliable("go", "named stream"), Err(Error::NotSwimlist { .. })));

        assert_eq!(b.delegate.wait_for_broadcast("broadcast").await, "a");
        b_named.wait_for_message("named gossip").await;
        b_named.states.wait_for("named state", |(state, _)| state == "named state").await;
        until("the gossip to end", || a.stats().queued_broadcasts() == 0).await;
        until("the relaying to end", || b.stats().queued_broadcasts() == 0).await;
        assert_go_got_nothing(&a, &go).await;
    })
    .await;
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Restart {
    AfterLeaving,
    AfterCrashing,
    /// The new node does not join, so nothing announces the change.
    Unannounced,
}

#[tokio::test]
#[ignore = "needs Go and serf"]
async fn a_name_that_comes_back_as_a_go_node_is_treated_as_one() {
    let cases = [Restart::AfterLeaving, Restart::AfterCrashing, Restart::Unannounced];
    for_each_case(cases, async |restart| {
        let (witness, named) = with_named_channel(config("witness")).await;
        let first_life = Node::start(config("phoenix")).await;
        first_life.join_via(witness.addr()).await;
        until("the name to be known", || named.context().send("phoenix", "named").is_ok()).await;
        if restart == Restart::AfterLeaving {
            first_life.leave().await.unwrap();
        }
        first_life.shutdown().await;

        let mut go = GoPeer::start("phoenix", &["-bind", &first_life.addr().to_string()]).await;
        if restart != Restart::Unannounced {
            go.join(witness.addr()).await;
        }

        // Until it knows better, the witness keeps sending what is meant for swimlist alone.
        until("the change to be noticed", || {
            witness.broadcast("broadcast").unwrap();
            is_taken_for_go(&named, "phoenix")
        })
        .await;
        go.wait_for_members(&["phoenix", "witness"]).await;
        witness.wait_for_members(&["phoenix", "witness"]).await;
        assert_go_got_nothing(&witness, &go).await;
    })
    .await;
}
