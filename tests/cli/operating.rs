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
fn the_control_api_warns_once_while_it_is_out_of_descriptors() {
    let script = r#"ulimit -n 40; exec "$0" agent --name a --bind 127.0.0.1:0 "$@""#;
    let binary = env!("CARGO_BIN_EXE_swimlist");
    let agent = Agent::start(&mut command_for(Path::new("sh"), &["-c", script, binary]));
    let _idle: Vec<TcpStream> = (0..60).map(|_| TcpStream::connect(&agent.http).unwrap()).collect();

    assert!(agent.log.find("cannot accept").contains("total=1"));
    // The first connections time out after ten seconds, so more are needed to keep it short.
    let _more: Vec<TcpStream> = (0..60).map(|_| TcpStream::connect(&agent.http).unwrap()).collect();
    let second = agent.log.find("cannot accept");
    let total: u32 = second.rsplit("total=").next().unwrap().trim().parse().unwrap();
    assert!(total > 10, "{second}");
}
