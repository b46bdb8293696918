//! Checks what peers send, before any of it is applied to the replica.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::outbox::StoreOutbox;
use crate::store::data::{Entry, Kind, OriginId, Replica, Stamp};
use crate::store::wire::{Batch, PeerStatus, StoreMessage, Write};
use crate::time::Time;

/// The most separate runs of write numbers that gossip may leave in one origin's `seen` set.
const MAX_GOSSIP_RUNS: usize = 64;

/// Why a peer's write is not held.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Rejection {
    /// It was accounted for already, or a later write to its key is held.
    Stale,
    /// It is over a limit. It stays unaccounted for, so a later pull fetches it again.
    OverLimit,
}

/// Decodes and counts a message, and reads the clock that its stamps are judged by.
/// A corrupt one is reported and dropped.
pub(crate) fn decode<'a>(
    replica: &mut Replica,
    outbox: &mut StoreOutbox,
    from: &str,
    bytes: &'a [u8],
) -> Option<(StoreMessage<'a>, PeerStatus)> {
    outbox.stats_mut().bytes_received += bytes.len() as u64;
    let wall: SystemTime = outbox.cx.wall_clock();
    replica.clock.set_wall(wall);
    match StoreMessage::decode(bytes, Stamp::upper_bound(wall)) {
        Ok((message, status)) => {
            outbox.stats_mut().infos_received += message.write_count();
            Some((message, status))
        }
        Err(problem) => {
            outbox.stats_mut().bad_messages += 1;
            let now = replica.now();
            outbox.warn(now, format_args!("dropped a store message from {from:?}: {problem}"));
            None
        }
    }
}

/// Whether an origin's `seen` set has so many gaps that its gossiped writes should be pulled
/// instead. This bounds the size of the set, since each out-of-order write can add a run to it.
pub(crate) fn is_too_fragmented(replica: &Replica, id: OriginId) -> bool {
    replica.origin(id).is_some_and(|origin| origin.seen.runs() >= MAX_GOSSIP_RUNS)
}

/// Turns a write that is new and within the limits into an entry for [`Replica::apply`], and adds
/// its origin to the replica.
pub(crate) fn admit(
    replica: &mut Replica,
    outbox: &mut StoreOutbox,
    from: &Arc<str>,
    batch: &Batch<'_>,
    write: &Write<'_>,
) -> Result<Entry, Rejection> {
    if replica.has_seen(batch.origin, write.seq) {
        return Err(Rejection::Stale);
    }
    // Nodes that write at the same time can each keep to the size limit and together exceed it.
    let (now, slack) = (replica.now(), replica.config().max_size / 8);
    let origin = replica
        .check_limits(write.key, write.value, slack)
        .and_then(|()| replica.origin_or_insert(batch.origin, batch.name))
        .map_err(|error| {
            outbox.stats_mut().refused_infos += 1;
            outbox.warn(now, format_args!("did not take {:?} from {from:?}: {error}", write.key));
            Rejection::OverLimit
        })?;

    let (writer, kind) = (origin.writer.clone(), write.kind());
    // A writer's presence is tracked only while it has ephemeral entries, so it may be out of date.
    if kind == Kind::Ephemeral && !origin.has_ephemerals() {
        replica.set_present(writer.id, writer.is_member(&outbox.cx));
    }
    let hops = write.hops.saturating_add(1);
    let stats = outbox.stats_mut();
    stats.highest_hops = stats.highest_hops.max(hops.into());
    Ok(Entry {
        data: [write.key.as_bytes(), write.value.unwrap_or_default()].concat().into(),
        key_len: write.key.len() as u32,
        kind,
        writer,
        seq: write.seq,
        stamp: Stamp(write.stamp),
        deadline: write.ttl.map_or(Time::NEVER, |millis| now + Duration::from_millis(millis)),
        hops,
        via: Some(from.clone()),
    })
}
