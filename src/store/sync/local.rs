//! Writes that this node makes.

use std::time::Duration;

use super::outbox::StoreOutbox;
use crate::store::data::watch::Change;
use crate::store::data::{Entry, Kind, Origin, OriginId, Replica, Stamp, Writer};
use crate::store::error::StoreError;
use crate::time::Time;

/// Stamps, numbers and publishes this node's writes, and corrects entries from its earlier lives.
///
/// Invariant: writes under `origin` are numbered from zero without gaps, and no number is reused.
#[derive(Debug, Default)]
pub(crate) struct LocalWriter {
    /// The origin that local writes go under. It is chosen at the first of them.
    origin: Option<OriginId>,
    /// Writes numbered below this were made before the store first synced, when its clock had not
    /// yet seen the cluster's stamps.
    unsynced_below: u64,
}

impl LocalWriter {
    #[cfg(feature = "fuzzing")]
    pub(crate) fn origin(&self) -> Option<OriginId> {
        self.origin
    }

    /// Makes a write for the user, stamped later than every write to `key` that the replica has seen.
    pub(crate) fn write(
        &mut self,
        replica: &mut Replica,
        outbox: &mut StoreOutbox,
        key: &str,
        value: &[u8],
        kind: Kind,
        ttl: Option<Duration>,
    ) -> Result<(), StoreError> {
        replica.check_limits(key, (kind != Kind::Tombstone).then_some(value), 0)?;
        replica.clock.set_wall(outbox.cx.wall_clock());
        let stamp: Stamp = replica.clock.next(replica.held(key).map(|held| held.stamp));
        let deadline = ttl.map_or(Time::NEVER, |ttl| replica.now() + ttl);
        self.commit(replica, outbox, Draft { key, value, kind, stamp, deadline })
    }

    /// Records that every write so far was made before the store first synced.
    pub(crate) fn mark_unsynced(&mut self, replica: &Replica) {
        let origin = self.origin.and_then(|id| replica.origin(id));
        self.unsynced_below = origin.map_or(0, |origin| origin.seen.end());
    }

    /// Whether `writer` is this node before a restart.
    pub(crate) fn is_earlier_life(&self, local_name: &str, writer: &Writer) -> bool {
        &*writer.name == local_name && self.origin != Some(writer.id)
    }

    /// Repeats one of our writes with a later stamp, if `incoming` is from an earlier life of this
    /// node and is about to replace it.
    ///
    /// Our write really came later. It has the lower stamp only because it was made before the
    /// first sync, with a wall clock that was behind the cluster's stamps.
    pub(crate) fn override_earlier_life(
        &mut self,
        replica: &mut Replica,
        outbox: &mut StoreOutbox,
        incoming: &Entry,
    ) {
        if &*incoming.writer.name != outbox.cx.local_name() {
            return;
        }
        let Some(ours) = replica.held(incoming.key()) else { return };
        let is_unsynced = Some(ours.writer.id) == self.origin && ours.seq < self.unsynced_below;
        if is_unsynced && incoming.beats(&ours) {
            let draft = Draft {
                key: ours.key(),
                value: ours.value(),
                kind: ours.kind,
                stamp: incoming.stamp.next(),
                deadline: ours.deadline,
            };
            // This cannot fail: our origin is already in the replica, since it holds `ours`.
            let _ = self.commit(replica, outbox, draft);
        }
    }

    /// Removes the ephemeral entries of an earlier life of this node, everywhere. Peers only
    /// hide them, and those of an older release take this node for their writer and show them.
    pub(crate) fn remove_ephemerals(
        &mut self,
        replica: &mut Replica,
        outbox: &mut StoreOutbox,
        earlier_life: OriginId,
    ) {
        for entry in replica.origin(earlier_life).map(Origin::ephemerals).unwrap_or_default() {
            let tombstone = Draft {
                key: entry.key(),
                value: &[],
                kind: Kind::Tombstone,
                stamp: entry.stamp.next(),
                deadline: Time::NEVER,
            };
            // The origin limit prevents us from writing, so remove the entry only locally.
            if self.commit(replica, outbox, tombstone).is_err() {
                replica.replace_with_tombstone(&entry, Change::Removed);
            }
        }
    }

    /// Gives a write the next number, applies it and publishes it.
    fn commit(
        &mut self,
        replica: &mut Replica,
        outbox: &mut StoreOutbox,
        Draft { key, value, kind, stamp, deadline }: Draft<'_>,
    ) -> Result<(), StoreError> {
        let deadline = match kind {
            Kind::Tombstone => replica.now() + replica.config().tombstone_lifetime,
            Kind::Value | Kind::Ephemeral => deadline,
        };
        // If the replica has forgotten our origin, its numbering is lost, so we start a new one.
        let remembered = self.origin.filter(|id| replica.origin(*id).is_some());
        let id = *self.origin.insert(remembered.unwrap_or_else(|| {
            let generation = outbox.cx.local_member().ok().and_then(|local| local.generation());
            OriginId::new(generation, outbox.cx.random())
        }));
        let origin = replica.origin_or_insert(id, outbox.cx.local_name())?;
        let entry = Entry {
            data: [key.as_bytes(), value].concat().into(),
            key_len: key.len() as u32,
            kind,
            writer: origin.writer.clone(),
            seq: origin.seen.end(),
            stamp,
            deadline,
            hops: 0,
            via: None,
        };
        if let Some(entry) = replica.apply(entry) {
            outbox.publish(replica, &entry);
        }
        Ok(())
    }
}

/// A local write that has no origin or number yet.
struct Draft<'a> {
    key: &'a str,
    value: &'a [u8],
    kind: Kind,
    stamp: Stamp,
    /// When a value expires. A tombstone ignores this, and lasts for the configured lifetime.
    deadline: Time,
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::testing::{empty_replica, entry, two_nodes};

    #[test]
    fn only_a_write_from_before_the_first_sync_overrides_an_earlier_life() {
        let (_cluster, cx, _) = two_nodes();
        let (mut replica, mut outbox) = (empty_replica(), StoreOutbox::new(cx.clone()));
        let mut local = LocalWriter::default();
        local.write(&mut replica, &mut outbox, "before", b"new", Kind::Value, None).unwrap();
        local.mark_unsynced(&replica);
        local.write(&mut replica, &mut outbox, "after", b"new", Kind::Value, None).unwrap();

        let stamp = Stamp(replica.clock.latest().0 + 1000);
        for (seq, key) in [(0, "before"), (1, "after")] {
            let old = Entry { stamp, ..entry(&mut replica, cx.local_name(), seq, key, b"old") };
            local.override_earlier_life(&mut replica, &mut outbox, &old);
            replica.apply(old);
        }
        assert_eq!(replica.get("before").unwrap().value(), b"new");
        assert_eq!(replica.get("after").unwrap().value(), b"old");
    }
}
