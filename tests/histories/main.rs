//! Random histories of real nodes, judged by what the manual promises. `docs/testing.md` describes
//! them, and how to run more.

mod checks;
mod drive;
mod history;
mod sensitivity;

use std::ops::Range;
use std::path::Path;
use std::sync::Mutex;
use std::{env, fs, thread};

use self::history::History;

/// A history waits for its delegates' threads much of the time, so more run at once than there are cores.
const AT_ONCE: usize = 6;

/// Makes a history for each seed, and fails with the story of the first that breaks a promise.
fn assert_promises_hold(seeds: Range<u64>, make: fn(u64) -> History) {
    let (seeds, failures) = (Mutex::new(seeds), Mutex::new(Vec::new()));
    let next_seed = || seeds.lock().unwrap().next();
    let work = || {
        while let Some(seed) = next_seed() {
            let history = make(seed);
            let Some(breach) = checks::breaches(&history).into_iter().next() else { continue };
            let file = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("history-{seed}.txt"));
            let story = breach.explain(&history);
            fs::write(&file, format!("{story}\nThe whole history:\n{}", history.render(|_| true)))
                .unwrap();
            eprintln!("seed {seed}: {}", story.lines().next().unwrap());
            failures
                .lock()
                .unwrap()
                .push(format!("seed {seed}, also in {}: {story}", file.display()));
        }
    };
    thread::scope(|scope| (0..AT_ONCE).for_each(|_| drop(scope.spawn(work))));
    let failures = failures.into_inner().unwrap();
    assert!(failures.is_empty(), "{} histories broke a promise. {}", failures.len(), failures[0]);
}

#[test]
fn every_promise_holds_under_random_faults() {
    let number = |name, default| env::var(name).map_or(default, |text| text.parse().unwrap());
    let first = number("HISTORY_FIRST_SEED", 0);
    assert_promises_hold(first..first + number("HISTORY_SEEDS", 100), drive::in_memory);
}

#[test]
fn every_promise_holds_on_loopback() {
    assert_promises_hold(0..4, drive::on_loopback);
}
