//! `swimlist sim`.

use serde_json::Value;

use crate::support::{Outcome, run, swimlist, write};

fn sim(scenario: &str, args: &[&str]) -> Outcome {
    run(swimlist(&["sim", scenario, "--nodes", "8", "--json"]).args(args))
}

#[test]
fn one_seed_prints_the_same_bytes_twice() {
    let first: String = sim("crash", &["--seed", "7"]).text();
    assert_eq!(sim("crash", &["--seed", "7"]).text(), first);
    let first: Value = serde_json::from_str(&first).unwrap();
    assert_ne!(sim("crash", &["--seed", "8"]).json()["figures"], first["figures"]);
}

#[test]
fn an_agents_file_changes_the_run() {
    let dir = tempfile::tempdir().unwrap();
    let file = write(&dir, "a.toml", "name = 'a'\npreset = 'local'\nprobe_interval = '10s'");
    let slow: Value = sim("silent", &["--config", &file]).json();
    let usual: Value = sim("silent", &["--profile", "local"]).json();
    let median = |report: &Value| report["figures"]["median_s"].as_f64().unwrap();
    assert_eq!(slow["profile"], "local");
    assert!(median(&slow) > 3.0 * median(&usual), "{slow} {usual}");
    sim("chaos", &["--config", &write(&dir, "a.toml", "name = 'a'")]).text();
}
