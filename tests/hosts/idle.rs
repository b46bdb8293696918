//! What an idle cluster costs: its CPU time, and its bytes on the wire with their headers.

use std::fs;
use std::sync::mpsc;
use std::time::Duration;

use swimlist::{Config, Memberlist};
use tokio::sync::oneshot;

use crate::agent::{Agent, binary};
use crate::lab::Lab;
use crate::support::go::{GO_PEER, GoPeer};
use crate::support::process::Process;
use crate::support::wait::{throughout, until};
use crate::usage::Usage;

const NODES: usize = 24;
const ANY_PORT: &str = "127.0.0.1:0";

/// Time for the gossip about the joins to end, and for every node's state exchanges to begin.
const SETTLE: Duration = Duration::from_secs(60);

/// Eight intervals of the state exchanges.
const IDLE: Duration = Duration::from_secs(240);

/// Bytes so far on the loopback interface of the namespace that this process or thread is in.
fn loopback_bytes(id: u32) -> f64 {
    let devices = fs::read_to_string(format!("/proc/{id}/net/dev")).unwrap();
    let line = devices.lines().find_map(|line| line.trim().strip_prefix("lo:")).unwrap();
    line.split_whitespace().next().unwrap().parse().unwrap()
}

fn cpu_micros<'a>(processes: impl Iterator<Item = &'a Process>) -> f64 {
    processes.map(|it| Usage::of(it.id()).cpu.as_micros() as f64).sum()
}

/// Runs nodes without delegates on a thread in the host's namespace, until the sender is dropped.
/// Returns that and the thread's id.
fn start_bare_nodes(lab: &Lab, host: usize) -> (oneshot::Sender<()>, u32) {
    let ((stop, stopped), (report, reported)) = (oneshot::channel(), mpsc::channel());
    lab.spawn(host, async move {
        let mut nodes = Vec::<Memberlist>::new();
        for number in 0..NODES {
            let config = Config::lan()
                .name(format!("node-{number}"))
                .bind(ANY_PORT.parse::<std::net::SocketAddr>().unwrap())
                .seeds(nodes.first().map(|first| first.local_member().addr()));
            nodes.push(Memberlist::builder(config).start().await.unwrap());
        }
        until("the joins", || nodes.iter().all(|it| it.members().len() == NODES)).await;
        report.send(rustix::thread::gettid().as_raw_pid() as u32).unwrap();
        let _ = stopped.await;
    });
    (stop, reported.recv().unwrap())
}

/// Each cluster has a namespace to itself, and runs on its loopback interface. CPU time is only
/// printed, since it depends on the machine and the build.
#[tokio::test]
#[ignore = "needs root, iproute2 and Go, and takes five minutes"]
async fn an_idle_library_sends_no_more_than_go_and_an_agent_a_quarter_more() {
    let mut lab = Lab::new();
    let [ours, theirs, bare] = [(); 3].map(|()| lab.add_host());
    let (_running, bare_thread) = start_bare_nodes(&lab, bare);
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
    let totals = || {
        [
            loopback_bytes(bare_thread),
            loopback_bytes(agents[0].process.id()),
            loopback_bytes(peers[0].process.id()),
            cpu_micros(agents.iter().map(|it| &it.process)),
            cpu_micros(peers.iter().map(|it| &it.process)),
        ]
    };
    throughout(SETTLE, assert_whole).await;
    let before = totals();
    throughout(IDLE, assert_whole).await;
    let after = totals();
    let [library, agent, go, agent_cpu, go_cpu] =
        std::array::from_fn(|at| (after[at] - before[at]) / NODES as f64 / IDLE.as_secs_f64());
    println!("bytes a second for each node: library {library:.0}, agent {agent:.0}, Go {go:.0}");
    println!("µs of CPU a second for each node: agent {agent_cpu:.0}, Go {go_cpu:.0}");
    assert!(library <= go && agent <= 1.25 * go);
}
