//! Writes to stderr from a thread of its own, so that a reader who stops holds nothing up.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread;
use std::time::Duration;

use tracing_subscriber::EnvFilter;

use crate::text::plain;

const DEFAULT_FILTER: &str = "info";

/// How many lines may wait. Further ones are dropped and counted.
const BACKLOG: usize = 1024;

/// How long the program waits at its end for a reader to take what is left.
pub(crate) const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

/// A handle to stderr that never blocks, and writes only plain text.
#[derive(Clone, Debug)]
pub(crate) struct Log {
    queue: SyncSender<Item>,
    dropped: Arc<AtomicUsize>,
}

enum Item {
    Line(String),
    /// Dropped once every earlier line is out.
    Marker(mpsc::Sender<()>),
}

impl Log {
    pub(crate) fn start() -> Log {
        let (queue, items) = mpsc::sync_channel(BACKLOG);
        let log = Log { queue, dropped: Arc::default() };
        let dropped = log.dropped.clone();
        thread::spawn(move || drain(items, &dropped));
        log
    }

    /// Takes `tracing` events from now on, as `RUST_LOG` filters them.
    pub(crate) fn subscribe(&self) {
        let given: String = std::env::var(EnvFilter::DEFAULT_ENV).unwrap_or_default();
        let wanted: &str = if given.trim().is_empty() { DEFAULT_FILTER } else { &given };
        let filter: EnvFilter = EnvFilter::try_new(wanted).unwrap_or_else(|error| {
            self.line(format!("warning: ignoring RUST_LOG: {error}"));
            EnvFilter::new(DEFAULT_FILTER)
        });
        let log: Log = self.clone();
        tracing_subscriber::fmt()
            .with_env_filter(filter)
            .with_ansi(false)
            .with_writer(move || log.clone())
            .init();
    }

    pub(crate) fn line(&self, line: impl AsRef<[u8]>) {
        if self.queue.try_send(Item::Line(plain(line) + "\n")).is_err() {
            self.dropped.fetch_add(1, Relaxed);
        }
    }

    /// Waits, but not for long, until every line is out.
    pub(crate) fn flush(&self) {
        let (marker, reached) = mpsc::channel();
        if self.queue.try_send(Item::Marker(marker)).is_ok() {
            let _ = reached.recv_timeout(FLUSH_TIMEOUT);
        }
    }
}

/// `tracing_subscriber` hands over each event whole, in one call.
impl Write for Log {
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        self.line(event.trim_ascii_end());
        Ok(event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn drain(items: Receiver<Item>, dropped: &AtomicUsize) {
    for item in items {
        match item {
            Item::Line(mut line) => {
                if let count @ 1.. = dropped.swap(0, Relaxed) {
                    line += &format!("{count} log lines were dropped while stderr was blocked\n");
                }
                // There is nowhere left to report a failure.
                let _ = io::stderr().write_all(line.as_bytes());
            }
            Item::Marker(marker) => drop(marker),
        }
    }
}
