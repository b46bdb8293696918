//! Logs every packet and event of a simulation, for following a run or comparing two.

use std::net::SocketAddr;
use std::time::Duration;

use tracing::Level;

use super::observation::Observation;
use crate::node::Node;

const TARGET: &str = "swimlist::sim";

pub(super) fn is_on() -> bool {
    tracing::enabled!(target: TARGET, Level::TRACE)
}

/// Logs bytes that `sender` puts on the network. `to` is `None` for a response on a stream.
pub(super) fn bytes(at: Duration, what: &str, sender: &Node, to: Option<SocketAddr>, bytes: &[u8]) {
    tracing::trace!(target: TARGET, ?at, node = &*sender.name, ?to, bytes, "{what}");
}

/// Logs an event that the node named `node` saw.
pub(super) fn event(node: &str, Observation { at, event, .. }: &Observation) {
    let reported_by = event.member().reported_by();
    tracing::trace!(target: TARGET, ?at, node, reported_by, "{event:?}");
}
