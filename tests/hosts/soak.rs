//! Clusters at default settings, left running for a long time.
//!
//! Each has a loopback address to itself, so that retries of its departed members reach no other
//! test's nodes.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::{MissedTickBehavior, interval};

use crate::agent::Agent;
use crate::support::go::GoPeer;
use crate::support::wait::throughout;
use crate::usage::Usage;

#[tokio::test]
#[ignore = "needs Go, and takes five minutes"]
async fn a_mixed_cluster_holds_for_five_minutes_without_a_suspicion_or_a_warning() {
    const BIND: &str = "127.0.1.1:0";
    const EVERYONE: [&str; 5] = ["go-1", "go-2", "go-3", "rust-1", "rust-2"];

    let mut peers = vec![GoPeer::start("go-1", &["-bind", BIND]).await];
    let seed = peers[0].addr.to_string();
    for name in ["go-2", "go-3"] {
        peers.push(GoPeer::start(name, &["-bind", BIND, "-join", &seed]).await);
    }
    let mut agents = Vec::new();
    for name in ["rust-1", "rust-2"] {
        agents.push(Agent::start(name, BIND, &["--join", &seed]).await);
    }
    for agent in &agents {
        agent.wait_for_members(&EVERYONE).await;
    }

    throughout(Duration::from_secs(5 * 60), || {
        for agent in &agents {
            assert_eq!(agent.members(), EVERYONE);
            assert_eq!(agent.reported("suspected"), [""; 0]);
        }
        for peer in &peers {
            // At INFO, memberlist reports only failed probes and suspicions.
            assert_eq!(peer.log(&["INFO", "WARN", "ERR"]), [""; 0]);
        }
    })
    .await;

    for peer in &mut peers {
        assert_eq!(peer.members().await, EVERYONE);
        let acks = peer.process.events_of("ack");
        let ours = acks.iter().filter(|ack| agents.iter().any(|a| ack["name"] == a.name())).count();
        println!("{}: {ours} probes acked by swimlist nodes", peer.process.name());
        assert!(ours >= 100, "about half of 300 probes go to swimlist nodes");
    }
}

#[tokio::test]
#[ignore = "needs Go, and takes twenty minutes"]
async fn memory_and_descriptors_stay_flat_through_twenty_minutes_of_churn() {
    const BIND: &str = "127.0.2.1:0";
    const RESIDENTS: [&str; 4] = ["go", "rust-1", "rust-2", "rust-3"];
    const VISITORS_AT_ONCE: usize = 5;
    const ROUND: Duration = Duration::from_secs(2);
    const ROUNDS: usize = 600;

    let mut go = GoPeer::start("go", &["-bind", BIND]).await;
    let mut residents = Vec::new();
    for name in &RESIDENTS[1..] {
        residents.push(Agent::start(name, BIND, &["--join", &go.addr.to_string()]).await);
    }

    // Each round, a visitor with a fresh name arrives, and the oldest leaves or crashes.
    let mut visitors = VecDeque::new();
    let mut samples = vec![Vec::new(); residents.len()];
    let mut rounds = interval(ROUND);
    rounds.set_missed_tick_behavior(MissedTickBehavior::Delay);
    for round in 0..ROUNDS {
        rounds.tick().await;
        residents.iter().zip(&mut samples).for_each(|(agent, series)| series.push(agent.usage()));
        let seed = residents[round % residents.len()].addr.to_string();
        visitors
            .push_back(Agent::start(&format!("visitor-{round}"), BIND, &["--join", &seed]).await);
        if visitors.len() > VISITORS_AT_ONCE {
            let mut oldest = visitors.pop_front().unwrap();
            if round % 2 == 0 { oldest.terminate().await } else { oldest.process.kill().await }
        }
    }
    for visitor in &mut visitors {
        visitor.terminate().await;
    }

    for (agent, series) in residents.iter().zip(&samples) {
        assert_flat(agent.name(), series);
    }
    for agent in &residents {
        agent.wait_for_members(&RESIDENTS).await;
        let (joined, failed) = (agent.reported("joined"), agent.reported("failed"));
        let left = agent.reported("left").len();
        println!("{}: {} joined, {left} left, {} failed", agent.name(), joined.len(), failed.len());
        assert!(joined.len() >= ROUNDS, "{} missed a visitor", agent.name());
        assert!(failed.iter().all(|name| name.starts_with("visitor")), "{failed:?}");
    }
    go.wait_for_members(&RESIDENTS).await;
}

/// Compares the last quarter of the samples with the second. The first is the warm-up.
fn assert_flat(name: &str, series: &[Usage]) {
    /// Departed members are remembered for days, at a few hundred bytes each.
    const RSS_SLACK_KIB: usize = 512;
    /// A stream or two may be open at any moment.
    const DESCRIPTOR_SLACK: usize = 2;

    let medians = |measure: fn(&Usage) -> usize| -> Vec<usize> {
        let median = |quarter: &[Usage]| {
            let mut values: Vec<usize> = quarter.iter().map(measure).collect();
            values.sort_unstable();
            values[values.len() / 2]
        };
        series.chunks(series.len() / 4).map(median).collect()
    };
    let (rss, descriptors) = (medians(|usage| usage.rss_kib), medians(|usage| usage.descriptors));
    println!("{name}: by quarter, RSS {rss:?} KiB and {descriptors:?} descriptors");
    assert!(rss[3] <= rss[1] + RSS_SLACK_KIB, "the memory of {name} grows");
    assert!(descriptors[3] <= descriptors[1] + DESCRIPTOR_SLACK, "{name} leaks descriptors");
}
