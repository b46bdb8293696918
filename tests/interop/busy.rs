//! A seed at its stream limit.

use std::sync::{Arc, Barrier};
use std::time::Duration;

use serde_json::json;
use swimlist::{Context, Delegate, Member, Memberlist, Peer};

use crate::support::go::GoPeer;
use crate::support::node::{Node, config};

/// Holds the join of the node named `slow` between two meetings at the barrier.
struct Doorman(Arc<Barrier>);

impl Delegate for Doorman {
    fn allow_merge(&self, _: &Context, peer: &Peer, _: &[Member]) -> Result<(), String> {
        if peer.name() == Some("slow") {
            self.0.wait();
            self.0.wait();
        }
        Ok(())
    }
}

#[tokio::test]
#[ignore = "needs Go and serf"]
async fn a_busy_seed_redirects_a_swimlist_joiner_and_gives_go_an_ordinary_error() {
    let barrier = Arc::new(Barrier::new(2));
    let meet = || {
        let barrier = barrier.clone();
        tokio::task::spawn_blocking(move || barrier.wait())
    };
    let limited = config("seed").max_streams(1).tcp_timeout(Duration::from_secs(600));
    let seed =
        Memberlist::builder(limited).delegate(Doorman(barrier.clone())).start().await.unwrap();
    let seed_addr = seed.local_member().addr();
    let member = Node::start(config("member")).await;
    seed.join([member.addr()]).await.unwrap();
    let _slow = Node::start(config("slow").seeds([seed_addr])).await;
    meet().await.unwrap();

    let mut go = GoPeer::start("go", &[]).await;
    let reply = go.try_call(json!({"cmd": "join", "addrs": [seed_addr]})).await;
    let joined = Node::start(config("joiner")).await.join([seed_addr]).await;
    meet().await.unwrap();

    assert!(
        reply["error"].as_str().unwrap().contains("remote error: too many open streams"),
        "{reply}"
    );
    assert_eq!(joined.unwrap(), member.addr());
}
