//! Tags, events, queries, round trips and the rotation of a cluster's key.

use std::fs;
use std::io::Read;

use serde_json::{Value, json};
use swimlist::Key;

use crate::support::{Agent, Lines, Process, agent, run, until, write};

fn names(members: Value) -> Vec<String> {
    members
        .as_array()
        .unwrap()
        .iter()
        .map(|member| member["name"].as_str().unwrap().into())
        .collect()
}

#[test]
fn tags_add_up_from_every_source_and_change_at_run_time() {
    let dir = tempfile::tempdir().unwrap();
    let file = write(&dir, "a.toml", "[tags]\nrole = 'web'\nzone = 'north'\n");
    let flags = ["--name", "a", "--config", &file, "--tag", "role=db", "--tag", "ports=80,443"];
    let a = Agent::start(agent(&flags).env("SWIMLIST_TAGS", "rack=1,zone=south"));
    assert_eq!(
        a.ready["tags"],
        json!({"ports": "80,443", "rack": "1", "role": "db", "zone": "south"})
    );

    let b = Agent::named("b", &["--join", &a.addr, "--meta", "raw"]);
    b.events.find("joined");
    let changed =
        a.run(&["tags", "load=a=b", "--remove", "rack", "--remove", "ports", "--json"]).json();
    assert_eq!(changed, json!({"load": "a=b", "role": "db", "zone": "south"}));
    b.events.find("a=b");
    assert!(b.run(&["members"]).text().contains("load=a=b,role=db,zone=south"));
    assert_eq!(names(b.run(&["members", "--tag", "role=db", "--json"]).json()), ["a"]);
    assert_eq!(b.request("GET /v1/members?tag=role=db&tag=zone=north", &[], b"").1, "[]\n");

    b.run(&["tags", "role=db"]).fails(1, "meta");
    a.run(&["tags", &format!("big={}", "x".repeat(600))]).fails(1, "512");
    run(&mut agent(&["--tag", "role"])).fails(2, "KEY=VALUE");
    run(&mut agent(&["--tag", "a=b", "--meta", "c"])).fails(2, "`meta`");
    run(&mut agent(&["--config", &write(&dir, "b.toml", "tags = { port = 80 }")]))
        .fails(2, "strings");
}

#[test]
fn events_and_queries_show_in_watch_and_a_query_can_be_answered() {
    for mode in [&[][..], &["--serf"]] {
        let a = Agent::named("a", mode);
        let b = Agent::named("b", &[mode, &["--join", &a.addr, "--tag", "role=db"]].concat());
        a.events.find("joined");
        let mut watch = Process::spawn(&mut b.command(&["watch", "--json"]));
        let lines = Lines::of(watch.0.stdout.take().unwrap());
        lines.find("joined");

        a.run(&["event", "deploy/web", "v2"]).text();
        lines.find(r#"{"event":"event","name":"deploy/web","payload":"v2"}"#);

        let mut query = Process::spawn(
            &mut a.command(&["query", "load", "?", "--tag", "role=db", "--wait", "60s"]),
        );
        let replies = Lines::of(query.0.stdout.take().unwrap());
        let asked: Value =
            serde_json::from_str(&lines.find(r#""query","name":"load","payload":"?","from":"a""#))
                .unwrap();
        b.run(&["respond", &asked["id"].to_string(), "0.42"]).text();
        b.run(&["respond", &asked["id"].to_string(), "0.43"]).fails(1, "answered already");
        replies.find(r#"ack       "b""#);
        replies.find(r#"answer    "b": 0.42"#);
        assert_eq!(query.exit_code(), Some(0));

        a.run(&["query", "load", "--node", "nobody", "--wait", "60s"]).fails(3, "not a member");
        a.run(&["query", "load", "--tag", "role=none", "--wait", "60s"]).fails(3, "no member");
        a.run(&["query", "load", "--tag-regex", "role=("]).fails(2, "expression");
        a.run(&["event", "big", &"x".repeat(2000)]).fails(1, "1024");
        let dir = tempfile::tempdir().unwrap();
        let big = fs::File::open(write(&dir, "big", [b'x'; 100_000])).unwrap();
        run(a.command(&["event", "big", "-"]).stdin(big)).fails(1, "stdin has over 16384 bytes");

        until("an estimate", || a.run(&["rtt", "b"]).code == Some(0));
        assert!(a.run(&["rtt", "b", "a", "--json"]).json()["rtt_ms"].as_f64().unwrap() > 0.0);
        a.run(&["rtt", "nobody"]).fails(3, "not a member");
    }
}

#[cfg(unix)]
#[test]
fn a_rotation_is_saved_so_that_a_restart_works() {
    use std::os::unix::fs::{MetadataExt, PermissionsExt, chown, symlink};

    let (dir, old) = (tempfile::tempdir().unwrap(), Key::generate().to_base64());
    let [a_file, b_file] = ["a", "b"].map(|name| write(&dir, name, format!("# gossip\n{old}\n")));
    fs::set_permissions(&b_file, fs::Permissions::from_mode(0o640)).unwrap();
    let _only_root_can = chown(&b_file, Some(1234), Some(5678));
    let owner = || fs::metadata(&b_file).map(|file| (file.uid(), file.gid())).unwrap();
    let first_owner = owner();
    let link = dir.path().join("link").to_str().unwrap().to_owned();
    symlink(&b_file, &link).unwrap();
    let a = Agent::named("a", &["--key-file", &a_file]);
    let b = Agent::named("b", &["--key-file", &link, "--join", &a.addr]);
    let c = Agent::start(agent(&["--name", "c", "--join", &a.addr]).env("SWIMLIST_KEY", &old));
    until("three members", || [&a, &b, &c].iter().all(|it| it.stat("members") == 3));
    c.run(&["keys", "rotate"]).fails(2, "key_file");

    let rotated = a.run(&["keys", "rotate", "--json"]);
    assert!(rotated.stderr.contains("no key file: c"), "{rotated:?}");
    let members = rotated.json();
    let new = &a.run(&["keys", "--json"]).json()[0]["fingerprint"];
    let row = |name, unsaved| json!({"name": name, "fingerprints": [new], "unsaved": unsaved});
    assert_eq!(members, json!([row("a", false), row("b", false), row("c", true)]));
    let saved = fs::read_to_string(&b_file).unwrap();
    assert!(saved.starts_with("# gossip\n") && saved.lines().count() == 2 && !saved.contains(&old));
    assert_eq!(fs::metadata(&b_file).unwrap().permissions().mode() & 0o777, 0o640);
    assert_eq!(owner(), first_owner);

    drop((b, c));
    until("both have failed", || a.stat("members") == 1);
    let b = Agent::named("b", &["--key-file", &link, "--join", &a.addr]);
    until("b is back", || a.stat("members") == 2);
    a.run(&["keys", "rotate"]).fails(1, r#""c" has failed"#);
    let listed = b.run(&["keys", "cluster"]);
    listed.fails(1, "not complete; see c");
    assert!(String::from_utf8_lossy(&listed.stdout).contains("has failed"));
    // This agent started after the failure.
    b.run(&["keys", "rotate"]).fails(1, r#""c" has failed"#);
    assert!(b.run(&["forget", "c"]).text().contains("told to forget c"));
    until("the list is complete", || b.run(&["keys", "cluster"]).code == Some(0));
    b.run(&["keys", "rotate", &write(&dir, "next", &old)]).text();
    assert!(fs::read_to_string(&a_file).unwrap().contains(&old));
}

/// The exit code of a command that was spawned, and what it wrote to stderr.
#[track_caller]
fn end_of(mut process: Process) -> (Option<i32>, String) {
    let (code, mut stderr) = (process.exit_code(), String::new());
    process.0.stderr.take().unwrap().read_to_string(&mut stderr).unwrap();
    (code, stderr)
}

#[cfg(unix)]
#[test]
fn a_rotation_that_is_not_seen_to_its_end_says_what_became_of_it() {
    let (dir, old) = (tempfile::tempdir().unwrap(), Key::generate().to_base64());
    Agent::named("plain", &[]).run(&["keys", "cluster"]).fails(1, "this agent has no key");
    let a = Agent::named("a", &["--key-file", &write(&dir, "a", &old)]);
    a.run(&["keys", "rotate"]).fails(1, "has met no other member");
    let b = Agent::named("b", &["--key-file", &write(&dir, "b", &old), "--join", &a.addr]);
    until("the join", || [&a, &b].iter().all(|it| it.stat("members") == 2));

    // A rotation pauses for a second in all.
    let new = Key::generate().to_base64();
    a.run(&["keys", "rotate", &write(&dir, "new", &new), "--timeout", "700ms"]).fails(1, "goes on");
    until("the new key", || fs::read_to_string(dir.path().join("b")).unwrap().trim() == new);
    until("its end", || a.run(&["keys", "rotate"]).code == Some(0));

    let before = a.run(&["keys"]).text();
    let rotation = Process::spawn(&mut a.command(&["keys", "rotate"]));
    until("the first step", || a.run(&["keys"]).text() != before);
    drop(a);
    let (code, stderr) = end_of(rotation);
    assert!(code == Some(4) && stderr.contains("half done"), "{code:?} {stderr}");
}

#[cfg(unix)]
#[test]
fn a_query_that_its_agent_cuts_short_fails() {
    let a = Agent::named("a", &[]);
    let mut query = Process::spawn(&mut a.command(&["query", "load", "--wait", "60s"]));
    let replies = Lines::of(query.0.stdout.take().unwrap());
    replies.find("ack");
    a.process.signal("TERM");
    let (code, stderr) = end_of(query);
    assert!(code == Some(4) && stderr.contains("before the query was over"), "{code:?} {stderr}");
}

#[test]
fn an_agent_that_is_kept_out_says_why() {
    let a = Agent::named("a", &["--serf"]);
    Agent::named("b", &[]).run(&["join", &a.addr]).fails(1, "needs `--serf`");

    let twin = Agent::named("a", &["--serf", "--join", &a.addr]);
    until("the conflict", || twin.stat("name_taken") == 1);
    twin.run(&["event", "deploy"]).fails(1, "lost its name");
    twin.run(&["query", "load"]).fails(1, "lost its name");
    assert_eq!(twin.run(&["leave", "--json"]).json()["farewell"], "withheld");
}

#[test]
fn members_and_query_match_tags_alike() {
    let a = Agent::named("a", &["--tag", "role=db", "--tag", "zone=north"]);
    let b = Agent::named("b", &["--meta", "db", "--join", &a.addr]);
    let c = Agent::named("c", &["--join", &a.addr]);
    until("three members", || [&a, &b, &c].iter().all(|it| it.stat("members") == 3));
    for (tag, expected) in [("role=db", &["a", "b"][..]), ("zone=", &["b", "c"]), ("role=", &["c"])]
    {
        assert_eq!(names(a.run(&["members", "--tag", tag, "--json"]).json()), expected);
        let asked = a.run(&["query", "q", "--tag", tag, "--wait", "1ms", "--json"]).stdout;
        let done = String::from_utf8(asked).unwrap().lines().last().unwrap().to_owned();
        assert_eq!(serde_json::from_str::<Value>(&done).unwrap()["unanswered"], json!(expected));
    }
}

#[test]
fn contradictory_and_misspelt_input_is_refused() {
    let a = Agent::named("a", &[]);
    a.run(&["tags", "b=1", "--remove", "b"]).fails(2, "both set and removed");
    a.run(&["tags", "b=1", "b=2"]).fails(2, "twice");
    a.run(&["members", "--tag", "b=1", "--tag", "b=2"]).fails(2, "twice");
    a.run(&["query", "q", "--tag", "b=1", "--tag", "b=2"]).fails(2, "twice");
    a.run(&["query", ""]).fails(2, "value is required");
    for (line, body, cause) in [
        ("PATCH /v1/tags", r#"{"": "x"}"#, "cannot be a tag"),
        ("PATCH /v1/tags", r#"{"a=b": "x", "fine": "y"}"#, "cannot be a tag"),
        ("POST /v1/query", r#"{"name": ""}"#, "needs a name"),
        ("POST /v1/query", r#"{"name": "q", "payload": "a", "payload_base64": "Yg=="}"#, "both"),
        ("POST /v1/query", r#"{"name": "q", "nodes": []}"#, "nodes is empty"),
        ("GET /v1/members?tags=role=db", "", "no parameter"),
    ] {
        let (status, answer) = a.request(line, &[], body.as_bytes());
        assert!(status == 400 && answer.contains(cause), "{line} {body}: {status} {answer}");
    }
    assert_eq!(a.run(&["tags", "--json"]).json(), json!({}));
    assert_eq!(a.request("GET /v1/members?nocache=1", &[], b"").0, 200);
}
