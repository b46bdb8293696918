//! Today's nodes in one cluster with those of each release, which is built from git.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;

use serde_json::json;
use swimlist::store::StoreConfig;
use swimlist::{Bytes, Config, Context, Delegate, InfoStore, Memberlist};

use crate::support::{Agent, command_for, until};

struct Release {
    commit: &'static str,
    protocol: &'static str,
}

/// `.ci/release` reads the commits from here.
const RELEASES: [Release; 2] = [
    Release { commit: "1939192", protocol: "swimlist/1" },
    Release { commit: "7e4c024", protocol: "swimlist/2" },
];

/// For each, the folder with its agent and with `released-peer`.
static BUILDS: LazyLock<[PathBuf; 2]> = LazyLock::new(|| RELEASES.map(|it| build(it.commit)));

#[track_caller]
fn succeed(command: &mut Command) {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
}

fn build(commit: &str) -> PathBuf {
    let scratch = Path::new(env!("CARGO_TARGET_TMPDIR"));
    let source = scratch.join(format!("released-{commit}"));
    // The releases share a target folder, since they share most of their dependencies.
    let (archive, target) = (source.with_extension("tar"), scratch.join("released-target"));
    std::fs::create_dir_all(&source).unwrap();
    let mut git = Command::new("git");
    succeed(
        git.current_dir(env!("CARGO_MANIFEST_DIR")).args(["archive", commit, "-o"]).arg(&archive),
    );
    succeed(Command::new("tar").current_dir(&source).arg("-xf").arg(&archive));
    std::fs::write(source.join("src/bin/peer.rs"), include_str!("released-peer/main.rs")).unwrap();
    let mut cargo = Command::new(env!("CARGO"));
    cargo
        .current_dir(&source)
        .env("CARGO_TARGET_DIR", &target)
        .env("CARGO_PROFILE_DEV_OPT_LEVEL", "0");
    succeed(cargo.args(["build", "--locked", "--features", "cli", "--bins"]));
    for binary in ["swimlist", "peer"] {
        std::fs::copy(target.join("debug").join(binary), source.join(binary)).unwrap();
    }
    source
}

fn released_agent(build: &Path, name: &str, args: &[&str]) -> Agent {
    let mut command =
        command_for(&build.join("swimlist"), &["agent", "--bind", "127.0.0.1:0", "--name", name]);
    Agent::start(command.args(args))
}

#[test]
#[ignore = "needs git and the project's history, and builds the released agents"]
fn a_new_agent_becomes_ready_from_a_released_one_and_hands_over_to_it() {
    for build in BUILDS.iter() {
        let large = "x".repeat(50_000);
        let old = released_agent(build, "old", &[]);
        old.run(&["set", "before", &large]).text();

        let new = Agent::named("new", &["--join", &old.addr]);
        until("/readyz", || new.request("GET /readyz", &[], b"").0 == 200);
        assert_eq!(new.run(&["get", "before"]).text(), large);
        new.run(&["set", "handed over", &large]).text();
        assert_eq!(new.run(&["leave", "--json"]).json(), json!({"farewell": "heard"}));
        assert_eq!(old.run(&["get", "handed over"]).text(), large);
        assert!(old.run(&["members", "--protocol"]).text().contains("unknown"));
    }
}

#[test]
#[ignore = "needs git and the project's history, and builds the released agents"]
fn agents_of_every_release_share_one_cluster_and_its_store() {
    // A new agent joins through an old one, and the old ones through a new one.
    let first = released_agent(&BUILDS[0], "first", &[]);
    let new = Agent::named("new", &["--join", &first.addr, "--zone=east"]);
    let old = [0, 1].map(|index| {
        released_agent(&BUILDS[index], RELEASES[index].commit, &["--join", &new.addr])
    });
    let agents = [&first, &new, &old[0], &old[1]];
    for (index, agent) in agents.iter().enumerate() {
        agent.run(&["set", &format!("small {index}"), "value"]).text();
        agent.run(&["set", &format!("large {index}"), &"x".repeat(50_000)]).text();
    }
    for agent in agents {
        until("every entry", || (agent.stat("store_entries"), agent.stat("members")) == (8, 4));
        until("some probes", || agent.stat("probes") >= 5);
    }
    for agent in agents {
        for counter in ["malformed", "store_bad_messages", "failed_probes", "refutations"] {
            assert_eq!(agent.stat(counter), 0, "{counter} of {}", agent.ready["name"]);
        }
    }
    let table: String = new.run(&["members", "--protocol"]).text();
    for Release { commit, protocol } in RELEASES {
        let row = table.lines().find(|line| line.starts_with(commit)).unwrap();
        assert!(row.ends_with(protocol), "{table}");
    }

    // A restart shows to a new agent, though old ones share the cluster and have no generation.
    let generations = || {
        let members = new.run(&["members", "--json"]).json();
        let known = members.as_array().unwrap().iter().filter(|it| it["uptime_ms"].is_u64());
        Vec::from_iter(known.map(|it| it["generation"].as_str().unwrap().to_owned()))
    };
    let quick = Agent::named("quick", &["--join", &old[0].addr, "--zone=west"]);
    until("its generation", || generations().len() == 2);
    until("its zone", || new.run(&["members"]).text().contains("west"));
    let (addr, before) = (quick.addr.clone(), generations());
    drop(quick);
    let args = ["agent", "--name", "quick", "--bind", &addr, "--join", &old[0].addr];
    let quick = Agent::start(&mut crate::support::swimlist(&args));
    assert!(new.events.find("failed").contains(&before[1]));
    until("the next", || generations().len() == 2 && generations() != before);
    quick.run(&["leave"]).text();
    until("the leave", || agents.iter().all(|it| it.stat("members") == 4));

    // Agents of version 1 watch nobody, and take the others' word for a crash.
    let victim = Agent::named("victim", &["--join", &old[0].addr]);
    for agent in [&new, &old[1], &victim] {
        until("the links", || (agent.stat("watchers"), agent.stat("watched")) == (2, 2));
    }
    drop(victim);
    for agent in agents {
        agent.events.find(r#""event":"failed","name":"victim""#);
        let probes = agent.stat("probes");
        until("more probes", || agent.stat("probes") >= probes + 2);
        let counts = ["members", "malformed", "refutations"].map(|name| agent.stat(name));
        assert_eq!(counts, [4, 0, 0], "at {}", agent.ready["name"]);
    }
}

#[derive(Default)]
struct Heard(Mutex<Vec<Bytes>>);

impl Delegate for Heard {
    fn on_broadcast(&self, _: &Context, _: &str, message: Bytes) {
        self.0.lock().unwrap().push(message);
    }
}

#[test]
#[ignore = "needs git and the project's history, and builds the released library"]
fn broadcasts_and_writes_cross_between_releases_once_each() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let _entered = runtime.enter();
    for build in BUILDS.iter() {
        let hour = Duration::from_secs(3600);
        let [(a, store, heard_a), (b, _, heard_b)] = ["new-a", "new-b"].map(|name| {
            let (store, heard) = (
                InfoStore::with_config(StoreConfig::new().sync_interval(hour)),
                Arc::<Heard>::default(),
            );
            let config =
                Config::lan().name(name).bind(([127, 0, 0, 1], 0)).push_pull_interval(hour);
            let builder =
                Memberlist::builder(config).delegate(heard.clone()).delegate(store.clone());
            (runtime.block_on(builder.start()).unwrap(), store, heard)
        });
        let seed = a.local_member().addr();
        runtime.block_on(b.join([seed])).unwrap();
        let mut command = tokio::process::Command::new(build.join("peer"));
        let _old = command.arg(seed.to_string()).kill_on_drop(true).spawn().unwrap();
        // After some probes, the stores' first summaries are over.
        until("the old node", || {
            [&a, &b].iter().all(|it| it.members().len() == 3 && it.stats().probes() >= 3)
        });

        a.broadcast("a").unwrap();
        b.broadcast("b").unwrap();
        store.add_info("key", "", None).unwrap();
        for heard in [&heard_a, &heard_b] {
            until("the receipts", || heard.0.lock().unwrap().len() >= 5);
        }
        until("the gossip to end", || {
            [&a, &b].iter().all(|it| it.stats().queued_broadcasts() == 0)
        });
        for heard in [&heard_a, &heard_b] {
            let mut heard = heard.0.lock().unwrap().clone();
            heard.sort();
            assert_eq!(heard, ["a", "b", "got a", "got b", "got key"]);
        }
    }
}
