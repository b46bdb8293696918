//! Starts agents, runs commands, and speaks raw HTTP.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::{Duration, Instant};

use serde_json::Value;

const PATIENCE: Duration = Duration::from_secs(20);

/// The binary with these arguments, deaf to the settings of whoever runs the tests.
pub(crate) fn swimlist(args: &[&str]) -> Command {
    command_for(Path::new(env!("CARGO_BIN_EXE_swimlist")), args)
}

/// Like [`swimlist`], for another build of it.
pub(crate) fn command_for(binary: &Path, args: &[&str]) -> Command {
    let mut command = Command::new(binary);
    for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("SWIMLIST_")) {
        command.env_remove(name);
    }
    command.args(args).env_remove("RUST_LOG");
    command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

/// An agent that gossips on a free port of loopback.
pub(crate) fn agent(args: &[&str]) -> Command {
    swimlist(&[&["agent", "--bind", "127.0.0.1:0"], args].concat())
}

/// Writes a file, and returns its path.
pub(crate) fn write(dir: impl AsRef<Path>, name: &str, bytes: impl AsRef<[u8]>) -> String {
    let path = dir.as_ref().join(name);
    std::fs::write(&path, bytes).unwrap();
    path.to_str().unwrap().to_owned()
}

#[track_caller]
pub(crate) fn until(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        thread::sleep(Duration::from_millis(10));
    }
}

/// A child that is killed when its test ends.
pub(crate) struct Process(pub(crate) Child);

impl Process {
    pub(crate) fn spawn(command: &mut Command) -> Process {
        Process(command.spawn().unwrap())
    }

    #[track_caller]
    pub(crate) fn exit_code(&mut self) -> Option<i32> {
        until("the process to exit", || self.0.try_wait().unwrap().is_some());
        self.0.wait().unwrap().code()
    }

    #[cfg(unix)]
    pub(crate) fn signal(&self, name: &str) {
        let script = format!("kill -{name} {}", self.0.id());
        assert!(Command::new("sh").args(["-c", &script]).status().unwrap().success());
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// The lines of a stream, read in the background.
pub(crate) struct Lines(Receiver<String>);

impl Lines {
    pub(crate) fn of(stream: impl Read + Send + 'static) -> Lines {
        let (sender, lines) = mpsc::channel();
        let mut reader = BufReader::new(stream).lines().map_while(Result::ok);
        thread::spawn(move || reader.try_for_each(|line| sender.send(line)));
        Lines(lines)
    }

    /// Skips to the next line that contains `text`.
    #[track_caller]
    pub(crate) fn find(&self, text: &str) -> String {
        let (deadline, mut skipped) = (Instant::now() + PATIENCE, Vec::new());
        loop {
            match self.0.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
                Ok(line) if line.contains(text) => return line,
                Ok(line) => skipped.push(line),
                Err(_) => panic!("no line has {text:?}: {skipped:#?}"),
            }
        }
    }
}

/// What a finished command did.
#[derive(Debug)]
pub(crate) struct Outcome {
    pub(crate) code: Option<i32>,
    pub(crate) stdout: Vec<u8>,
    pub(crate) stderr: String,
}

impl Outcome {
    /// The text of a success.
    #[track_caller]
    pub(crate) fn text(self) -> String {
        assert_eq!(self.code, Some(0), "{}", self.stderr);
        String::from_utf8(self.stdout).unwrap()
    }

    #[track_caller]
    pub(crate) fn json(self) -> Value {
        serde_json::from_str(&self.text()).unwrap()
    }

    #[track_caller]
    pub(crate) fn fails(&self, code: i32, text: &str) {
        assert!(self.code == Some(code) && self.stderr.contains(text), "{code} {text:?}: {self:?}");
    }
}

#[track_caller]
pub(crate) fn run(command: &mut Command) -> Outcome {
    fn collect(mut stream: impl Read + Send + 'static) -> thread::JoinHandle<Vec<u8>> {
        thread::spawn(move || {
            let mut bytes = Vec::new();
            stream.read_to_end(&mut bytes).unwrap();
            bytes
        })
    }
    let mut process = Process::spawn(command);
    let stdout = collect(process.0.stdout.take().unwrap());
    let stderr = collect(process.0.stderr.take().unwrap());
    let code = process.exit_code();
    let stderr = String::from_utf8(stderr.join().unwrap()).unwrap();
    Outcome { code, stdout: stdout.join().unwrap(), stderr }
}

/// A running agent with its API on.
pub(crate) struct Agent {
    pub(crate) process: Process,
    pub(crate) events: Lines,
    pub(crate) log: Lines,
    pub(crate) ready: Value,
    pub(crate) addr: String,
    pub(crate) http: String,
}

impl Agent {
    pub(crate) fn named(name: &str, args: &[&str]) -> Agent {
        Agent::start(agent(args).args(["--name", name]))
    }

    pub(crate) fn start(command: &mut Command) -> Agent {
        let mut process = Process::spawn(command.args(["--json", "--http", "127.0.0.1:0"]));
        let events = Lines::of(process.0.stdout.take().unwrap());
        let log = Lines::of(process.0.stderr.take().unwrap());
        let http = log.find("control API").rsplit("http://").next().unwrap().to_owned();
        let ready: Value = serde_json::from_str(&events.find("ready")).unwrap();
        let addr = ready["addr"].as_str().unwrap().to_owned();
        Agent { process, events, log, ready, addr, http }
    }

    /// A command that is aimed at this agent.
    pub(crate) fn command(&self, args: &[&str]) -> Command {
        let mut command = swimlist(args);
        command.env("SWIMLIST_HTTP", &self.http);
        command
    }

    #[track_caller]
    pub(crate) fn run(&self, args: &[&str]) -> Outcome {
        run(&mut self.command(args))
    }

    /// Sends a request such as `GET /healthz`. `headers` replace the usual ones of their names.
    pub(crate) fn open(&self, line: &str, headers: &[(&str, &str)], body: &[u8]) -> TcpStream {
        let length = body.len().to_string();
        let usual = [("Host", &*self.http), ("Content-Length", &length), ("Connection", "close")];
        let kept = usual.iter().filter(|(name, _)| headers.iter().all(|(given, _)| given != name));
        let head: String = kept.chain(headers).map(|(k, v)| format!("{k}: {v}\r\n")).collect();
        let mut stream = TcpStream::connect(&self.http).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream
            .write_all(&[format!("{line} HTTP/1.1\r\n{head}\r\n").as_bytes(), body].concat())
            .unwrap();
        stream
    }

    /// The status and the body of the answer.
    pub(crate) fn request(
        &self,
        line: &str,
        headers: &[(&str, &str)],
        body: &[u8],
    ) -> (u16, String) {
        let mut response = String::new();
        self.open(line, headers, body).read_to_string(&mut response).unwrap();
        let (head, body) = response.split_once("\r\n\r\n").unwrap();
        (head[9..12].parse().unwrap(), body.to_owned())
    }

    /// The value of one of the agent's counters or gauges.
    pub(crate) fn stat(&self, name: &str) -> u64 {
        let status: Value =
            serde_json::from_str(&self.request("GET /v1/status", &[], b"").1).unwrap();
        status["stats"][name].as_u64().unwrap()
    }
}
