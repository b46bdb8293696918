//! The files in `examples/deploy`, and the tools that an agent is deployed with.

#![cfg(target_os = "linux")]

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use crate::support::{Agent, Process, command_for, run, until, write};

fn example(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("examples/deploy").join(name)
}

fn metric_names(text: &str) -> Vec<&str> {
    let words = text.split(|it: char| !(it.is_ascii_alphanumeric() || it == '_'));
    let mut names: Vec<&str> = words.filter(|word| word.starts_with("swimlist_")).collect();
    names.sort();
    names.dedup();
    names
}

#[test]
fn the_alerts_use_the_metrics_of_the_manuals_table_and_an_agent_has_them() {
    let dir = tempfile::tempdir().unwrap();
    run(crate::support::swimlist(&["certs", "a", "--dir"]).arg(dir.path())).text();
    let flags = [("ca", "ca.crt"), ("cert", "a.crt"), ("key", "a.key")]
        .map(|(flag, file)| format!("--tls-{flag}={}", dir.path().join(file).display()));
    let a = Agent::named("a", &flags.each_ref().map(String::as_str));

    let rules = fs::read_to_string(example("alerts.yaml")).unwrap();
    let table = include_str!("../../docs/agent.md").split("| Metric |").nth(1).unwrap();
    assert_eq!(metric_names(&rules), metric_names(table));
    for name in metric_names(&rules) {
        until(name, || metric_names(&a.request("GET /metrics", &[], b"").1).contains(&name));
    }
}

#[test]
#[ignore = "needs promtool"]
fn promtool_passes_the_metrics_and_the_rules() {
    let (dir, a) = (tempfile::tempdir().unwrap(), Agent::named("a", &[]));
    let metrics =
        File::open(write(&dir, "metrics", a.request("GET /metrics", &[], b"").1)).unwrap();
    run(command_for(Path::new("promtool"), &["check", "metrics"]).stdin(metrics)).text();
    let rules =
        run(command_for(Path::new("promtool"), &["check", "rules"]).arg(example("alerts.yaml")));
    assert!(rules.text().contains("SUCCESS"));
}

#[test]
#[ignore = "needs systemd-analyze"]
fn systemd_finds_no_fault_in_the_unit() {
    let (dir, unit) =
        (tempfile::tempdir().unwrap(), fs::read_to_string(example("swimlist.service")));
    let unit = unit.unwrap().replace("/usr/local/bin/swimlist", env!("CARGO_BIN_EXE_swimlist"));
    let path = write(&dir, "swimlist.service", unit);
    let outcome = run(&mut command_for(Path::new("systemd-analyze"), &["verify", &path]));
    assert!(outcome.code == Some(0) && !outcome.stderr.contains("swimlist"), "{outcome:?}");
}

#[test]
#[ignore = "needs haproxy"]
fn haproxys_health_check_passes_on_loopback() {
    let (dir, a) = (tempfile::tempdir().unwrap(), Agent::named("a", &[]));
    let socket = dir.path().join("stats");
    let settings = format!(
        "global\n stats socket {}\ndefaults\n mode http\n timeout connect 5s\n timeout client 5s\n \
         timeout server 5s\nlisten agents\n bind {}\n option httpchk GET /readyz\n \
         server a {} check inter 100ms\n",
        socket.display(),
        dir.path().join("front").display(),
        a.http
    );
    let path = write(&dir, "haproxy.cfg", settings);
    let _haproxy = Process::spawn(&mut command_for(Path::new("haproxy"), &["-db", "-f", &path]));
    until("a check that passes", || {
        let Ok(mut stats) = UnixStream::connect(&socket) else { return false };
        let mut table = String::new();
        stats.write_all(b"show stat\n").unwrap();
        stats.read_to_string(&mut table).unwrap();
        table.contains("L7OK,200")
    });
}
