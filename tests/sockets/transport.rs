//! A transport's errors are survived.

use std::time::Instant;

use crate::support::node::{Node, config};
use crate::support::wait::until;

#[tokio::test]
async fn lasting_transport_errors_neither_end_a_task_nor_make_it_spin() {
    let peer = Node::start(config("peer")).await;
    let (node, valve) = Node::with_valve(config("node")).await;
    node.join_via(peer.addr()).await;

    let start = Instant::now();
    valve.set_broken(true);
    // These end the receive and the accept that were already waiting.
    peer.send("node", "datagram").unwrap();
    peer.send_reliable("node", "stream").await.unwrap();
    node.ping("peer").await.unwrap_err();
    node.send_reliable("peer", "lost").await.unwrap_err();
    until("many retries", || valve.failures().receive.min(valve.failures().accept) >= 20).await;
    valve.set_broken(false);

    // Ten retries a second for each of two tasks, after a quicker start. A spin makes thousands.
    let failures = valve.failures();
    let total = failures.send + failures.receive + failures.connect + failures.accept;
    assert!(total as f64 <= 50.0 + 50.0 * start.elapsed().as_secs_f64(), "{failures:?}");
    assert!(failures.send > 0 && failures.connect > 0, "{failures:?}");
    assert!(node.stats().io_errors() >= 40);

    for (from, to, name) in [(&node, &peer, "peer"), (&peer, &node, "node")] {
        from.wait_for_members(&["node", "peer"]).await;
        from.ping(name).await.unwrap();
        from.send_reliable(name, "mended").await.unwrap();
        to.delegate.wait_for_message("mended").await;
    }
}
