//! Starting and stopping, and what becomes of the port.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, UdpSocket};

use swimlist::{
    Bytes, Delegate, Error, Farewell, MAX_META_LEN, Memberlist, NetTransport, Transport,
};
use tokio::runtime;

use crate::support::node::{LOOPBACK, Node, cluster, config};
use crate::support::wait::until;

fn is_free(addr: SocketAddr) -> bool {
    TcpListener::bind(addr).is_ok() && UdpSocket::bind(addr).is_ok()
}

fn free_addr() -> SocketAddr {
    NetTransport::bind(LOOPBACK).unwrap().local_addr()
}

#[tokio::test(flavor = "multi_thread")]
async fn shutdown_frees_the_port_before_it_returns() {
    let [a, _b] = cluster(["a", "b"].map(config)).await;
    let clone = Memberlist::clone(&a);
    assert!(!is_free(a.addr()));

    a.shutdown().await;

    assert!(is_free(a.addr()));
    assert!(matches!(clone.set_meta("late"), Err(Error::Stopped)));
    assert!(matches!(clone.ping("b").await, Err(Error::Stopped)));
}

#[tokio::test]
async fn dropping_the_last_handle_frees_the_port() {
    let [a, b] = cluster(["a", "b"].map(config)).await;
    let (addr, last) = (a.addr(), Memberlist::clone(&a));
    let (context, _subscription) = (a.delegate.context().clone(), a.subscribe());

    drop(a);
    b.ping("a").await.expect("a clone keeps the node running");
    drop(last);

    assert!(is_free(addr));
    until("the node to be gone", || context.members().is_empty()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_busy_node_that_is_dropped_can_be_replaced_at_once() {
    let [peer, mut node] = cluster(["peer", "node"].map(config)).await;
    for _ in 0..50 {
        let (addr, _open) = (node.addr(), node.request("peer", vec![0; 100_000]));
        drop(node);
        node = Node::start(config("node").bind(addr)).await;
        node.join_via(peer.addr()).await;
    }
}

#[tokio::test]
async fn a_node_that_has_left_cannot_join_again() {
    let (a, b) = (Node::start(config("a")).await, Node::start(config("b")).await);

    assert_eq!(a.leave().await.unwrap(), Farewell::Alone);

    assert!(matches!(a.join([b.addr()]).await, Err(Error::Left)));
}

#[test]
fn a_cluster_runs_on_a_current_thread_runtime_and_stops_with_it() {
    let runtime = runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let [a, b] = runtime.block_on(cluster(["a", "b"].map(config)));
    runtime.block_on(a.send_reliable("b", "hello")).unwrap();
    runtime.block_on(b.delegate.wait_for_message("hello"));

    drop(runtime);

    assert!(is_free(a.addr()));
    assert!(matches!(a.set_meta("late"), Err(Error::Stopped)));
}

#[tokio::test]
async fn a_start_that_cannot_have_udp_frees_tcp() {
    let addr = free_addr();
    let _taken = UdpSocket::bind(addr).unwrap();

    let error = Memberlist::builder(config("a").bind(addr)).start().await.unwrap_err();

    assert!(matches!(error, Error::Bind { addr: asked, .. } if asked == addr), "{error:?}");
    TcpListener::bind(addr).unwrap();
}

#[tokio::test]
async fn a_start_that_fails_after_binding_frees_the_port() {
    struct Oversized;

    impl Delegate for Oversized {
        fn meta(&self) -> Option<Bytes> {
            Some(vec![0; MAX_META_LEN + 1].into())
        }
    }

    let addr = free_addr();
    let started = Memberlist::builder(config("a").bind(addr)).delegate(Oversized).start().await;

    assert!(matches!(started, Err(Error::TooLarge { .. })), "{started:?}");
    assert!(is_free(addr));
}

/// The advertised address need not be on loopback, so these nodes stay alone and send nothing.
#[tokio::test]
async fn a_wildcard_bind_advertises_an_address_of_this_host() {
    for wildcard in [IpAddr::from(Ipv4Addr::UNSPECIFIED), Ipv6Addr::UNSPECIFIED.into()] {
        let node = Node::start(config("alone").bind((wildcard, 0))).await;
        let advertised = node.addr();

        assert!(!advertised.ip().is_unspecified(), "{advertised}");
        assert!(!is_free(advertised), "the node does not listen on {advertised}");
        node.shutdown().await;
        assert!(is_free(advertised), "{advertised} is not an address of this host");
        assert_eq!((node.stats().packets_sent(), node.stats().streams_opened()), (0, 0));
    }
}
