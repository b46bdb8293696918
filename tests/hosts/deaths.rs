//! Real firewalls, signals and lost hosts: which of them get a member declared dead, and how soon.

use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::fleet::Fleet;
use crate::support::wait::{throughout, until};

const FAULT: Duration = Duration::from_secs(2);

/// Longer than a suspicion that began during the fault would last.
const AFTERMATH: Duration = Duration::from_secs(6);

async fn all_stay_for(fleet: &Fleet, period: Duration) {
    let everyone: Vec<usize> = fleet.hosts().collect();
    throughout(period, || fleet.assert_no_losses_among(&everyone)).await;
}

/// Waits until every other agent has reported the first as failed, and prints how long that took.
async fn wait_for_failure(fleet: &Fleet, what: &str, since: Instant) {
    let all_know = || fleet.agents[1..].iter().all(|agent| agent.reported("failed") == ["rust-0"]);
    until("the failure", all_know).await;
    println!("{what} was known to all after {:.2?}", since.elapsed());
}

#[tokio::test]
#[ignore = "needs root, Go, iproute2 and nftables"]
async fn a_firewall_that_rejects_a_port_for_two_seconds_kills_nobody() {
    let fleet = Fleet::start(6, 1).await;
    // The last host is the Go peer's.
    for host in [1, 2, 3, 6, 6] {
        fleet.lab.reject_incoming(host, "th dport 7946");
        all_stay_for(&fleet, FAULT).await;
        fleet.lab.mend(host);
        all_stay_for(&fleet, AFTERMATH).await;
    }
    assert!(!fleet.agents[0].reported("suspected").is_empty());
}

#[tokio::test]
#[ignore = "needs root, Go, iproute2 and nftables"]
async fn a_pause_behind_a_firewall_that_rejects_tcp_kills_nobody() {
    let fleet = Fleet::start(6, 0).await;
    fleet.lab.reject_incoming(1, "tcp dport 7946");
    for _ in 0..4 {
        fleet.agents[1].signal(Signal::STOP);
        all_stay_for(&fleet, FAULT).await;
        fleet.agents[1].signal(Signal::CONT);
        all_stay_for(&fleet, AFTERMATH).await;
    }
    fleet.lab.mend(1);
}

#[tokio::test]
#[ignore = "needs root, Go, iproute2 and nftables"]
async fn a_killed_process_is_failed_although_its_host_goes_right_after() {
    // No suspicion could end within the test's patience.
    let mut fleet = Fleet::start_with(6, 0, &["--suspicion-mult", "100"]).await;
    let descriptors =
        || fleet.agents.iter().map(|agent| agent.usage().descriptors).collect::<Vec<_>>();
    all_stay_for(&fleet, FAULT).await;
    println!("the agents have {:?} descriptors", descriptors());

    let start = Instant::now();
    fleet.agents[0].process.kill().await;
    fleet.lab.set_link(0, "down");
    wait_for_failure(&fleet, "the kill", start).await;
}

#[tokio::test]
#[ignore = "needs root, Go, iproute2 and nftables"]
async fn host_timeout_fails_a_lost_host_and_not_a_paused_process() {
    let fleet = Fleet::start_with(6, 0, &["--host-timeout", "2s", "--suspicion-mult", "100"]).await;
    fleet.agents[0].signal(Signal::STOP);
    all_stay_for(&fleet, 2 * AFTERMATH).await;
    fleet.agents[0].signal(Signal::CONT);
    all_stay_for(&fleet, AFTERMATH).await;

    let start = Instant::now();
    fleet.lab.set_link(0, "down");
    wait_for_failure(&fleet, "the lost host", start).await;
}
