//! Agents that are bound to the wildcard, on hosts whose addresses and paths go wrong.

use std::time::{Duration, Instant};

use serde_json::json;

use crate::agent::{Agent, binary};
use crate::lab::Lab;
use crate::support::go::{GO_V0_5_0, GoPeer};
use crate::support::wait::{throughout, until, until_eq};

const WILDCARD: &str = "0.0.0.0:7946";
const SEED: &str = "10.77.0.1:7946";

fn lab(hosts: usize) -> Lab {
    let mut lab = Lab::new();
    (0..hosts).for_each(|_| _ = lab.add_host());
    lab
}

async fn agent(lab: &Lab, host: usize, name: &str, flags: &[&str]) -> Agent {
    let flags = [&["--http", "--join", SEED], flags].concat();
    Agent::start_with(lab.command(host, binary()).into(), name, WILDCARD, &flags).await
}

/// The exit code and all the output of a command for the agent on `host`.
async fn ask(lab: &Lab, host: usize, arguments: &[&str]) -> (i32, String) {
    let mut command: tokio::process::Command = lab.command(host, binary()).into();
    let output = command.args(arguments).output().await.unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}

async fn assert_doctor_blames(lab: &Lab, host: usize, cause: &str) {
    let (code, output) = ask(lab, host, &["doctor"]).await;
    let verdict = output.lines().last().unwrap();
    assert!(code == 1 && verdict.contains(cause), "{output}");
}

async fn wait_for_warning(agent: &Agent, text: &str) {
    agent.process.log.wait_for(text, |line| line.contains("WARN") && line.contains(text)).await;
}

fn address_of(viewer: &Agent, name: &str) -> Option<String> {
    viewer.view().get(name).map(ToString::to_string)
}

#[tokio::test]
#[ignore = "needs root, Go, iproute2 and nftables"]
async fn a_node_follows_its_interface_to_a_new_address_unless_it_was_given_one() {
    let lab = lab(3);
    let seed = agent(&lab, 0, "seed", &[]).await;
    let _mover = agent(&lab, 1, "mover", &[]).await;
    let fixed = agent(&lab, 2, "fixed", &["--advertise", "10.77.0.3"]).await;
    seed.wait_for_members(&["fixed", "mover", "seed"]).await;

    let start = Instant::now();
    for host in [1, 2] {
        lab.run_ip(host, "address flush dev eth0");
        lab.run_ip(host, &format!("address add 10.77.0.10{host}/24 dev eth0"));
    }

    until("the move", || address_of(&seed, "mover").as_deref() == Some("10.77.0.101:7946")).await;
    println!("the seed had the new address after {:.1?}", start.elapsed());
    assert!(start.elapsed() < Duration::from_secs(15));
    assert_eq!(ask(&lab, 1, &["set", "key", &"x".repeat(5000)]).await.0, 0);
    until_eq("the write", 0, async || ask(&lab, 0, &["get", "key"]).await.0).await;

    wait_for_warning(&fixed, "cannot reach this node at 10.77.0.3:7946").await;
    println!("the other had warned after {:.1?}", start.elapsed());
    assert_doctor_blames(&lab, 2, "cannot reach this node").await;
    seed.wait_for_members(&["mover", "seed"]).await;
    let events = seed.process.events.all().len();
    throughout(Duration::from_secs(20), || assert_eq!(seed.process.events.all().len(), events))
        .await;
    assert_eq!(seed.reported("failed"), ["fixed"]);

    lab.run_ip(2, "address add 10.77.0.3/24 dev eth0");
    seed.wait_for_members(&["fixed", "mover", "seed"]).await;
    assert_eq!(ask(&lab, 2, &["doctor"]).await.0, 0);
}

#[tokio::test]
#[ignore = "needs root, Go, iproute2 and nftables"]
async fn the_address_that_routes_to_the_seeds_wins_over_an_earlier_bridge() {
    let lab = lab(2);
    // The address that the host had first now stands for a container bridge.
    lab.run_ip(1, "address flush dev eth0");
    lab.run_ip(1, "address add 172.17.0.1/16 dev eth0");
    lab.run_ip(1, "address add 10.77.0.2/24 dev eth0");
    let seed = agent(&lab, 0, "seed", &[]).await;
    let node = agent(&lab, 1, "node", &[]).await;
    assert_eq!(node.addr.to_string(), "10.77.0.2:7946");
    seed.wait_for_members(&["node", "seed"]).await;
}

#[tokio::test]
#[ignore = "needs root, Go, iproute2 and nftables"]
async fn a_node_that_starts_without_an_address_joins_with_its_real_one() {
    let lab = lab(3);
    let seed = agent(&lab, 0, "seed", &[]).await;
    lab.run_ip(1, "address flush dev eth0");
    let early = agent(&lab, 1, "early", &[]).await;
    let local = agent(&lab, 2, "local", &["--advertise", "127.0.0.1"]).await;
    assert!(early.addr.ip().is_loopback());
    wait_for_warning(&early, "cannot join yet").await;

    lab.run_ip(1, "address add 10.77.0.2/24 dev eth0");

    assert_eq!(seed.process.wait_for("joined", "early").await["addr"], "10.77.0.2:7946");
    wait_for_warning(&local, "advertises the loopback address").await;
    assert_doctor_blames(&lab, 2, "loopback").await;
    assert_eq!(seed.members(), ["early", "seed"]);
}

#[tokio::test]
#[ignore = "needs root, Go, iproute2 and nftables"]
async fn a_path_that_drops_large_packets_is_put_down_to_its_mtu() {
    let lab = lab(2);
    lab.drop_incoming(0, "meta length > 500");
    let _seed = agent(&lab, 0, "seed", &[]).await;
    let flags = ["--meta", &"x".repeat(500), "--compression=false", "--tcp-timeout", "2s"];
    let node = agent(&lab, 1, "node", &flags).await;

    wait_for_warning(&node, "MTU is the likely cause").await;
    assert_doctor_blames(&lab, 1, "MTU is the likely cause").await;
    lab.mend(0);
    node.wait_for_members(&["node", "seed"]).await;
}

#[tokio::test]
#[ignore = "needs root, Go, iproute2 and nftables"]
async fn a_killed_go_node_on_the_wildcard_is_replaced_at_once_and_so_is_its_replacement() {
    let go = async |lab: &Lab, host: usize, name: &str| {
        let command = lab.command(host, &*GO_V0_5_0).into();
        let mut peer = GoPeer::start_with(command, name, &["-namespace", "-bind", WILDCARD]).await;
        peer.call(json!({"cmd": "join", "addrs": [SEED]})).await;
        peer
    };
    // Its peers suspect it in the first case, and hold it as dead in the second.
    for evidence in ["Suspect app", "Marking app as failed"] {
        let lab = lab(2);
        let mut seed = go(&lab, 0, "seed").await;
        go(&lab, 1, "app").await.process.kill().await;
        until("the seed to miss it", || {
            seed.log(&["INFO"]).iter().any(|line| line.contains(evidence))
        })
        .await;

        let start = Instant::now();
        let mut app = agent(&lab, 1, "app", &[]).await;
        seed.wait_for_members(&["app", "seed"]).await;
        assert!(start.elapsed() < Duration::from_secs(2));
        let gone = seed.process.events_of("gone").len();
        throughout(Duration::from_secs(8), || {
            assert_eq!(seed.process.events_of("gone").len(), gone)
        })
        .await;

        app.process.kill().await;
        seed.wait_for_members(&["seed"]).await;
        let start = Instant::now();
        let _app = go(&lab, 1, "app").await;
        seed.wait_for_members(&["app", "seed"]).await;
        assert!(start.elapsed() < Duration::from_secs(2));
    }
}
