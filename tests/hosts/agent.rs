//! A `swimlist agent --json` process.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::net::SocketAddr;

use rustix::process::{Pid, Signal, kill_process};
use tokio::process::Command;

use crate::support::process::Process;
use crate::support::wait::until_eq;
use crate::usage::Usage;

/// The executable under test. `SWIMLIST_BIN` names another, such as a copy that a rebuild in the
/// middle of a soak cannot replace.
pub(crate) fn binary() -> OsString {
    std::env::var_os("SWIMLIST_BIN").unwrap_or_else(|| env!("CARGO_BIN_EXE_swimlist").into())
}

pub(crate) struct Agent {
    pub(crate) process: Process,
    pub(crate) addr: SocketAddr,
}

impl Agent {
    pub(crate) async fn start(name: &str, bind: &str, flags: &[&str]) -> Agent {
        Agent::start_with(Command::new(binary()), name, bind, flags).await
    }

    /// Like [`start`](Self::start), through a `command` that ends by executing [`binary`].
    pub(crate) async fn start_with(
        mut command: Command,
        name: &str,
        bind: &str,
        flags: &[&str],
    ) -> Agent {
        command.env_remove("SWIMLIST_KEY").env_remove("SWIMLIST_BIN").env_remove("RUST_LOG");
        command.args(["agent", "--json", "--name", name, "--bind", bind]).args(flags);
        let mut process = Process::spawn(name, &mut command);
        Agent { addr: process.ready().await, process }
    }

    pub(crate) fn name(&self) -> &str {
        self.process.name()
    }

    /// The live members and their addresses, as the events printed so far add up.
    pub(crate) fn view(&self) -> BTreeMap<String, SocketAddr> {
        let mut view = BTreeMap::new();
        for event in self.process.events.all() {
            let field = |key: &str| event[key].as_str().unwrap();
            match field("event") {
                "conflict" => None,
                "left" | "failed" => view.remove(field("name")),
                _ => view.insert(field("name").to_owned(), field("addr").parse().unwrap()),
            };
        }
        view
    }

    /// The live members' names, sorted, with the agent's own.
    pub(crate) fn members(&self) -> Vec<String> {
        self.view().into_keys().collect()
    }

    pub(crate) async fn wait_for_members(&self, names: &[&str]) {
        until_eq(&format!("the members of {}", self.name()), names, async || self.members()).await;
    }

    /// The names in every event of this kind so far.
    pub(crate) fn reported(&self, kind: &str) -> Vec<String> {
        let events = self.process.events_of(kind);
        events.iter().map(|event| event["name"].as_str().unwrap().to_owned()).collect()
    }

    pub(crate) fn usage(&self) -> Usage {
        Usage::of(self.process.id())
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(Pid::from_raw(self.process.id().try_into().unwrap()).unwrap(), signal)
            .unwrap();
    }

    /// Sends SIGTERM, and waits for a clean exit.
    pub(crate) async fn terminate(&mut self) {
        self.signal(Signal::TERM);
        let status = self.process.exit_status().await;
        assert!(status.success(), "{} ended with {status}", self.name());
    }
}
