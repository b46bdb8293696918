//! What agents in different zones send each other, as the kernel counts it.

use std::time::{Duration, Instant};

use rand::distr::{Alphanumeric, SampleString};
use serde_json::Value;

use crate::agent::{Agent, binary};
use crate::lab::{Lab, from};
use crate::support::process::run;
use crate::support::wait::{throughout, until};

const AGENTS: usize = 15;
const ZONES: usize = 3;
const WRITES: usize = 300;
const VALUE_LEN: usize = 1000;

/// The bytes that have arrived at all hosts from other zones, with their IP headers.
fn crossed(lab: &Lab) -> u64 {
    let at = |host| {
        let listing = run(lab.command(host, "nft").args(["-j", "list counter inet zones crossed"]));
        let listing: Value = serde_json::from_str(&listing).unwrap();
        listing["nftables"][1]["counter"]["bytes"].as_u64().unwrap()
    };
    (0..AGENTS).map(at).sum()
}

/// How often a written byte crosses a zone, without and with what the idle cluster sends meanwhile.
async fn crossings(is_zoned: bool) -> (f64, f64) {
    let (mut lab, mut agents) = (Lab::new(), Vec::new());
    for host in 0..AGENTS {
        lab.add_host();
        let far = from((0..AGENTS).filter(|other| other % ZONES != host % ZONES));
        run(lab.command(host, "nft").arg(format!(
            "add table inet zones; add counter inet zones crossed; \
             add chain inet zones input {{ type filter hook input priority 0; }}; \
             add rule inet zones input {far} counter name crossed"
        )));
        let (seed, zone) = (format!("--join={}", Lab::ip(0)), format!("--zone=z{}", host % ZONES));
        let flags = [&*seed, "--http=127.0.0.1:7380", &zone];
        let (name, bind) = (format!("n{host}"), format!("{}:7946", Lab::ip(host)));
        let command = lab.command(host, binary()).into();
        agents.push(
            Agent::start_with(command, &name, &bind, &flags[..2 + usize::from(is_zoned)]).await,
        );
    }
    let are_whole = || agents.iter().all(|agent| agent.members().len() == AGENTS);
    until("the joins", are_whole).await;
    throughout(Duration::from_secs(10), || assert!(are_whole())).await;

    let (before, started, value) =
        (crossed(&lab), Instant::now(), Alphanumeric.sample_string(&mut rand::rng(), VALUE_LEN));
    let mut pace = tokio::time::interval(Duration::from_millis(100));
    for index in 0..WRITES {
        pace.tick().await;
        run(lab.command(index % AGENTS, binary()).args(["set", &format!("key-{index}"), &value]));
    }
    let last = format!("key-{}", WRITES - 1);
    let has_last =
        |host| lab.command(host, binary()).args(["get", &last]).output().unwrap().status.success();
    until("the last write", || (0..AGENTS).all(has_last)).await;
    let (after, span) = (crossed(&lab), started.elapsed());
    throughout(span, || assert!(are_whole())).await;
    let (busy, idle) = (after - before, crossed(&lab) - after);
    let written = (WRITES * VALUE_LEN) as f64;
    ((busy - idle) as f64 / written, busy as f64 / written)
}

#[tokio::test]
#[ignore = "needs root, iproute2 and nftables"]
async fn a_written_byte_crosses_about_once_to_each_other_zone() {
    let (plain, zoned) = tokio::join!(crossings(false), crossings(true));
    println!(
        "crossings without and with idle traffic: {plain:.2?} without zones, {zoned:.2?} with"
    );
    assert!(plain.0 > 9.0 && (2.0..3.2).contains(&zoned.0), "{plain:?} {zoned:?}");
}
