//! Whole nodes without UDP, also behind proxies.

use std::net::SocketAddr;

use swimlist::{Config, Event, Farewell, Memberlist, TcpConfig, TcpTransport, Transport};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpSocket;

use super::start;
use crate::forwarder::Forwarder;
use crate::support::authority::Authority;
use crate::support::node::{LOOPBACK, Node, config};
use crate::support::wait::{in_time, until};

#[tokio::test]
async fn a_cluster_carries_every_kind_of_message_and_frees_its_ports() {
    let identity = Authority::new().issue(&["node"]);
    for tcp in [TcpConfig::plain(), identity.config(), identity.config().max_connections(1)] {
        let [a, b, c] = [
            start("a", tcp.clone()).await,
            start("b", tcp.clone()).await,
            start("c", tcp.clone()).await,
        ];
        b.join_via(a.addr()).await;
        c.join_via(a.addr()).await;
        b.wait_for_members(&["a", "b", "c"]).await;
        assert_eq!(c.diagnose().await.unwrap().likely_cause(), None);

        let large = vec![7; 1 << 20];
        b.send_reliable("c", large.clone()).await.unwrap();
        c.delegate.wait_for_message(large).await;
        a.delegate.context().broadcast("news").unwrap();
        c.delegate.wait_for_broadcast("news").await;

        let addr = c.addr();
        assert_eq!(c.leave().await.unwrap(), Farewell::Heard);
        c.shutdown().await;
        a.wait_for(Event::Left, "c").await;
        Node::over_tcp(config("c").bind(addr), tcp).await.join_via(b.addr()).await;
    }
}

#[tokio::test]
async fn a_message_sent_just_before_the_exit_arrives() {
    let identity = Authority::new().issue(&["node"]);
    let (a, b) = (start("a", identity.config()).await, start("b", identity.config()).await);
    b.join_via(a.addr()).await;
    b.send("a", "last words").unwrap();
    b.shutdown().await;
    assert_eq!(a.delegate.wait_for_message("last words").await.addr(), b.addr());
}

/// Gives the address behind the proxy too.
async fn behind_a_proxy(config: Config) -> (Node, Forwarder, SocketAddr) {
    let mut proxy = Forwarder::bind().await;
    let transport = TcpTransport::bind(LOOPBACK, TcpConfig::plain()).unwrap();
    let inner = transport.local_addr();
    proxy.start(inner);
    let builder = Memberlist::builder(config.advertise(proxy.addr())).transport(transport);
    (Node::build(builder, Default::default()).await, proxy, inner)
}

#[tokio::test]
async fn a_dead_process_is_failed_although_its_proxy_takes_connections() {
    let a = start("a", TcpConfig::plain()).await;
    let (b, _proxy, _) = behind_a_proxy(config("b")).await;
    b.join_via(a.addr()).await;
    a.ping("b").await.unwrap();
    b.shutdown().await;
    a.wait_for(Event::Failed, "b").await;
}

#[tokio::test]
async fn proxies_that_restart_together_kill_nobody() {
    // No suspicion could end within the test, so only a verdict of a crash could fail a node.
    let (a, mut in_front_of_a, inner_a) = behind_a_proxy(config("a").suspicion_mult(100)).await;
    let (b, mut in_front_of_b, inner_b) = behind_a_proxy(config("b").suspicion_mult(100)).await;
    b.join_via(a.addr()).await;
    until("both links", || a.stats().watchers() + a.stats().watched() == 2).await;

    tokio::join!(in_front_of_a.stop(), in_front_of_b.stop());
    a.wait_for(Event::Suspected, "b").await;
    in_front_of_a.start(inner_a);
    in_front_of_b.start(inner_b);
    a.wait_for(Event::Recovered, "b").await;
    assert!(!a.saw(Event::Failed, "b") && !b.saw(Event::Failed, "a"));
}

#[tokio::test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs a second loopback address")]
async fn the_allow_list_goes_by_a_connections_source_and_not_by_its_frames() {
    let node =
        Node::over_tcp(config("a").allowed_networks(["127.0.0.1/32"]), TcpConfig::plain()).await;
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 2], 0).into()).unwrap();
    let mut stream = socket.connect(node.addr()).await.unwrap();
    let frame = b"\x1c\0\0\0\x0a\x06v0.1.0\x10\x01\x1a\x0c127.0.0.1:79\x22\x02\x08!";
    let _already_closed = stream.write_all(frame).await;
    assert!(in_time("the close", stream.read_u8()).await.is_err());
    assert_eq!((node.stats().not_allowed(), node.stats().packets_received()), (1, 0));
}

#[tokio::test]
async fn a_request_of_some_kilobytes_needs_no_connection_of_its_own() {
    struct Echo;
    impl swimlist::Delegate for Echo {
        fn on_request(&self, _: &swimlist::Context, request: swimlist::Request) {
            let payload = request.payload().clone();
            request.reply(payload);
        }
    }
    let start =
        |name| Memberlist::builder(config(name)).tcp(TcpConfig::plain()).delegate(Echo).start();
    let (a, b) = (start("a").await.unwrap(), start("b").await.unwrap());
    a.join([b.local_member().addr()]).await.unwrap();
    for (len, needs_streams) in [(8192, false), (8193, true)] {
        let before = a.stats().streams_opened();
        for _ in 0..200 {
            assert_eq!(a.request("b", vec![7; len]).await.unwrap().len(), len);
        }
        // A late answer makes the node dial as well, so a busy machine may see a few.
        assert_eq!(a.stats().streams_opened() - before >= 200, needs_streams, "{len} bytes");
    }
}
