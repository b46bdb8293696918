//! Two Serf agents with no path between them.

use std::path::Path;

use serde_json::Value;
use tokio::process::Command;

use crate::agent::{Agent, binary};
use crate::lab::{Lab, from};
use crate::support::process::{Process, run};
use crate::support::serf::releases;
use crate::support::wait::until;

fn count(serf: &Process, text: &str) -> usize {
    serf.events.matching(|line: &Value| line.to_string().contains(text)).len()
}

async fn start_serf(lab: &Lab, host: usize, program: &Path, seed: &Agent) -> Process {
    let flags = [
        format!("-node=go-{host}"),
        format!("-bind={}", Lab::ip(host)),
        format!("-join={}", seed.addr),
    ];
    let serf =
        Process::spawn("serf", Command::from(lab.command(host, program)).arg("agent").args(flags));
    until("serf has joined", || count(&serf, "running!") == 1).await;
    serf
}

#[tokio::test]
#[ignore = "needs Linux, root, Go, serf, iproute2 and nftables"]
async fn events_cross_between_two_serfs_through_swimlist_nodes_alone() {
    let (mut lab, programs) = (Lab::new(), releases());
    let hosts: [usize; 4] = std::array::from_fn(|_| lab.add_host());
    lab.drop_incoming(hosts[0], &from([hosts[1]]));
    lab.drop_incoming(hosts[1], &from([hosts[0]]));
    let start = async |host: usize, flags: &[&str]| {
        let (name, bind) = (format!("rust-{host}"), format!("{}:7946", Lab::ip(host)));
        Agent::start_with(lab.command(host, binary()).into(), &name, &bind, flags).await
    };
    let first = start(hosts[2], &["--serf"]).await;
    let second = start(hosts[3], &["--serf", "--join", &first.addr.to_string()]).await;
    let serfs = [
        start_serf(&lab, 0, &programs[0], &first).await,
        start_serf(&lab, 1, &programs[1], &second).await,
    ];
    first.wait_for_members(&["go-0", "go-1", "rust-2", "rust-3"]).await;

    for number in 0..10 {
        let host = number % 2;
        run(lab.command(host, &programs[host]).args([
            "event",
            "-coalesce=false",
            &format!("e{number}"),
        ]));
    }
    until("all ten events at both", || serfs.iter().all(|serf| count(serf, "user-event: e") == 10))
        .await;
    hosts[..2].iter().for_each(|host| lab.mend(*host));
}
