//! SIGHUP, and the agent under systemd.

#![cfg(unix)]

use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::time::Duration;

use serde_json::json;
use swimlist::Key;

use crate::support::{Agent, Lines, agent, run, until, write};

fn from_file(dir: &Path, settings: &str) -> Agent {
    Agent::start(&mut agent(&["--config", &write(dir, "agent.toml", settings)]))
}

/// Returns the line of the log that says how it went.
fn reload(agent: &Agent, outcome: &str) -> String {
    agent.process.signal("HUP");
    agent.log.find(outcome)
}

#[test]
fn three_agents_keep_their_store_through_new_tags_a_new_key_and_a_broken_file() {
    let dirs = [(); 3].map(|()| tempfile::tempdir().unwrap());
    let [old, new] = [(); 2].map(|()| Key::generate().to_base64());
    let (mut agents, mut settings) = (Vec::<Agent>::new(), Vec::new());
    for (index, dir) in dirs.iter().enumerate() {
        write(dir, "key", &old);
        let seeds = Vec::from_iter(agents.first().map(|first| &first.addr));
        settings.push(format!("name = 'n{index}'\nkey_file = 'key'\nseeds = {seeds:?}\n"));
        agents.push(from_file(dir.path(), &settings[index]));
    }
    until("the joins", || agents.iter().all(|it| it.stat("members") == 3));
    agents[0].run(&["set", "kept", "yes"]).text();

    for ((agent, dir), settings) in agents.iter().zip(&dirs).zip(&settings) {
        write(dir, "agent.toml", format!("{settings}tags = {{ round = 'two' }}"));
        write(dir, "key", "not a key");
        assert!(reload(agent, "has changed nothing").contains("key 1, on line 1"));
        assert_eq!(agent.run(&["tags", "--json"]).json(), json!({}));

        // The file has only the new key, which the agents after this one lack.
        write(dir, "key", &new);
        assert!(reload(agent, "reloaded").contains("tags, keys"));

        write(dir, "agent.toml", "tags = {");
        assert!(reload(agent, "has changed nothing").contains("agent.toml:1"));
    }
    for agent in &agents {
        agent.log.find("removed a key");
    }
    let keys = agents[0].run(&["keys", "cluster", "--json"]).json();
    for (index, agent) in agents.iter().enumerate() {
        assert_eq!(keys[index]["fingerprints"], json!([keys[0]["fingerprints"][0]]));
        let tagged = agent.run(&["members", "--tag", "round=two", "--json"]).json();
        assert_eq!(tagged.as_array().unwrap().len(), 3);
        assert_eq!(agent.run(&["get", "kept"]).text(), "yes");
        assert_eq!(["wrong_key", "refutations"].map(|name| agent.stat(name)), [0, 0]);
    }
}

#[test]
fn seeds_come_and_go_and_a_setting_that_needs_a_restart_is_named() {
    let (dir, other) = (tempfile::tempdir().unwrap(), Agent::named("other", &[]));
    let dead = Agent::named("dead", &[]).addr.clone();
    let a = from_file(dir.path(), &format!("name = 'a'\nseeds = ['{dead}']\ntags = {{ x = '1' }}"));
    a.run(&["tags", "by_hand=1"]).text();

    write(
        &dir,
        "agent.toml",
        format!("name = 'a'\nseeds = ['{}']\nprobe_interval = '2s'", other.addr),
    );
    assert!(reload(&a, "need a restart").contains("probe_interval"));
    assert!(a.log.find("reloaded").contains("seeds, tags"));
    until("the join", || a.stat("members") == 2);
    assert!(!a.run(&["doctor"]).text().contains(&dead));
    assert_eq!(a.run(&["tags", "--json"]).json(), json!({"by_hand": "1"}));
    assert!(reload(&a, "need a restart").contains("probe_interval"));
    a.log.find("nothing has changed");
}

#[test]
fn a_new_token_shuts_the_old_one_out_and_ends_its_streams() {
    let dir = tempfile::tempdir().unwrap();
    let a = Agent::named("a", &["--token-file", &write(&dir, "token", "old")]);
    let status = |token| a.request("GET /v1/status", &[("Authorization", token)], b"").0;
    let mut watch =
        crate::support::Process::spawn(a.command(&["watch"]).env("SWIMLIST_TOKEN", "old"));
    let shown = Lines::of(watch.0.stdout.take().unwrap());
    shown.find("joined");

    write(&dir, "token", "");
    reload(&a, "holds no token");
    assert_eq!(status("Bearer old"), 200);
    write(&dir, "token", "new");
    assert!(reload(&a, "reloaded").contains("token"));
    assert_eq!(["Bearer old", "Bearer new"].map(status), [401, 200]);
    assert_eq!(watch.exit_code(), Some(4));
    run(a.command(&["members"]).env("SWIMLIST_TOKEN", "new")).text();
}

#[test]
fn systemd_hears_the_status_then_readiness_the_watchdog_and_the_stop() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("notify");
    let systemd = UnixDatagram::bind(&path).unwrap();
    systemd.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
    // Returns all that came up to a message with this text.
    let hear = |text: &str| {
        let (mut all, mut buffer) = (String::new(), [0; 1024]);
        while !all.contains(text) {
            let len = systemd.recv(&mut buffer).expect(text);
            all += str::from_utf8(&buffer[..len]).unwrap();
        }
        all
    };
    let seed = Agent::named("seed", &[]);
    seed.process.signal("STOP");
    let script = r#"WATCHDOG_PID=$$ exec "$0" agent --name a --bind 127.0.0.1:0 "$@""#;
    let args = ["-c", script, env!("CARGO_BIN_EXE_swimlist"), "--join", &seed.addr];
    let mut command = crate::support::command_for(Path::new("sh"), &args);
    let a = Agent::start(command.env("NOTIFY_SOCKET", &path).env("WATCHDOG_USEC", "400000"));

    assert!(!hear("STATUS=not ready: a seed has not answered").contains("READY=1"));
    seed.process.signal("CONT");
    assert!(hear("READY=1").contains("STATUS=ready; members: 2"));
    hear("WATCHDOG=1");
    a.process.signal("TERM");
    hear("STOPPING=1");
}

#[test]
fn a_systemd_that_reads_nothing_holds_up_neither_the_node_nor_its_exit() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("notify");
    let (_systemd, filler) = (UnixDatagram::bind(&path).unwrap(), UnixDatagram::unbound().unwrap());
    filler.set_nonblocking(true).unwrap();
    while filler.send_to(b"x", &path).is_ok() {}

    let mut a = Agent::start(agent(&["--name", "a"]).env("NOTIFY_SOCKET", &path));
    let b = Agent::named("b", &["--join", &a.addr]);
    until("the join", || b.stat("members") == 2);
    a.process.signal("TERM");
    assert_eq!(a.process.exit_code(), Some(0));
    b.events.find("left");
}

#[test]
fn an_agent_that_cannot_list_the_members_keys_keeps_its_primary_and_says_why() {
    let (dir, old) = (tempfile::tempdir().unwrap(), Key::generate().to_base64());
    let other = Agent::named("other", &["--key-file", &write(&dir, "other-key", &old)]);
    write(&dir, "key", &old);
    let settings = "name = 'a'\nkey_file = 'key'\nverify_incoming = false";
    let a = from_file(dir.path(), &format!("{settings}\nseeds = ['{}']", other.addr));
    until("the join", || a.stat("members") == 2);

    write(&dir, "key", Key::generate().to_base64());
    assert!(reload(&a, "until this agent can list").contains("does not encrypt all"));
    a.run(&["set", "still", "heard"]).text();
    until("the write", || other.request("GET /v1/info/still", &[], b"").0 == 200);
    assert_eq!(other.stat("wrong_key"), 0);
}

#[test]
fn a_key_file_that_a_command_saves_in_the_middle_of_a_change_ends_with_the_new_key() {
    let dirs = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let [old, new] = [(); 2].map(|()| Key::generate().to_base64());
    let files = dirs.each_ref().map(|dir| write(dir, "key", &old));
    let a = Agent::named("a", &["--key-file", &files[0]]);
    let b = Agent::named("b", &["--key-file", &files[1], "--join", &a.addr]);
    until("the join", || [&a, &b].iter().all(|it| it.stat("members") == 2));

    write(&dirs[0], "key", &new);
    reload(&a, "lack the new primary key");
    a.run(&["keys", "install", &write(&dirs[0], "new", &new)]).text();
    assert!(std::fs::read_to_string(&files[0]).unwrap().starts_with(&old));
    write(&dirs[1], "key", &new);
    reload(&b, "removed a key");
    a.log.find("removed a key");
    assert_eq!(std::fs::read_to_string(&files[0]).unwrap().trim(), new);
}

#[test]
fn a_reload_neither_opens_the_api_nor_cuts_the_agent_off_with_a_first_key() {
    let (dir, other) = (tempfile::tempdir().unwrap(), Agent::named("other", &[]));
    let settings = format!("name = 'a'\nseeds = ['{}']\n", other.addr);
    let a = from_file(dir.path(), &format!("{settings}token = 'secret'"));
    a.events.find("\"other\"");

    write(&dir, "agent.toml", &settings);
    assert!(reload(&a, "need a restart").contains("token"));
    assert_eq!(a.request("GET /v1/status", &[], b"").0, 401);

    let keyed = format!("{settings}keys = ['{}']\n", Key::generate().to_base64());
    write(&dir, "agent.toml", &keyed);
    assert!(reload(&a, "has changed nothing").contains("a first key needs"));
    write(&dir, "agent.toml", format!("{keyed}verify_incoming = false\nverify_outgoing = false"));
    assert!(reload(&a, "reloaded").contains("keys"));
}
