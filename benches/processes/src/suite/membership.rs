//! Crash detection, spread, idle CPU and memory of each kind of cluster.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::ValueEnum;

use super::{SETTLE, crashes, in_turns, side_by_side};
use crate::cluster::Cluster;
use crate::kind::Kind;
use crate::table::{self, Summary, number};
use crate::{go_peer, usage};

const CRASHES: usize = 9;
const SPREADS: usize = 15;
/// One push-pull interval.
const IDLE: Duration = Duration::from_secs(30);

/// What a node costs when nothing happens.
#[derive(Clone, Copy)]
struct Idle {
    core_share: f64,
    rss_mib: f64,
    anonymous_mib: f64,
}

struct Figures {
    kind: Kind,
    crash: Summary,
    spread: Summary,
    idle: Idle,
}

pub fn run(nodes: usize, chosen: &[Kind]) -> Result<()> {
    let mut kinds: Vec<Kind> = Kind::value_variants().to_vec();
    kinds.retain(|kind| chosen.is_empty() || chosen.contains(kind));
    if kinds.contains(&Kind::Go) || kinds.contains(&Kind::Mixed) {
        go_peer::build()?;
    }
    eprintln!("forming clusters");
    let mut clusters = side_by_side(&kinds, |kind| Cluster::form(kind.programs(), nodes))?;
    thread::sleep(SETTLE);
    eprintln!("idling");
    let idle: Vec<Idle> = side_by_side(clusters.iter().map(Cluster::pids), |pids| idle(&pids))?;
    eprintln!("changing metadata");
    let spread: Vec<Vec<f64>> = in_turns(&mut clusters, SPREADS, Cluster::spread)?;
    eprintln!("crashing nodes");
    let crash: Vec<Vec<f64>> = side_by_side(&mut clusters, |cluster| crashes(cluster, CRASHES))?;

    let figures = |index: usize| Figures {
        kind: kinds[index],
        crash: Summary::of(&crash[index]),
        spread: Summary::of(&spread[index]),
        idle: idle[index],
    };
    print(nodes, &(0..kinds.len()).map(figures).collect::<Vec<Figures>>());
    Ok(())
}

fn idle(pids: &[u32]) -> Result<Idle> {
    let (before, start) = (usage::cpu_seconds(pids)?, Instant::now());
    thread::sleep(IDLE);
    let spent: f64 = usage::cpu_seconds(pids)? - before;
    Ok(Idle {
        core_share: spent / start.elapsed().as_secs_f64() / pids.len() as f64,
        rss_mib: usage::mean_mib(pids, "VmRSS")?,
        anonymous_mib: usage::mean_mib(pids, "RssAnon")?,
    })
}

fn print(nodes: usize, all: &[Figures]) {
    println!("{nodes} nodes. Median (min to max) of {CRASHES} crashes and {SPREADS} changes.\n");
    let absolute = |Figures { kind, crash, spread, idle }: &Figures| {
        vec![
            kind.title().to_owned(),
            crash.cell(1.0),
            spread.cell(1e3),
            number(idle.core_share * 1e6),
            number(idle.rss_mib),
            number(idle.anonymous_mib),
        ]
    };
    table::print(
        &[
            "cluster",
            "crash, s",
            "spread, ms",
            "idle CPU a node, µs/s",
            "RSS a node, MiB",
            "of it anonymous, MiB",
        ],
        &all.iter().map(absolute).collect::<Vec<Vec<String>>>(),
    );

    let Some(go) = all.iter().find(|figures| figures.kind == Kind::Go) else { return };
    println!("Go's figure divided by each cluster's; above 1 is better than Go.\n");
    let relative = |Figures { kind, crash, spread, idle }: &Figures| {
        vec![
            kind.title().to_owned(),
            number(go.crash.median / crash.median),
            number(go.spread.median / spread.median),
            number(go.idle.core_share / idle.core_share),
            number(go.idle.rss_mib / idle.rss_mib),
        ]
    };
    let others = all.iter().filter(|figures| figures.kind != Kind::Go);
    table::print(
        &["cluster", "crash", "spread", "idle CPU", "RSS"],
        &others.map(relative).collect::<Vec<Vec<String>>>(),
    );
}
