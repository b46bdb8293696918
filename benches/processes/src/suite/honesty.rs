//! Real swimlist nodes beside simulated ones, and the costs that the simulator leaves out.

use std::ops::RangeInclusive;
use std::time::Duration;
use std::{process, thread};

use anyhow::{Context, Result};
use swimlist::sim::{Experiment, Report, Scenario};

use super::{SETTLE, crashes, rest};
use crate::cluster::Cluster;
use crate::kind::Kind;
use crate::table::{self, Summary};
use crate::usage;

const NODES: usize = 16;
const SEEDS: u64 = 20;
const SPREADS: usize = 20;
const CRASHES: usize = 50;
/// Links that leave little but the protocol's own waits.
const SHORT_LINKS: RangeInclusive<Duration> = Duration::from_micros(5)..=Duration::from_micros(15);
/// Time for the duplicates that are in flight when the last node hears to be handled.
const TAIL: Duration = Duration::from_millis(10);

/// One real change of metadata, in seconds.
struct Spread {
    took: f64,
    nodes_cpu: f64,
    driver_cpu: f64,
    pipe_round_trip: f64,
}

pub fn run() -> Result<()> {
    eprintln!("simulating");
    let standard: Vec<String> = simulate("simulated, 0.25 to 0.75 ms links", |plain| plain)?;
    let short: Vec<String> =
        simulate("simulated, 5 to 15 µs links", |plain| plain.latency(SHORT_LINKS))?;

    eprintln!("forming a cluster");
    let mut cluster = Cluster::form(Kind::Swimlist.programs(), NODES)?;
    thread::sleep(SETTLE);
    eprintln!("changing metadata");
    let spreads: Vec<Spread> =
        (0..SPREADS).map(|round| spread(&mut cluster, round % NODES)).collect::<Result<_>>()?;
    eprintln!("crashing nodes");
    let crash = Summary::of(&crashes(&mut cluster, CRASHES)?);
    let millis = |field: fn(&Spread) -> f64| {
        Summary::of(&spreads.iter().map(field).collect::<Vec<f64>>()).cell(1e3)
    };

    println!(
        "{NODES} swimlist nodes. Median (min to max) of {CRASHES} real crashes, {SPREADS} real \
         spreads, and the medians of {SEEDS} seeds.\n"
    );
    let real = vec!["real processes".to_owned(), crash.cell(1.0), millis(|trial| trial.took)];
    table::print(&["cluster", "crash, s", "spread, ms"], &[real, standard, short]);

    let cores: usize = thread::available_parallelism()?.get();
    println!("A simulated node computes in no time. The real ones share {cores} cores.\n");
    let costs: [(&str, String); 3] = [
        ("CPU time of all nodes", millis(|trial| trial.nodes_cpu)),
        ("CPU time of the driver, which reads their events", millis(|trial| trial.driver_cpu)),
        ("a command and its reply on the pipes", millis(|trial| trial.pipe_round_trip)),
    ];
    let rows = costs.map(|(cost, cell)| vec![cost.to_owned(), cell]);
    table::print(&["cost of one real spread", "ms"], &rows);
    Ok(())
}

fn spread(cluster: &mut Cluster, slot: usize) -> Result<Spread> {
    rest(0.5);
    let pipe_round_trip: f64 = cluster.pipe_round_trip(slot)?;
    rest(1.0);
    let (nodes, driver) = (cluster.pids(), [process::id()]);
    let (nodes_before, driver_before) = (usage::cpu_seconds(&nodes)?, usage::cpu_seconds(&driver)?);
    let took: f64 = cluster.spread(slot)?;
    thread::sleep(TAIL);
    let driver_cpu: f64 = usage::cpu_seconds(&driver)? - driver_before;
    let nodes_cpu: f64 = usage::cpu_seconds(&nodes)? - nodes_before;
    Ok(Spread { took, nodes_cpu, driver_cpu, pipe_round_trip })
}

/// One row of the table.
fn simulate(title: &str, adjust: fn(Experiment) -> Experiment) -> Result<Vec<String>> {
    let figure = |report: &Report, name: &str| {
        report.figure(name).with_context(|| format!("the simulator reports no {name}"))
    };
    let medians = |scenario: Scenario| -> Result<Vec<f64>> {
        let median =
            |seed: u64| figure(&adjust(Experiment::new(scenario, NODES, seed)).run()?, "median_s");
        (1..=SEEDS).map(median).collect()
    };
    let (crash, spread) = (medians(Scenario::Crash)?, medians(Scenario::Spread)?);
    Ok(vec![title.to_owned(), Summary::of(&crash).cell(1.0), Summary::of(&spread).cell(1e3)])
}
