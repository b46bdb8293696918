//! Traffic that is not a message is dropped and counted, and changes nothing.

use std::net::UdpSocket;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::logs;
use crate::support::node::{LOOPBACK, Node, cluster, config};
use crate::support::wait::{in_time, until_eq};
use crate::support::wire;

/// What is malformed as a datagram and on a stream alike.
fn malformed() -> Vec<(&'static str, Vec<u8>)> {
    let ping = wire::ping("a");
    vec![
        ("an unknown type", vec![200, 1, 2, 3]),
        ("HTTP", b"GET / HTTP/1.1\r\n\r\n".to_vec()),
        ("a truncated ping", ping[..ping.len() - 1].to_vec()),
        ("a wrong checksum", [&[wire::CHECKSUM, 0, 0, 0, 0], &ping[..]].concat()),
        ("a compound without its parts", vec![wire::COMPOUND, 255]),
        ("nested arrays", wire::nested_arrays(1000)),
        ("nested compounds", wire::nested_compounds(100)),
        ("compression twice", wire::compressed(&wire::compressed(&ping))),
        ("a huge count", wire::push_pull_header(u32::MAX, u32::MAX)),
    ]
}

async fn assert_unharmed(a: &Node, b: &Node) {
    b.ping("a").await.unwrap();
    b.send_reliable("a", "genuine").await.unwrap();
    a.delegate.wait_for_message("genuine").await;
    assert_eq!((a.events.len(), a.delegate.messages.len()), (2, 1));
}

#[tokio::test]
async fn malformed_datagrams_are_dropped_and_counted() {
    let [a, b] = cluster(["a", "b"].map(config)).await;
    let socket = UdpSocket::bind(LOOPBACK).unwrap();
    let mut cases = malformed();
    cases.push(("an empty datagram", Vec::new()));
    cases.push(("a bomb", wire::compressed(&vec![wire::USER; 1 << 20])));

    for (count, (case, bytes)) in (1..).zip(cases) {
        socket.send_to(&bytes, a.addr()).unwrap();
        until_eq(case, count, async || a.stats().malformed()).await;
    }

    assert_unharmed(&a, &b).await;
}

#[tokio::test]
async fn malformed_streams_are_dropped_and_counted() {
    let [a, b] = cluster(["a", "b"].map(config)).await;

    for (count, (case, bytes)) in (1..).zip(malformed()) {
        let mut stream = TcpStream::connect(a.addr()).await.unwrap();
        stream.write_all(&bytes).await.unwrap();
        stream.shutdown().await.unwrap();
        in_time(case, stream.read_to_end(&mut Vec::new())).await.unwrap();
        assert_eq!(a.stats().malformed(), count, "{case}");
    }

    assert_unharmed(&a, &b).await;
}

#[tokio::test]
async fn wrongly_labelled_datagrams_are_all_counted_and_logged_once() {
    let lines = logs::capture();
    let node = Node::start(config("labelled-node").label("blue")).await;
    let socket = UdpSocket::bind(LOOPBACK).unwrap();

    for _ in 0..50 {
        socket.send_to(&wire::ping("labelled-node"), node.addr()).unwrap();
    }

    until_eq("the count of drops", 50, async || node.stats().wrong_label()).await;
    assert!(logs::warning_about("labelled-node").await.contains("blue"));
    let warnings = lines.matching(|line| line.contains("WARN") && line.contains("labelled-node"));
    assert_eq!(warnings.len(), 1, "{warnings:#?}");
    assert_eq!(node.stats().packets_sent(), 0);
}
