//! Writes a history down, from any task or thread.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use tokio::time::Instant;

use crate::history::{Entry, Fact, History, Id, Life, Settings};

/// Clones share the history. Each writes in the name of one life, or of the operator.
#[derive(Clone)]
pub(crate) struct Journal {
    history: Arc<Mutex<History>>,
    last_id: Arc<AtomicU64>,
    start: Instant,
    life: Option<Life>,
}

impl Journal {
    pub(crate) fn new(settings: Settings) -> Journal {
        let history =
            Arc::new(Mutex::new(History { settings, lives: Vec::new(), entries: Vec::new() }));
        Journal { history, last_id: Arc::default(), start: Instant::now(), life: None }
    }

    pub(crate) fn of(&self, life: Life) -> Journal {
        Journal { life: Some(life), ..self.clone() }
    }

    pub(crate) fn history(&self) -> MutexGuard<'_, History> {
        self.history.lock()
    }

    pub(crate) fn now(&self) -> Duration {
        self.start.elapsed()
    }

    pub(crate) fn next_id(&self) -> Id {
        self.last_id.fetch_add(1, Relaxed) + 1
    }

    pub(crate) fn record(&self, fact: Fact) {
        let mut history = self.history();
        history.entries.push(Entry { at: self.now(), life: self.life, fact });
    }

    pub(crate) fn note(&self, text: impl ToString) {
        self.record(Fact::Note(text.to_string()));
    }
}

/// Takes the library's log lines as notes.
impl io::Write for Journal {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.note(String::from_utf8_lossy(line).trim());
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
