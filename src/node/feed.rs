//! Events on their way to subscribers.
//!
//! Each subscriber has a bounded queue. When that overflows, further events are not queued; once
//! the subscriber has read what it holds, it gets the difference between what it has been told and
//! the present table. So memory is bounded, and the events still add up to the true member list.

use std::borrow::Borrow;
use std::collections::{BTreeMap, HashSet, VecDeque};
use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::task::{Poll, Waker};

use super::{Node, sort_by_name};
use crate::delegate::Channel;
use crate::event::Event;
use crate::member::{Member, MemberState};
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
    lagging: bool,
    waker: Option<Waker>,
    /// The delegate that reads it, if one does.
    channel: Option<Channel>,
}

impl Feeds {
    /// Hands the protocol's new events to every feed, and returns whom to wake.
    pub(super) fn publish(
        &mut self,
        events: &[Event],
        swim: &mut Swim,
        counters: &Counters,
    ) -> Vec<Waker> {
        for feed in self.feeds.values_mut().filter(|feed| !feed.lagging) {
            if let Some(channel) = feed.channel.filter(|_| feed.queue.is_empty()) {
                swim.notify(channel, Notice::Events);
            }
            let room = CAPACITY - feed.queue.len();
            feed.queue.extend(events.iter().take(room).cloned());
            if events.len() > room {
                feed.lagging = true;
                counters.bump(Counter::SubscriberLags);
            }
        }
        self.take_wakers()
    }

    pub(super) fn take_wakers(&mut self) -> Vec<Waker> {
        self.feeds.values_mut().filter_map(|feed| feed.waker.take()).collect()
    }
}

/// The subscriber's end.
pub(crate) struct Subscription {
    node: Arc<Node>,
    id: u64,
    /// The members, as the events handed out so far describe them.
    told: HashSet<ByName>,
    /// Events that stand in for missed ones. They come before anything in the queue.
    summary: VecDeque<Event>,
}

impl Subscription {
    /// Starts with the present members. With a `channel`, that delegate is notified of new events.
    pub(crate) fn new(node: &Arc<Node>, channel: Option<Channel>) -> Subscription {
        let mut state = node.state.lock();
        let id = state.feeds.next_id;
        state.feeds.next_id += 1;
        state.feeds.feeds.insert(id, Feed { channel, ..Feed::default() });
        let members: Vec<Member> = state.swim.members().collect();
        drop(state);
        let mut subscription =
            Subscription { node: node.clone(), id, told: HashSet::new(), summary: VecDeque::new() };
        subscription.summarise(members);
        subscription
    }

    /// The next event, or `None` once the node has stopped and all are read.
    pub(crate) fn poll_next(&mut self, waker: Option<&Waker>) -> Poll<Option<Event>> {
        let event = loop {
            if let Some(event) = self.summary.pop_front() {
                break event;
            }
            self.summary.shrink_to_fit();
            let mut waker = waker.cloned();
            let mut guard = self.node.state.lock();
            let state = &mut *guard;
            let feed = state.feeds.feeds.get_mut(&self.id).expect("removed only on drop");
            if let Some(event) = feed.queue.pop_front() {
                break event;
            }
            if !std::mem::take(&mut feed.lagging) {
                feed.queue.shrink_to(16);
                // Swapped, so that the old waker is dropped after the lock.
                std::mem::swap(&mut feed.waker, &mut waker);
                return if state.stopped { Poll::Ready(None) } else { Poll::Pending };
            }
            let members: Vec<Member> = state.swim.members().collect();
            drop(guard);
            self.summarise(members);
        };
        match &event {
            Event::Left(member) | Event::Failed(member) => drop(self.told.remove(member.name())),
            Event::Conflict { .. } => {}
            other => drop(self.told.replace(ByName(other.member().clone()))),
        }
        Poll::Ready(Some(event))
    }

    pub(crate) fn try_next(&mut self) -> Option<Event> {
        match self.poll_next(None) {
            Poll::Ready(event) => event,
            Poll::Pending => None,
        }
    }

    /// Works out the events that lead from what has been told to `members`.
    fn summarise(&mut self, mut members: Vec<Member>) {
        sort_by_name(&mut members);
        let still_there = |old: &Member| {
            let found = members.binary_search_by(|new| new.name().cmp(old.name()));
            found.is_ok_and(|index| members[index].record.is_same_node(&old.record))
        };
        let mut gone: Vec<Member> =
            self.told.iter().map(|old| old.0.clone()).filter(|old| !still_there(old)).collect();
        sort_by_name(&mut gone);
        for old in gone {
            let now = self.node.read(|swim| swim.lookup(old.name()));
            self.summary.push_back(match now.map(|member| member.state) {
                Some(state @ MemberState::Left) => {
                    Event::Left(Member { state, reporter: None, ..old })
                }
                _ => Event::Failed(Member { state: MemberState::Failed, reporter: None, ..old }),
            });
        }
        for new in members {
            let Some(ByName(old)) =
                self.told.get(new.name()).filter(|old| old.0.record.is_same_node(&new.record))
            else {
                self.summary.push_back(Event::Joined(new));
                continue;
            };
            match (old.state, new.state) {
                (MemberState::Alive, MemberState::Suspect) => {
                    self.summary.push_back(Event::Suspected(new.clone()))
                }
                (MemberState::Suspect, MemberState::Alive) => {
                    self.summary.push_back(Event::Recovered(new.clone()))
                }
                _ => {}
            }
            if !old.record.profile().same_public_fields(&new.record.profile()) {
                self.summary.push_back(Event::Updated(new));
            }
        }
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        // Bound to a name, so that its waker is dropped after the lock.
        let _feed = self.node.state.lock().feeds.feeds.remove(&self.id);
    }
}

/// A member in a set that is keyed by its name.
struct ByName(Member);

impl Borrow<str> for ByName {
    fn borrow(&self) -> &str {
        self.0.name()
    }
}

impl Hash for ByName {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.name().hash(state);
    }
}

impl PartialEq for ByName {
    fn eq(&self, other: &ByName) -> bool {
        self.0.record.name_bytes() == other.0.record.name_bytes()
    }
}

impl Eq for ByName {}
