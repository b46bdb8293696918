//! Links to watchers on real sockets: what counts as a crash, and what must not.

use std::time::Duration;

use swimlist::{Event, Key, Memberlist, NetTransport, Transport};

use crate::forwarder::Forwarder;
use crate::support::node::{LOOPBACK, Node, cluster, config};
use crate::support::recorder::Recorder;
use crate::support::wait::{for_each_case, throughout, until, until_eq};

async fn wait_for_links<'a>(nodes: impl IntoIterator<Item = &'a Node>, count: usize) {
    for node in nodes {
        let links = async || [node.stats().watchers(), node.stats().watched()];
        until_eq("the links", [count; 2], links).await;
    }
}

#[tokio::test]
async fn a_node_that_stops_without_leaving_is_failed_by_its_watchers() {
    let key = Key::generate();
    // No suspicion could end within the test's patience.
    let settings = |name| config(name).label("ours").keys([key.clone()]).suspicion_mult(100);
    let [victim, rest @ ..] = cluster(["victim", "a", "b", "c", "d", "e", "f"].map(settings)).await;
    wait_for_links(rest.iter().chain([&victim]), 4).await;

    victim.shutdown().await;
    for node in &rest {
        node.wait_for(Event::Failed, "victim").await;
    }
    assert!(rest.iter().any(|node| node.stats().crashes() > 0));
    wait_for_links(&rest, 4).await;
}

#[tokio::test]
async fn a_node_that_leaves_closes_its_links_and_is_not_failed() {
    let [leaver, a, b] = cluster(["leaver", "a", "b"].map(config)).await;
    wait_for_links([&leaver, &a, &b], 2).await;
    leaver.leave().await.unwrap();
    wait_for_links([&leaver], 0).await;
    leaver.shutdown().await;
    wait_for_links([&a, &b], 1).await;
    assert!(
        [a, b].iter().all(|node| node.saw(Event::Left, "leaver") && node.stats().crashes() == 0)
    );
}

#[tokio::test]
async fn links_leave_room_for_joins_at_the_smallest_limit() {
    // That allows four inbound connections, and each node holds four links.
    let nodes = cluster(["a", "b", "c", "d", "e"].map(|name| config(name).max_streams(1))).await;
    wait_for_links(&nodes, 4).await;
    let joiner =
        Node::start(config("joiner").crash_detection(false).seeds([nodes[0].addr()])).await;
    joiner.wait_for_members(&["a", "b", "c", "d", "e", "joiner"]).await;
    assert!(nodes.iter().all(|node| node.stats().watched() > 0));
}

#[tokio::test]
async fn a_forwarder_that_is_down_for_two_seconds_kills_nobody() {
    // Without the extensions, the forwarded node looks like a Go node.
    for_each_case([(1, true), (2, true), (5, true), (5, false)], async |(others, extended)| {
        let (mut forwarder, transport) =
            (Forwarder::bind().await, NetTransport::bind(LOOPBACK).unwrap());
        let behind = transport.local_addr();
        forwarder.start(behind);
        let settings = config("forwarded").advertise(forwarder.addr()).wire_extensions(extended);
        let builder = Memberlist::builder(settings).transport(transport);
        let mut nodes = vec![Node::build(builder, Recorder::default()).await];
        for number in 0..others {
            nodes.push(Node::start(config(&format!("n{number}")).seeds([forwarder.addr()])).await);
        }
        let is_whole = |nodes: &[Node]| {
            nodes
                .iter()
                .map(|node| node.stats())
                .all(|it| it.members() == others + 1 && it.suspects() == 0)
        };
        let no_deaths = || {
            let events = nodes.iter().flat_map(|node| node.events.all());
            assert_eq!(
                events.filter(|event| matches!(event, Event::Failed(_))).collect::<Vec<_>>(),
                []
            );
        };
        // Whether a probe falls into an outage is chance, so they go on until one has.
        let has_had_effect = || nodes.iter().any(|node| node.stats().failed_probes() > 0);
        for outage in (0..).take_while(|outage| *outage < 2 || !has_had_effect()) {
            assert!(outage < 30, "the fault has no effect");
            until("a whole cluster", || is_whole(&nodes)).await;
            wait_for_links(&nodes[usize::from(!extended)..], others.min(4)).await;
            forwarder.stop().await;
            throughout(Duration::from_secs(2), no_deaths).await;
            forwarder.start(behind);
        }
        throughout(Duration::from_secs(5), no_deaths).await;
    })
    .await;
}
