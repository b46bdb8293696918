//! The push/pull ticker: now and then, a state exchange with one random member.
//!
//! It catches whatever gossip missed, and carries the delegates' states. With a Go node it trades
//! whole tables. With a swimlist node it trades digests, and a difference starts a
//! [repair](super::repair).

use super::exchange::Reason;
use super::table::Audience;
use super::{Swim, scale};

impl Swim {
    pub(super) fn poll_push_pull(&mut self) {
        if self.now < self.next_push_pull {
            return;
        }
        self.next_push_pull =
            self.now + scale::push_pull_interval(&self.config, self.cluster_size());
        if let Some(peer) =
            self.table.sample(&mut self.rng, Audience::Everyone, 1, |slot| !slot.suspect).pop()
        {
            self.exchange_with(&peer.record, Reason::Periodic);
        }
    }
}
