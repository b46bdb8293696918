//! The connections that nodes hold open.

use std::collections::BTreeMap;
use std::time::Duration;

use super::node_id::NodeId;
use super::schedule::StreamEnd;
use crate::time::Time;

/// The open ends of links. One end can outlast the other, as it does in TCP.
#[derive(Debug, Default)]
pub(super) struct Links(BTreeMap<StreamEnd, OpenEnd>);

#[derive(Debug)]
struct OpenEnd {
    peer: StreamEnd,
    was_accepted: bool,
    last_used: Time,
    /// Whether the path is gone for good, so that nothing crosses in either direction.
    is_cut: bool,
}

impl Links {
    pub(super) fn open(&mut self, dialler: StreamEnd, listener: StreamEnd, now: Time) {
        for (end, peer) in [(dialler, listener), (listener, dialler)] {
            let was_accepted = end == listener;
            self.0.insert(end, OpenEnd { peer, was_accepted, last_used: now, is_cut: false });
        }
    }

    pub(super) fn is_open(&self, end: StreamEnd) -> bool {
        self.0.contains_key(&end)
    }

    pub(super) fn close(&mut self, end: StreamEnd) {
        self.0.remove(&end);
    }

    /// A host's open ends, each with whether the host accepted the link or dialled it.
    pub(super) fn ends_at(&self, host: NodeId) -> Vec<(StreamEnd, bool)> {
        let ends = self.0.iter().filter(|(end, _)| end.node == host);
        ends.map(|(end, open)| (*end, open.was_accepted)).collect()
    }

    /// Every open end, with when anything was last written at either end of its link.
    pub(super) fn last_uses(&self) -> impl Iterator<Item = (StreamEnd, Time)> {
        self.0.iter().map(|(end, open)| (*end, open.last_used))
    }

    /// Cuts the path of this end's link.
    pub(super) fn cut(&mut self, end: StreamEnd) {
        self.update(end, |open| open.is_cut = true);
    }

    /// Where something that is written at this end goes, if anywhere. A link that has been unused
    /// for longer than `idle_timeout` is cut.
    pub(super) fn route(
        &mut self,
        end: StreamEnd,
        now: Time,
        idle_timeout: Duration,
    ) -> Option<StreamEnd> {
        self.update(end, |open| {
            open.is_cut |= now - open.last_used > idle_timeout;
            open.last_used = now;
        });
        self.0.get(&end).filter(|open| !open.is_cut).map(|open| open.peer)
    }

    /// Changes both ends of a link.
    fn update(&mut self, end: StreamEnd, change: impl Fn(&mut OpenEnd)) {
        let Some(open) = self.0.get_mut(&end) else { return };
        change(open);
        let peer = open.peer;
        self.0.get_mut(&peer).map(change);
    }
}
