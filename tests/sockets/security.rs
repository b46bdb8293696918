//! Keys and the allow-list.

use std::io::ErrorKind;
use std::net::{Ipv6Addr, SocketAddr, UdpSocket};

use swimlist::{Cause, Error, Event, Key, Memberlist};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::logs;
use crate::support::node::{LOOPBACK, Node, cluster, config};
use crate::support::wait::{in_time, until, until_eq, until_some};
use crate::support::wire;

/// A ping that a Go node sealed with a key that no node here has.
const FOREIGN_PACKET: &[u8] = include_bytes!("../fixtures/go/packet-encrypted-32.bin");

/// Sends node `a` one packet for each way in which a packet can have an effect.
fn forge_packets(a: &Node) -> (UdpSocket, u64) {
    let socket = UdpSocket::bind(LOOPBACK).unwrap();
    socket.set_nonblocking(true).unwrap();
    let packets = [
        wire::ping("a"),
        wire::alive("forged", socket.local_addr().unwrap(), 1, b""),
        wire::accusation(wire::SUSPECT, "a", 1000, "forged"),
        wire::accusation(wire::DEAD, "b", 1000, "b"),
        [&[wire::USER], &b"forged"[..]].concat(),
        FOREIGN_PACKET.to_vec(),
    ];
    for packet in &packets {
        socket.send_to(packet, a.addr()).unwrap();
    }
    (socket, packets.len() as u64)
}

/// Shows that the next test's packets are ignored for want of the key, and for no other reason.
#[tokio::test]
async fn without_a_key_forged_packets_are_believed() {
    let [a, _b] = cluster(["a", "b"].map(config)).await;

    let (socket, _) = forge_packets(&a);

    until_some("an answer", || socket.recv(&mut [0; 1500]).ok()).await;
    a.wait_for(Event::Joined, "forged").await;
    a.wait_for(Event::Left, "b").await;
    a.delegate.wait_for_message("forged").await;
    assert!(a.stats().refutations() > 0);
}

#[tokio::test]
async fn with_a_key_nothing_unauthenticated_changes_state_or_is_answered_over_udp() {
    let key = Key::generate();
    let [a, b] = cluster(["a", "b"].map(|name| config(name).keys([key.clone()]))).await;

    let (socket, packets) = forge_packets(&a);
    let mut stream = TcpStream::connect(a.addr()).await.unwrap();
    stream.write_all(&[wire::user_header(6), b"forged".to_vec()].concat()).await.unwrap();
    in_time("the stream to end", stream.read_to_end(&mut Vec::new())).await.unwrap();

    until_eq("the count of drops", packets + 1, async || a.stats().wrong_key()).await;
    // A node handles packets in order, so any effect of the forged ones comes before this one's.
    b.send("a", "genuine").unwrap();
    a.delegate.wait_for_message("genuine").await;
    assert_eq!(socket.recv(&mut [0; 1500]).unwrap_err().kind(), ErrorKind::WouldBlock);
    assert_eq!(a.names(), ["a", "b"]);
    assert_eq!((a.events.len(), a.delegate.messages.len(), a.stats().refutations()), (2, 1, 0));
}

#[tokio::test]
async fn keys_appear_in_no_log_error_or_debug_output() {
    const SECRET: &[u8; 32] = b"a secret of thirty-two bytes....";
    let (lines, key) = (logs::capture(), Key::new(SECRET).unwrap());
    let settings = config("keeper").keys([key.clone()]);
    let keeper = Node::start(settings.clone()).await;
    let stranger = Node::start(config("stranger").keys([Key::generate()])).await;

    let errors = [
        keeper.join([stranger.addr()]).await.unwrap_err(),
        stranger.join([keeper.addr()]).await.unwrap_err(),
        keeper.keyring().remove(&key).unwrap_err(),
        stranger.keyring().set_primary(&key).unwrap_err(),
        format!("{}!", key.to_base64()).parse::<Key>().unwrap_err(),
    ];
    logs::warning_about("keeper").await;

    let (builder, list) = (Memberlist::builder(settings.clone()), &*keeper);
    let mut shown = format!("{:?}", (&key, settings, builder, list, list.keyring(), &errors));
    shown.extend(errors.iter().map(Error::to_string).chain(lines.all()));
    let start = &SECRET[..6];
    for form in [
        String::from_utf8_lossy(start).into_owned(),
        start.iter().map(|byte| format!("{byte:02x}")).collect(),
        format!("{start:?}").replace(['[', ']'], ""),
        key.to_base64()[..8].to_owned(),
    ] {
        assert!(!shown.contains(&form), "the key shows as {form}");
    }
}

#[tokio::test]
async fn traffic_from_outside_the_allow_list_is_dropped() {
    // The list must hold the advertised address, so the node listens on another that it does not.
    let on_ipv6 = |name| config(name).bind((Ipv6Addr::LOCALHOST, 0));
    let guarded = on_ipv6("guarded").advertise(LOOPBACK).allowed_networks(["127.0.0.0/8"]);
    let (guarded, outsider) = (Node::start(guarded).await, Node::start(on_ipv6("outsider")).await);
    let listening = SocketAddr::from((Ipv6Addr::LOCALHOST, guarded.addr().port()));

    let socket = UdpSocket::bind((Ipv6Addr::LOCALHOST, 0)).unwrap();
    socket.send_to(&wire::ping("guarded"), listening).unwrap();

    until_eq("the count of drops", 1, async || guarded.stats().not_allowed()).await;
    outsider.join([listening]).await.unwrap_err();

    assert!(guarded.stats().not_allowed() > 1);
    assert_eq!(guarded.stats().packets_sent(), 0);
    assert_eq!(guarded.names(), ["guarded"]);
}

#[tokio::test]
async fn members_outside_the_allow_list_are_neither_accepted_nor_dialled() {
    let outsider = config("outsider").bind((Ipv6Addr::LOCALHOST, 0));
    let [insider, outsider] = cluster([config("insider"), outsider]).await;
    let guarded = Node::start(config("guarded").allowed_networks(["127.0.0.0/8"])).await;

    let error = guarded.join([outsider.addr()]).await.unwrap_err();
    let Error::Join { failures, .. } = &error else { panic!("{error:?}") };
    assert!(matches!(failures[0].cause(), Cause::Rejected(_)), "{error}");
    assert_eq!(guarded.stats().streams_opened(), 0);

    guarded.join_via(insider.addr()).await;
    until("the outsider to be refused", || guarded.stats().not_allowed() > 0).await;
    assert_eq!(guarded.names(), ["guarded", "insider"]);
}
