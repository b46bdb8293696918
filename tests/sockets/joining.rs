//! Seeds: how they are found, and what a failed join says about each.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use swimlist::{Cause, Config, Context, Delegate, Error, Key, Member, Memberlist, Peer, Resolver};
use tokio::io::AsyncReadExt;
use tokio::net::{TcpListener, TcpSocket};

use crate::support::journal::Journal;
use crate::support::node::{LOOPBACK, Node, config};
use crate::support::port::reserve;
use crate::support::recorder::Recorder;
use crate::support::wait::{PATIENCE, in_time, until};

/// Knows one name, `seeds.test`, whose records a test can add to.
#[derive(Clone, Default)]
struct Directory(Journal<SocketAddr>);

impl Resolver for Directory {
    async fn resolve(&self, host: &str, _port: u16) -> io::Result<Vec<SocketAddr>> {
        if host == "seeds.test" { Ok(self.0.all()) } else { Err(io::Error::other("no such name")) }
    }
}

impl Directory {
    async fn node(&self, config: Config) -> Node {
        Node::build(Memberlist::builder(config).resolver(self.clone()), Recorder::default()).await
    }
}

/// Holds a port without listening on it, so that connections are refused.
fn closed_port() -> (TcpSocket, SocketAddr) {
    let socket = reserve(LOOPBACK);
    let addr = socket.local_addr().unwrap();
    (socket, addr)
}

/// Takes connections and never answers.
async fn silent_seed() -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind(LOOPBACK).await.unwrap();
    let addr = listener.local_addr().unwrap();
    (listener, addr)
}

/// Settings under which waiting for a silent seed would outlast the test's patience.
fn patient(name: &str) -> Config {
    config(name).tcp_timeout(10 * PATIENCE)
}

async fn cause_of_failure(joiner: &Node, seed: impl ToString) -> Cause {
    match in_time("a join to fail", joiner.join([seed])).await {
        Err(Error::Join { failures, .. }) if failures.len() == 1 => failures[0].cause().clone(),
        other => panic!("expected one failure, and got {other:?}"),
    }
}

/// Why a node with the `joiner`'s settings cannot join one with the `seed`'s.
async fn cause_of_mismatch(joiner: Config, seed: Config) -> Cause {
    let (joiner, seed) = (Node::start(joiner).await, Node::start(seed).await);
    let cause = cause_of_failure(&joiner, seed.addr()).await;
    assert_eq!((joiner.members().len(), seed.members().len()), (1, 1));
    cause
}

#[tokio::test]
async fn a_host_name_is_resolved_by_the_system() {
    let (a, b) = (Node::start(config("a")).await, Node::start(config("b")).await);

    assert_eq!(b.join([format!("localhost:{}", a.addr().port())]).await.unwrap(), a.addr());
}

#[tokio::test]
async fn every_record_from_a_custom_resolver_counts() {
    let (seed, directory) = (Node::start(config("seed")).await, Directory::default());
    let stale: Vec<_> = (0..10).map(|_| closed_port()).collect();
    stale.iter().for_each(|(_, addr)| directory.0.push(*addr));
    directory.0.push(seed.addr());

    let joiner = directory.node(config("joiner")).await;

    assert_eq!(joiner.join(["seeds.test"]).await.unwrap(), seed.addr());
}

#[tokio::test]
async fn a_background_seed_is_resolved_again_until_it_has_records() {
    let (seed, directory) = (Node::start(config("seed")).await, Directory::default());
    let joiner = directory.node(config("joiner").seeds(["seeds.test"])).await;
    until("a failed attempt", || joiner.stats().failed_seeds() > 0).await;

    directory.0.push(seed.addr());

    joiner.wait_for_members(&["joiner", "seed"]).await;
}

#[tokio::test]
async fn thirty_silent_seeds_do_not_hold_up_a_live_one() {
    let (live, joiner) = (Node::start(config("live")).await, Node::start(patient("joiner")).await);
    let mut silent = Vec::new();
    for _ in 0..30 {
        silent.push(silent_seed().await);
    }
    let seeds = silent.iter().map(|(_, addr)| *addr).chain([live.addr()]);

    assert_eq!(in_time("the join", joiner.join(seeds)).await.unwrap(), live.addr());
}

#[tokio::test]
async fn dropping_a_join_closes_its_connections() {
    let ((listener, seed), joiner) = (silent_seed().await, Node::start(patient("joiner")).await);

    let (mut stream, _) = tokio::select! {
        result = joiner.join([seed]) => panic!("the join ended: {result:?}"),
        accepted = in_time("the dial", listener.accept()) => accepted.unwrap(),
    };

    in_time("the joiner to hang up", stream.read_to_end(&mut Vec::new())).await.unwrap();
}

#[tokio::test]
async fn a_key_mismatch_is_blamed_on_the_key() {
    let key = || Some(Key::generate());
    for (ours, theirs) in [(key(), key()), (key(), None), (None, key())] {
        let cause = cause_of_mismatch(config("a").keys(ours), config("b").keys(theirs)).await;
        assert!(matches!(cause, Cause::Key(_)), "{cause:?}");
    }
}

#[tokio::test]
async fn a_label_mismatch_is_blamed_on_the_label() {
    for (ours, theirs) in [("blue", "green"), ("blue", ""), ("", "green")] {
        let cause = cause_of_mismatch(config("a").label(ours), config("b").label(theirs)).await;
        assert_eq!(cause, Cause::Closed);
        assert!(cause.to_string().contains("label"), "{cause}");
    }
}

#[tokio::test]
async fn a_version_mismatch_is_blamed_on_the_versions() {
    let cause = cause_of_mismatch(config("a").delegate_versions(2, 5, 5), config("b")).await;

    assert!(matches!(cause, Cause::Version(_)), "{cause:?}");
}

#[tokio::test]
async fn a_delegates_refusal_reaches_the_joiner() {
    struct Full;

    impl Delegate for Full {
        fn allow_merge(&self, _: &Context, _: &Peer, _: &[Member]) -> Result<(), String> {
            Err("no room".into())
        }
    }

    let seed = Memberlist::builder(config("seed")).delegate(Full).start().await.unwrap();
    let joiner = Node::start(config("joiner")).await;

    let cause = cause_of_failure(&joiner, seed.local_member().addr()).await;

    assert!(matches!(&cause, Cause::Rejected(reason) if reason.contains("no room")), "{cause:?}");
}

#[tokio::test]
async fn a_failed_join_gives_each_seeds_own_cause() {
    let timeout = Duration::from_secs(1);
    let joiner = Directory::default().node(config("joiner").tcp_timeout(timeout)).await;
    let ((_socket, closed), (_listener, silent)) = (closed_port(), silent_seed().await);
    let expected = [
        (closed.to_string(), Cause::Refused),
        (silent.to_string(), Cause::TimedOut(timeout)),
        (joiner.addr().to_string(), Cause::Itself),
        ("unknown.test:1".to_owned(), Cause::Unresolved("no such name".into())),
    ];

    let error = joiner.join(expected.iter().map(|(seed, _)| seed)).await.unwrap_err();

    let Error::Join { failures, .. } = &error else { panic!("{error:?}") };
    assert_eq!(failures.len(), expected.len(), "{error}");
    for (seed, cause) in &expected {
        assert!(failures.iter().any(|f| f.seed() == seed && f.cause() == cause), "{seed}: {error}");
    }
}
