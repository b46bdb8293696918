//! Holds the simulated figures at 128 nodes to their targets against the recorded Go results.
//! They are in virtual time, so they do not depend on the machine.

use std::time::Duration;

use serde_json::Value;
use swimlist::Config;
use swimlist::sim::{Experiment, Scenario};

/// Ours and Go's, for each of `names`.
fn measure<const N: usize>(scenario: Scenario, names: [&str; N]) -> [(f64, f64); N] {
    let ours = Experiment::new(scenario, 128, 1).run().unwrap();
    let mut lines = include_str!("../../benches/results/go.jsonl")
        .lines()
        .map(|line| serde_json::from_str::<Value>(line).unwrap());
    let go = lines
        .find(|line| {
            line["scenario"] == scenario.name() && line["nodes"] == 128 && line["profile"] == "lan"
        })
        .unwrap();
    names.map(|name| (ours.figure(name).unwrap(), go["figures"][name].as_f64().unwrap()))
}

#[test]
fn a_change_spreads_twenty_times_sooner_for_no_more_bytes() {
    let [median, p99, bytes] = measure(Scenario::Spread, ["median_s", "p99_s", "bytes_per_node"]);
    assert!(
        median.0 * 20.0 <= median.1 && p99.0 <= p99.1 && bytes.0 <= bytes.1,
        "{median:?} {p99:?} {bytes:?}"
    );
}

#[test]
fn a_crash_is_known_a_hundred_times_sooner_and_an_outage_ten_times() {
    for scenario in [Scenario::Crash, Scenario::Deleted] {
        let [median, worst] = measure(scenario, ["median_s", "max_s"]);
        assert!(median.0 * 100.0 <= median.1 && worst.0 * 20.0 <= worst.1, "{median:?} {worst:?}");
    }
    let [known, mistakes] = measure(Scenario::Outage, ["all_known_s", "false_deaths"]);
    assert!(known.0 * 10.0 <= known.1 && mistakes.0 == 0.0, "{known:?} {mistakes:?}");
}

#[test]
fn host_timeout_is_quick_and_kills_nobody_for_packet_loss() {
    let config = Config::lan().host_timeout(Duration::from_secs(2));
    let run = |scenario| Experiment::new(scenario, 32, 1).config(config.clone()).run().unwrap();
    assert!(run(Scenario::Silent).figure("median_s").unwrap() <= 3.5);
    assert_eq!(run(Scenario::Lossy).figure("false_deaths_30_tcp"), Some(0.0));
}

#[test]
fn forming_and_idling_take_fewer_bytes() {
    let [time, bytes] = measure(Scenario::Join, ["converged_s", "bytes_per_node"]);
    let [idle] = measure(Scenario::Idle, ["total_bytes"]);
    assert!(time.0 <= 13.0 && bytes.0 < bytes.1 && idle.0 <= 105.0, "{time:?} {bytes:?} {idle:?}");
}

#[test]
fn frozen_nodes_cause_no_healthy_death_and_die_no_more_often() {
    let names = [
        "healthy_deaths_8s",
        "healthy_deaths_16s",
        "healthy_deaths_32s",
        "frozen_deaths_8s",
        "frozen_deaths_16s",
        "frozen_deaths_32s",
    ];
    let figures = measure(Scenario::Slow, names);
    assert!(figures[..3].iter().all(|(ours, _)| *ours == 0.0), "{figures:?}");
    assert!(figures[3..].iter().all(|(ours, go)| ours <= go), "{figures:?}");
}
