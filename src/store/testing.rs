//! Fixtures for the unit tests of the store's components.

use super::config::StoreConfig;
use super::data::{Entry, Kind, OriginId, Replica, Stamp};
use crate::sim::{Cluster, Setup};
use crate::time::Time;
use crate::{Config, Context};

/// The origin of every [`entry`].
pub(super) const ORIGIN: OriginId = OriginId(1);

/// A simulated cluster, the context of its first node, and the name of its second.
pub(super) fn two_nodes() -> (Cluster, Context, String) {
    let mut cluster = Cluster::new(1, Config::lan());
    let nodes = cluster.start_formed([Setup::new(), Setup::new()]).unwrap();
    let (cx, peer) = (cluster.context(nodes[0]), cluster.name(nodes[1]).to_owned());
    (cluster, cx, peer)
}

pub(super) fn empty_replica() -> Replica {
    Replica::new(StoreConfig::new())
}

/// A replica that holds `value` under each key, as writes 0, 1, ... of [`ORIGIN`].
pub(super) fn replica_with(keys: &[&str], value: &[u8]) -> Replica {
    let mut replica = empty_replica();
    for (seq, key) in (0..).zip(keys) {
        let entry = entry(&mut replica, "writer", seq, key, value);
        replica.apply(entry);
    }
    replica
}

/// A write that is ready to be applied to `replica`.
pub(super) fn entry(
    replica: &mut Replica,
    writer: &str,
    seq: u64,
    key: &str,
    value: &[u8],
) -> Entry {
    Entry {
        data: [key.as_bytes(), value].concat().into(),
        key_len: key.len() as u32,
        kind: Kind::Value,
        writer: replica.origin_or_insert(ORIGIN, writer).unwrap().writer.clone(),
        seq,
        stamp: Stamp(seq),
        deadline: Time::NEVER,
        hops: 1,
        via: None,
    }
}
