//! Child processes that end with the test, and whose output is kept.

use std::net::SocketAddr;
use std::process::{ExitStatus, Stdio};

use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncWriteExt, BufReader};
use tokio::process::{Child, Command};

use super::journal::Journal;
use super::wait::{in_time, until_some};

/// How much of each output a failing test prints.
const TAIL: usize = 25;

/// A running program. Dropping it kills the program.
pub(crate) struct Process {
    name: String,
    child: Child,
    /// The lines of standard output. One that is not JSON is kept as a string.
    pub(crate) events: Journal<Value>,
    /// The lines of standard error.
    pub(crate) log: Journal<String>,
}

impl Process {
    pub(crate) fn spawn(name: &str, command: &mut Command) -> Process {
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let spawned = command.kill_on_drop(true).spawn();
        let mut child = spawned.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        let parse = |line: String| serde_json::from_str(&line).unwrap_or(Value::String(line));
        let events = record(child.stdout.take().unwrap(), parse);
        let log = record(child.stderr.take().unwrap(), |line| line);
        Process { name: name.to_owned(), child, events, log }
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn id(&self) -> u32 {
        self.child.id().expect("the process is running")
    }

    /// Waits for the `ready` event that an agent and a Go peer start with, and gives its address.
    pub(crate) async fn ready(&mut self) -> SocketAddr {
        let ready = until_some("a process to listen", || {
            assert_eq!(self.child.try_wait().unwrap(), None, "{} ended at its start", self.name);
            self.events.matching(|event| event["event"] == "ready").pop()
        });
        ready.await["addr"].as_str().unwrap().parse().unwrap()
    }

    /// Waits for an event of this kind about the member `name`.
    pub(crate) async fn wait_for(&self, kind: &str, name: &str) -> Value {
        let what = format!("{} to report {kind} for {name}", self.name);
        self.events.wait_for(&what, |event| event["event"] == kind && event["name"] == name).await
    }

    pub(crate) fn events_of(&self, kind: &str) -> Vec<Value> {
        self.events.matching(|event| event["event"] == kind)
    }

    pub(crate) async fn write_line(&mut self, line: &str) {
        let stdin = self.child.stdin.as_mut().expect("the process is running");
        stdin.write_all(format!("{line}\n").as_bytes()).await.unwrap();
    }

    pub(crate) async fn exit_status(&mut self) -> ExitStatus {
        in_time("a process to end", self.child.wait()).await.unwrap()
    }

    /// Ends the process as `kill -9` does, and waits until its ports are closed.
    pub(crate) async fn kill(&mut self) {
        self.child.kill().await.unwrap();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let events = self.events.matching(|event| event["event"] != "ack");
            let events: Vec<String> = events.iter().map(Value::to_string).collect();
            for lines in [events, self.log.all()] {
                for line in &lines[lines.len().saturating_sub(TAIL)..] {
                    eprintln!("{}: {line:.300}", self.name);
                }
            }
        }
    }
}

fn record<T: Clone + Send + 'static>(
    pipe: impl AsyncRead + Send + Unpin + 'static,
    parse: fn(String) -> T,
) -> Journal<T> {
    let (journal, mut lines) = (Journal::default(), BufReader::new(pipe).split(b'\n'));
    let writer = journal.clone();
    tokio::spawn(async move {
        while let Ok(Some(line)) = lines.next_segment().await {
            writer.push(parse(String::from_utf8_lossy(&line).into_owned()));
        }
    });
    journal
}

/// Runs a command to its end, and gives its standard output. Any failure fails the test.
pub(crate) fn run(command: &mut std::process::Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}
