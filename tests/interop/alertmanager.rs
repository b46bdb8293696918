//! The transport over TLS, beside the peer whose framing it has.

use crate::support::alertmanager::Alertmanager;
use crate::support::authority::Authority;
use crate::support::node::{Node, config};
use crate::support::wait::{in_time, until};

#[tokio::test]
#[ignore = "needs prometheus-alertmanager"]
async fn a_node_is_a_member_among_alertmanagers_and_leaves() {
    let authority = Authority::new();
    let first = Alertmanager::start(&authority, None).await;
    let second = Alertmanager::start(&authority, Some(first.addr)).await;
    let identity = authority.issue(&["127.0.0.1"]);
    let node = Node::over_tcp(config("rust"), identity.config()).await;
    node.join_via(second.addr).await;
    first.wait_for("NotifyJoin", "rust").await;

    until("ten acks", || node.delegate.acks.len() >= 10).await;
    assert_eq!(in_time("the doctor", node.diagnose()).await.unwrap().likely_cause(), None);
    let stats = node.stats();
    assert_eq!((stats.members(), stats.failed_probes(), stats.failed_handshakes()), (3, 0, 0));
    first.assert_no_complaints();
    second.assert_no_complaints();

    node.leave().await.unwrap();
    first.wait_for("NotifyLeave", "rust").await;
}
