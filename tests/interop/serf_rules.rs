//! Serf's rules for reaping, filters and keys, compared with what its own agents do.

use std::collections::BTreeMap;

use rand::rngs::Xoshiro256PlusPlus as Rng;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};
use swimlist::serf::{Query, Reply};
use swimlist::{Key, Memberlist};

use crate::serf_member::{Rust, mixed};
use crate::support::node::config;
use crate::support::serf::{Serf, releases};
use crate::support::wait::{for_each_case, until, until_eq};

fn view(list: &Memberlist) -> BTreeMap<String, String> {
    let departed = list.departed().into_iter().map(|it| it.member().clone());
    let all = list.members().into_iter().chain(departed);
    all.map(|member| (member.name().to_owned(), member.state().to_string())).collect()
}

async fn serfs_view(serf: &Serf) -> BTreeMap<String, String> {
    let listing: Value =
        serde_json::from_str(&serf.run("members", &["-format=json"]).await).unwrap();
    let text = |value: &Value| value.as_str().unwrap().to_owned();
    let members = listing["members"].as_array().unwrap().iter();
    members.map(|member| (text(&member["name"]), text(&member["status"]))).collect()
}

#[tokio::test]
#[ignore = "needs Go and serf"]
async fn a_pruned_member_goes_from_our_lists() {
    for_each_case(releases(), async |program| {
        let ([observer, mut victim], rusts) = mixed(&program, &[], None).await;
        victim.process.kill().await;
        observer.wait_for_status("go-1", "failed").await;
        observer.run("force-leave", &["-prune", "go-1"]).await;
        for rust in &rusts {
            until_eq("the views", serfs_view(&observer).await, async || view(&rust.list)).await;
            assert!(!view(&rust.list).contains_key("go-1"));
        }
    })
    .await;
}

/// Serf's own agent and a swimlist node have the same tags, so both answer or neither does.
#[tokio::test]
#[ignore = "needs serf"]
async fn a_filter_means_the_same_to_both() {
    let values = ["a.b", "a-b", "É", "a{,2}", "[&]", "٣", "a b", "<a>", "aab"];
    let expressions = r"^[\w-.]+$ \Qa.b\E ^\Qa.b (?i)é ^\w$ \d ^\pL$ \p{^Latin} ^\PN+$ a{,2} ^a{2}b a{ [[&] []] [^]a]
        [a&&b] [+--] [a-] \<a \ba\b \Bb \141\x2e \x{c9} [[:upper:]] [[:foo:]] [[:^alpha:]]b (?P<n>a)(?s:.)b (?U)a+?b \s \S\W\D ^.$
        a** a{1001} \1 (?x)a \y [b-a] [a-\d] \Z ( \pZ";
    let flags = values.iter().enumerate().map(|(index, value)| format!("-tag=t{index}={value}"));
    let flags: Vec<String> = flags.collect();
    let go = Serf::start("go", &Vec::from_iter(flags.iter().map(String::as_str))).await;
    let rust = Rust::start(config("rust").seeds([go.addr])).await;
    until("the join", || rust.list.member("go").is_some()).await;
    rust.list.set_meta(rust.list.member("go").unwrap().meta()).unwrap();

    let mut matches = 0;
    for expression in expressions.split_whitespace() {
        for (index, value) in values.iter().enumerate() {
            // `serf members` filters with Go's regexp too, but anchors the expression.
            let quoted =
                if expression.contains(r"\Q") && !expression.contains(r"\E") { r"\E" } else { "" };
            let filter = format!("-tag=t{index}=.*(?:{expression}{quoted}).*");
            let theirs = go.try_run("members", &[&filter, "-name=go"]).await;
            let query =
                Query::new("q", "").tag_regex(&format!("t{index}"), expression).nodes(["rust"]);
            let ours = match rust.serf.query(query).await {
                Ok(replies) if replies.unanswered().next().is_none() => Some(false),
                Ok(mut replies) => Some(matches!(replies.next().await, Some(Reply::Answer { .. }))),
                Err(_) => None,
            };
            assert_eq!(
                ours,
                theirs.ok().map(|it| !it.trim().is_empty()),
                "{expression} on {value}"
            );
            matches += usize::from(ours == Some(true));
        }
    }
    assert!(matches > 50, "{matches}");
}

#[tokio::test]
#[ignore = "needs serf"]
async fn an_event_whose_name_is_not_utf_8_goes_back_to_serf_unaltered() {
    use std::os::unix::ffi::OsStrExt;

    let dir = tempfile::tempdir().unwrap();
    let log = dir.path().join("events");
    let handler = format!("-event-handler=user=echo \"$SERF_USER_EVENT\" >>{}", log.display());
    let go = Serf::start("go", &[&handler]).await;
    let rust = Rust::start(config("rust").seeds([go.addr])).await;
    go.wait_for_status("rust", "alive").await;
    let name = std::ffi::OsStr::from_bytes(b"caf\xe9");
    go.try_run("event", &["-coalesce=false".as_ref(), name]).await.unwrap();
    rust.events.wait_for("the event", |event| event.starts_with("caf")).await;

    // A join swaps states, and the last event shows that the handler has had all before it.
    go.run("join", &["-replay", &rust.list.local_member().addr().to_string()]).await;
    go.run("event", &["-coalesce=false", "last"]).await;
    let handled = || std::fs::read(&log).unwrap_or_default();
    until("the last event", || handled().ends_with(b"last\n")).await;
    assert_eq!(handled(), b"caf\xe9\nlast\n");
}

#[tokio::test]
#[ignore = "needs serf"]
async fn a_list_of_keys_that_serf_has_cut_short_says_so() {
    let (dir, keys) = (tempfile::tempdir().unwrap(), [(); 45].map(|()| Key::generate()));
    let path = dir.path().join("keyring");
    std::fs::write(&path, json!(keys.iter().map(Key::to_base64).collect::<Vec<_>>()).to_string())
        .unwrap();
    let go = Serf::start("go", &[&format!("-keyring-file={}", path.display())]).await;
    let rust = Rust::start(config("rust").keys([keys[0].clone()]).seeds([go.addr])).await;
    go.wait_for_status("rust", "alive").await;

    let report = rust.serf.list_keys().await.unwrap();
    let (name, why) = report.missing().next().unwrap();
    assert!(name == "go" && why.contains("45"), "{why}");
}

enum Visitor {
    Go(Box<Serf>),
    Rust(Rust),
}

/// Serf's agents here reap a member that has left within about 15 s.
#[tokio::test]
#[ignore = "needs serf"]
async fn members_leave_are_reaped_and_return_while_events_flow() {
    let rounds = std::env::var("SERF_ROUNDS").map_or(2, |count| count.parse().unwrap());
    let (dir, mut rng) = (tempfile::tempdir().unwrap(), Rng::seed_from_u64(1));
    let path = dir.path().join("serf.json");
    std::fs::write(&path, r#"{"tombstone_timeout": "1s"}"#).unwrap();
    let reaping = format!("-config-file={}", path.display());
    let (serfs, rusts) = mixed("serf".as_ref(), &[&reaping], None).await;
    let mut seeds = serfs.each_ref().map(|it| it.addr).to_vec();
    seeds.extend(rusts.iter().map(|it| it.list.local_member().addr()));
    let stayers = ["go-0", "go-1", "rust-0", "rust-1"];
    let all_as = |names: &[&str], state: &str| -> BTreeMap<String, String> {
        names.iter().map(|name| (name.to_string(), state.to_owned())).collect()
    };

    let mut sent: Vec<String> = Vec::new();
    for round in 0..rounds {
        let names = ["visitor-0", "visitor-1", "visitor-2"];
        let mut visitors = Vec::new();
        for (index, name) in names.into_iter().enumerate() {
            let seed = seeds[rng.random_range(0..seeds.len())];
            visitors.push(match (round + index) % 3 {
                0 => Visitor::Rust(Rust::start(config(name).seeds([seed])).await),
                _ => Visitor::Go(Box::new(
                    Serf::start(name, &[&reaping, &format!("-join={seed}")]).await,
                )),
            });
        }
        let everyone = all_as(&[&stayers[..], &names].concat(), "alive");
        for serf in &serfs {
            until_eq("Serf's view", everyone.clone(), async || serfs_view(serf).await).await;
        }
        for rust in &rusts {
            until_eq("our view", everyone.clone(), async || view(&rust.list)).await;
        }
        for visitor in &visitors {
            until_eq("a visitor's view", everyone.clone(), async || match visitor {
                Visitor::Go(serf) => serfs_view(serf).await,
                Visitor::Rust(rust) => view(&rust.list),
            })
            .await;
        }

        let events = [format!("go-{round}"), format!("rust-{round}")];
        serfs[round % 2].run("event", &["-coalesce=false", &events[0]]).await;
        rusts[round % 2].serf.send_event(&events[1], "").await.unwrap();
        let events = events.map(|name| format!("{name} "));
        for visitor in visitors {
            match visitor {
                Visitor::Go(mut serf) => {
                    serf.run("leave", &[]).await;
                    serf.process.exit_status().await;
                }
                Visitor::Rust(rust) => {
                    until("its events", || rust.events.len() >= 2).await;
                    assert!(rust.events.all().iter().all(|it| events.contains(it)), "a replay");
                    rust.list.leave().await.unwrap();
                }
            }
        }
        sent.extend(events);

        let mut expected = all_as(&stayers, "alive");
        for serf in &serfs {
            until_eq("the reaping", expected.clone(), async || serfs_view(serf).await).await;
        }
        expected.extend(all_as(&names, "left"));
        for rust in &rusts {
            until_eq("our view", expected.clone(), async || view(&rust.list)).await;
            // Each join swaps states, in which the reaped names could go round.
            rust.list.join([seeds[rng.random_range(0..2)]]).await.unwrap();
        }
    }
    sent.sort();
    for rust in &rusts {
        let mut seen = rust.events.all();
        seen.sort();
        assert_eq!(seen, sent);
    }
}
