//! `swimlist sim`: runs a scenario in the simulator. Its output depends only on its arguments.

use std::io::{self, IsTerminal, Write};
use std::panic::resume_unwind;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;
use std::time::{Duration, Instant};

use clap::builder::PossibleValuesParser;
use parking_lot::Mutex;
use serde_json::{Map, Value, json};
use swimlist::Config;
use swimlist::sim::{Experiment, Report, Safeguard, Scenario, Violation, check_invariants};

use crate::failure::Failure;
use crate::log::Log;
use crate::settings::Settings;

/// Random fault schedules, checked against the invariants.
const CHAOS: &str = "chaos";

/// The settings that describe one real node, and so mean nothing to a simulated cluster.
const PER_NODE: &[&str] =
    &["name", "bind", "advertise", "seeds", "allowed_networks", "peers_file", "meta", "tags"];

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// What happens to the cluster; `chaos` checks invariants under a random fault schedule
    #[arg(value_parser = PossibleValuesParser::new(Scenario::ALL.iter().map(|s| s.name()).chain([CHAOS])))]
    scenario: String,
    /// The size of the cluster (chaos picks its own)
    #[arg(long, value_name = "N", default_value_t = 128)]
    nodes: usize,
    /// One seed gives one run
    #[arg(long, value_name = "S", default_value_t = 1)]
    seed: u64,
    /// The share of datagrams that are lost, from 0 to 1
    #[arg(long, value_name = "P")]
    loss: Option<f64>,
    /// The preset; wan also sets links of 50 to 150 ms [default: the file's, or lan]
    #[arg(long, value_parser = ["lan", "wan", "local"])]
    profile: Option<String>,
    /// An agent's TOML file, whose settings every simulated node takes
    #[arg(long, value_name = "PATH")]
    config: Option<PathBuf>,
    /// The share of nodes that go without swimlist's extensions, like Go nodes
    #[arg(long, value_name = "SHARE", default_value_t = 0.0)]
    go_like: f64,
    /// Parts of the protocol to turn off, to see what they are worth
    #[arg(long, value_enum, value_name = "PARTS", value_delimiter = ',')]
    without: Vec<Part>,
    /// For chaos: how many seeds to check, counting up from --seed, on every core
    #[arg(long, value_name = "N", default_value_t = 1)]
    runs: u64,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Part {
    /// Lifeguard: probing more slowly while this node seems unhealthy
    Awareness,
    /// Lifeguard: suspicion timeouts that start long and shrink with confirmations
    Confirmations,
    /// Lifeguard: telling a suspect directly
    Buddy,
    /// Noticing this node's own pauses
    PauseDetection,
    /// Answering untrue claims; this breaks the protocol
    Refutation,
}

impl Args {
    /// Every node's settings, and the name of the preset under them.
    fn settings(&self) -> Result<(Config, String), Failure> {
        let mut settings = Settings::default();
        if let Some(path) = &self.config {
            settings.read_file(path)?;
        }
        if let Some(profile) = &self.profile {
            settings.force_preset(profile);
        }
        settings.forget(PER_NODE);
        let config = self.without.iter().fold(settings.config()?, |config, part| match part {
            Part::Awareness => config.awareness_max_mult(1),
            Part::Confirmations => config.suspicion_max_timeout_mult(1),
            Part::Buddy => Safeguard::TellingSuspects.remove_from(config),
            Part::PauseDetection => Safeguard::PauseDetection.remove_from(config),
            Part::Refutation => Safeguard::Refutation.remove_from(config),
        });
        Ok((config, settings.get("preset")?.unwrap_or_else(|| "lan".to_owned())))
    }
}

pub(crate) fn run(args: &Args, log: &Log) -> Result<(), Failure> {
    log.subscribe();
    let (config, profile) = args.settings()?;
    let Some(scenario) = Scenario::ALL.iter().find(|scenario| scenario.name() == args.scenario)
    else {
        return chaos(args, &config, &profile);
    };
    let mut experiment =
        Experiment::new(*scenario, args.nodes, args.seed).config(config).go_like(args.go_like);
    if profile == "wan" {
        experiment = experiment.latency(Duration::from_millis(50)..=Duration::from_millis(150));
    }
    if let Some(loss) = args.loss {
        experiment = experiment.loss(loss);
    }
    let mut progress = Progress::new();
    let report = experiment.run_with_progress(|spent| {
        progress.show(format_args!("{} virtual seconds", spent.as_secs()))
    });
    drop(progress);
    Ok(print(args, &profile, &report?)?)
}

fn chaos(args: &Args, config: &Config, profile: &str) -> Result<(), Failure> {
    let (next_run, violated) = (AtomicU64::new(0), AtomicBool::new(false));
    let progress = Mutex::new(Progress::new());
    let work = || -> Option<(u64, Violation)> {
        while !violated.load(Relaxed) {
            let run: u64 = Some(next_run.fetch_add(1, Relaxed)).filter(|run| *run < args.runs)?;
            if let Err(violation) = check_invariants(args.seed.wrapping_add(run), config) {
                violated.store(true, Relaxed);
                return Some((run, violation));
            }
            progress.lock().show(format_args!("{} of {} seeds", run + 1, args.runs));
        }
        None
    };
    // Runs start in order and each is finished, so the first violation is the same on any machine.
    let first: Option<(u64, Violation)> = thread::scope(|scope| {
        let cores: usize = thread::available_parallelism().map_or(1, usize::from);
        let workers: Vec<_> = (0..cores).map(|_| scope.spawn(work)).collect();
        let results = workers
            .into_iter()
            .map(|worker| worker.join().unwrap_or_else(|panic| resume_unwind(panic)));
        results.flatten().min_by_key(|(run, _)| *run)
    });
    drop(progress);
    if let Some((_, violation)) = first {
        return Err(Failure::Failed(violation.to_string()));
    }
    let line = match args.json {
        true => {
            json!({"scenario": CHAOS, "seed": args.seed, "profile": profile, "runs": args.runs})
                .to_string()
        }
        false => format!("every invariant held in {} run(s) from seed {}", args.runs, args.seed),
    };
    Ok(writeln!(io::stdout(), "{line}")?)
}

fn print(args: &Args, profile: &str, report: &Report) -> io::Result<()> {
    let mut out = io::stdout().lock();
    let Args { scenario, nodes, seed, .. } = args;
    if args.json {
        // JSON has no infinity, so "never" comes out as null.
        let figures: Map<String, Value> =
            report.figures().map(|(name, value)| (name.to_owned(), value.into())).collect();
        let mut object = json!({"scenario": scenario, "nodes": nodes, "seed": seed, "profile": profile, "figures": figures});
        if !report.curve().is_empty() {
            object["curve"] = report.curve().into();
        }
        return writeln!(out, "{object}");
    }
    writeln!(out, "{scenario}: {nodes} nodes, {profile} preset, seed {seed}")?;
    report.figures().try_for_each(|(name, value)| match value {
        f64::INFINITY => writeln!(out, "  {name:<22} {:>12}", "never"),
        _ if value.fract() == 0.0 || value >= 100.0 => writeln!(out, "  {name:<22} {value:>12.0}"),
        _ => writeln!(out, "  {name:<22} {value:>12.4}"),
    })
}

/// A status line on stderr, for runs that take long enough to need one.
struct Progress {
    last: Instant,
    terminal: bool,
    shown: bool,
}

impl Progress {
    fn new() -> Progress {
        Progress { last: Instant::now(), terminal: io::stderr().is_terminal(), shown: false }
    }

    fn show(&mut self, status: std::fmt::Arguments<'_>) {
        // A log gets a line for each update, so it gets fewer.
        let (interval, end) = if self.terminal {
            (Duration::from_millis(500), '\r')
        } else {
            (Duration::from_secs(5), '\n')
        };
        if self.last.elapsed() >= interval {
            (self.last, self.shown) = (Instant::now(), true);
            let _ = write!(io::stderr(), "simulated {status}{end}");
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.terminal && self.shown {
            let _ = write!(io::stderr(), "{:60}\r", "");
        }
    }
}
