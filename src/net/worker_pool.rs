//! Threads for user code, fed through a bounded queue.
//!
//! They are the node's own and not the runtime's blocking pool, since a runtime waits for that pool
//! when it shuts down, and a stuck delegate would hold up the whole process.

use std::collections::VecDeque;
use std::sync::Arc;
use std::thread;

use parking_lot::{Condvar, Mutex};

const MAX_JOBS: usize = 4096;
const MAX_BYTES: usize = 64 << 20;

/// Runs jobs in order of arrival, on up to `max_threads` threads that start when first needed.
/// Dropping it discards the jobs that wait, and each thread ends when its present job does.
pub(super) struct WorkerPool<Job> {
    shared: Arc<PoolCore<Job>>,
    max_threads: usize,
}

struct PoolCore<Job> {
    state: Mutex<JobQueue<Job>>,
    arrived: Condvar,
    run: Box<dyn Fn(Job) + Send + Sync>,
}

struct JobQueue<Job> {
    /// Each with the bytes that it holds.
    jobs: VecDeque<(Job, usize)>,
    bytes: usize,
    threads: usize,
    idle: usize,
    closed: bool,
}

impl<Job: Send + 'static> WorkerPool<Job> {
    pub(super) fn new(
        max_threads: usize,
        run: impl Fn(Job) + Send + Sync + 'static,
    ) -> WorkerPool<Job> {
        let state =
            JobQueue { jobs: VecDeque::new(), bytes: 0, threads: 0, idle: 0, closed: false };
        let shared =
            PoolCore { state: Mutex::new(state), arrived: Condvar::new(), run: Box::new(run) };
        WorkerPool { shared: Arc::new(shared), max_threads }
    }

    /// Queues a job that holds `bytes`. Returns false, and drops it, if the queue is full.
    pub(super) fn push(&self, job: Job, bytes: usize) -> bool {
        let mut state = self.shared.state.lock();
        if state.jobs.len() >= MAX_JOBS
            || (state.bytes + bytes > MAX_BYTES && !state.jobs.is_empty())
        {
            return false;
        }
        state.jobs.push_back((job, bytes));
        state.bytes += bytes;
        if state.idle < state.jobs.len() && state.threads < self.max_threads {
            let shared = self.shared.clone();
            // If the system has no thread to give, the job waits and the next push tries again.
            let spawned = thread::Builder::new()
                .name("swimlist-delegate".into())
                .spawn(move || shared.work());
            state.threads += usize::from(spawned.is_ok());
        }
        drop(state);
        self.shared.arrived.notify_one();
        true
    }
}

impl<Job> PoolCore<Job> {
    fn work(&self) {
        while let Some(job) = self.next_job() {
            (self.run)(job);
        }
    }

    fn next_job(&self) -> Option<Job> {
        let mut state = self.state.lock();
        state.idle += 1;
        self.arrived.wait_while(&mut state, |state| state.jobs.is_empty() && !state.closed);
        state.idle -= 1;
        let (job, bytes) = state.jobs.pop_front()?;
        state.bytes -= bytes;
        Some(job)
    }
}

impl<Job> Drop for WorkerPool<Job> {
    fn drop(&mut self) {
        let mut state = self.shared.state.lock();
        state.closed = true;
        state.jobs.clear();
        self.shared.arrived.notify_all();
    }
}
