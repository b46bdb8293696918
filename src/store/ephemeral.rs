//! Entries that last only while their writer is a member.

use super::Change;
use super::engine::Engine;
use super::entry::{Kind, Moment};
use super::origin::Origin;
use crate::Event;

impl Engine<'_> {
    pub(super) fn membership_changed(&mut self, event: &Event) {
        let name = event.member().name();
        let is_its = |origin: &Origin| &*origin.writer.name == name;
        if matches!(event, Event::Joined(_) | Event::Left(_) | Event::Failed(_)) {
            self.review_ephemerals(is_its);
        }
        if matches!(event, Event::Left(_)) {
            // That life will not be back, so its entries need not be kept for long.
            let soon = self.replica.now.plus(self.replica.config.tombstone_lifetime);
            for origin in self.replica.origins.values_mut().filter(|origin| is_its(origin)) {
                origin.absent_until = origin.absent_until.map(|until| until.min(soon));
            }
        }
    }

    /// Hides the ephemeral entries of writers that are gone, shows those of writers that are back,
    /// and removes those of our own earlier lives, which others cannot tell from this one.
    pub(super) fn review_ephemerals(&mut self, which: impl Fn(&Origin) -> bool) {
        let origins =
            self.replica.origins.values().filter(|origin| origin.has_ephemerals() && which(origin));
        for writer in origins.map(|origin| origin.writer.clone()).collect::<Vec<_>>() {
            self.replica.set_present(writer.id, self.cx.member(&writer.name).is_some());
            let origin = &self.replica.origins[&writer.id];
            let earlier_life =
                &*writer.name == self.cx.local_name() && self.sync.own != Some(writer.id);
            if !earlier_life && origin.absent_until.is_none_or(|until| until > self.replica.now) {
                continue;
            }
            for entry in origin.ephemerals() {
                // Stamped just past the entry, so that it defeats nothing else.
                let removed = earlier_life
                    && self
                        .write_at(
                            entry.key(),
                            &[],
                            Kind::Tombstone,
                            entry.stamp.next(),
                            Moment::NEVER,
                        )
                        .is_ok();
                if !removed {
                    self.replica.bury(&entry, Change::Removed);
                }
            }
        }
    }
}
