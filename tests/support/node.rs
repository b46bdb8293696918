//! A swimlist node in the test's own process.

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::ops::Deref;

use swimlist::{Builder, Config, Event, Member, Memberlist};

use super::journal::Journal;
use super::recorder::Recorder;
use super::valve::Valve;
use super::wait::{in_time, until_eq};

/// Any free port on loopback.
pub(crate) const LOOPBACK: SocketAddr = SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::LOCALHOST, 0));

/// The default settings, on loopback.
pub(crate) fn config(name: &str) -> Config {
    Config::lan().name(name).bind(LOOPBACK)
}

/// A [`Memberlist`], with everything that its subscriber and its delegate have been told.
pub(crate) struct Node {
    list: Memberlist,
    pub(crate) events: Journal<Event>,
    pub(crate) delegate: Recorder,
}

impl Node {
    pub(crate) async fn start(config: Config) -> Node {
        Node::build(Memberlist::builder(config), Recorder::default()).await
    }

    /// Starts a node without UDP.
    #[cfg(feature = "tcp")]
    pub(crate) async fn over_tcp(config: Config, tcp: swimlist::TcpConfig) -> Node {
        Node::build(Memberlist::builder(config).tcp(tcp), Recorder::default()).await
    }

    /// Starts a node whose traffic passes through the returned valve.
    pub(crate) async fn with_valve(config: Config) -> (Node, Valve) {
        let valve = Valve::default();
        let builder = Memberlist::builder(config).transport(valve.transport());
        (Node::build(builder, Recorder::default()).await, valve)
    }

    pub(crate) async fn build(builder: Builder, delegate: Recorder) -> Node {
        let list = builder.delegate(delegate.clone()).start().await.unwrap();
        let (events, mut subscription) = (Journal::default(), list.subscribe());
        let writer = events.clone();
        tokio::spawn(async move {
            while let Some(event) = subscription.next().await {
                writer.push(event);
            }
        });
        Node { list, events, delegate }
    }

    pub(crate) fn addr(&self) -> SocketAddr {
        self.local_member().addr()
    }

    /// The live members' names, sorted, with the node's own.
    pub(crate) fn names(&self) -> Vec<String> {
        self.members().iter().map(|member| member.name().to_owned()).collect()
    }

    /// Joins through `seed`, which must work.
    pub(crate) async fn join_via(&self, seed: SocketAddr) {
        assert_eq!(in_time("a join", self.join([seed])).await.unwrap(), seed);
    }

    pub(crate) async fn wait_for_members(&self, names: &[&str]) {
        let what = format!("the members of {}", self.local_member().name());
        until_eq(&what, names, async || self.names()).await;
    }

    /// Waits for an event about the member `name`, of a kind such as `Event::Joined`.
    pub(crate) async fn wait_for(&self, kind: fn(Member) -> Event, name: &str) -> Member {
        let what = format!("an event about {name} at {}", self.local_member().name());
        self.events.wait_for(&what, |event| is(event, kind, name)).await.member().clone()
    }

    /// Whether there has been such an event.
    pub(crate) fn saw(&self, kind: fn(Member) -> Event, name: &str) -> bool {
        self.events.all().iter().any(|event| is(event, kind, name))
    }
}

fn is(event: &Event, kind: fn(Member) -> Event, name: &str) -> bool {
    event.member().name() == name && *event == kind(event.member().clone())
}

impl Deref for Node {
    type Target = Memberlist;

    fn deref(&self) -> &Memberlist {
        &self.list
    }
}

/// Starts a node for each config, and waits until they all know each other.
pub(crate) async fn cluster<const N: usize>(configs: [Config; N]) -> [Node; N] {
    let mut nodes: Vec<Node> = Vec::new();
    for config in configs {
        let node = Node::start(config).await;
        if let Some(first) = nodes.first() {
            node.join_via(first.addr()).await;
        }
        nodes.push(node);
    }
    for node in &nodes {
        until_eq("the size of the cluster", N, async || node.members().len()).await;
    }
    nodes.try_into().unwrap_or_else(|_| unreachable!("there is a node for each config"))
}
