//! The simulator's scenarios, beside the recorded runs of Go memberlist.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use serde_json::Value;
use swimlist::Config;
use swimlist::sim::{Cluster, Experiment, Report, Safeguard, Scenario, Setup};

use crate::process::heap_in_use;
use crate::{Result, plot, short, table};

fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// Runs the Go side again, and replaces its recorded results.
pub(crate) fn record_go() -> Result {
    let draft = Path::new(env!("CARGO_TARGET_TMPDIR")).join("go.jsonl");
    fs::write(&draft, "")?;
    for flags in [
        "-nodes 128",
        "-nodes 1000 -scenarios join,idle,spread,churn,deaf,flaky,rollout,crash,silent,deleted,outage",
        "-nodes 128 -profile wan -scenarios spread,crash,silent",
        "-nodes 128 -profile tuned -scenarios silent,slow,lossy",
    ] {
        let mut go = Command::new("go");
        go.args(["run", "."])
            .args(flags.split(' '))
            .arg("-out")
            .arg(&draft)
            .current_dir(in_repository("benches/go-sim"));
        // Only for speed: virtual time does not depend on these.
        go.envs([("GOMAXPROCS", "1"), ("GOGC", "400"), ("GOMEMLIMIT", "8GiB")]);
        if !go.status()?.success() {
            return Err(format!("go run . {flags} failed").into());
        }
    }
    fs::copy(draft, in_repository("benches/results/go.jsonl"))?;
    Ok(())
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Profile {
    Lan,
    Wan,
    /// Swimlist has a `host_timeout` of 2 s, and Go probes often enough to be as quick.
    Tuned,
}

/// One recorded run of the Go side.
struct GoRun {
    scenario: Scenario,
    nodes: usize,
    profile: Profile,
    record: Value,
}

impl GoRun {
    fn all() -> Result<Vec<GoRun>> {
        let run = |line: &str| -> Result<GoRun> {
            let record: Value = serde_json::from_str(line)?;
            let scenario = *Scenario::ALL
                .iter()
                .find(|scenario| record["scenario"] == scenario.name())
                .ok_or("unknown scenario")?;
            let nodes = record["nodes"].as_u64().ok_or("no size")? as usize;
            let profile = match record["profile"].as_str() {
                Some("lan") => Profile::Lan,
                Some("wan") => Profile::Wan,
                Some("tuned") => Profile::Tuned,
                _ => return Err("unknown profile".into()),
            };
            Ok(GoRun { scenario, nodes, profile, record })
        };
        fs::read_to_string(in_repository("benches/results/go.jsonl"))?.lines().map(run).collect()
    }

    /// The same work for swimlist.
    fn experiment(&self) -> Experiment {
        let experiment = Experiment::new(self.scenario, self.nodes, 1);
        match self.profile {
            Profile::Lan => experiment,
            Profile::Wan => experiment
                .config(Config::wan())
                .latency(Duration::from_millis(50)..=Duration::from_millis(150)),
            Profile::Tuned => experiment.config(Config::lan().host_timeout(Duration::from_secs(2))),
        }
    }

    /// Each of our figures that Go has too: its label, ours and Go's.
    fn beside<'a>(&'a self, ours: &'a Report) -> impl Iterator<Item = (String, &'a str, f64)> {
        ours.figures().filter_map(|(name, _)| {
            let go = self.record["figures"].get(name)?.as_f64().unwrap_or(f64::INFINITY);
            let preset = match self.profile {
                Profile::Lan => "",
                Profile::Wan => ", WAN",
                Profile::Tuned => ", tuned",
            };
            Some((format!("{} | {}{preset} | {name}", self.scenario, self.nodes), name, go))
        })
    }
}

fn ratio(go: f64, ours: f64) -> String {
    if (go / ours).is_finite() { short(go / ours) } else { "–".to_owned() }
}

fn figure(report: &Report, name: &str) -> f64 {
    report.figure(name).unwrap_or(f64::NAN)
}

/// Also draws `docs/spread.svg`.
pub(crate) fn side_by_side() -> Result {
    table(&["scenario", "nodes", "figure", "swimlist", "Go", "Go ÷ swimlist"]);
    let mut curves: Vec<plot::Curve> = Vec::new();
    for go in GoRun::all()? {
        let report = go.experiment().run()?;
        for (label, name, theirs) in go.beside(&report) {
            let ours = figure(&report, name);
            println!("| {label} | {} | {} | {} |", short(ours), short(theirs), ratio(theirs, ours));
        }
        if go.scenario == Scenario::Spread && go.profile == Profile::Lan {
            let theirs: Vec<f64> = serde_json::from_value(go.record["curve"].clone())?;
            curves.push(plot::Curve {
                ours: true,
                nodes: go.nodes,
                seconds: report.curve().to_vec(),
            });
            curves.push(plot::Curve { ours: false, nodes: go.nodes, seconds: theirs });
        }
    }
    Ok(fs::write(in_repository("docs/spread.svg"), plot::draw(&curves))?)
}

/// Half of the nodes stand in for Go. The all-stand-in column shows how good a model they are.
pub(crate) fn half_go() -> Result {
    table(&["scenario", "nodes", "figure", "half Go-like", "all Go-like", "real Go"]);
    for go in GoRun::all()?.into_iter().filter(|go| {
        go.nodes == 128 && go.profile == Profile::Lan && go.scenario != Scenario::Partition
    }) {
        let (half, all) =
            (go.experiment().go_like(0.5).run()?, go.experiment().go_like(1.0).run()?);
        for (label, name, theirs) in go.beside(&half) {
            println!(
                "| {label} | {} | {} | {} |",
                short(figure(&half, name)),
                short(figure(&all, name)),
                short(theirs)
            );
        }
    }
    Ok(())
}

/// `slow` with Lifeguard's parts off and on. Everything else of ours is off until the last row.
pub(crate) fn lifeguard() -> Result {
    let with_parts = |awareness: bool, confirmations: bool, buddy: bool| {
        let config = Config::lan().awareness_max_mult(if awareness { 8 } else { 1 });
        let config = config.suspicion_max_timeout_mult(if confirmations { 6 } else { 1 });
        let config = if buddy { config } else { Safeguard::TellingSuspects.remove_from(config) };
        (config, 1.0)
    };
    table(&[
        "deaths declared",
        "`slow`: healthy",
        "`slow`: frozen",
        "`stalled`: healthy",
        "`stalled`: stalled",
    ]);
    for (name, (config, go_like)) in [
        ("plain SWIM", with_parts(false, false, false)),
        ("awareness only", with_parts(true, false, false)),
        ("shrinking suspicion only", with_parts(false, true, false)),
        ("telling suspects only", with_parts(false, false, true)),
        ("all of Lifeguard", with_parts(true, true, true)),
        ("swimlist's defaults", (Config::lan(), 0.0)),
    ] {
        let mut deaths = [[0.0; 2]; 2];
        for (scenario, deaths) in [Scenario::Slow, Scenario::Stalled].into_iter().zip(&mut deaths) {
            let report =
                Experiment::new(scenario, 128, 1).config(config.clone()).go_like(go_like).run()?;
            report
                .figures()
                .for_each(|(name, count)| deaths[usize::from(name.starts_with("frozen"))] += count);
        }
        let [[a, b], [c, d]] = deaths;
        println!("| {name} | {a} | {b} | {c} | {d} |");
    }
    Ok(())
}

/// What the simulator itself costs, and idle traffic as the cluster grows.
pub(crate) fn size() -> Result {
    table(&["nodes", "idle bytes a node a second", "real seconds for 60 virtual", "heap (MB)"]);
    for nodes in [128, 1000, 5000] {
        let mut cluster = Cluster::new(1, Config::lan());
        cluster.start_formed((0..nodes).map(|index: u32| {
            Setup::new().config(Config::lan().meta(index.to_be_bytes().repeat(8)))
        }))?;
        cluster.run_for(Duration::from_secs(60));
        let (start, before) = (Instant::now(), cluster.traffic().bytes());
        // Longer than the push/pull interval at any of these sizes.
        cluster.run_for(Duration::from_secs(360));
        let rate = (cluster.traffic().bytes() - before) as f64 / 360.0 / f64::from(nodes);
        let (took, heap) = (start.elapsed().as_secs_f64() / 6.0, heap_in_use() as f64 / 1e6);
        println!("| {nodes} | {} | {} | {} |", short(rate), short(took), short(heap));
    }
    Ok(())
}
