//! Serf's own features, in both directions, with the system's Serf and with the newest.

use std::path::Path;
use std::time::Duration;

use serde_json::{Value, json};
use swimlist::serf::{Incoming, Query, Reply, Serf as SerfDelegate, SerfConfig};
use swimlist::{Builder, Config, Farewell, Key, MemberState, Memberlist};

use crate::support::journal::Journal;
use crate::support::node::config;
use crate::support::serf::{Serf, releases};
use crate::support::valve::Valve;
use crate::support::wait::{for_each_case, in_time, throughout, until, until_eq, until_some};

/// A swimlist node that notes each event, and answers each query with its name.
pub(crate) struct Rust {
    pub(crate) list: Memberlist,
    pub(crate) serf: SerfDelegate,
    pub(crate) events: Journal<String>,
}

impl Rust {
    pub(crate) async fn start(config: Config) -> Rust {
        Rust::build(Memberlist::builder(config)).await
    }

    async fn build(builder: Builder) -> Rust {
        let (serf, events) = (SerfDelegate::new(SerfConfig::shared()), Journal::default());
        let (mut incoming, writer) = (serf.subscribe(), events.clone());
        let list = builder.delegate(serf.clone()).start().await.unwrap();
        let answer = format!("from {}", list.local_member().name());
        tokio::spawn(async move {
            while let Some(item) = incoming.next().await {
                match item {
                    Incoming::Event { name, payload, .. } => {
                        writer.push(format!("{name} {}", payload.escape_ascii()))
                    }
                    Incoming::Query(query) => query.respond(answer.clone()).unwrap(),
                    other => panic!("{other:?}"),
                }
            }
        });
        Rust { list, serf, events }
    }
}

/// `go-0`, `go-1`, `rust-0` and `rust-1`, which all know each other.
pub(crate) async fn mixed(
    program: &Path,
    flags: &[&str],
    key: Option<Key>,
) -> ([Serf; 2], [Rust; 2]) {
    let first = Serf::start_release(program, "go-0", flags).await;
    let start =
        |name| Rust::start(config(name).tag("role", name).keys(key.clone()).seeds([first.addr]));
    let rusts = [start("rust-0").await, start("rust-1").await];
    rusts[0].list.wait_for(|members| members.len() == 3).await.unwrap();
    let join = format!("-join={}", rusts[0].list.local_member().addr());
    let second = Serf::start_release(program, "go-1", &[flags, &[&join]].concat()).await;
    for name in ["go-1", "rust-0", "rust-1"] {
        first.wait_for_status(name, "alive").await;
        second.wait_for_status(name, "alive").await;
    }
    until("four members", || rusts.iter().all(|rust| rust.list.members().len() == 4)).await;
    ([first, second], rusts)
}

fn assert_quiet(serfs: &[Serf]) {
    assert_eq!(serfs.iter().flat_map(Serf::complaints).collect::<Vec<_>>(), [""; 0]);
}

#[tokio::test]
#[ignore = "needs Go and serf"]
async fn tags_events_and_queries() {
    for_each_case(releases(), async |program| {
        let dir = tempfile::tempdir().unwrap();
        let log = dir.path().join("events");
        let on_event = format!("-event-handler=user=echo $SERF_SELF_NAME $SERF_USER_EVENT $(cat) >> {}", log.display());
        // Serf logs an error if a handler exits before it has been given the payload.
        let flags = ["-tag=role=go", "-event-handler=query=cat >/dev/null; echo from $SERF_SELF_NAME", &on_event];
        let (serfs, rusts) = mixed(&program, &flags, None).await;

        assert_eq!(rusts[1].list.member("go-1").unwrap().tag("role"), Some("go"));
        let long = "x".repeat(200);
        rusts[0].list.set_tag("long", &long).unwrap();
        let tags = json!({"role": "rust-0", "long": long});
        until_eq("our tags", tags, async || serfs[1].member("rust-0").await["tags"].clone()).await;

        serfs[0].run("event", &["-coalesce=false", "from-go", "1"]).await;
        rusts[0].serf.send_event("from-rust", "2").await.unwrap();
        until("the events", || rusts.iter().all(|rust| rust.events.all().len() == 2)).await;
        assert!(rusts[1].events.all().contains(&"from-go 1".to_owned()));
        let handled = || std::fs::read_to_string(&log).unwrap_or_default();
        until("Serf's handlers", || ["go-0 from-rust 2", "go-1 from-rust 2"].iter().all(|it| handled().contains(it))).await;

        let asked = serfs[0].run("query", &["-format=json", "-relay-factor=2", "-tag=role=^rust", "-node=rust-1", "-node=go-1", "q"]).await;
        let asked: Value = serde_json::from_str(&asked).unwrap();
        assert_eq!(asked, json!({"Acks": ["rust-1"], "Responses": {"rust-1": "from rust-1"}}));
        assert!(serfs[1].run("reachability", &[]).await.contains("Successfully contacted all live nodes"));

        let query = Query::new("q", "").tag("role", "go").nodes(["go-1", "rust-1"]).acks(true).relays(2);
        let mut replies = rusts[0].serf.query(query).await.unwrap();
        assert!(matches!(replies.next().await, Some(Reply::Ack { from, .. }) if from == "go-1"));
        assert!(matches!(replies.next().await, Some(Reply::Answer { payload, .. }) if payload == "from go-1\n"));
        assert_eq!(replies.next().await, None);
        assert_quiet(&serfs);
    })
    .await;
}

#[tokio::test]
#[ignore = "needs Go and serf"]
async fn coordinates_and_relays_on_a_broken_path() {
    for_each_case(releases(), async |program| {
        let (serfs, rusts) = mixed(&program, &[], None).await;
        let estimate = until_some("an estimate", || rusts[0].serf.round_trip("go-0", "go-1")).await;
        assert!(estimate < Duration::from_secs(1));
        // Serf probes each of three members once in three seconds, in a new order each time.
        throughout(Duration::from_secs(7), || assert_quiet(&serfs)).await;
        assert!(serfs[0].run("rtt", &["rust-0", "rust-1"]).await.contains("Estimated rust-0 <-> rust-1 rtt"));

        // Its own datagrams to the asker are lost, so its replies can come only through Serf.
        let (valve, asker) = (Valve::default(), rusts[0].list.local_member().addr());
        let far = Rust::build(Memberlist::builder(config("far").seeds([serfs[0].addr])).transport(valve.transport())).await;
        far.list.wait_for(|members| members.len() == 5).await.unwrap();
        rusts[1].list.leave().await.unwrap();
        far.list.wait_for(|members| members.len() == 4).await.unwrap();
        in_time("far", rusts[0].list.wait_for(|all| all.iter().any(|it| it.name() == "far"))).await.unwrap();
        valve.drop_udp_to(Some(asker));
        let mut replies = rusts[0].serf.query(Query::new("q", "").nodes(["far"]).relays(2)).await.unwrap();
        assert!(matches!(replies.next().await, Some(Reply::Answer { payload, .. }) if payload == "from far"));
        assert_quiet(&serfs);
    })
    .await;
}

#[tokio::test]
#[ignore = "needs Go and serf"]
async fn keys_change_from_either_side() {
    for_each_case(releases(), async |program| {
        let [first, second, third] = [(); 3].map(|()| Key::generate());
        let (serfs, rusts) =
            mixed(&program, &[&format!("-encrypt={}", first.to_base64())], Some(first.clone()))
                .await;

        for (step, key) in [("-install", &second), ("-use", &second), ("-remove", &first)] {
            serfs[0].run("keys", &[step, &key.to_base64()]).await;
        }
        assert!(serfs[1].run("keys", &["-list"]).await.contains("[4/4]"));
        assert!(rusts.iter().all(|rust| rust.list.keyring().keys() == [second.clone()]));

        let report = in_time("a rotation", rusts[0].serf.rotate_key(&third)).await.unwrap();
        assert!(
            report.members().count() == 4
                && report.members().all(|(_, keys)| keys == [third.clone()])
        );
        assert_eq!(report.maybe_unsaved().collect::<Vec<_>>(), ["go-0", "go-1"]);
        let listed = serfs[1].run("keys", &["-list"]).await;
        assert!(
            listed.contains(&third.to_base64()) && !listed.contains(&second.to_base64()),
            "{listed}"
        );
        throughout(Duration::from_secs(3), || assert_quiet(&serfs)).await;
    })
    .await;
}

#[tokio::test]
#[ignore = "needs Go and serf"]
async fn a_crash_is_a_failure_until_either_side_forces_a_leave() {
    for_each_case(releases(), async |program| {
        let ([observer, mut victim], [rust, crashing]) = mixed(&program, &[], None).await;
        victim.process.kill().await;
        crashing.list.shutdown().await;
        let states =
            || rust.list.departed().iter().map(|it| it.member().state()).collect::<Vec<_>>();
        until("both have failed", || states() == [MemberState::Failed; 2]).await;
        observer.wait_for_status("go-1", "failed").await;
        observer.wait_for_status("rust-1", "failed").await;

        rust.serf.force_leave("go-1").unwrap();
        observer.run("force-leave", &["rust-1"]).await;
        observer.wait_for_status("go-1", "left").await;
        until("both have left", || states() == [MemberState::Left; 2]).await;
    })
    .await;
}

#[tokio::test]
#[ignore = "needs Go and serf"]
async fn a_failure_that_only_serf_has_seen_stops_a_rotation() {
    for_each_case(releases(), async |program| {
        let [old, new] = [(); 2].map(|()| Key::generate());
        let encrypt = format!("-encrypt={}", old.to_base64());
        let mut victim = Serf::start_release(&program, "go-0", &[&encrypt]).await;
        let join = format!("-join={}", victim.addr);
        let observer = Serf::start_release(&program, "go-1", &[&encrypt, &join]).await;
        observer.wait_for_status("go-0", "alive").await;
        victim.process.kill().await;
        observer.wait_for_status("go-0", "failed").await;

        let rust = Rust::start(config("rust").keys([old])).await;
        rust.list.join([observer.addr]).await.unwrap();
        let error = rust.serf.rotate_key(&new).await.unwrap_err().to_string();
        assert!(error.contains(r#""go-0" has failed"#), "{error}");
        rust.serf.force_leave("go-0").unwrap();
        observer.wait_for_status("go-0", "left").await;
        rust.serf.rotate_key(&new).await.unwrap();
    })
    .await;
}

#[cfg(unix)]
#[tokio::test]
#[ignore = "needs Go and serf"]
async fn the_agent_shows_its_tags_leaves_on_sigterm_and_comes_back() {
    use crate::support::process::{Process, run};

    for_each_case(releases(), async |program| {
        let serf = Serf::start_release(&program, "go", &[]).await;
        for (flags, tags) in [(&["--tag", "role=db"][..], json!({"role": "db"})), (&[], json!({}))]
        {
            let mut command = tokio::process::Command::new(env!("CARGO_BIN_EXE_swimlist"));
            command
                .args(["agent", "--serf", "--json", "--name", "rust", "--bind", "127.0.0.1:0"])
                .args(flags);
            let mut agent =
                Process::spawn("rust", command.args(["--join", &serf.addr.to_string()]));
            serf.wait_for_status("rust", "alive").await;
            assert_eq!(serf.member("rust").await["tags"], tags);

            agent.wait_for("joined", "go").await;
            run(std::process::Command::new("sh")
                .args(["-c", &format!("kill -TERM {}", agent.id())]));
            assert!(agent.exit_status().await.success());
            serf.wait_for_status("rust", "left").await;
        }
        assert_eq!(
            serf.process.events.matching(|line| line.to_string().contains("MemberFailed")),
            [Value::Null; 0]
        );
        assert_quiet(&[serf]);
    })
    .await;
}

#[tokio::test]
#[ignore = "needs Go and serf"]
async fn an_event_outlives_its_serf_and_reaches_one_that_joins_later() {
    for_each_case(releases(), async |program| {
        let (first, rust) =
            (Serf::start_release(&program, "go-0", &[]).await, Rust::start(config("rust")).await);
        rust.list.join([first.addr]).await.unwrap();
        first.run("event", &["-coalesce=false", "deploy"]).await;
        until("the event", || rust.events.all().len() == 1).await;
        assert_eq!(first.complaints(), [""; 0]);
        first.run("leave", &[]).await;

        let join = format!("-join={}", rust.list.local_member().addr());
        let second = Serf::start_release(&program, "go-1", &["-replay", &join]).await;
        second.wait_for_log("user-event: deploy").await;
        assert_quiet(&[second]);
    })
    .await;
}

#[tokio::test]
#[ignore = "needs Go and serf"]
async fn a_serf_keeps_its_name_against_a_newcomer_by_the_votes_of_swimlist_nodes() {
    for_each_case(releases(), async |program| {
        let (holder, voter) =
            (Serf::start_release(&program, "twin", &[]).await, Rust::start(config("voter")).await);
        voter.list.join([holder.addr]).await.unwrap();
        let newcomer = Rust::start(config("twin").seeds([holder.addr])).await;
        holder.wait_for_log("majority in name conflict resolution").await;
        assert!(newcomer.list.exclusion().is_some());
        let refutes = || holder.complaints().iter().any(|line| line.contains("Refuting"));
        throughout(Duration::from_secs(4), || assert!(!refutes())).await;
        assert_eq!(newcomer.list.leave().await.unwrap(), Farewell::Withheld);
        assert_eq!(holder.member("twin").await["status"], "alive");
    })
    .await;
}
