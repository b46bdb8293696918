//! The `swimlist` command: a standalone agent, and the simulator.

#![forbid(unsafe_code)]

mod agent;
mod sim;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// Any error that ends the program. Its message says what to do.
type Failure = Box<dyn std::error::Error>;

/// Cluster membership, failure detection and shared keyed state over gossip.
#[derive(Debug, Parser)]
#[command(version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Run a node, and print its events
    Agent(agent::Args),
    /// Measure a scenario on a virtual clock and network
    Sim(sim::Args),
}

fn main() -> ExitCode {
    let result = match Cli::parse().command {
        Command::Agent(args) => agent::run(args),
        Command::Sim(args) => sim::run(&args),
    };
    result.map_or_else(
        |error| {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
