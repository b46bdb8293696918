//! The transport over TCP alone, plain and with TLS.

mod certificates;
mod cluster;
mod connections;
mod reload;

use swimlist::TcpConfig;

use crate::logs;
use crate::support::node::{Node, config};

async fn start(name: &str, tcp: TcpConfig) -> Node {
    logs::capture();
    Node::over_tcp(config(name), tcp).await
}

/// Waits until the node has warned of `cause`.
async fn warned(node: &Node, cause: &str) {
    let field = format!("node={:?}", node.local_member().name());
    let wanted = |line: &String| ["WARN", &field, cause].iter().all(|part| line.contains(part));
    logs::capture().wait_for(&format!("a warning with {field} and {cause:?}"), wanted).await;
}

/// Checks that `dialler` is kept out, and that its join and the listener's log say why.
async fn assert_refused(dialler: &Node, its_cause: &str, listener: &Node, logged_cause: &str) {
    let error = dialler.join([listener.addr()]).await.unwrap_err().to_string();
    assert!(error.contains(its_cause), "{error}");
    warned(listener, logged_cause).await;
    assert!(listener.stats().failed_handshakes() > 0);
    assert_eq!((dialler.members().len(), listener.members().len()), (1, 1));
}
