//! Decides on which thread each call to the delegates runs.

use std::collections::HashMap;
use std::sync::Arc;

use tokio::runtime::Handle;

use super::worker_pool::WorkerPool;
use crate::delegate::Channel;
use crate::node::Delegates;
use crate::swim::{Notice, Question, Ticket};

/// Questions answered at once. With more than one, a callback can itself wait for a join.
const QUESTION_THREADS: usize = 4;

pub(super) struct DelegateThreads {
    /// One for each delegate, so that a stuck one holds up only itself.
    notices: HashMap<Channel, WorkerPool<Notice>>,
    /// Apart from `states`, so that a delegate stuck on its state cannot keep members out.
    reviews: WorkerPool<(Ticket, Question)>,
    states: WorkerPool<(Ticket, Question)>,
}

impl DelegateThreads {
    pub(super) fn new(delegates: Delegates) -> DelegateThreads {
        let delegates = Arc::new(delegates);
        let notice_pool = |channel: Channel| {
            let delegates = delegates.clone();
            (channel, pool(1, move |notice| delegates.notify(channel, notice)))
        };
        let question_pool = || {
            let delegates = delegates.clone();
            pool(QUESTION_THREADS, move |(ticket, question)| delegates.ask(ticket, question))
        };
        DelegateThreads {
            notices: delegates.attached_channels().map(notice_pool).collect(),
            reviews: question_pool(),
            states: question_pool(),
        }
    }

    /// Returns false, and drops the notice, if the delegate is too far behind.
    pub(super) fn notify(&self, channel: Channel, notice: Notice) -> bool {
        let bytes = notice.size_hint();
        self.notices.get(&channel).is_some_and(|pool| pool.push(notice, bytes))
    }

    /// Returns false, and drops the question, if the delegates are too far behind.
    pub(super) fn ask(&self, ticket: Ticket, question: Question) -> bool {
        let is_review = matches!(question, Question::Review { .. });
        let (pool, bytes) =
            (if is_review { &self.reviews } else { &self.states }, question.size_hint());
        pool.push((ticket, question), bytes)
    }
}

/// Its threads enter the runtime, so that callbacks can spawn tasks or block on futures.
fn pool<Job: Send + 'static>(
    max_threads: usize,
    run: impl Fn(Job) + Send + Sync + 'static,
) -> WorkerPool<Job> {
    let runtime = Handle::current();
    WorkerPool::new(max_threads, move |job| {
        let _entered = runtime.enter();
        run(job);
    })
}
