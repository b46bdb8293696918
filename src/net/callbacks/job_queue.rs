//! A queue of calls to user code, which borrows [`shared_threads`] while it has any.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;

use super::shared_threads;
use crate::net::tracked::{DropSignal, Tracked};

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
    jobs: VecDeque<Job>,
    /// How many tasks are taking jobs, or wait for a thread to do so.
    runners: usize,
}

impl<Job: Send + 'static> JobQueue<Job> {
    /// The [`DropSignal`] ends when the queue has been dropped and its last job is done.
    pub(super) fn new(
        max_running: usize,
        run: impl Fn(Job) + Send + Sync + 'static,
    ) -> (JobQueue<Job>, DropSignal) {
        let state = Mutex::new(QueueState { jobs: VecDeque::new(), runners: 0 });
        let (core, release) = Tracked::new(QueueCore { state, run: Box::new(run) });
        (JobQueue { core, max_running }, release)
    }

    /// The caller must bound the number of jobs that wait.
    pub(super) fn push(&self, job: Job) {
        let mut state = self.core.state.lock();
        state.jobs.push_back(job);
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
        let job: Option<Job> = state.jobs.pop_front();
        state.runners -= usize::from(job.is_none());
        job
    }
}
