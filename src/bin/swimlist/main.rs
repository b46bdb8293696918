//! The `swimlist` command: a standalone agent, the commands that drive it, and the simulator.

#![forbid(unsafe_code)]

// In layers: each module imports only from those above it.
mod failure;
mod text;

mod descriptors;
mod files;
mod log;
mod secrets;

mod api;
mod key_file;
mod node;

mod client;
mod server;
mod settings;

mod agent;
mod certs;
mod commands;
mod sim;
mod top;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use clap_complete::Shell;
use swimlist::Key;

use crate::failure::Failure;
use crate::log::Log;

const EXIT_CODES: &str = "Exit codes: 0 done, 1 failed, 2 bad arguments or settings, 3 not found, \
                          4 no agent answers, 5 not authorised.";

/// Cluster membership, failure detection and shared keyed state over gossip.
#[derive(Debug, Parser)]
#[command(version, max_term_width = 100, after_help = EXIT_CODES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Run a node, and print its events
    Agent(agent::Args),
    #[command(flatten)]
    Remote(commands::Command),
    /// Show members, round trips, health, traffic and events, live
    Top(top::Args),
    /// Print a new encryption key
    Keygen,
    /// Make a small authority, and certificates for nodes that use TLS
    Certs(certs::Args),
    /// Print a completion script for a shell
    Completions {
        /// The shell that will read it
        shell: Shell,
    },
    /// Measure a scenario on a virtual clock and network
    Sim(sim::Args),
}

fn main() -> ExitCode {
    let command: Command = Cli::parse().command;
    let log = Log::start();
    let result: Result<(), Failure> = match command {
        Command::Agent(args) => agent::run(&args, &log),
        Command::Remote(command) => commands::run(command),
        Command::Top(args) => top::run(&args),
        Command::Keygen => print(format!("{}\n", Key::generate().to_base64()).as_bytes()),
        Command::Certs(args) => certs::run(&args),
        Command::Completions { shell } => print(&completions(shell)),
        Command::Sim(args) => sim::run(&args, &log),
    };
    let code: ExitCode = match result {
        Ok(()) | Err(Failure::ReaderGone) => ExitCode::SUCCESS,
        Err(failure) => {
            failure.to_string().lines().enumerate().for_each(|(index, line)| {
                log.line(format!("{}{line}", if index == 0 { "error: " } else { "  " }));
            });
            failure.exit_code()
        }
    };
    log.flush();
    code
}

fn completions(shell: Shell) -> Vec<u8> {
    let mut script: Vec<u8> = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "swimlist", &mut script);
    script
}

fn print(bytes: &[u8]) -> Result<(), Failure> {
    Ok(io::stdout().write_all(bytes)?)
}

#[test]
fn the_command_line_is_consistent() {
    Cli::command().debug_assert();
}
