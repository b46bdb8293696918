//! What an idle cluster sends, counted on the wire with its IP, UDP and TCP headers.

use std::fs;
use std::time::Duration;

use crate::agent::{Agent, binary};
use crate::lab::Lab;
use crate::support::go::{GO_PEER, GoPeer};
use crate::support::process::Process;
use crate::support::wait::{throughout, until};

const NODES: usize = 24;
const ANY_PORT: &str = "127.0.0.1:0";

/// Time for the gossip about the joins to end.
const SETTLE: Duration = Duration::from_secs(30);

/// Four intervals of the state exchanges.
const IDLE: Duration = Duration::from_secs(120);

/// Bytes so far on the loopback interface of the namespace that `process` is in.
fn loopback_bytes(process: &Process) -> f64 {
    let devices = fs::read_to_string(format!("/proc/{}/net/dev", process.id())).unwrap();
    let line = devices.lines().find_map(|line| line.trim().strip_prefix("lo:")).unwrap();
    line.split_whitespace().next().unwrap().parse().unwrap()
}

/// Each cluster has a namespace to itself, and runs on its loopback interface.
#[tokio::test]
#[ignore = "needs root, iproute2 and Go, and takes three minutes"]
async fn idle_agents_stay_within_their_documented_multiple_of_gos_traffic() {
    let mut lab = Lab::new();
    let (ours, theirs) = (lab.add_host(), lab.add_host());
    let (mut agents, mut peers) = (Vec::<Agent>::new(), Vec::<GoPeer>::new());
    for number in 0..NODES {
        let name = format!("node-{number}");
        let seed = agents.first().map(|first| format!("--join={}", first.addr));
        let (command, flags) = (lab.command(ours, binary()).into(), seed.as_deref());
        agents.push(Agent::start_with(command, &name, ANY_PORT, flags.as_slice()).await);
        let seed = peers.first().map(|first| format!("-join={}", first.addr));
        let (command, flags) = (lab.command(theirs, &*GO_PEER).into(), seed.as_deref());
        peers.push(GoPeer::start_with(command, &name, flags.as_slice()).await);
    }
    until("the agents' joins", || agents.iter().all(|it| it.members().len() == NODES)).await;
    let names = agents[0].members();
    for peer in &mut peers {
        peer.wait_for_members(&names.iter().map(String::as_str).collect::<Vec<_>>()).await;
    }

    let assert_whole = || assert_eq!(agents[0].members().len(), NODES);
    let totals = || [&agents[0].process, &peers[0].process].map(loopback_bytes);
    throughout(SETTLE, assert_whole).await;
    let before = totals();
    throughout(IDLE, assert_whole).await;
    let after = totals();
    let [agent, go] =
        [0, 1].map(|side| (after[side] - before[side]) / NODES as f64 / IDLE.as_secs_f64());
    println!("idle bytes a second for each of {NODES} nodes: agent {agent:.0}, Go {go:.0}");
    assert!(agent < 2.5 * go);
}
