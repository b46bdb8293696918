//! How the transport by itself keeps, bounds and replaces its connections.

use std::net::SocketAddr;
use std::time::Duration;

use swimlist::{TcpConfig, TcpTransport, Transport};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::interval;

use crate::logs;
use crate::support::authority::Authority;
use crate::support::node::LOOPBACK;
use crate::support::wait::in_time;

/// How many connections in use may exceed `max_connections`.
const SPARE: usize = 64;

fn bind(config: TcpConfig) -> TcpTransport {
    TcpTransport::bind(LOOPBACK, config).unwrap()
}

async fn listen() -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind(LOOPBACK).await.unwrap();
    let addr = listener.local_addr().unwrap();
    (listener, addr)
}

async fn accept(listener: &TcpListener) -> TcpStream {
    in_time("a connection", listener.accept()).await.unwrap().0
}

/// The last byte of the next frame, or `None` at the connection's end.
async fn next_byte(stream: &mut TcpStream) -> Option<u8> {
    let mut frame = vec![0; in_time("a frame", stream.read_u32_le()).await.ok()? as usize];
    stream.read_exact(&mut frame).await.unwrap();
    frame.pop()
}

async fn receive(transport: &TcpTransport) -> Vec<u8> {
    let mut buffer = vec![0; 1 << 16];
    let (len, _) = in_time("a packet", transport.recv_from(&mut buffer)).await.unwrap();
    buffer[..len].to_vec()
}

async fn keep_sending(sender: &TcpTransport, to: SocketAddr) {
    let mut ticks = interval(Duration::from_millis(100));
    loop {
        ticks.tick().await;
        sender.send_to(&[1], to).await.unwrap();
    }
}

#[tokio::test]
async fn a_connection_is_reused_until_it_is_idle() {
    let sender = bind(TcpConfig::plain().idle_timeout(Duration::from_secs(1)));
    let (listener, addr) = listen().await;
    for _ in 0..2 {
        sender.send_to(&[1], addr).await.unwrap();
        sender.send_to(&[2], addr).await.unwrap();
        let mut stream = accept(&listener).await;
        for expected in [Some(1), Some(2), None] {
            assert_eq!(next_byte(&mut stream).await, expected);
        }
    }
}

#[tokio::test]
async fn the_connection_used_longest_ago_makes_way_and_loses_nothing() {
    let sender = bind(TcpConfig::plain().max_connections(2));
    let mut peers = Vec::new();
    for _ in 0..2 + SPARE + 1 {
        peers.push(listen().await);
    }
    for (byte, peer) in [(1, 0), (2, 1), (3, 0)] {
        sender.send_to(&[byte], peers[peer].1).await.unwrap();
    }
    for (_, addr) in &peers[2..] {
        sender.send_to(&[4], *addr).await.unwrap();
    }
    sender.send_to(&[5], peers[0].1).await.unwrap();
    for (peer, bytes) in [(0, &[Some(1), Some(3), Some(5)][..]), (1, &[Some(2), None])] {
        let mut stream = accept(&peers[peer].0).await;
        for expected in bytes {
            assert_eq!(next_byte(&mut stream).await, *expected);
        }
    }
}

#[tokio::test]
async fn connections_beyond_the_limit_stay_only_while_they_are_in_use() {
    let sender = bind(TcpConfig::plain().max_connections(1));
    let peers = [listen().await, listen().await];
    for (byte, peer) in [(1, 0), (2, 1), (3, 0)] {
        sender.send_to(&[byte], peers[peer].1).await.unwrap();
    }
    let mut stream = accept(&peers[0].0).await;
    let read = async {
        for expected in [Some(1), Some(3), None] {
            assert_eq!(next_byte(&mut stream).await, expected);
        }
    };
    tokio::select! {
        () = keep_sending(&sender, peers[1].1) => {}
        () = read => {}
    }
}

#[tokio::test]
async fn a_peer_that_never_answers_holds_up_no_other() {
    let identity = Authority::new().issue(&["node"]);
    let (sender, receiver) = (bind(identity.config()), bind(identity.config()));
    let (_never_accepts, stuck) = listen().await;
    let mut refusals = Vec::new();
    for _ in 0..300 {
        refusals.extend(sender.send_to(b"lost", stuck).await.err());
    }
    assert!(refusals[0].to_string().contains("packets are waiting"));
    sender.send_to(b"through", receiver.local_addr()).await.unwrap();
    assert_eq!(receive(&receiver).await, b"through");
}

#[tokio::test]
async fn a_connection_that_swallows_packets_is_replaced() {
    let (sender, (listener, addr)) = (bind(TcpConfig::plain()), listen().await);
    let mut first = tokio::select! {
        () = keep_sending(&sender, addr) => unreachable!(),
        (first, _second) = async { (accept(&listener).await, accept(&listener).await) } => first,
    };
    let mut carried = 0;
    while next_byte(&mut first).await.is_some() {
        carried += 1;
    }
    assert!(carried > 4, "{carried}");
}

#[tokio::test]
async fn a_listener_that_sheds_connections_takes_every_packet() {
    let receiver = bind(TcpConfig::plain().max_connections(1));
    let senders: Vec<TcpTransport> = (0..2 * SPARE + 2).map(|_| bind(TcpConfig::plain())).collect();
    for (number, sender) in senders.iter().chain(&senders).enumerate() {
        sender.send_to(&[number as u8], receiver.local_addr()).await.unwrap();
        assert_eq!(receive(&receiver).await, [number as u8]);
    }
}

#[tokio::test]
async fn only_the_first_handshake_with_a_peer_is_full_and_all_use_the_hybrid_key_exchange() {
    let (identity, log) = (Authority::new().issue(&["gossip"]), logs::capture());
    let config = identity.config().server_name("gossip");
    let (sender, peers) = (bind(config.clone()), [bind(config.clone()), bind(config)]);
    let start = log.len();
    for peer in peers.iter().cycle().take(10) {
        let ask = async {
            let mut stream = sender.connect(peer.local_addr()).await.unwrap();
            stream.read_u8().await.unwrap()
        };
        let answer = async { peer.accept().await.unwrap().0.write_u8(7).await.unwrap() };
        assert_eq!(in_time("an answer", async { tokio::join!(ask, answer) }).await.0, 7);
    }
    for peer in &peers {
        let place = format!("listener={}", peer.local_addr());
        let lines =
            log.all().into_iter().skip(start).filter(|line| line.trim_end().ends_with(&place));
        let lines: Vec<_> = lines.collect();
        assert!(lines.iter().all(|line| line.contains("X25519MLKEM768")), "{lines:?}");
        let resumed: Vec<bool> = lines.iter().map(|line| line.contains("resumed=true")).collect();
        assert_eq!(resumed, [false, true, true, true, true]);
    }
}
