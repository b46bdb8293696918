//! Decides on which thread each call to a delegate runs, and waits for those calls at the end.

use std::cell::Cell;
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tokio::runtime::Handle;

use super::release::Release;
use super::worker_pool::WorkerPool;
use crate::delegate::Channel;
use crate::node::Delegates;
use crate::swim::{Notice, Question, Ticket};

/// How many questions of each kind one delegate answers at once. With more than one, a callback can
/// itself wait for a join.
const QUESTION_THREADS: usize = 4;

/// Identifies a pool among all those of the process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct PoolId(u64);

thread_local! {
    /// The pool that this thread works for, if any.
    static CURRENT_POOL: Cell<Option<PoolId>> = const { Cell::new(None) };
}

/// Each delegate has its own pools, so that a stuck one holds up only itself.
pub(super) struct DelegateThreads(HashMap<Channel, DelegatePools>);

struct DelegatePools {
    notices: WorkerPool<Notice>,
    states: WorkerPool<(Ticket, Question)>,
    /// The other questions. They are apart from `states`, so that a delegate that is stuck on its
    /// state can neither keep members out nor hold up a leave.
    decisions: WorkerPool<(Ticket, Question)>,
}

/// The user's handle's view of the pools. It does not keep the delegates alive.
#[derive(Default)]
pub(super) struct CallbackWatch {
    pools: Vec<(PoolId, Release)>,
    notice_pools: Vec<(PoolId, Channel)>,
}

impl DelegateThreads {
    pub(super) fn new(delegates: Delegates) -> (DelegateThreads, CallbackWatch) {
        let (delegates, mut watch) = (Arc::new(delegates), CallbackWatch::default());
        let pools_for = |channel: Channel| {
            let for_notices = delegates.clone();
            let (id, notices) =
                watch.add_pool(1, move |notice| for_notices.notify(channel, notice));
            watch.notice_pools.push((id, channel));
            let [states, decisions] = [delegates.clone(), delegates.clone()].map(|delegates| {
                let ask = move |(ticket, question)| delegates.ask(channel, ticket, question);
                watch.add_pool(QUESTION_THREADS, ask).1
            });
            (channel, DelegatePools { notices, states, decisions })
        };
        (DelegateThreads(delegates.attached_channels().map(pools_for).collect()), watch)
    }

    /// Returns false, and drops the notice, if the delegate is too far behind.
    pub(super) fn notify(&self, channel: Channel, notice: Notice) -> bool {
        let (pool, bytes) = (&self.0[&channel].notices, notice.size_hint());
        if !matches!(notice, Notice::Reliable { .. }) {
            return pool.try_push(notice, bytes);
        }
        pool.push(notice, bytes);
        true
    }

    /// Returns false, and drops the question, if the delegate is too far behind.
    pub(super) fn ask(&self, channel: Channel, ticket: Ticket, question: Question) -> bool {
        let (pools, bytes) = (&self.0[&channel], question.size_hint());
        let pool = match question {
            Question::LocalState { .. } | Question::MergeState { .. } => &pools.states,
            Question::Review { .. } | Question::HandOver => &pools.decisions,
        };
        pool.try_push((ticket, question), bytes)
    }
}

impl CallbackWatch {
    /// The pool's threads enter the runtime, so that callbacks can spawn tasks or block on futures.
    fn add_pool<Job: Send + 'static>(
        &mut self,
        max_threads: usize,
        run: impl Fn(Job) + Send + Sync + 'static,
    ) -> (PoolId, WorkerPool<Job>) {
        static POOLS_MADE: AtomicU64 = AtomicU64::new(0);
        let (id, runtime) = (PoolId(POOLS_MADE.fetch_add(1, Relaxed)), Handle::current());
        let (pool, release) = WorkerPool::new(max_threads, move |job| {
            let _entered = runtime.enter();
            CURRENT_POOL.set(Some(id));
            run(job);
        });
        self.pools.push((id, release));
        (id, pool)
    }

    /// The channel of the delegate whose messages wait behind the code that calls this, if any.
    pub(super) fn calling_channel(&self) -> Option<Channel> {
        let current = CURRENT_POOL.get()?;
        self.notice_pools.iter().find(|(id, _)| *id == current).map(|(_, channel)| *channel)
    }

    /// Waits, once the node has stopped, until every call has been made and has returned. A
    /// callback that calls this does not wait for its own pool.
    pub(super) fn finished(&self) -> impl Future<Output = ()> + use<> {
        let others = self.pools.iter().filter(|(id, _)| Some(*id) != CURRENT_POOL.get());
        let releases: Vec<Release> = others.map(|(_, release)| release.clone()).collect();
        async move {
            for release in releases {
                release.wait().await;
            }
        }
    }
}
