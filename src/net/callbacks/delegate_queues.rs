//! Decides in which queue each call to a delegate waits, and waits for those calls at the end.

use std::cell::Cell;
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tokio::runtime::Handle;

use super::job_queue::JobQueue;
use super::shared_threads;
use crate::delegate::Channel;
use crate::net::tracked::DropSignal;
use crate::node::Delegates;
use crate::swim::{Notice, Question, Ticket};

/// How many questions of each kind one delegate answers at once. With more than one, a callback can
/// itself wait for a join.
const CONCURRENT_QUESTIONS: usize = 4;

/// Identifies a queue among all those of the process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct QueueId(u64);

thread_local! {
    /// The queue that this thread works for, if any.
    static CURRENT_QUEUE: Cell<Option<QueueId>> = const { Cell::new(None) };
}

/// Each delegate has its own queues, so that a stuck one holds up only itself.
pub(crate) struct DelegateQueues(HashMap<Channel, ChannelQueues>);

struct ChannelQueues {
    notices: JobQueue<Notice>,
    states: JobQueue<(Ticket, Question)>,
    /// The other questions. They are apart from `states`, so that a delegate that is stuck on its
    /// state can neither keep members out nor hold up a leave.
    decisions: JobQueue<(Ticket, Question)>,
}

/// The user's handle's view of the queues. It does not keep the delegates alive.
#[derive(Default)]
pub(crate) struct CallbackWatch {
    queues: Vec<(QueueId, DropSignal)>,
    notice_queues: Vec<(QueueId, Channel)>,
}

impl DelegateQueues {
    pub(crate) fn new(delegates: Delegates) -> (DelegateQueues, CallbackWatch) {
        let (delegates, mut watch) = (Arc::new(delegates), CallbackWatch::default());
        let queues_for = |channel: Channel| {
            let for_notices = delegates.clone();
            let (id, notices) =
                watch.add_queue(1, move |notice| for_notices.notify(channel, notice));
            watch.notice_queues.push((id, channel));
            let [states, decisions] = [delegates.clone(), delegates.clone()].map(|delegates| {
                let ask = move |(ticket, question)| delegates.ask(channel, ticket, question);
                watch.add_queue(CONCURRENT_QUESTIONS, ask).1
            });
            (channel, ChannelQueues { notices, states, decisions })
        };
        (DelegateQueues(delegates.attached_channels().map(queues_for).collect()), watch)
    }

    /// Returns false, and drops the notice, if the delegate is too far behind.
    pub(crate) fn notify(&self, channel: Channel, notice: Notice) -> bool {
        let (queue, bytes) = (&self.0[&channel].notices, notice.size_hint());
        if !matches!(
            notice,
            Notice::Reliable { .. } | Notice::Request { .. } | Notice::Broadcasts(_)
        ) {
            return queue.try_push(notice, bytes);
        }
        queue.push(notice, bytes);
        true
    }

    /// Returns false, and drops the question, if the delegate is too far behind.
    pub(crate) fn ask(&self, channel: Channel, ticket: Ticket, question: Question) -> bool {
        let (queues, bytes) = (&self.0[&channel], question.size_hint());
        let queue = match question {
            Question::LocalState { .. } | Question::MergeState { .. } => &queues.states,
            Question::Review { .. } | Question::HandOver => &queues.decisions,
        };
        queue.try_push((ticket, question), bytes)
    }
}

/// The queues own the delegates, whose destructors are user code too.
impl Drop for DelegateQueues {
    fn drop(&mut self) {
        let queues = std::mem::take(&mut self.0);
        if !queues.is_empty() {
            shared_threads::spawn(move || drop(queues));
        }
    }
}

impl CallbackWatch {
    /// The queue's jobs enter the runtime, so that callbacks can spawn tasks or block on futures.
    fn add_queue<Job: Send + 'static>(
        &mut self,
        max_running: usize,
        run: impl Fn(Job) + Send + Sync + 'static,
    ) -> (QueueId, JobQueue<Job>) {
        static QUEUES_MADE: AtomicU64 = AtomicU64::new(0);
        let (id, runtime) = (QueueId(QUEUES_MADE.fetch_add(1, Relaxed)), Handle::current());
        let (queue, release) = JobQueue::new(max_running, move |job| {
            let _entered = runtime.enter();
            CURRENT_QUEUE.set(Some(id));
            run(job);
        });
        self.queues.push((id, release));
        (id, queue)
    }

    /// The channel of the delegate whose messages wait behind the code that calls this, if any.
    pub(crate) fn calling_channel(&self) -> Option<Channel> {
        let current = CURRENT_QUEUE.get()?;
        self.notice_queues.iter().find(|(id, _)| *id == current).map(|(_, channel)| *channel)
    }

    /// Waits, once the node has stopped, until every call has been made and has returned. A
    /// callback that calls this does not wait for its own queue.
    pub(crate) fn finished(&self) -> impl Future<Output = ()> + use<> {
        let others = self.queues.iter().filter(|(id, _)| Some(*id) != CURRENT_QUEUE.get());
        let releases: Vec<DropSignal> = others.map(|(_, release)| release.clone()).collect();
        async move {
            for release in releases {
                release.wait().await;
            }
        }
    }
}
