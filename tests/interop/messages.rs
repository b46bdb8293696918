//! The applications' bytes, in both directions.

use std::time::Duration;

use serde_json::json;
use swimlist::Memberlist;

use crate::mode::{compressible, in_every_mode};
use crate::support::node::Node;
use crate::support::recorder::Recorder;

#[tokio::test]
#[ignore = "needs Go and serf"]
async fn user_messages_travel_both_ways_by_udp_tcp_and_gossip() {
    in_every_mode(async |mode| {
        let (rust, mut go) = mode.pair(&[]).await;
        let (datagram, gossip) = (compressible("datagram"), compressible("gossip"));
        let stream = compressible("stream").repeat(500);

        rust.send("go", datagram.clone()).unwrap();
        rust.send_reliable("go", stream.clone()).await.unwrap();
        rust.broadcast_queue().push(gossip.clone()).unwrap();
        go.call(json!({"cmd": "send_udp", "name": "rust", "data": datagram})).await;
        go.call(json!({"cmd": "send_tcp", "name": "rust", "data": stream})).await;
        go.call(json!({"cmd": "broadcast", "data": gossip})).await;

        for message in [datagram, stream, gossip] {
            go.wait_for_message(&message).await;
            rust.delegate.wait_for_message(&message).await;
        }
        go.assert_no_errors();
    })
    .await;
}

#[tokio::test]
#[ignore = "needs Go and serf"]
async fn user_state_travels_both_ways_whoever_dials() {
    in_every_mode(async |mode| {
        let (ours, theirs) = (compressible("rust"), compressible("go"));
        for (rust_dials, rust_interval, go_interval) in [(true, 1, "-1s"), (false, 86_400, "1s")] {
            let config = mode.config("rust").push_pull_interval(Duration::from_secs(rust_interval));
            let delegate = Recorder { state: ours.clone().into(), ..Recorder::default() };
            let rust = Node::build(Memberlist::builder(config), delegate).await;
            let flags = ["-state", &theirs, "-push-pull-interval", go_interval];
            let mut go = mode.go("go", &flags).await;

            if rust_dials {
                rust.join_via(go.addr).await
            } else {
                go.join(rust.addr()).await
            }

            for join in [true, false] {
                let expected = json!({"event": "state", "data": ours, "join": join});
                go.process.events.wait_for("our state", |event| *event == expected).await;
                let expected = (theirs.clone().into(), join);
                rust.delegate.states.wait_for("Go's state", |state| *state == expected).await;
            }
            go.assert_no_errors();
        }
    })
    .await;
}

#[tokio::test]
#[ignore = "needs Go and serf"]
async fn pings_and_ack_payloads_travel_both_ways() {
    in_every_mode(async |mode| {
        let delegate = Recorder { ack_payload: "from rust".into(), ..Recorder::default() };
        let rust = Node::build(Memberlist::builder(mode.config("rust")), delegate).await;
        let mut go = mode.go("go", &["-ack-payload", "from go"]).await;
        rust.join_via(go.addr).await;

        assert_eq!(go.process.wait_for("ack", "rust").await["payload"], "from rust");
        assert_eq!(rust.delegate.acks.wait_for("an ack", |_| true).await.1, "from go");
        rust.ping("go").await.unwrap();
        go.call(json!({"cmd": "ping", "name": "rust"})).await;
        go.assert_no_errors();
    })
    .await;
}
