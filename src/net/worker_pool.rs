//! Threads for user code, fed through a bounded queue.
//!
//! They are the node's own and not the runtime's blocking pool, since a runtime waits for that pool
//! when it shuts down, and a stuck delegate would hold up the whole process.

use std::collections::VecDeque;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::release::{Release, Tracked};

const MAX_JOBS: usize = 4096;
const MAX_BYTES: usize = 64 << 20;

/// A thread that has had no job for this long ends.
const IDLE_TIMEOUT: Duration = Duration::from_secs(5);

/// Runs jobs in order of arrival, on up to `max_threads` threads that start when needed. When it is
/// dropped, the threads finish the jobs that wait, and then end.
pub(super) struct WorkerPool<Job> {
    core: Arc<Tracked<PoolCore<Job>>>,
    max_threads: usize,
}

struct PoolCore<Job> {
    queue: Mutex<JobQueue<Job>>,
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
    /// The [`Release`] ends when the pool has been dropped and its last job is done.
    pub(super) fn new(
        max_threads: usize,
        run: impl Fn(Job) + Send + Sync + 'static,
    ) -> (WorkerPool<Job>, Release) {
        let queue =
            JobQueue { jobs: VecDeque::new(), bytes: 0, threads: 0, idle: 0, closed: false };
        let core =
            PoolCore { queue: Mutex::new(queue), arrived: Condvar::new(), run: Box::new(run) };
        let (core, release) = Tracked::new(core);
        (WorkerPool { core, max_threads }, release)
    }

    /// Queues a job that holds `bytes`. Returns false, and drops it, if the queue is full.
    pub(super) fn try_push(&self, job: Job, bytes: usize) -> bool {
        let has_room = {
            let queue = self.core.queue.lock();
            queue.jobs.is_empty()
                || (queue.jobs.len() < MAX_JOBS && queue.bytes + bytes <= MAX_BYTES)
        };
        if has_room {
            self.push(job, bytes);
        }
        has_room
    }

    /// Queues a job whatever the limits. The caller must bound the number of such jobs.
    pub(super) fn push(&self, job: Job, bytes: usize) {
        let mut queue = self.core.queue.lock();
        queue.jobs.push_back((job, bytes));
        queue.bytes += bytes;
        if queue.idle < queue.jobs.len() && queue.threads < self.max_threads {
            let core = self.core.clone();
            // If the system has no thread to give, the job waits and the next push tries again.
            let spawned =
                thread::Builder::new().name("swimlist-delegate".into()).spawn(move || core.work());
            queue.threads += usize::from(spawned.is_ok());
        }
        drop(queue);
        self.core.arrived.notify_one();
    }
}

impl<Job> PoolCore<Job> {
    fn work(&self) {
        while let Some(job) = self.next_job() {
            (self.run)(job);
        }
    }

    /// `None` tells the thread to end.
    fn next_job(&self) -> Option<Job> {
        let mut queue = self.queue.lock();
        queue.idle += 1;
        let is_waiting = |queue: &mut JobQueue<Job>| queue.jobs.is_empty() && !queue.closed;
        self.arrived.wait_while_for(&mut queue, is_waiting, IDLE_TIMEOUT);
        queue.idle -= 1;
        let Some((job, bytes)) = queue.jobs.pop_front() else {
            queue.threads -= 1;
            return None;
        };
        queue.bytes -= bytes;
        Some(job)
    }
}

impl<Job> Drop for WorkerPool<Job> {
    fn drop(&mut self) {
        self.core.queue.lock().closed = true;
        self.core.arrived.notify_all();
    }
}
