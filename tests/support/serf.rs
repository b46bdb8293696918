//! An unmodified `serf` agent.

use std::ffi::OsStr;
use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};

use serde_json::Value;
use swimlist::Config;
use tokio::process::Command;

use super::go::NEWEST_SERF;
use super::node::{self, LOOPBACK};
use super::process::Process;
use super::wait::{in_time, until_eq};

/// The settings of a swimlist node that Serf will let in.
pub(crate) fn config(name: &str) -> Config {
    node::config(name).delegate_versions(2, 5, 5)
}

/// The system's Serf, from the `PATH`, and that of the newest module.
pub(crate) fn releases() -> [PathBuf; 2] {
    ["serf".into(), NEWEST_SERF.clone()]
}

pub(crate) struct Serf {
    program: PathBuf,
    pub(crate) process: Process,
    /// Where it gossips.
    pub(crate) addr: SocketAddr,
    rpc_flag: String,
}

impl Serf {
    pub(crate) async fn start(name: &str, flags: &[&str]) -> Serf {
        Serf::start_release(Path::new("serf"), name, flags).await
    }

    pub(crate) async fn start_release(program: &Path, name: &str, flags: &[&str]) -> Serf {
        // Serf does not say which RPC port it got for port 0, so it is given one that was just
        // free.
        let rpc = TcpListener::bind(LOOPBACK).unwrap().local_addr().unwrap();
        let rpc_flag = format!("-rpc-addr={rpc}");
        let mut command = Command::new(program);
        command.args(["agent", "-node", name, "-bind", "127.0.0.1:0", &rpc_flag]).args(flags);
        let process = Process::spawn(name, &mut command);
        let running = |line: &Value| line.as_str().is_some_and(|text| text.contains("running!"));
        process.events.wait_for("serf to start", running).await;

        let mut serf = Serf { program: program.into(), process, addr: LOOPBACK, rpc_flag };
        serf.addr = serf.member(name).await["addr"].as_str().unwrap().parse().unwrap();
        serf
    }

    /// Runs `serf SUBCOMMAND ARGS` against this agent, and gives what it prints.
    pub(crate) async fn run(&self, subcommand: &str, args: &[&str]) -> String {
        self.try_run(subcommand, args)
            .await
            .unwrap_or_else(|why| panic!("serf {subcommand}: {why}"))
    }

    pub(crate) async fn try_run(
        &self,
        subcommand: &str,
        args: &[impl AsRef<OsStr>],
    ) -> Result<String, String> {
        let mut command = Command::new(&self.program);
        command.args([subcommand, &self.rpc_flag]).args(args).kill_on_drop(true);
        let output = in_time("a serf command", command.output()).await.unwrap();
        let text = String::from_utf8_lossy(&output.stdout).into_owned();
        if output.status.success() { Ok(text) } else { Err(format!("{output:?}")) }
    }

    /// The entry for `name` in `serf members`, or null.
    pub(crate) async fn member(&self, name: &str) -> Value {
        let listing = self.run("members", &["-format=json"]).await;
        let listing: Value = serde_json::from_str(&listing).unwrap();
        let members = listing["members"].as_array().unwrap();
        members.iter().find(|member| member["name"] == name).cloned().unwrap_or_default()
    }

    pub(crate) async fn wait_for_status(&self, name: &str, status: &str) {
        let what = format!("the status of {name} in `serf members`");
        until_eq(&what, status, async || self.member(name).await["status"].clone()).await;
    }

    /// Waits for a line of the log that has this text.
    pub(crate) async fn wait_for_log(&self, text: &str) {
        self.process
            .events
            .wait_for(text, |line| line.as_str().is_some_and(|line| line.contains(text)))
            .await;
    }

    /// The log lines that tell of an error, a warning or a suspicion.
    pub(crate) fn complaints(&self) -> Vec<String> {
        let lines = self.process.events.all().into_iter().map(|line| line.to_string());
        // Even a lone agent sometimes writes to `serf query` after that has ended.
        let lines = lines.filter(|line| !line.contains("agent.ipc: Failed to stream"));
        lines.filter(|line| ["[ERR", "[WARN", "Suspect"].iter().any(|s| line.contains(s))).collect()
    }
}
