//! The time until every node has a message, as the rate of messages rises.

use std::path::PathBuf;
use std::time::Duration;
use std::{fs, thread};

use anyhow::Result;
use clap::Args;

use crate::cluster::Cluster;
use crate::kind::Program;
use crate::node::Library;
use crate::plot::{self, Curve};
use crate::table::{self, number};
use crate::{cluster_size, go_peer, usage};

const SUBJECTS: &[(&str, Program)] = &[
    ("swimlist broadcasts", Program::Rust(Library::SwimlistBroadcasts)),
    ("swimlist store", Program::Rust(Library::SwimlistStore)),
    ("Go memberlist", Program::Go),
    ("chitchat at 200 ms", Program::Rust(Library::ChitchatFast)),
    #[cfg(feature = "iroh")]
    ("iroh-gossip", Program::Rust(Library::Iroh)),
];

const SETTLE: Duration = Duration::from_secs(2);

/// A message that some node lacks this long after the last was due counts as never arriving.
const GRACE: Duration = Duration::from_secs(3);

#[derive(Args)]
pub struct Options {
    /// Nodes in each cluster.
    #[arg(long, default_value_t = 16, value_parser = cluster_size())]
    nodes: usize,
    /// How many of them take turns to send. All by default.
    #[arg(long, value_parser = clap::value_parser!(u8).range(1..))]
    senders: Option<u8>,
    /// Messages a second in the whole cluster, separated by commas.
    #[arg(long, value_delimiter = ',', default_value = "10,100,1000,10000", value_parser = clap::value_parser!(u32).range(1..))]
    rates: Vec<u32>,
    /// How long each rate is kept up.
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    seconds: u32,
    /// Runs only the libraries whose name has this text.
    #[arg(long, default_value = "")]
    only: String,
    /// Where to write a plot, as SVG.
    #[arg(long)]
    plot: Option<PathBuf>,
}

/// What came of one rate.
struct Outcome {
    /// In seconds and in order.
    delays: Vec<f64>,
    cores: f64,
}

impl Outcome {
    fn quantile(&self, share: f64) -> f64 {
        self.delays[((self.delays.len() - 1) as f64 * share).ceil() as usize]
    }

    fn share_complete(&self) -> f64 {
        self.delays.partition_point(|delay| delay.is_finite()) as f64 / self.delays.len() as f64
    }
}

pub fn run(options: &Options) -> Result<()> {
    go_peer::build()?;
    let (mut rows, mut curves): (Vec<Vec<String>>, Vec<Curve>) = Default::default();
    for &(name, program) in SUBJECTS.iter().filter(|(name, _)| name.contains(&options.only)) {
        let mut points: Vec<(f64, f64)> = Vec::new();
        for &rate in &options.rates {
            eprintln!("{name}, {rate} a second");
            let outcome: Outcome = measure(options, program, rate)?;
            points.push((rate.into(), outcome.quantile(0.99)));
            rows.push(vec![
                name.to_owned(),
                rate.to_string(),
                format!("{:.1}", (outcome.share_complete() * 1000.0).floor() / 10.0),
                number(outcome.quantile(0.5) * 1e3),
                number(outcome.quantile(0.99) * 1e3),
                number(outcome.cores),
            ]);
        }
        curves.push(Curve { name, points });
    }
    let Options { nodes, seconds, .. } = options;
    println!("{nodes} nodes, messages of 100 bytes for {seconds} s.\n");
    table::print(
        &["library", "a second", "reached all, %", "median, ms", "99 %, ms", "cores busy"],
        &rows,
    );
    if let Some(path) = &options.plot {
        fs::write(path, plot::draw(*nodes, &curves))?;
    }
    Ok(())
}

/// Each rate has a new cluster, so that no backlog is left from the one before.
fn measure(options: &Options, program: Program, rate: u32) -> Result<Outcome> {
    let mut cluster = Cluster::form(&[program], options.nodes)?;
    thread::sleep(SETTLE);
    let senders: usize = options.senders.map_or(options.nodes, usize::from).min(options.nodes);
    let (count, interval) =
        (u64::from(rate) * u64::from(options.seconds), Duration::from_secs(1) / rate);
    let before: f64 = usage::process_seconds(&cluster.pids())?;
    let mut delays: Vec<f64> = cluster.load(senders, count, interval, GRACE)?;
    let spent: f64 = usage::process_seconds(&cluster.pids())? - before;
    delays.sort_by(f64::total_cmp);
    Ok(Outcome { delays, cores: spent / f64::from(options.seconds) })
}
