//! One bad peer, delegate or send buffer hurts nothing else.

use std::future::pending;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use swimlist::{
    Bytes, Context, Delegate, InfoStore, MAX_STREAM_PAYLOAD, Memberlist, NetTransport, Peer,
    Transport,
};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

use crate::support::journal::Journal;
use crate::support::node::{LOOPBACK, Node, config};
use crate::support::recorder::Recorder;
use crate::support::wait::{in_time, until};

/// A transport on which nothing that is sent to one address ever finishes.
struct BlackHole {
    inner: NetTransport,
    hole: Arc<Mutex<Option<SocketAddr>>>,
    /// The connections that it has swallowed.
    dials: Journal<()>,
}

impl Transport for BlackHole {
    type Stream = TcpStream;

    fn local_addr(&self) -> SocketAddr {
        self.inner.local_addr()
    }

    async fn send_to(&self, datagram: &[u8], to: SocketAddr) -> io::Result<()> {
        if *self.hole.lock() == Some(to) {
            pending::<()>().await;
        }
        self.inner.send_to(datagram, to).await
    }

    async fn recv_from(&self, buffer: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
        self.inner.recv_from(buffer).await
    }

    async fn connect(&self, to: SocketAddr) -> io::Result<TcpStream> {
        if *self.hole.lock() == Some(to) {
            self.dials.push(());
            pending::<()>().await;
        }
        self.inner.connect(to).await
    }

    async fn accept(&self) -> io::Result<(TcpStream, SocketAddr)> {
        self.inner.accept().await
    }
}

/// Nodes named `node`, `healthy` and `gone`, of which the first cannot reach the last, and the
/// connections that it has tried to make there. No dial times out within a test.
async fn with_a_black_hole() -> ([Node; 3], Journal<()>) {
    let (hole, dials) = (Arc::new(Mutex::new(None)), Journal::default());
    let inner = NetTransport::bind(LOOPBACK).unwrap();
    let settings = config("node").tcp_timeout(Duration::from_secs(600)).tcp_pings(false);
    let builder = Memberlist::builder(settings).transport(BlackHole {
        inner,
        hole: hole.clone(),
        dials: dials.clone(),
    });
    let node = Node::build(builder, Recorder::default()).await;
    let (healthy, gone) = (Node::start(config("healthy")).await, Node::start(config("gone")).await);
    for other in [&healthy, &gone] {
        node.join_via(other.addr()).await;
    }
    *hole.lock() = Some(gone.addr());
    ([node, healthy, gone], dials)
}

#[tokio::test]
async fn messages_to_a_vanished_member_delay_no_other_message_and_no_join() {
    let ([node, _healthy, _gone], dials) = with_a_black_hole().await;
    let send = || node.delegate.context().send_reliable("gone", "hello");
    assert_eq!(std::iter::repeat_with(send).take_while(Result::is_ok).count(), 4096);

    in_time("a message", node.send_reliable("healthy", "hello")).await.unwrap();
    node.join_via(Node::start(config("newcomer")).await.addr()).await;

    assert!(dials.len() <= 9, "eight messages, and perhaps a repair: {}", dials.len());
}

#[tokio::test]
async fn a_datagram_that_finds_no_room_is_dropped_and_counted() {
    let ([node, healthy, _gone], _) = with_a_black_hole().await;

    (0..1000).for_each(|_| node.send("gone", "hello").unwrap());
    node.send("healthy", "after them").unwrap();

    healthy.delegate.wait_for_message("after them").await;
    assert!(node.stats().queue_drops() >= 1000);
}

#[tokio::test]
async fn a_delegate_that_is_stuck_on_its_state_holds_up_no_other() {
    struct Stuck(Arc<OnceLock<()>>, Journal<()>);

    impl Delegate for Stuck {
        fn local_state(&self, _: &Context, _: &Peer, _: bool) -> Bytes {
            self.1.push(());
            self.0.wait();
            Bytes::new()
        }
    }

    let (release, entered, store) =
        (Arc::new(OnceLock::new()), Journal::default(), InfoStore::new());
    let other =
        Recorder { channel: Some(swimlist::Channel::named("other")), ..Recorder::default() };
    let seed = Memberlist::builder(config("seed").tcp_timeout(Duration::from_secs(1)))
        .delegate(Stuck(release.clone(), entered.clone()))
        .delegate(Recorder { state: "state".into(), ..other.clone() })
        .delegate(store.clone());
    let seed = seed.start().await.unwrap();
    store.add_info("key", vec![7; 5000], None).unwrap();

    // These are more joins than the stuck delegate has threads.
    let mut joiners = Vec::new();
    for n in 0..6 {
        let (recorder, store) =
            (Recorder { channel: other.channel, ..Recorder::default() }, InfoStore::new());
        let builder = Memberlist::builder(config(&format!("joiner-{n}"))).delegate(store.clone());
        let joiner = Node::build(builder, recorder.clone()).await;
        joiner.join_via(seed.local_member().addr()).await;
        assert_eq!(recorder.states.all()[0], (Bytes::from("state"), true));
        in_time("the store", store.ready()).await.unwrap();
        assert!(store.get_info("key").is_some());
        joiners.push(joiner);
    }
    assert_eq!(entered.len(), 4);
    release.set(()).unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn large_replies_to_our_own_joins_share_one_budget() {
    // Each seed declares the largest state, and sends all but its last byte.
    let mut reply = b"\x06\x83\xa5Nodes\x00\xa4Join\xc3\xacUserStateLen\xce".to_vec();
    reply.extend((MAX_STREAM_PAYLOAD as u32).to_be_bytes());
    reply.resize(reply.len() + MAX_STREAM_PAYLOAD - 1, 0);
    let (reply, mut tasks, mut seeds) = (Bytes::from(reply), JoinSet::new(), Vec::new());
    for _ in 0..6 {
        let (listener, reply) = (TcpListener::bind(LOOPBACK).await.unwrap(), reply.clone());
        seeds.push(listener.local_addr().unwrap());
        tasks.spawn(async move {
            let mut stalled = Vec::new();
            loop {
                let (mut stream, _) = listener.accept().await.unwrap();
                let _ = stream.write_all(&reply).await;
                stalled.push(stream);
            }
        });
    }
    let node =
        Node::start(config("joiner").tcp_timeout(Duration::from_secs(600)).seeds(seeds)).await;

    // At most four of them fit 96 MiB.
    until("the others to be dropped", || node.stats().shed_streams() >= 2).await;
    node.join_via(Node::start(config("honest")).await.addr()).await;
}
