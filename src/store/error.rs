//! Why a store refused something.

/// An error from an [`InfoStore`](super::InfoStore). The store is unchanged after any of them.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum StoreError {
    /// A key, a value or the store as a whole would be over its limit.
    #[error("{what} would have {len} bytes, over the {setting} limit of {limit}")]
    #[non_exhaustive]
    OverLimit {
        /// What would be too large.
        what: &'static str,
        /// The [`StoreConfig`](super::StoreConfig) method that sets the limit.
        setting: &'static str,
        /// The size in bytes.
        len: usize,
        /// The limit in bytes.
        limit: usize,
    },
    /// The store holds entries from too many writers. Each restart of a node counts as a new one.
    #[error(
        "the store holds entries from {limit} lives of writers, its limit; remove some old ones"
    )]
    #[non_exhaustive]
    TooManyWriters {
        /// The limit.
        limit: usize,
    },
    /// A typed value could not be encoded, or a value is not of the type asked for.
    #[error("the value of {key:?}: {reason}")]
    #[non_exhaustive]
    Value {
        /// The entry's key.
        key: String,
        /// The error message from serde.
        reason: String,
    },
    /// The store is not the delegate of a running node, so a write would reach nobody.
    #[error(
        "the store has no running node: it has shut down, or the store was not passed to a builder's `delegate`"
    )]
    Detached,
    /// The store's node has begun to leave or to shut down, so a write might not be handed over.
    #[error("this node is leaving, and its store takes no more writes")]
    Leaving,
    /// Another member holds the name of the store's node, so it takes no writes.
    #[error("another member holds this node's name, so its store takes no writes")]
    NameTaken,
    /// The store has yet to catch up with its cluster, so an update could start from a wrong value.
    #[error("the store has not caught up yet, so wait for `ready` first: {reason}")]
    #[non_exhaustive]
    NotReady {
        /// What it is waiting for.
        reason: String,
    },
    /// No peer has confirmed that it holds the store's entries. They are still held here.
    #[error("no peer has confirmed that it holds the store's entries: {reason}")]
    #[non_exhaustive]
    NotFlushed {
        /// Why each peer that was tried has not confirmed.
        reason: String,
    },
}

impl StoreError {
    pub(super) fn check(
        what: &'static str,
        setting: &'static str,
        len: usize,
        limit: usize,
    ) -> Result<(), StoreError> {
        if len <= limit { Ok(()) } else { Err(StoreError::OverLimit { what, setting, len, limit }) }
    }

    pub(super) fn value(key: &str, reason: impl ToString) -> StoreError {
        StoreError::Value { key: key.to_owned(), reason: reason.to_string() }
    }
}
