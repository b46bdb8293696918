//! What one process has open, so that the simulator can honour a hang-up and notice a leak.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::schedule::StreamEnd;
use crate::swim::{DialClass, ReplyMemory, Ticket};
use crate::time::Time;

#[derive(Default)]
pub(super) struct OpenStreams {
    /// The dials that have neither ended nor been hung up.
    pub(super) dials: BTreeMap<Ticket, DialClass>,
    /// How long their slow transfers have put off the timeouts of some of them.
    pub(super) extra_time: BTreeMap<Ticket, Duration>,
    /// The streams that it has accepted and not yet answered: the other end, and since when.
    pub(super) accepted: BTreeMap<Ticket, (StreamEnd, Time)>,
    /// When each long reply came, oldest first, and whether the node still holds its memory.
    replies: VecDeque<(Time, Weak<()>)>,
}

impl OpenStreams {
    pub(super) fn extend_dial(&mut self, ticket: Ticket, by: Duration) {
        if self.dials.contains_key(&ticket) {
            *self.extra_time.entry(ticket).or_default() += by;
        }
    }

    pub(super) fn remove_dial(&mut self, ticket: Ticket) -> Option<DialClass> {
        self.extra_time.remove(&ticket);
        self.dials.remove(&ticket)
    }

    /// Ends a dial, and returns the memory for its reply. `None` if it has ended already.
    pub(super) fn end_dial(&mut self, ticket: Ticket, now: Time) -> Option<ReplyMemory> {
        Some(self.remove_dial(ticket)?.has_long_reply().then(|| {
            let memory: Arc<()> = Arc::new(());
            self.replies.push_back((now, Arc::downgrade(&memory)));
            Box::new(memory) as _
        }))
    }

    /// The oldest thing that the node has yet to finish with, and since when it has had it.
    pub(super) fn oldest(&mut self) -> Option<(Time, &'static str)> {
        while self.replies.front().is_some_and(|(_, memory)| memory.strong_count() == 0) {
            self.replies.pop_front();
        }
        let reply = self.replies.front().map(|(since, _)| (*since, "the memory of a reply"));
        let request = self.accepted.values().next().map(|(_, since)| (*since, "a peer's request"));
        reply.into_iter().chain(request).min()
    }
}
