//! Bounded floods of handshakes and frames, at agents that run without UDP.

use swimlist::{TcpTransport, Transport};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;
use tokio::process::Command;

use super::floods::SMALL;
use super::pool::Pool;
use super::siege::Siege;
use crate::agent::binary;
use crate::support::authority::{Authority, Identity};
use crate::support::node::LOOPBACK;

/// Each of 256 connections that have not finished their first frame, and of 512 that have, may hold
/// 64 KiB.
const FRAMES: usize = SMALL + 48;

/// A frame with a one-byte packet, which gets no answer.
const PACKET: &[u8] = b"\x1a\0\0\0\x0a\x06v0.1.0\x10\x01\x1a\x0b127.0.3.1:9\x22\x01\x08";

async fn plain() -> (Siege, Pool) {
    let flags = vec!["--transport=tcp".to_owned()];
    (Siege::start_over(Command::new(binary()), flags).await, Pool::new(Pool::CROWD))
}

async fn client_hello(identity: &Identity) -> Vec<u8> {
    let transport = TcpTransport::bind(LOOPBACK, identity.config()).unwrap();
    let listener = TcpListener::bind(LOOPBACK).await.unwrap();
    let mut dialled = transport.connect(listener.local_addr().unwrap()).await.unwrap();
    let (mut accepted, mut hello) = (listener.accept().await.unwrap().0, Vec::with_capacity(4096));
    tokio::select! {
        _ = dialled.flush() => unreachable!("nothing answers"),
        read = accepted.read_buf(&mut hello) => read.unwrap(),
    };
    hello
}

#[tokio::test]
#[ignore = "floods an agent on loopback"]
async fn an_agent_withstands_handshakes_that_are_idle_cut_short_or_never_finished() {
    let identity = Authority::new().issue(&["node"]);
    let hello = client_hello(&identity).await;
    for greeting in [&[][..], &hello[..40], &hello] {
        let siege = Siege::start_over(Command::new(binary()), identity.flags()).await;
        let mut pool = Pool::new(Pool::CROWD);
        siege.withstand(SMALL, async |target| pool.open(target, 8, greeting).await).await;
        siege.assert_warned("too many connections");
    }
}

#[tokio::test]
#[ignore = "floods an agent on loopback"]
async fn an_agent_withstands_frames_with_huge_lengths() {
    let (siege, mut pool) = plain().await;
    siege.withstand(SMALL, async |target| pool.open(target, 8, &[0xff; 4]).await).await;
    siege.assert_warned("over the limit");
}

#[tokio::test]
#[ignore = "floods an agent on loopback"]
async fn an_agent_withstands_large_frames_that_never_end() {
    let unfinished = [&65_000_u32.to_le_bytes()[..], &[0; 60_000]].concat();
    let (siege, mut pool) = plain().await;
    let after_a_packet = [PACKET, &unfinished].concat();
    let burst = async |target| {
        pool.open(target, 4, &unfinished).await;
        pool.open(target, 4, &after_a_packet).await;
    };
    siege.withstand(FRAMES, burst).await;
    siege.assert_warned("too many connections");
}
