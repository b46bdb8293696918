//! Indirect pings, refutation and crashes, with each kind of node in each role.

use std::time::Duration;

use serde_json::json;
use swimlist::Event;

use crate::mode::in_every_mode;
use crate::support::go::GoPeer;
use crate::support::node::Node;
use crate::support::port::reserve;
use crate::support::wait::{throughout, until};

/// Longer than the four seconds that a suspect has in a cluster of two.
const SUSPICION_TIMEOUT: Duration = Duration::from_secs(5);

fn times_logged(go: &GoPeer, level: &str, text: &str) -> usize {
    go.log(&[level]).iter().filter(|line| line.contains(text)).count()
}

#[tokio::test]
#[ignore = "needs Go and serf"]
async fn swimlist_relays_a_ping_between_go_nodes() {
    in_every_mode(async |mode| {
        let (rust, mut prober) = mode.pair(&["-no-tcp-pings", "-log-level", "DEBUG"]).await;
        let mut target = mode.go("target", &["-no-tcp-pings"]).await;
        target.join(rust.addr()).await;
        prober.wait_for_members(&["go", "rust", "target"]).await;

        prober.call(json!({"cmd": "drop_udp_to", "addrs": [target.addr]})).await;

        // By the third, two rounds have ended without a direct ack.
        let unanswered = || times_logged(&prober, "DEBUG", "Failed UDP ping: target");
        until("three unanswered pings", || unanswered() >= 3).await;
        for go in [&prober, &target] {
            assert_eq!(times_logged(go, "INFO", "Suspect"), 0);
            go.assert_no_errors();
        }
    })
    .await;
}

#[tokio::test]
#[ignore = "needs Go and serf"]
async fn go_relays_a_ping_between_swimlist_nodes() {
    in_every_mode(async |mode| {
        let (target, mut go) = mode.pair(&[]).await;
        let (prober, valve) = Node::with_valve(mode.config("prober").tcp_pings(false)).await;
        prober.join_via(go.addr).await;
        go.wait_for_members(&["go", "prober", "rust"]).await;

        valve.drop_udp_to(Some(target.addr()));

        until("three unanswered pings", || prober.stats().indirect_probes() >= 3).await;
        assert_eq!(prober.stats().failed_probes(), 0);
        go.assert_no_errors();
    })
    .await;
}

#[tokio::test]
#[ignore = "needs Go and serf"]
async fn swimlist_refutes_gos_suspicion() {
    in_every_mode(async |mode| {
        let (rust, mut go) = mode.pair(&["-no-tcp-pings"]).await;

        go.call(json!({"cmd": "drop_udp_to", "addrs": [rust.addr()]})).await;
        until("Go's suspicion", || times_logged(&go, "INFO", "Suspect rust") > 0).await;
        go.call(json!({"cmd": "drop_udp_to", "addrs": []})).await;

        until("a refutation", || rust.stats().refutations() > 0).await;
        throughout(SUSPICION_TIMEOUT, || assert!(go.process.events_of("gone").is_empty())).await;
        go.assert_no_errors();
    })
    .await;
}

#[tokio::test]
#[ignore = "needs Go and serf"]
async fn go_refutes_swimlists_suspicion() {
    in_every_mode(async |mode| {
        let (rust, valve) = Node::with_valve(mode.config("rust").tcp_pings(false)).await;
        let go = mode.go("go", &[]).await;
        rust.join_via(go.addr).await;

        valve.drop_udp_to(Some(go.addr));
        rust.wait_for(Event::Suspected, "go").await;
        valve.drop_udp_to(None);

        rust.wait_for(Event::Recovered, "go").await;
        until("Go's refutation", || times_logged(&go, "WARN", "Refuting") > 0).await;
        assert!(!rust.saw(Event::Failed, "go"));
        go.assert_no_errors();
    })
    .await;
}

#[tokio::test]
#[ignore = "needs Go and serf"]
async fn each_kind_detects_a_crash_of_the_other() {
    // Go logs an error when it picks a crashed member of any kind for a push/pull.
    const NO_PUSH_PULLS: [&str; 2] = ["-push-pull-interval", "-1s"];

    in_every_mode(async |mode| {
        let (rust_survivor, mut go_victim) = mode.pair(&[]).await;
        let (rust_victim, go_survivor) = mode.pair(&NO_PUSH_PULLS).await;

        go_victim.process.kill().await;
        rust_victim.shutdown().await;
        // Go also logs an error if another test's node takes the port and hangs up on its ping.
        let _port = reserve(rust_victim.addr());

        rust_survivor.wait_for(Event::Failed, "go").await;
        go_survivor.process.wait_for("gone", "rust").await;
        go_survivor.assert_no_errors();
    })
    .await;
}

#[tokio::test]
#[ignore = "needs Go and serf"]
async fn a_tcp_ping_keeps_either_kind_in_when_udp_is_lost() {
    in_every_mode(async |mode| {
        let (rust, mut go) = mode.pair(&[]).await;

        go.call(json!({"cmd": "drop_udp_to", "addrs": [rust.addr()]})).await;

        until("our TCP pings", || rust.stats().tcp_only_probes() >= 2).await;
        until("Go's TCP pings", || times_logged(&go, "WARN", "over TCP") >= 2).await;
        assert!(!rust.saw(Event::Suspected, "go"));
        assert_eq!(times_logged(&go, "INFO", "Suspect"), 0);
        go.assert_no_errors();
    })
    .await;
}
