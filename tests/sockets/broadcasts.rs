//! Broadcasts where the simulator has nothing to say: real threads, slow delegates and waiting callers.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use swimlist::{Bytes, Context, Delegate, Error, Memberlist};
use tokio::sync::SetOnce;

use crate::support::node::{Node, cluster, config};
use crate::support::wait::until;

fn numbered(number: u32) -> Vec<u8> {
    [&number.to_be_bytes()[..], &[0; 96]].concat()
}

/// Handles nothing until it is opened.
#[derive(Default)]
struct Gated {
    open: SetOnce<()>,
    handled: AtomicU64,
    missed: AtomicU64,
}

impl Delegate for Gated {
    fn on_broadcast(&self, _: &Context, _: &str, _: Bytes) {
        tokio::runtime::Handle::current().block_on(self.open.wait());
        self.handled.fetch_add(1, SeqCst);
    }

    fn on_missed_broadcasts(&self, _: &Context, _: &str, count: u64) {
        self.missed.fetch_add(count, SeqCst);
    }
}

#[tokio::test]
async fn a_caller_that_waits_for_room_gets_everything_to_everyone_before_it_leaves() {
    let nodes = cluster(["a", "b", "c"].map(config)).await;
    for number in 0..50_000 {
        nodes[0].broadcast_when_ready(numbered(number)).await.unwrap();
    }
    nodes[0].leave().await.unwrap();
    assert_eq!(nodes[0].unfinished_work(), [""; 0]);
    for node in &nodes {
        until("every broadcast", || node.delegate.broadcasts.len() >= 50_000).await;
        let got = node.delegate.broadcasts.all().into_iter().map(|(_, message)| message);
        assert!(got.eq((0..50_000).map(numbered)));
        assert_eq!(node.stats().delegate_drops(), 0);
    }
}

#[tokio::test]
async fn a_stuck_delegate_loses_none_within_its_memory_and_is_told_of_the_rest() {
    for (memory, loses) in [(32 << 20, false), (256 << 10, true)] {
        let (gated, sender) = (Arc::new(Gated::default()), Node::start(config("sender")).await);
        let builder = Memberlist::builder(config("stuck").broadcast_memory(memory));
        let stuck = builder.delegate(gated.clone()).start().await.unwrap();
        stuck.join([sender.addr()]).await.unwrap();
        sender.wait_for_members(&["sender", "stuck"]).await;
        for number in 0..20_000 {
            sender.broadcast_when_ready(numbered(number)).await.unwrap();
        }
        // The leave returns once the other node has them all.
        sender.leave().await.unwrap();
        gated.open.set(()).unwrap();
        until("the backlog", || gated.handled.load(SeqCst) + gated.missed.load(SeqCst) == 20_000)
            .await;
        let missed = gated.missed.load(SeqCst);
        assert_eq!((missed > 0, stuck.stats().missed_broadcasts()), (loses, missed));
    }
}

#[tokio::test]
async fn a_waiting_caller_is_woken_when_the_node_stops() {
    let slow = Node::start(
        config("slow").broadcast_rate(16 << 10).drain_timeout(std::time::Duration::from_millis(1)),
    )
    .await;
    let peer = Node::start(config("peer")).await;
    slow.join([peer.addr()]).await.unwrap();
    let flood = async {
        loop {
            if let Err(error) = slow.broadcast_when_ready(numbered(0)).await {
                return error;
            }
        }
    };
    let stop = async {
        until("a full queue", || slow.stats().queued_broadcasts() > 10_000).await;
        slow.shutdown().await;
    };
    assert!(matches!(tokio::join!(flood, stop).0, Error::Stopped));
    assert!(slow.unfinished_work().iter().any(|work| work.contains("broadcasts were not sent")));
}
