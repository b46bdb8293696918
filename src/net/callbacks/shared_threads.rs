//! The threads on which the delegates of every node in the process run.
//!
//! A few are enough while calls are short. A thread that stays in one task no longer counts, and
//! another is started in its place, so that a stuck delegate holds up nobody else.
//!
//! They are not the runtime's blocking pool, since a runtime waits for that pool when it shuts down,
//! and a stuck delegate would hold up the whole process.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::net::clock::hold_test_clock;

/// How many threads are available while tasks wait, besides those that are in a long one.
const AVAILABLE: usize = 4;

/// A task that has run for this long is taken to be a long one.
const LONG_TASK: Duration = Duration::from_millis(10);

/// A thread that has had no task for this long ends. One is left, for the ticks of each second.
const IDLE_TIMEOUT: Duration = Duration::from_millis(1500);

type Task = Box<dyn FnOnce() + Send>;

static THREADS: SharedThreads = SharedThreads::new();

/// Runs `task` soon, on a thread that it may block for as long as it likes.
pub(super) fn spawn(task: impl FnOnce() + Send + 'static) {
    let hold = hold_test_clock();
    THREADS.spawn(Box::new(move || {
        task();
        drop(hold);
    }));
}

struct SharedThreads {
    state: Mutex<State>,
    arrived: Condvar,
}

/// Invariant: while more tasks wait than threads are free, a supervisor runs.
struct State {
    tasks: VecDeque<Task>,
    /// How many threads are waiting for a task, or are starting.
    free: usize,
    /// When each of the others began its task, the earliest first.
    busy_since: Vec<Instant>,
    has_supervisor: bool,
}

impl State {
    /// How many tasks wait that no free thread will take.
    fn backlog(&self) -> usize {
        self.tasks.len().saturating_sub(self.free)
    }

    fn available(&self) -> usize {
        let busy = self.busy_since.iter().rev().take(AVAILABLE);
        self.free + busy.filter(|since| since.elapsed() < LONG_TASK).count()
    }
}

impl SharedThreads {
    const fn new() -> SharedThreads {
        let state = State {
            tasks: VecDeque::new(),
            free: 0,
            busy_since: Vec::new(),
            has_supervisor: false,
        };
        SharedThreads { state: Mutex::new(state), arrived: Condvar::new() }
    }

    fn spawn(&'static self, task: Task) {
        let mut state = self.state.lock();
        state.tasks.push_back(task);
        self.add_workers(&mut state);
        if state.backlog() > 0 && !state.has_supervisor {
            state.has_supervisor = start_thread(|| self.supervise());
        }
        drop(state);
        self.arrived.notify_one();
    }

    /// If the system has no thread to give, the tasks wait, and a later call tries again.
    fn add_workers(&'static self, state: &mut State) {
        while state.backlog() > 0 && state.available() < AVAILABLE && start_thread(|| self.work()) {
            state.free += 1;
        }
    }

    /// Replaces the threads whose tasks turn out to be long, for as long as other tasks wait.
    fn supervise(&'static self) {
        let mut state = self.state.lock();
        while state.backlog() > 0 {
            MutexGuard::unlocked(&mut state, || thread::sleep(LONG_TASK));
            self.add_workers(&mut state);
        }
        state.has_supervisor = false;
    }

    fn work(&self) {
        let mut state = self.state.lock();
        loop {
            self.arrived.wait_while_for(&mut state, |state| state.tasks.is_empty(), IDLE_TIMEOUT);
            state.free -= 1;
            let Some(task) = state.tasks.pop_front() else { return };
            let began = Instant::now();
            state.busy_since.push(began);
            // A delegate's destructor may panic. The panic hook has reported it by then.
            MutexGuard::unlocked(&mut state, || drop(catch_unwind(AssertUnwindSafe(task))));
            let position = state.busy_since.partition_point(|since| *since < began);
            state.busy_since.remove(position);
            if state.backlog() == 0 && state.free >= AVAILABLE {
                return;
            }
            state.free += 1;
        }
    }
}

fn start_thread(body: impl FnOnce() + Send + 'static) -> bool {
    thread::Builder::new().name("swimlist-delegate".into()).spawn(body).is_ok()
}

#[cfg(test)]
mod tests {
    use std::sync::{Arc, Barrier, mpsc};

    use super::*;

    #[test]
    fn stuck_and_panicking_tasks_hold_up_no_other() {
        static THREADS: SharedThreads = SharedThreads::new();
        const STUCK: usize = 5 * AVAILABLE;
        let (release, (done, finished)) = (Arc::new(Barrier::new(STUCK + 1)), mpsc::channel());
        for _ in 0..STUCK {
            let release = release.clone();
            THREADS.spawn(Box::new(|| std::panic::resume_unwind(Box::new(()))));
            THREADS.spawn(Box::new(move || _ = release.wait()));
        }
        THREADS.spawn(Box::new(move || done.send(()).unwrap()));
        assert_eq!(finished.recv_timeout(Duration::from_secs(30)), Ok(()));
        release.wait();
    }
}
