//! Agents with mutual TLS: where no UDP passes, and among Alertmanagers.

use std::time::{Duration, Instant};

use crate::agent::{Agent, binary};
use crate::lab::{Lab, from};
use crate::support::alertmanager::Alertmanager;
use crate::support::authority::{Authority, Identity};
use crate::support::process::run;
use crate::support::wait::{throughout, until};

const NAMES: [&str; 5] = ["n0", "n1", "n2", "n3", "n4"];

/// Starts an agent on a new host that drops all UDP, with the first host as its seed.
async fn start(lab: &mut Lab, authority: &Authority) -> (Agent, Identity) {
    let host = lab.add_host();
    lab.drop_incoming(host, "meta l4proto udp");
    let (ip, seed) = (Lab::ip(host).to_string(), Lab::ip(0).to_string());
    let identity = authority.issue(&[&ip]);
    let tls = identity.flags();
    let flags = ["--join", &seed, "--http=127.0.0.1:7380", &tls[0], &tls[1], &tls[2]];
    let (command, name) = (lab.command(host, binary()).into(), format!("n{host}"));
    (Agent::start_with(command, &name, &format!("{ip}:7946"), &flags).await, identity)
}

fn entries(lab: &Lab, host: usize) -> String {
    run(lab.command(host, binary()).arg("get"))
}

#[tokio::test]
#[ignore = "needs root, iproute2 and nftables"]
async fn five_agents_without_udp_share_the_store_keep_a_stranger_out_and_find_a_crash() {
    let (mut lab, authority, mut nodes) = (Lab::new(), Authority::new(), Vec::new());
    for _ in NAMES {
        nodes.push(start(&mut lab, &authority).await);
    }
    for (agent, _) in &nodes {
        agent.wait_for_members(&NAMES).await;
    }
    run(lab.command(4, binary()).args(["set", "greeting", "hello"]));
    until("the write", || (0..5).all(|host| entries(&lab, host).contains("hello"))).await;

    let (stranger, _files) = start(&mut lab, &Authority::new()).await;
    for agent in [&stranger, &nodes[0].0] {
        agent.process.log.wait_for("the cause", |line| line.contains("unknown authority")).await;
    }
    assert_eq!(stranger.members(), ["n5"]);
    assert!(!entries(&lab, 5).contains("hello"));

    // An outage leaves connections whose retransmissions have backed off.
    lab.drop_incoming(1, &from([0, 2, 3, 4]));
    nodes[0].0.process.wait_for("failed", "n1").await;
    nodes[1].0.wait_for_members(&["n1"]).await;
    run(lab.command(1, "nft").arg("delete table ip faults"));
    lab.drop_incoming(1, "meta l4proto udp");
    let mended = Instant::now();
    for (agent, _) in &nodes {
        agent.wait_for_members(&NAMES).await;
    }
    println!("the partition healed after {:.2?}", mended.elapsed());

    let killed = Instant::now();
    nodes.pop().unwrap().0.process.kill().await;
    for (agent, _) in &nodes {
        agent.wait_for_members(&NAMES[..4]).await;
    }
    println!("the crash was known to all after {:.2?}", killed.elapsed());
}

#[tokio::test]
#[ignore = "needs prometheus-alertmanager, and takes five minutes"]
async fn an_agent_stays_among_alertmanagers_without_a_complaint() {
    let authority = Authority::new();
    let first = Alertmanager::start(&authority, None).await;
    let peers = [Alertmanager::start(&authority, Some(first.addr)).await, first];
    let (identity, seed) = (authority.issue(&["127.0.0.1"]), peers[0].addr.to_string());
    let tls = identity.flags();
    let agent =
        Agent::start("rust", "127.0.0.1:0", &["--join", &seed, &tls[0], &tls[1], &tls[2]]).await;
    for peer in &peers {
        peer.wait_for("NotifyJoin", "rust").await;
    }
    throughout(Duration::from_secs(300), || {
        peers.iter().for_each(Alertmanager::assert_no_complaints)
    })
    .await;
    assert_eq!((agent.members().len(), agent.reported("suspected").len()), (3, 0));
    assert_eq!(agent.process.log.matching(|line| line.contains("WARN")), [""; 0]);
}
