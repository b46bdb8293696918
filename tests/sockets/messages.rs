//! The application's own bytes.

use std::time::{Duration, Instant};

use swimlist::{Bytes, Cause, Channel, Error, MAX_STREAM_PAYLOAD, Memberlist};

use crate::support::node::{Node, cluster, config};
use crate::support::recorder::Recorder;
use crate::support::wait::until;

#[tokio::test]
async fn the_largest_datagram_arrives_with_its_senders_name() {
    let [a, b] = cluster(["a", "b"].map(config)).await;
    let largest = vec![7; a.broadcast_queue().max_message_len()];

    a.send("b", largest.clone()).unwrap();

    let from = b.delegate.wait_for_message(&largest).await;
    assert_eq!((from.name(), from.addr()), (Some("a"), a.addr()));
    assert!(matches!(a.send("b", vec![7; largest.len() + 1]), Err(Error::TooLarge { .. })));
    assert!(matches!(a.send("nobody", "hello"), Err(Error::UnknownMember { .. })));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_largest_reliable_message_arrives_whole() {
    let [a, b] = cluster(["a", "b"].map(config)).await;
    let mut largest = vec![0; MAX_STREAM_PAYLOAD];
    rand::fill(&mut largest[..]);
    let largest = Bytes::from(largest);

    a.send_reliable("b", largest.clone()).await.unwrap();

    assert_eq!(b.delegate.wait_for_message(largest).await.name(), Some("a"));
    let too_large = a.send_reliable("b", vec![0; MAX_STREAM_PAYLOAD + 1]).await;
    assert!(matches!(too_large, Err(Error::TooLarge { .. })));
}

#[tokio::test]
async fn a_member_that_is_down_is_unreachable() {
    let [a, b] = cluster(["a", "b"].map(|name| config(name).crash_detection(false))).await;
    b.shutdown().await;

    let sent = a.send_reliable("b", "hello").await;
    assert!(matches!(sent, Err(Error::Unreachable { cause: Cause::Refused, .. })), "{sent:?}");
    let ping = a.ping("b").await;
    assert!(matches!(ping, Err(Error::Unreachable { cause: Cause::TimedOut(_), .. })), "{ping:?}");
}

#[tokio::test]
async fn a_broadcast_reaches_every_member_once() {
    let nodes = cluster(["a", "b", "c", "d"].map(config)).await;

    nodes[1].broadcast("news").unwrap();

    for node in &nodes {
        node.delegate.wait_for_broadcast("news").await;
    }
    until("the gossip to end", || nodes.iter().all(|n| n.stats().queued_broadcasts() == 0)).await;
    for node in &nodes {
        assert_eq!(node.delegate.broadcasts.all(), [("b".to_owned(), Bytes::from("news"))]);
    }
}

#[tokio::test]
async fn a_queued_message_is_gossiped() {
    let [a, b] = cluster(["a", "b"].map(config)).await;

    a.broadcast_queue().push("rumour").unwrap();

    b.delegate.wait_for_message("rumour").await;
    until("the queue to drain", || a.broadcast_queue().is_empty()).await;
}

#[tokio::test]
async fn a_ping_measures_the_round_trip() {
    let [a, _b] = cluster(["a", "b"].map(config)).await;

    let start = Instant::now();
    let round_trip = a.ping("b").await.unwrap();

    assert!(Duration::ZERO < round_trip && round_trip <= start.elapsed(), "{round_trip:?}");
}

#[tokio::test]
async fn a_probe_brings_back_the_ack_payload() {
    let a = Node::start(config("a")).await;
    let delegate = Recorder { ack_payload: "coordinates".into(), ..Recorder::default() };
    let b = Node::build(Memberlist::builder(config("b")), delegate).await;
    b.join_via(a.addr()).await;

    let ack = a.delegate.acks.wait_for("an ack", |_| true).await;

    assert_eq!(ack, ("b".to_owned(), Bytes::from("coordinates")));
}

#[tokio::test]
async fn a_join_exchanges_the_delegates_states() {
    let start = |name: &'static str| {
        let delegate = Recorder { state: name.into(), ..Recorder::default() };
        Node::build(Memberlist::builder(config(name)), delegate)
    };
    let (a, b) = (start("a").await, start("b").await);

    b.join_via(a.addr()).await;

    assert_eq!(b.delegate.states.all()[0], (Bytes::from("a"), true));
    assert_eq!(a.delegate.states.wait_for("a state", |_| true).await, (Bytes::from("b"), true));
}

#[tokio::test]
async fn channels_keep_their_messages_apart() {
    let start = async |name| {
        let named = Recorder { channel: Some(Channel::named("metrics")), ..Recorder::default() };
        let builder = Memberlist::builder(config(name)).delegate(named.clone());
        (Node::build(builder, Recorder::default()).await, named)
    };
    let ((a, a_named), (b, b_named)) = (start("a").await, start("b").await);
    a.join_via(b.addr()).await;

    a_named.context().send("b", "named").unwrap();
    a.send("b", "shared").unwrap();

    b_named.wait_for_message("named").await;
    b.delegate.wait_for_message("shared").await;
    assert_eq!((b_named.messages.len(), b.delegate.messages.len()), (1, 1));
}
