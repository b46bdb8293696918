//! A node of the unmodified Go memberlist module. `tests/go-peer/doc.go` has its protocol.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use serde_json::{Value, json};
use tokio::process::Command;

use super::process::{Process, run};
use super::wait::{until_eq, until_some};

/// The peer's executable, built on first use.
pub(crate) static GO_PEER: LazyLock<PathBuf> = LazyLock::new(|| build("go-peer", "go"));

/// Nodes of old releases, which take fewer flags and commands. See `tests/go-old/main.go`.
pub(crate) static GO_V0_1_4: LazyLock<PathBuf> = LazyLock::new(|| build("go-old", "go"));
pub(crate) static GO_V0_5_0: LazyLock<PathBuf> = LazyLock::new(|| build("go-old", "v0.5.0"));

/// The agent of the newest Serf module.
pub(crate) static NEWEST_SERF: LazyLock<PathBuf> =
    LazyLock::new(|| build_package("go-serf", "go", "github.com/hashicorp/serf/cmd/serf"));

fn build(directory: &str, modfile: &str) -> PathBuf {
    build_package(directory, modfile, ".")
}

fn build_package(directory: &str, modfile: &str, package: &str) -> PathBuf {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests").join(directory);
    let binary = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{directory}.{modfile}"));
    let (mut go, modfile) = (std::process::Command::new("go"), format!("-modfile={modfile}.mod"));
    run(go
        .current_dir(source)
        .args(["build", "-buildvcs=false", &modfile, "-o"])
        .arg(&binary)
        .arg(package));
    binary
}

pub(crate) struct GoPeer {
    pub(crate) process: Process,
    pub(crate) addr: SocketAddr,
}

impl GoPeer {
    pub(crate) async fn start(name: &str, flags: &[&str]) -> GoPeer {
        GoPeer::start_with(Command::new(&*GO_PEER), name, flags).await
    }

    /// Like [`start`](Self::start), through a `command` that ends in [`GO_PEER`].
    pub(crate) async fn start_with(mut command: Command, name: &str, flags: &[&str]) -> GoPeer {
        command.args(["-name", name, "-log-level", "INFO"]).args(flags);
        let mut process = Process::spawn(name, &mut command);
        GoPeer { addr: process.ready().await, process }
    }

    /// Sends a command, and gives the reply whether or not it is a success.
    pub(crate) async fn try_call(&mut self, command: Value) -> Value {
        let earlier = self.process.events_of("reply").len();
        self.process.write_line(&command.to_string()).await;
        until_some("Go's reply", || self.process.events_of("reply").into_iter().nth(earlier)).await
    }

    /// Sends a command that must succeed.
    pub(crate) async fn call(&mut self, command: Value) -> Value {
        let reply = self.try_call(command).await;
        assert_eq!(reply["ok"], true, "{}: {reply}", self.process.name());
        reply
    }

    pub(crate) async fn join(&mut self, seed: SocketAddr) {
        self.call(json!({"cmd": "join", "addrs": [seed]})).await;
    }

    /// The live members' names, sorted, with the peer's own.
    pub(crate) async fn members(&mut self) -> Vec<String> {
        let reply = self.call(json!({"cmd": "members"})).await;
        let members = reply["members"].as_array().unwrap();
        members.iter().map(|member| member["name"].as_str().unwrap().to_owned()).collect()
    }

    pub(crate) async fn wait_for_members(&mut self, names: &[&str]) {
        let what = format!("the members of {}", self.process.name());
        until_eq(&what, names, async || self.members().await).await;
    }

    /// Waits until the peer's delegate has been given this user message.
    pub(crate) async fn wait_for_message(&self, data: &str) {
        let wanted = |event: &Value| event["event"] == "message" && event["data"] == data;
        self.process.events.wait_for("a message to reach Go", wanted).await;
    }

    /// The text of memberlist's log lines at any of `levels`.
    pub(crate) fn log(&self, levels: &[&str]) -> Vec<String> {
        let lines = self.process.events_of("log").into_iter();
        let wanted = lines.filter(|line| levels.iter().any(|level| line["level"] == *level));
        wanted.map(|line| line["text"].as_str().unwrap().to_owned()).collect()
    }

    #[track_caller]
    pub(crate) fn assert_no_errors(&self) {
        let errors = self.log(&["ERR"]);
        assert!(errors.is_empty(), "{} logged errors: {errors:#?}", self.process.name());
    }
}
