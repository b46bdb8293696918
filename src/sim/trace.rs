//! Logs every packet and event of a simulation, for following a run or comparing two.

use std::net::SocketAddr;

use tracing::Level;

use super::{Cluster, Observation};
use crate::node::Node;

const TARGET: &str = "swimlist::sim";

pub(super) fn is_on() -> bool {
    tracing::enabled!(target: TARGET, Level::TRACE)
}

impl Cluster {
    /// Logs bytes that `sender` puts on the network. A response has no address of its own.
    pub(super) fn trace_bytes(
        &self,
        what: &str,
        sender: &Node,
        to: Option<SocketAddr>,
        bytes: &[u8],
    ) {
        tracing::trace!(target: TARGET, at = ?self.now(), node = &*sender.name, ?to, bytes, "{what}");
    }

    pub(super) fn trace_events(&self) {
        let events = self.board.lock().untraced.as_mut().map(std::mem::take);
        for Observation { at, node, event } in events.into_iter().flatten() {
            let (node, reported_by) = (self.name(node), event.member().reported_by());
            tracing::trace!(target: TARGET, ?at, node, reported_by, "{event:?}");
        }
    }
}
