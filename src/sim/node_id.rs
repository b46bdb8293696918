//! How the simulator refers to a node.

/// Names one node of a [`Cluster`](super::Cluster), across its restarts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(pub(super) usize);

impl NodeId {
    /// Its place in the order in which nodes were started, from 0.
    pub fn index(self) -> usize {
        self.0
    }
}
