//! An entry, as users see it.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;

use super::entry::{Entry, Kind, Stamp};
use crate::store::error::StoreError;
use crate::time::Time;

/// A snapshot of one entry. Cheap to clone.
#[derive(Clone)]
pub struct Info {
    pub(crate) entry: Arc<Entry>,
    ttl: Option<Duration>,
    hops: u8,
}

impl Info {
    pub(crate) fn new(entry: Arc<Entry>, now: Time) -> Info {
        Info { ttl: entry.deadline.left(now), hops: entry.shortest_hops(), entry }
    }

    /// The key.
    pub fn key(&self) -> &str {
        self.entry.key()
    }

    /// The value.
    pub fn value(&self) -> &[u8] {
        self.entry.value()
    }

    /// Reads a value that [`InfoStore::add_typed`](crate::store::InfoStore::add_typed) wrote.
    ///
    /// # Errors
    ///
    /// [`StoreError::Value`] if it is not a `T`.
    pub fn decode<'a, T: Deserialize<'a>>(&'a self) -> Result<T, StoreError> {
        rmp_serde::from_slice(self.value()).map_err(|error| StoreError::value(self.key(), error))
    }

    /// The name of the node that wrote it.
    pub fn origin(&self) -> &str {
        &self.entry.writer.name
    }

    /// When its origin wrote it.
    pub fn stamp(&self) -> Stamp {
        self.entry.stamp
    }

    /// How long it had left to live when this snapshot was taken, if it expires.
    pub fn ttl(&self) -> Option<Duration> {
        self.ttl
    }

    /// Whether it vanishes when its origin leaves or fails.
    pub fn is_ephemeral(&self) -> bool {
        self.entry.kind == Kind::Ephemeral
    }

    /// How many hops this node is from the origin: 0 at the origin itself, 1 once a pull directly
    /// from the origin has covered the entry, and otherwise the hops that it arrived over.
    pub fn hops(&self) -> u8 {
        self.hops
    }

    /// The name of the peer that it came from, unless it was written here.
    pub fn via(&self) -> Option<&str> {
        self.entry.via.as_deref()
    }
}

impl fmt::Debug for Info {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Info")
            .field("key", &self.key())
            .field("value_len", &self.value().len())
            .field("origin", &self.origin())
            .field("stamp", &self.stamp())
            .field("ttl", &self.ttl)
            .finish_non_exhaustive()
    }
}
