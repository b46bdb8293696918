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
