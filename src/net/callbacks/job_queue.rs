//! A bounded queue of calls to user code, which borrows [`shared_threads`] while it has any.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;

use super::shared_threads;
use crate::net::tracked::{DropSignal, Tracked};

const MAX_JOBS: usize = 4096;
const MAX_BYTES: usize = 64 << 20;

/// Starts jobs in order of arrival, up to `max_running` at once. When it is dropped, the jobs that
/// wait are still run.
pub(super) struct JobQueue<Job> {
    core: Arc<Tracked<QueueCore<Job>>>,
    max_running: usize,
}

struct QueueCore<Job> {
    state: Mutex<QueueState<Job>>,
    run: Box<dyn Fn(Job) + Send + Sync>,
}

/// Invariant: while a job waits, there is a runner.
struct QueueState<Job> {
    /// Each with the bytes that it holds.
    jobs: VecDeque<(Job, usize)>,
    bytes: usize,
    /// How many tasks are taking jobs, or wait for a thread to do so.
    runners: usize,
}

impl<Job: Send + 'static> JobQueue<Job> {
    /// The [`DropSignal`] ends when the queue has been dropped and its last job is done.
    pub(super) fn new(
        max_running: usize,
        run: impl Fn(Job) + Send + Sync + 'static,
    ) -> (JobQueue<Job>, DropSignal) {
        let state = Mutex::new(QueueState { jobs: VecDeque::new(), bytes: 0, runners: 0 });
        let (core, release) = Tracked::new(QueueCore { state, run: Box::new(run) });
        (JobQueue { core, max_running }, release)
    }

    /// Queues a job that holds `bytes`. Returns false, and drops it, if the queue is full.
    pub(super) fn try_push(&self, job: Job, bytes: usize) -> bool {
        let has_room = {
            let state = self.core.state.lock();
            state.jobs.is_empty()
                || (state.jobs.len() < MAX_JOBS && state.bytes + bytes <= MAX_BYTES)
        };
        if has_room {
            self.push(job, bytes);
        }
        has_room
    }

    /// Queues a job whatever the limits. The caller must bound the number of such jobs.
    pub(super) fn push(&self, job: Job, bytes: usize) {
        let mut state = self.core.state.lock();
        state.jobs.push_back((job, bytes));
        state.bytes += bytes;
        if state.runners == self.max_running {
            return;
        }
        state.runners += 1;
        drop(state);
        let core = self.core.clone();
        shared_threads::spawn(move || {
            while let Some(job) = core.next_job() {
                (core.run)(job);
            }
        });
    }
}

impl<Job> QueueCore<Job> {
    /// `None` ends the runner.
    fn next_job(&self) -> Option<Job> {
        let mut state = self.state.lock();
        let Some((job, bytes)) = state.jobs.pop_front() else {
            state.runners -= 1;
            return None;
        };
        state.bytes -= bytes;
        Some(job)
    }
}
