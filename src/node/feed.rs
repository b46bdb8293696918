//! Events on their way to subscribers.
//!
//! Each subscriber has a bounded queue. When that overflows, further events are boiled down to the
//! few that still add up to the true member list, and the subscriber gets those after its queue.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::task::{Poll, Waker};

use super::missed::Missed;
use super::{Node, sort_by_name};
use crate::delegate::Channel;
use crate::event::Event;
use crate::member::Member;
use crate::stats::{Counter, Counters};
use crate::swim::{Notice, Swim};

/// Events that wait for one subscriber.
const CAPACITY: usize = 1024;

/// The node's end of every subscription.
#[derive(Debug, Default)]
pub(super) struct Feeds {
    feeds: BTreeMap<u64, Feed>,
    next_id: u64,
}

#[derive(Debug, Default)]
struct Feed {
    queue: VecDeque<Event>,
    /// `Some` from an overflow until the subscriber has read the queue.
    missed: Option<Missed>,
    waker: Option<Waker>,
    /// The delegate that reads it, if one does.
    channel: Option<Channel>,
    wants_corrections: bool,
}

impl Feed {
    fn push(&mut self, events: &[Event], counters: &Counters) {
        let room = if self.missed.is_some() { 0 } else { CAPACITY - self.queue.len() };
        self.queue.extend(events.iter().take(room).cloned());
        for event in events.iter().skip(room) {
            let begin = || {
                counters.bump(Counter::SubscriberLags);
                Missed::default()
            };
            self.missed.get_or_insert_with(begin).add(event);
        }
    }
}

impl Feeds {
    /// Hands the protocol's new events to every feed, and returns whom to wake.
    pub(super) fn publish(
        &mut self,
        events: &[Event],
        swim: &mut Swim,
        counters: &Counters,
    ) -> Vec<Waker> {
        for feed in self.feeds.values_mut() {
            if let Some(channel) =
                feed.channel.filter(|_| feed.queue.is_empty() && feed.missed.is_none())
            {
                swim.notify(channel, Notice::Events);
            }
            feed.push(events, counters);
        }
        self.take_wakers()
    }

    /// Hands a corrected member to the feeds that want it, and returns whom to wake.
    pub(super) fn publish_correction(&mut self, member: Member, counters: &Counters) -> Vec<Waker> {
        let update: [Event; 1] = [Event::Updated(member)];
        let push = |feed: &mut Feed| {
            feed.push(&update, counters);
            feed.waker.take()
        };
        self.feeds.values_mut().filter(|feed| feed.wants_corrections).filter_map(push).collect()
    }

    pub(super) fn take_wakers(&mut self) -> Vec<Waker> {
        self.feeds.values_mut().filter_map(|feed| feed.waker.take()).collect()
    }
}

/// The subscriber's end.
pub(crate) struct Subscription {
    node: Arc<Node>,
    id: u64,
    /// The first members, or what stands in for missed events. It comes before the queue.
    summary: VecDeque<Event>,
}

impl Subscription {
    /// Starts with the present members. With a `channel`, that delegate is notified of new events.
    pub(crate) fn new(node: &Arc<Node>, channel: Option<Channel>) -> Subscription {
        Subscription::open(node, Feed { channel, ..Feed::default() })
    }

    /// Also gets an `Updated` when a member's extension version, generation or zone is learned late.
    pub(crate) fn with_corrections(node: &Arc<Node>) -> Subscription {
        Subscription::open(node, Feed { wants_corrections: true, ..Feed::default() })
    }

    fn open(node: &Arc<Node>, feed: Feed) -> Subscription {
        let mut state = node.state.lock();
        let id = state.feeds.next_id;
        state.feeds.next_id += 1;
        state.feeds.feeds.insert(id, feed);
        let mut members: Vec<Member> = state.swim.members().collect();
        drop(state);
        sort_by_name(&mut members);
        Subscription {
            node: node.clone(),
            id,
            summary: members.into_iter().map(Event::Joined).collect(),
        }
    }

    /// The next event, or `None` once the node has stopped and all are read.
    pub(crate) fn poll_next(&mut self, waker: Option<&Waker>) -> Poll<Option<Event>> {
        loop {
            if let Some(event) = self.summary.pop_front() {
                return Poll::Ready(Some(event));
            }
            self.summary.shrink_to_fit();
            let mut waker = waker.cloned();
            let mut guard = self.node.state.lock();
            let state = &mut *guard;
            let feed = state.feeds.feeds.get_mut(&self.id).expect("removed only on drop");
            if let Some(event) = feed.queue.pop_front() {
                return Poll::Ready(Some(event));
            }
            let Some(missed) = feed.missed.take() else {
                feed.queue.shrink_to(16);
                // Swapped, so that the old waker is dropped after the lock.
                std::mem::swap(&mut feed.waker, &mut waker);
                return if state.stopped { Poll::Ready(None) } else { Poll::Pending };
            };
            drop(guard);
            self.summary.extend(missed.into_events());
        }
    }

    pub(crate) fn try_next(&mut self) -> Option<Event> {
        match self.poll_next(None) {
            Poll::Ready(event) => event,
            Poll::Pending => None,
        }
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        // Bound to a name, so that its waker is dropped after the lock.
        let _feed = self.node.state.lock().feeds.feeds.remove(&self.id);
    }
}
