//! Decides when to remove the ephemeral entries of a writer that is no longer a member.
//!
//! Such entries are hidden at once, by [`Replica::set_present`], and removed only at the deadline
//! in [`Origin::purge_at`], because a writer that seems to have failed may come back.

use std::sync::Arc;

use super::entry::{OriginId, Writer};
use super::origin::Origin;
use super::replica::Replica;
use super::watch::Change;

/// The writers that have ephemeral entries, among the origins that `which` accepts.
pub(crate) fn writers(replica: &Replica, which: impl Fn(&Origin) -> bool) -> Vec<Arc<Writer>> {
    let origins = replica.origins().filter(|origin| origin.has_ephemerals() && which(origin));
    origins.map(|origin| origin.writer.clone()).collect()
}

/// Removes a writer's ephemeral entries from this replica, if it has been absent past its deadline.
pub(crate) fn remove_if_overdue(replica: &mut Replica, id: OriginId) {
    let overdue = replica
        .origin(id)
        .filter(|origin| origin.purge_at.is_some_and(|until| until <= replica.now()));
    for entry in overdue.map(Origin::ephemerals).unwrap_or_default() {
        replica.replace_with_tombstone(&entry, Change::Removed);
    }
}

/// Brings the deadline forward for a member that left on purpose. If it returns, it will write
/// under a new origin, so there is no reason to keep its old entries for long.
pub(crate) fn on_leave(replica: &mut Replica, name: &str) {
    let soon = replica.now() + replica.config().tombstone_lifetime;
    for origin in replica.origins_mut().filter(|origin| origin.is_named(name)) {
        origin.purge_at = origin.purge_at.map(|until| until.min(soon));
    }
}
