//! An event, as the simulator records it.

use std::time::Duration;

use super::node_id::NodeId;
use crate::event::Event;

/// An event, with when and where it happened.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Observation {
    pub(super) at: Duration,
    pub(super) node: NodeId,
    pub(super) event: Event,
}

impl Observation {
    /// Virtual time since the cluster was made.
    pub fn at(&self) -> Duration {
        self.at
    }

    /// The node whose view changed.
    pub fn node(&self) -> NodeId {
        self.node
    }

    /// The change.
    pub fn event(&self) -> &Event {
        &self.event
    }
}
