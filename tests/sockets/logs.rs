//! Everything that the nodes of this process log, at every level.

use std::io::{self, Write};
use std::sync::LazyLock;

use crate::support::journal::Journal;

/// Starts capturing, if no test has yet. Tests share the lines, so each looks for its own names.
pub(crate) fn capture() -> &'static Journal<String> {
    static LINES: LazyLock<Journal<String>> = LazyLock::new(|| {
        let lines = Journal::default();
        let writer = lines.clone();
        tracing_subscriber::fmt()
            .with_max_level(tracing::Level::TRACE)
            .with_ansi(false)
            .with_writer(move || LineWriter(writer.clone()))
            .init();
        lines
    });
    &LINES
}

/// Waits for a warning that mentions `subject`.
pub(crate) async fn warning_about(subject: &str) -> String {
    let wanted = |line: &String| line.contains("WARN") && line.contains(subject);
    capture().wait_for(&format!("a warning about {subject}"), wanted).await
}

/// The subscriber writes each line in one call.
struct LineWriter(Journal<String>);

impl Write for LineWriter {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.0.push(String::from_utf8_lossy(line).into_owned());
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
