//! Gives each lane of each delegate a queue, and waits for their calls at the end.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::runtime::Handle;

use super::job_queue::{self, JobQueue};
use super::shared_threads;
use crate::delegate::Channel;
use crate::net::tracked::DropSignal;
use crate::node::Delegates;
use crate::swim::{DelegateCall, Lane, Notice, QueuedCall};

/// How many questions of each kind one delegate answers at once. With more than one, a callback can
/// itself wait for a join.
const CONCURRENT_QUESTIONS: usize = 4;

/// The longest that a tick waits for an ack to share its sweep.
const LONGEST_TICK_DELAY: Duration = Duration::from_millis(200);

/// Identifies a queue among all those of the process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct QueueId(u64);

thread_local! {
    /// The queue that this thread works for, if any.
    static CURRENT_QUEUE: Cell<Option<QueueId>> = const { Cell::new(None) };
}

/// Each delegate has its own queues, so that a stuck one holds up no other for long.
///
/// Ticks and acks come every second, and waking a thread for each would be a third of what an idle
/// node costs. So they wait for a sweep, which takes one thread for all delegates.
pub(crate) struct DelegateQueues {
    queues: BTreeMap<(Channel, Lane), JobQueue<QueuedCall>>,
    unswept: Unswept,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Unswept {
    Nothing,
    /// Only ticks, which may wait once for the ack to the probe that went out with them.
    FreshTicks,
    /// An ack, or ticks that have waited.
    Due,
}

/// The user's handle's view of the queues. It does not keep the delegates alive.
#[derive(Default)]
pub(crate) struct CallbackWatch {
    queues: Vec<(QueueId, (Channel, Lane), DropSignal)>,
}

impl DelegateQueues {
    pub(crate) fn new(delegates: Delegates) -> (DelegateQueues, CallbackWatch) {
        static QUEUES_MADE: AtomicU64 = AtomicU64::new(0);
        let delegates = Arc::new(delegates);
        let (mut queues, mut watch) = (BTreeMap::new(), CallbackWatch::default());
        for channel in delegates.attached_channels() {
            for lane in [Lane::Notices, Lane::States, Lane::Decisions] {
                let id = QueueId(QUEUES_MADE.fetch_add(1, Relaxed));
                let (delegates, runtime) = (delegates.clone(), Handle::current());
                let max_running = if lane == Lane::Notices { 1 } else { CONCURRENT_QUESTIONS };
                let (queue, dropped) = JobQueue::new(max_running, move |call| {
                    // Inside the runtime, callbacks can spawn tasks or block on futures.
                    let _entered = runtime.enter();
                    CURRENT_QUEUE.set(Some(id));
                    delegates.run(call);
                });
                queues.insert((channel, lane), queue);
                watch.queues.push((id, (channel, lane), dropped));
            }
        }
        (DelegateQueues { queues, unswept: Unswept::Nothing }, watch)
    }

    /// Call [`flush`](Self::flush) after each batch of these.
    pub(crate) fn push(&mut self, queued: QueuedCall) {
        let queue: &JobQueue<QueuedCall> = &self.queues[&(queued.channel, queued.call.lane())];
        self.unswept = self.unswept.max(match queued.call {
            DelegateCall::Notify(Notice::Tick) => Unswept::FreshTicks,
            DelegateCall::Notify(Notice::Ack { .. }) => Unswept::Due,
            _ => return queue.push(queued),
        });
        queue.push_unhurried(queued);
    }

    /// Starts the calls that wait for a sweep. The next flush comes within `next_flush`.
    pub(crate) fn flush(&mut self, next_flush: Duration) {
        match std::mem::replace(&mut self.unswept, Unswept::Nothing) {
            Unswept::Nothing => {}
            Unswept::FreshTicks if next_flush <= LONGEST_TICK_DELAY => self.unswept = Unswept::Due,
            Unswept::FreshTicks | Unswept::Due => {
                let notices = self.queues.iter().filter(|((_, lane), _)| *lane == Lane::Notices);
                job_queue::sweep(notices.map(|(_, queue)| queue));
            }
        }
    }
}

/// The queues own the delegates, whose destructors are user code too.
impl Drop for DelegateQueues {
    fn drop(&mut self) {
        let queues = std::mem::take(&mut self.queues);
        if !queues.is_empty() {
            shared_threads::spawn(move || drop(queues));
        }
    }
}

impl CallbackWatch {
    /// The channel of the delegate whose messages wait behind the code that calls this, if any.
    pub(crate) fn calling_channel(&self) -> Option<Channel> {
        let current = CURRENT_QUEUE.get()?;
        let &(_, (channel, lane), _) = self.queues.iter().find(|(id, ..)| *id == current)?;
        (lane == Lane::Notices).then_some(channel)
    }

    /// Waits, once the node has stopped, until every call has been made and has returned. A
    /// callback that calls this does not wait for its own queue.
    pub(crate) fn finished(&self) -> impl Future<Output = ()> + use<> {
        let others = self.queues.iter().filter(|(id, ..)| Some(*id) != CURRENT_QUEUE.get());
        let signals: Vec<DropSignal> = others.map(|(.., signal)| signal.clone()).collect();
        async move {
            for signal in signals {
                signal.wait().await;
            }
        }
    }
}
