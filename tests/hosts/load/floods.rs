//! Bounded floods of each kind.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use swimlist::{MAX_STREAM_PAYLOAD, NetTransport, Transport};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};
use tokio::process::Command;

use super::BIND;
use super::pool::Pool;
use super::siege::Siege;
use crate::agent::binary;
use crate::support::wait::in_time;
use crate::support::wire;

/// The cap, in MiB, where nothing large is held: the program itself, 4 MiB of queued datagrams, 512
/// connections of a few KiB each, and some thousands of members.
pub(super) const SMALL: usize = 32;

/// Inbound connections may hold 96 MiB together.
const BUFFERING: usize = SMALL + 96;

/// Left to itself, glibc keeps as much as each of the two worker threads has held at one time, and
/// grows a buffer by copying it, which adds at most the 40 MiB of one frame.
const BUFFERING_AND_RETAINED: usize = SMALL + 2 * 96 + 40;

/// One bomb at a time is decompressed up to the limit of 40 MiB, in a buffer that doubles and so
/// may be copied. Those that wait hold up to 512 buffers of 80 KiB.
const DECOMPRESSING: usize = SMALL + 2 * 40 + 40;

const LARGEST: u32 = MAX_STREAM_PAYLOAD as u32;

/// Random bytes behind a plausible type byte.
fn garbage() -> Vec<u8> {
    let mut bytes = vec![0; rand::random_range(2..1400)];
    rand::fill(&mut bytes[..]);
    bytes[0] %= 14;
    bytes
}

/// Checks that one such request is answered with an error, well before any timeout.
async fn assert_refused_quickly(target: SocketAddr, request: &[u8]) {
    let (start, mut answer) = (Instant::now(), Vec::new());
    let mut stream = TcpStream::connect(target).await.unwrap();
    stream.write_all(request).await.unwrap();
    in_time("a refusal", stream.read_to_end(&mut answer)).await.unwrap();
    println!("refused in {:.1?}", start.elapsed());
    assert!(String::from_utf8_lossy(&answer).contains("over the limit"), "{answer:?}");
    assert!(start.elapsed() < Duration::from_secs(5));
}

/// Floods with each of `datagrams` and each of `requests` in every burst.
async fn repeat(siege: &Siege, cap_mib: usize, datagrams: &[Vec<u8>], requests: &[Vec<u8>]) {
    for request in requests {
        assert_refused_quickly(siege.target.addr, request).await;
    }
    let (socket, mut pool) = (UdpSocket::bind(BIND).await.unwrap(), Pool::new(100));
    let burst = async |target| {
        for datagram in datagrams {
            socket.send_to(datagram, target).await.unwrap();
        }
        for request in requests {
            pool.open(target, 1, request).await;
        }
    };
    siege.withstand(cap_mib, burst).await;
    siege.assert_warned("over the limit");
}

#[tokio::test]
#[ignore = "floods an agent on loopback"]
async fn an_agent_withstands_garbage() {
    let siege = Siege::start().await;
    let (socket, mut pool) = (UdpSocket::bind(BIND).await.unwrap(), Pool::new(100));
    let burst = async |target| {
        for _ in 0..200 {
            socket.send_to(&garbage(), target).await.unwrap();
        }
        pool.open(target, 2, &garbage()).await;
    };
    siege.withstand(SMALL, burst).await;
    siege.assert_warned("malformed");
}

#[tokio::test]
#[ignore = "floods an agent on loopback"]
async fn an_agent_withstands_valid_gossip() {
    const PHANTOMS: u32 = 5000;

    let siege = Siege::start().await;
    // Every phantom member has this address, where the test listens and never answers.
    let sink = NetTransport::bind(BIND.parse::<SocketAddr>().unwrap()).unwrap();
    let mut claims = (0..).map(|n| {
        let name = format!("phantom-{}", n % PHANTOMS);
        wire::alive(&name, sink.local_addr(), 1 + n / PHANTOMS, &[b'm'; 32])
    });
    let burst = async |target| {
        for _ in 0..20 {
            let packet = wire::compound(&claims.by_ref().take(10).collect::<Vec<_>>());
            sink.send_to(&packet, target).await.unwrap();
        }
    };
    siege.withstand(SMALL, burst).await;
    assert!(siege.target.reported("joined").len() > PHANTOMS as usize);
}

#[tokio::test]
#[ignore = "floods an agent on loopback"]
async fn an_agent_withstands_idle_connections() {
    let (siege, mut pool) = (Siege::start().await, Pool::new(Pool::CROWD));
    siege.withstand(SMALL, async |target| pool.open(target, 10, b"").await).await;
    siege.assert_warned("too many connections");
}

#[tokio::test]
#[ignore = "floods an agent on loopback"]
async fn an_agent_withstands_trickling_connections() {
    let (siege, mut pool) = (Siege::start().await, Pool::new(Pool::CROWD));
    let burst = async |target| {
        pool.open(target, 10, &wire::user_header(LARGEST)).await;
        pool.feed(b".");
    };
    siege.withstand(SMALL, burst).await;
    siege.assert_warned("too many connections");
}

#[tokio::test]
#[ignore = "floods an agent on loopback"]
async fn an_agent_withstands_many_large_messages_at_once() {
    const SENDERS: usize = 32;

    // With a fixed threshold glibc returns large buffers at once, so RSS shows what the agent
    // holds.
    let mut unretained = Command::new(binary());
    unretained.env("MALLOC_MMAP_THRESHOLD_", "131072");
    let chunk = vec![0; 64 << 10];

    for (command, cap) in
        [(Command::new(binary()), BUFFERING_AND_RETAINED), (unretained, BUFFERING)]
    {
        let (siege, mut pool) = (Siege::start_with(command).await, Pool::new(SENDERS));
        let burst = async |target| {
            pool.open(target, SENDERS - pool.len(), &wire::user_header(LARGEST)).await;
            pool.feed(&chunk);
        };
        siege.withstand(cap, burst).await;
        siege.assert_warned("too many connections or bytes");
    }
}

#[tokio::test]
#[ignore = "floods an agent on loopback"]
async fn an_agent_withstands_decompression_bombs() {
    let siege = Siege::start().await;
    let bombs = [wire::compressed(&vec![wire::USER; 64 << 20])];
    repeat(&siege, DECOMPRESSING, &bombs, &bombs).await;
}

#[tokio::test]
#[ignore = "floods an agent on loopback"]
async fn an_agent_withstands_deep_nesting() {
    let datagrams = [wire::nested_arrays(60_000), wire::nested_compounds(15_000)];
    repeat(&Siege::start().await, SMALL, &datagrams, &[wire::nested_arrays(60_000)]).await;
}

#[tokio::test]
#[ignore = "floods an agent on loopback"]
async fn an_agent_withstands_huge_declared_counts() {
    let requests = [
        wire::push_pull_header(u32::MAX, 0),
        wire::push_pull_header(0, u32::MAX),
        wire::user_header(u32::MAX),
    ];
    repeat(&Siege::start().await, SMALL, &[], &requests).await;
}

#[tokio::test]
#[ignore = "floods an agent on loopback"]
async fn an_agent_withstands_running_out_of_descriptors() {
    let mut limited = Command::new("sh");
    limited.args(["-c", r#"ulimit -n 64 && exec "$@""#, "sh"]).arg(binary());
    let (siege, mut pool) = (Siege::start_with(limited).await, Pool::new(Pool::CROWD));

    let start = Instant::now();
    siege.withstand(SMALL, async |target| pool.open(target, 1, b"").await).await;

    siege.assert_warned("cannot accept a connection");
    assert!(siege.target.usage().cpu < start.elapsed() / 5, "the agent spins");
}
