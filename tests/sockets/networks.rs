//! Address families, short timers, and what other systems' sockets do.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use swimlist::{Event, Memberlist, NetTransport, Transport};
use tokio::net::TcpStream;

use crate::logs;
use crate::support::node::{LOOPBACK, Node, cluster, config};
use crate::support::recorder::Recorder;

#[tokio::test]
async fn the_ipv4_wildcard_reaches_ipv6_members_and_a_fixed_address_names_the_family() {
    logs::capture();
    let six = config("six").bind((Ipv6Addr::UNSPECIFIED, 0)).advertise((Ipv6Addr::LOCALHOST, 0));
    let wildcard = config("wildcard").bind((Ipv4Addr::UNSPECIFIED, 0)).advertise(LOOPBACK);
    let [six, wildcard, fixed] = cluster([six, wildcard, config("only-four")]).await;

    wildcard.ping("six").await.unwrap();
    six.ping("wildcard").await.unwrap();
    assert_eq!(wildcard.stats().io_errors(), 0);
    fixed.ping("six").await.unwrap_err();
    logs::warning_about("cannot reach IPv6").await;
}

#[tokio::test]
async fn failures_are_detected_with_a_probe_timeout_of_two_milliseconds() {
    let [timeout, interval] = [2, 100].map(Duration::from_millis);
    let quick = config("quick").probe_timeout(timeout).probe_interval(interval);
    let [quick, other] = cluster([quick, config("other")]).await;
    other.shutdown().await;
    quick.wait_for(Event::Failed, "other").await;
}

/// Reports ICMP errors on receiving, as Windows does.
struct Resets(NetTransport, AtomicUsize);

impl Transport for Resets {
    type Stream = TcpStream;

    fn local_addr(&self) -> SocketAddr {
        self.0.local_addr()
    }

    async fn send_to(&self, datagram: &[u8], to: SocketAddr) -> io::Result<()> {
        self.0.send_to(datagram, to).await
    }

    async fn recv_from(&self, buffer: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
        // With a pause after each, these would outlast the test's patience.
        if self.1.fetch_add(1, Ordering::Relaxed) < 1000 {
            return Err(io::ErrorKind::ConnectionReset.into());
        }
        self.0.recv_from(buffer).await
    }

    async fn connect(&self, to: SocketAddr) -> io::Result<TcpStream> {
        self.0.connect(to).await
    }

    async fn accept(&self) -> io::Result<(TcpStream, SocketAddr)> {
        self.0.accept().await
    }
}

#[tokio::test]
async fn a_reset_on_receiving_costs_no_warning_and_no_sleep() {
    let transport = Resets(NetTransport::bind(LOOPBACK).unwrap(), AtomicUsize::new(0));
    let builder = Memberlist::builder(config("node")).transport(transport);
    let (node, peer) =
        (Node::build(builder, Recorder::default()).await, Node::start(config("peer")).await);
    peer.join_via(node.addr()).await;
    peer.send("node", "heard").unwrap();
    node.delegate.wait_for_message("heard").await;
    assert_eq!(node.stats().io_errors(), 0);
}
