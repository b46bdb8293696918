//! `doctor`, `forget` and `members --all`, and an agent that cannot take part.

use std::net::TcpStream;
use std::path::Path;

use serde_json::json;

use crate::support::{Agent, command_for, until};

#[test]
fn doctor_prints_a_table_and_exits_with_1_on_a_fault() {
    let seed = Agent::named("seed", &["--label", "ours", "--advertise", "127.0.0.1"]);
    assert!(seed.run(&["doctor"]).text().contains("a cluster of one"));
    let good = Agent::named("good", &["--label", "ours", "--join", &seed.addr]);
    until("the join", || good.stat("members") == 2);
    let table = good.run(&["doctor"]).text();
    assert!(table.contains("REACH_BACK") && table.ends_with("no fault found\n"), "{table}");

    let stray = Agent::named("stray", &["--label", "theirs", "--join", &seed.addr]);
    stray.run(&["doctor"]).fails(1, "its label probably differs");
    let report: serde_json::Value =
        serde_json::from_slice(&stray.run(&["doctor", "--json"]).stdout).unwrap();
    assert_eq!(report["peers"][0]["checks"], json!({"tcp": true, "label": false}));
}

#[test]
fn a_duplicate_is_not_ready_and_its_leave_spares_the_holder() {
    let seed = Agent::named("seed", &[]);
    let holder = Agent::named("app", &["--join", &seed.addr]);
    until("the join", || holder.stat("members") == 2);
    let twin = Agent::named("app", &["--join", &seed.addr]);

    assert!(twin.log.find("lost its name").contains("WARN"));
    let (status, body) = twin.request("GET /readyz", &[], b"");
    assert!(status == 503 && body.contains(&holder.addr), "{body}");
    assert_eq!(twin.run(&["leave", "--json"]).json(), json!({"farewell": "withheld"}));
    assert_eq!(
        (seed.stat("members"), seed.stat("remembered"), holder.stat("refutations")),
        (2, 0, 0)
    );
}

#[test]
fn a_failed_member_is_listed_with_its_reporter_until_it_is_forgotten() {
    let a = Agent::named("a", &[]);
    let [b, c] = ["b", "c"].map(|name| Agent::named(name, &["--join", &a.addr]));
    until("the joins", || [&a, &b, &c].iter().all(|agent| agent.stat("members") == 3));
    a.run(&["forget", "c"]).fails(1, "live member");
    a.run(&["forget", "d"]).fails(3, "not a member");
    drop(c);
    until("the failure", || a.stat("members") == 2);
    let last = |agent: &Agent| agent.run(&["members", "--all", "--json"]).json()[2].clone();
    assert!(last(&a)["state"] == "failed" && last(&a)["reported_by"].is_string());

    a.run(&["forget", "c"]).text();

    assert!(last(&b)["state"] == "left" && last(&b)["reported_by"] == "a");
    assert!(b.run(&["members", "--all"]).text().contains("s ago"));
    assert_eq!(b.run(&["members", "--json"]).json().as_array().unwrap().len(), 2);
}

#[test]
fn one_command_forgets_the_failed_and_each_failure_shows_its_cause() {
    let a = Agent::named("a", &[]);
    let b = Agent::named("b", &["--join", &a.addr]);
    for round in 0..4 {
        let crashing = Agent::named(&format!("crash-{round}"), &["--join", &a.addr]);
        until("its watchers", || crashing.stat("watchers") == 2);
        drop(crashing);
        until("the failure", || [&a, &b].iter().all(|it| it.stat("members") == 2));
    }
    for agent in [&a, &b] {
        let event: serde_json::Value = serde_json::from_str(&agent.events.find("failed")).unwrap();
        let cause = event["cause"].as_str().unwrap();
        assert!(["its process is gone", "it answered no probe"].contains(&cause), "{event}");
        assert!(agent.log.find("a member has failed").contains(cause));
        assert!(agent.run(&["members", "--all"]).text().contains(cause));
    }

    assert!(a.run(&["forget", "--older-than", "1h"]).text().contains("no such failed member"));
    let forgotten = a.run(&["forget", "--failed", "--json"]).json();
    assert_eq!(forgotten["names"].as_array().unwrap().len(), 4);
    assert!(!b.run(&["members", "--all"]).text().contains("failed"));
}

#[test]
fn the_control_api_gives_way_when_descriptors_run_short() {
    let script = r#"ulimit -n 64; exec "$0" agent --name a --bind 127.0.0.1:0 "$@""#;
    let binary = env!("CARGO_BIN_EXE_swimlist");
    let a = Agent::start(&mut command_for(Path::new("sh"), &["-c", script, binary]));
    let _streams: Vec<TcpStream> = (0..80).map(|_| a.open("GET /v1/events", &[], b"")).collect();
    let _idle: Vec<TcpStream> = (0..80).map(|_| TcpStream::connect(&a.http).unwrap()).collect();

    assert!(a.log.find("the node needs the descriptors").contains("total=1"));
    assert_eq!(a.request("GET /healthz", &[], b"").0, 200);
    let b = Agent::named("b", &["--join", &a.addr]);
    until("the join", || b.stat("watchers") == 1 && a.stat("watchers") == 1);
    assert_eq!(a.stat("io_errors"), 0);
}
