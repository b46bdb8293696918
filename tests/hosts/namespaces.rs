//! Twenty agents and four Go peers, each on a host of its own, through faults in the network.

use std::time::{Duration, Instant};

use crate::fleet::Fleet;
use crate::lab;
use crate::support::wait::{throughout, until};

const AGENTS: usize = 20;
const PEERS: usize = 4;

/// Time for every node to probe every other, and for a suspicion to run out after that.
const A_FULL_ROUND: Duration = Duration::from_secs(30);

/// Go gossips to dead members for 30 s, which can heal a split. After that it never tries them.
const UNTIL_GO_GIVES_UP: Duration = Duration::from_secs(35);

/// Splits a fleet for longer than Go remembers, and checks that it heals without losing a member
/// on either side.
async fn split_and_heal(mut fleet: Fleet) {
    let start = Instant::now();
    let sides = fleet.split().await;
    println!("both sides had given up on the other after {:.1?}", start.elapsed());
    let assert_sides_hold =
        |fleet: &Fleet| sides.iter().for_each(|s| fleet.assert_no_losses_among(s));
    throughout(UNTIL_GO_GIVES_UP, || assert_sides_hold(&fleet)).await;

    let start = Instant::now();
    fleet.hosts().for_each(|host| fleet.lab.mend(host));
    fleet.wait_until_whole().await;

    println!("{} nodes were whole after {:.1?}", fleet.hosts().len(), start.elapsed());
    assert_sides_hold(&fleet);
}

#[tokio::test]
#[ignore = "needs root, Go, iproute2 and nftables"]
async fn a_partition_heals_by_itself() {
    split_and_heal(Fleet::start(AGENTS, PEERS).await).await;
}

#[tokio::test]
#[ignore = "needs root, Go, iproute2 and nftables"]
async fn a_split_between_go_nodes_heals_when_each_side_has_one_agent() {
    split_and_heal(Fleet::start(2, 6).await).await;
}

#[tokio::test]
#[ignore = "needs root, Go, iproute2 and nftables"]
async fn one_way_loss_costs_no_member() {
    let fleet = Fleet::start(AGENTS, PEERS).await;
    let (everyone, deaf): (Vec<usize>, _) = (fleet.hosts().collect(), [1, 2, AGENTS]);

    // Two agents and a Go peer hear nothing from three agents and a Go peer, which still hear them.
    for host in deaf {
        fleet.lab.drop_incoming(host, &lab::from([3, 4, 5, AGENTS + 1]));
    }

    throughout(A_FULL_ROUND, || fleet.assert_no_losses_among(&everyone)).await;
    deaf.into_iter().for_each(|host| fleet.lab.mend(host));
}

#[tokio::test]
#[ignore = "needs root, Go, iproute2 and nftables"]
async fn hosts_with_udp_blocked_stay_members_over_tcp() {
    let fleet = Fleet::start(AGENTS, PEERS).await;
    let (everyone, blocked): (Vec<usize>, _) = (fleet.hosts().collect(), [1, AGENTS]);

    for host in fleet.hosts() {
        let sources = if blocked.contains(&host) { &everyone[..] } else { &blocked };
        let sources = lab::from(sources.iter().copied());
        fleet.lab.drop_incoming(host, &format!("{sources} ip protocol udp"));
    }

    throughout(A_FULL_ROUND, || fleet.assert_no_losses_among(&everyone)).await;
    blocked.into_iter().for_each(|host| fleet.lab.mend(host));
    let is_hint = |line: &String| line.contains("WARN") && line.contains("UDP");
    fleet.agents[1].process.log.wait_for("a warning about UDP", is_hint).await;
}

#[tokio::test]
#[ignore = "needs root, Go, iproute2 and nftables"]
async fn an_agent_that_restarts_at_a_new_address_is_accepted() {
    let mut fleet = Fleet::start(AGENTS, PEERS).await;
    let everyone: Vec<usize> = fleet.hosts().collect();

    // As with a pod, the old address goes silent and refuses nothing.
    fleet.lab.set_link(1, "down");
    fleet.agents[1].process.kill().await;
    fleet.agents[1] = fleet.agent_on_a_new_host("rust-1").await;
    let start = Instant::now();

    fleet.wait_for_views(&everyone[..AGENTS], &everyone).await;
    println!("every agent had the new address after {:.1?}", start.elapsed());
    assert!(start.elapsed() < Duration::from_secs(30));

    // Go holds a name to its address until it has declared the member dead and forgotten it.
    let moved = fleet.agents[1].addr.to_string();
    for peer in &fleet.peers {
        peer.process.wait_for("gone", "rust-1").await;
    }
    let others: Vec<usize> = fleet.hosts().filter(|host| *host != 1).collect();
    throughout(UNTIL_GO_GIVES_UP, || fleet.assert_no_losses_among(&others)).await;
    for peer in &fleet.peers {
        let arrivals = || peer.process.events_of("joined");
        until("Go to take the new address", || arrivals().iter().any(|e| e["addr"] == moved)).await;
    }
    fleet.wait_until_whole().await;
    println!("every Go peer had it after {:.1?}", start.elapsed());
}

#[tokio::test]
#[ignore = "needs root, Go, iproute2 and nftables"]
async fn an_agent_comes_back_after_its_interface_does() {
    let mut fleet = Fleet::start(AGENTS, PEERS).await;
    let others: Vec<usize> = fleet.hosts().filter(|host| *host != 1).collect();

    let (start, before) = (Instant::now(), fleet.agents[1].usage());
    fleet.lab.set_link(1, "down");
    fleet.wait_for_views(&others, &others).await;
    println!("the others had given up on it after {:.1?}", start.elapsed());
    let is_error = |line: &String| line.contains("Network is unreachable");
    fleet.agents[1].process.log.wait_for("a warning", is_error).await;
    assert!(fleet.agents[1].usage().cpu - before.cpu < start.elapsed() / 10, "the agent spins");

    fleet.lab.set_link(1, "up");
    let start = Instant::now();
    fleet.wait_until_whole().await;

    println!("it was back after {:.1?}", start.elapsed());
    fleet.assert_no_losses_among(&others);
}
