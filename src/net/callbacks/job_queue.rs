//! A queue of calls to user code, which borrows [`shared_threads`] while it has any.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::shared_threads;
use crate::net::tracked::{DropSignal, Tracked};

/// Starts jobs in order of arrival, up to `max_running` at once. When it is dropped, the jobs that
/// wait are still run, unless all of them are unhurried.
pub(super) struct JobQueue<Job> {
    core: Arc<Tracked<QueueCore<Job>>>,
}

struct QueueCore<Job> {
    state: Mutex<QueueState<Job>>,
    run: Box<dyn Fn(Job) + Send + Sync>,
    max_running: usize,
}

/// Invariant: while a job from [`JobQueue::push`] waits, there is a runner.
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
        let (core, release) = Tracked::new(QueueCore { state, run: Box::new(run), max_running });
        (JobQueue { core }, release)
    }

    /// The caller must bound the number of jobs that wait.
    pub(super) fn push(&self, job: Job) {
        self.push_unhurried(job);
        if self.core.add_runner() {
            let core = self.core.clone();
            shared_threads::spawn(move || core.run_jobs());
        }
    }

    /// Adds a job that waits for the next [`push`](Self::push) or [`sweep`].
    pub(super) fn push_unhurried(&self, job: Job) {
        self.core.state.lock().jobs.push_back(job);
    }
}

/// Has one thread run the jobs that wait in these queues, one queue after another. A queue is not
/// claimed before its turn, so a job that blocks holds up the others only until their next push or
/// sweep.
pub(super) fn sweep<'a, Job: Send + 'static>(queues: impl Iterator<Item = &'a JobQueue<Job>>) {
    // Weak, since a job may be waiting for a later queue to be dropped.
    let cores: Vec<Weak<_>> = queues.map(|queue| Arc::downgrade(&queue.core)).collect();
    shared_threads::spawn(move || {
        let waiting = cores.iter().filter_map(Weak::upgrade).filter(|core| core.add_runner());
        waiting.for_each(|core| core.run_jobs());
    });
}

impl<Job> QueueCore<Job> {
    /// Returns whether there is work and room for one more runner, which must then
    /// [`run_jobs`](Self::run_jobs).
    fn add_runner(&self) -> bool {
        let mut state = self.state.lock();
        let is_needed: bool = !state.jobs.is_empty() && state.runners < self.max_running;
        state.runners += usize::from(is_needed);
        is_needed
    }

    fn run_jobs(&self) {
        while let Some(job) = self.next_job() {
            (self.run)(job);
        }
    }

    /// `None` ends the runner.
    fn next_job(&self) -> Option<Job> {
        let mut state = self.state.lock();
        let job: Option<Job> = state.jobs.pop_front();
        state.runners -= usize::from(job.is_none());
        job
    }
}
