//! The commands that drive an agent.

use std::fs::File;
use std::net::TcpListener;

use serde_json::{Value, json};
use swimlist::Key;

use crate::support::{Agent, Lines, Process, run, swimlist, until, write};

#[test]
fn join_members_and_leave() {
    let (a, mut b) = (Agent::named("a", &[]), Agent::named("b", &["--meta", "db"]));
    a.run(&["join", &a.addr]).fails(1, "own address");
    a.run(&["join", "127.0.0.1:x"]).fails(2, "port");
    assert_eq!(a.run(&["join", &b.addr, "--json"]).json(), json!({"via": b.addr, "members": 2}));

    let table: String = a.run(&["members"]).text();
    let lines: Vec<&str> = table.lines().collect();
    assert_eq!(lines[0].find("STATE"), lines[2].find("alive"), "{table}");
    assert!(lines[2].starts_with('b') && lines[2].ends_with("db"), "{table}");

    b.events.find("joined");
    assert_eq!(b.run(&["leave", "--json"]).json(), json!({"farewell": "heard"}));
    assert_eq!(b.process.exit_code(), Some(0));
    a.events.find(r#""left","name":"b""#);
}

#[test]
fn members_shows_the_protocol_of_each() {
    let a = Agent::named("a", &[]);
    // The flag that turns crash detection off shares a byte with the version.
    for (name, flag, protocol) in [
        ("c", "--crash-detection=false", "swimlist/3"),
        ("d", "--wire-extensions=false", "memberlist"),
    ] {
        let _other = Agent::named(name, &[flag, "--join", &a.addr]);
        a.events.find(&format!(r#""joined","name":"{name}""#));
        let table: String = a.run(&["members", "--protocol"]).text();
        let row = table.lines().find(|line| line.starts_with(name)).unwrap();
        assert!(row.ends_with(protocol), "{table}");
    }
}

#[test]
fn members_shows_zones_once_there_are_any() {
    let a = Agent::named("a", &[]);
    assert!(!a.run(&["members"]).text().contains("ZONE"));
    let _b = Agent::named("b", &["--zone", "eu-west-1a", "--join", &a.addr]);
    a.events.find(r#""joined","name":"b""#);
    let table: String = a.run(&["members"]).text();
    assert!(table.contains("ZONE") && table.contains("eu-west-1a"), "{table}");
    let members = a.run(&["members", "--json"]).json();
    assert!(members[0].get("zone").is_none() && members[1]["zone"] == "eu-west-1a", "{members}");
}

#[test]
fn any_bytes_under_any_key_reach_another_agent() {
    const KEY: &str = "/a/../b c?d=%2F#é";
    let a = Agent::named("a", &[]);
    let b = Agent::named("b", &["--join", &a.addr]);
    let (dir, value) = (tempfile::tempdir().unwrap(), b"\xff\x00\n");
    let input = File::open(write(&dir, "value", value)).unwrap();
    run(a.command(&["set", KEY, "-", "--ttl", "1h"]).stdin(input)).text();
    a.run(&["set", "other", "-1"]).text();

    until("both entries", || b.stat("store_entries") == 2);
    assert_eq!(b.run(&["get", KEY]).stdout, value);
    let listed: Value = b.run(&["get", "--prefix", "/a", "--json"]).json();
    assert_eq!(listed.as_array().unwrap().len(), 1);
    assert_eq!((&listed[0]["key"], &listed[0]["value_base64"]), (&json!(KEY), &json!("/wAK")));
    assert!((3_500_000..=3_600_000).contains(&listed[0]["ttl_ms"].as_u64().unwrap()));
    assert!(b.run(&["get"]).text().contains(r"\xff\u{0}\n"));

    b.run(&["del", KEY]).text();
    until("the removal", || a.run(&["get", KEY]).code == Some(3));
    b.run(&["del", KEY]).fails(3, "no key");
}

#[test]
fn watch_shows_the_present_then_changes_until_the_agent_stops() {
    let a = Agent::named("a", &[]);
    let mut watch = Process::spawn(&mut a.command(&["watch", "--json"]));
    let lines = Lines::of(watch.0.stdout.take().unwrap());
    lines.find(r#""joined","name":"a""#);
    a.run(&["set", "key", "value"]).text();
    lines.find(r#""set","key":"key","value":"value""#);
    a.run(&["set", "key", "value", "--ttl", "1ms"]).text();
    lines.find(r#""expired","key":"key""#);
    a.run(&["leave"]).text();
    assert_eq!(watch.exit_code(), Some(4));
}

#[test]
fn keys_rotate_and_are_never_listed() {
    let dir = tempfile::tempdir().unwrap();
    let [old, new] = [(); 2].map(|()| run(&mut swimlist(&["keygen"])).text());
    assert_ne!(old.parse::<Key>().unwrap(), new.parse::<Key>().unwrap());
    let (old_file, new_file) = (write(&dir, "old", &old), write(&dir, "new", &new));
    let a = Agent::named("a", &["--key-file", &old_file]);
    let b = Agent::named("b", &["--key-file", &new_file]);
    b.run(&["join", &a.addr]).fails(1, "key");

    let keys: Value = a.run(&["keys", "install", &new_file, "--json"]).json();
    assert!(!keys.to_string().contains(&old[..8]) && !keys.to_string().contains(&new[..8]));
    let [old, new] = [0, 1].map(|index| keys[index]["fingerprint"].as_str().unwrap());
    a.run(&["keys", "remove", old]).fails(1, "primary");
    a.run(&["keys", "use", "0000"]).fails(3, "fingerprint");
    a.run(&["keys", "use", new]).text();
    a.run(&["keys", "remove", old]).text();
    assert_eq!(a.run(&["keys", "--json"]).json(), json!([{"fingerprint": new, "primary": true}]));
    b.run(&["join", &a.addr]).text();
}

#[test]
fn an_agent_that_does_not_answer_is_exit_code_4() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let addr: String = silent.local_addr().unwrap().to_string();
    run(&mut swimlist(&["members", "--http", &addr, "--timeout", "50ms"])).fails(4, &addr);
}

#[test]
fn top_needs_a_terminal() {
    Agent::named("a", &[]).run(&["top"]).fails(2, "terminal");
}

#[test]
fn completions_know_the_settings() {
    for shell in ["bash", "zsh", "fish"] {
        assert!(run(&mut swimlist(&["completions", shell])).text().contains("store-max-hops"));
    }
}
