//! Runs the calls to delegates, on threads outside the runtime.

pub(super) mod delegate_queues;
mod job_queue;
mod shared_threads;
