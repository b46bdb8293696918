//! Why a [`Serf`](super::Serf) could not do something.

use std::fmt;

/// An error from a [`Serf`](super::Serf).
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SerfError {
    /// The node refused: a message is too large, a name is unknown, or it has left or stopped.
    #[error(transparent)]
    Node(#[from] crate::Error),
    /// This `Serf` has not been started as a node's delegate.
    #[error("this Serf has no node; pass it to a builder's `delegate` and start the node first")]
    Detached,
    /// The node is not in its cluster, so what it sent would reach nobody.
    #[error("this node is not in its cluster: {reason}")]
    #[non_exhaustive]
    NotInCluster {
        /// Why not, such as its [exclusion](crate::Exclusion).
        reason: String,
    },
    /// A query cannot be sent as it is.
    #[error("invalid query: {reason}")]
    #[non_exhaustive]
    InvalidQuery {
        /// What is wrong with it.
        reason: String,
    },
    /// A query takes one answer from each node, and only until its timeout.
    #[error("the query has been answered already, or its time is up")]
    QueryClosed,
    /// A change of keys did not go through on every member, or was not started.
    #[error("stopped while {step}: {}", Problems(problems))]
    #[non_exhaustive]
    Keys {
        /// The step that failed, in words. Earlier steps are done, and no later one has begun.
        step: &'static str,
        /// The name of each member that blocked the step, with the reason.
        problems: Vec<(String, String)>,
    },
}

/// Shows the first few problems on one line.
struct Problems<'a>(&'a [(String, String)]);

impl fmt::Display for Problems<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN: usize = 10;
        for (index, (name, problem)) in self.0.iter().take(SHOWN).enumerate() {
            write!(f, "{}{name:?} {problem}", if index == 0 { "" } else { " | " })?;
        }
        match self.0.len().saturating_sub(SHOWN) {
            0 => Ok(()),
            more => write!(f, " | and {more} more"),
        }
    }
}

pub(super) fn invalid_query(reason: impl ToString) -> SerfError {
    SerfError::InvalidQuery { reason: reason.to_string() }
}

pub(super) fn not_in_cluster(reason: impl ToString) -> SerfError {
    SerfError::NotInCluster { reason: reason.to_string() }
}
