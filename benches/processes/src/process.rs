//! One node's process, as the driver holds it.

use std::io::{BufRead, BufReader, Write};
use std::net::SocketAddr;
use std::process::{self, Child, ChildStdin, ChildStdout, Stdio};
use std::sync::mpsc::Sender;
use std::time::Instant;
use std::{env, thread};

use anyhow::{Context, Result};
use clap::ValueEnum;

use crate::go_peer;
use crate::kind::Program;
use crate::protocol::{Command, Event};

/// A line of a node's output, stamped as it was read.
pub struct Line {
    pub pid: u32,
    pub at: Instant,
    /// An error for the end of the output, too.
    pub event: Result<Event>,
}

/// How a node starts.
pub struct Launch<'a> {
    pub program: Program,
    pub name: &'a str,
    pub meta: &'a str,
    pub bind: SocketAddr,
    pub join: Option<SocketAddr>,
    pub cluster_size: usize,
}

/// Dropping it sends SIGKILL. If the driver dies instead, the node exits at the end of its input.
pub struct Process {
    child: Child,
    input: ChildStdin,
}

impl Process {
    pub fn spawn(launch: &Launch<'_>, lines: Sender<Line>) -> Result<Process> {
        let mut child: Child =
            command_line(launch)?.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let input: ChildStdin = child.stdin.take().expect("it is piped");
        let output: ChildStdout = child.stdout.take().expect("it is piped");
        let pid: u32 = child.id();
        thread::spawn(move || forward(pid, output, &lines));
        Ok(Process { child, input })
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// Returns the time just before the write.
    pub fn send(&mut self, command: &Command) -> Result<Instant> {
        let line: String = serde_json::to_string(command)? + "\n";
        let at = Instant::now();
        self.input.write_all(line.as_bytes())?;
        Ok(at)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if self.child.kill().is_ok() {
            let _ = self.child.wait();
        }
    }
}

fn command_line(launch: &Launch<'_>) -> Result<process::Command> {
    let mut command: process::Command;
    match launch.program {
        Program::Go => {
            command = process::Command::new(go_peer::path()?);
            command.args(["--log-level", "ERR"]);
        }
        Program::Rust(library) => {
            let library = library.to_possible_value().expect("none is skipped");
            command = process::Command::new(env::current_exe()?);
            command.args(["node", library.get_name(), "--nodes", &launch.cluster_size.to_string()]);
        }
    }
    command.args(["--name", launch.name, "--meta", launch.meta]);
    command.args(["--bind", &launch.bind.to_string()]);
    command.args(launch.join.map(|seed| format!("--join={seed}")));
    Ok(command)
}

fn forward(pid: u32, output: ChildStdout, lines: &Sender<Line>) {
    for text in BufReader::new(output).lines().map_while(Result::ok) {
        let at = Instant::now();
        let event = serde_json::from_str(&text).with_context(|| format!("it printed {text}"));
        if !matches!(event, Ok(Event::Other)) && lines.send(Line { pid, at, event }).is_err() {
            return;
        }
    }
    let _ = lines.send(Line { pid, at: Instant::now(), event: Err(anyhow::anyhow!("it exited")) });
}
