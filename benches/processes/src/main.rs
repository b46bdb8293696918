//! Benchmarks on clusters of real processes. `README.md` has the method and each library's
//! settings.

mod cluster;
mod go_peer;
mod kind;
mod node;
mod plot;
mod process;
mod protocol;
mod suite;
mod table;
mod usage;

use clap::Parser;
use clap::builder::RangedU64ValueParser;

use crate::kind::Kind;

/// Measures clusters of real processes on loopback, and prints a Markdown table. Needs Linux.
#[derive(Parser)]
enum Cli {
    /// Crash detection, spread, idle CPU and memory, beside Go memberlist and two crates.
    Membership {
        /// Nodes in each cluster.
        #[arg(long, default_value_t = 16, value_parser = cluster_size())]
        nodes: usize,
        /// The clusters to run, separated by commas. All by default.
        #[arg(long, value_delimiter = ',')]
        kinds: Vec<Kind>,
    },
    /// Sixteen real swimlist nodes beside sixteen simulated ones.
    Honesty,
    /// The info store beside the chitchat crate.
    Store {
        /// Nodes in each cluster.
        #[arg(long, default_value_t = 16, value_parser = cluster_size())]
        nodes: usize,
    },
    /// How long a join takes to be known to a large cluster, beside Go memberlist.
    Join {
        /// Nodes in each cluster.
        #[arg(long, default_value_t = 200, value_parser = cluster_size())]
        nodes: usize,
        /// The clusters to run, separated by commas.
        #[arg(long, value_delimiter = ',', default_value = "swimlist,go")]
        kinds: Vec<Kind>,
    },
    /// The delay of broadcasts and writes against their rate, beside other libraries.
    Load(suite::load::Options),
    /// Runs one node, for a suite.
    #[command(hide = true)]
    Node(node::Options),
}

fn cluster_size() -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(2..=256)
}

fn main() -> anyhow::Result<()> {
    match Cli::parse() {
        Cli::Membership { nodes, kinds } => suite::membership::run(nodes, &kinds),
        Cli::Honesty => suite::honesty::run(),
        Cli::Store { nodes } => suite::store::run(nodes),
        Cli::Join { nodes, kinds } => suite::join::run(nodes, &kinds),
        Cli::Load(options) => suite::load::run(&options),
        Cli::Node(options) => node::run(options),
    }
}
