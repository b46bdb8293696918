//! Files that change under a running cluster.

use std::time::{Duration, SystemTime};

use rcgen::ExtendedKeyUsagePurpose;
use swimlist::{Event, Exclusion};

use super::{assert_refused, start, warned};
use crate::logs;
use crate::support::authority::{Authority, DAY, Identity};
use crate::support::node::Node;
use crate::support::wait::{for_each_case, until, until_eq};

/// Writes some of the files, and waits until the node has taken them.
async fn replace(identity: &Identity, files: &[(&str, String)]) {
    let place = identity.path("cert").display().to_string();
    let count = || {
        logs::capture().matching(|line| line.contains("reloaded") && line.contains(&place)).len()
    };
    let before = count();
    files.iter().for_each(|(file, text)| identity.write(file, text));
    until("a reload", || count() > before).await;
}

async fn until_old_files_are_dropped(identity: &Identity) -> String {
    let place = identity.path("cert").display().to_string();
    let wanted =
        |line: &String| line.contains("dropped the old TLS files") && line.contains(&place);
    logs::capture().wait_for("the end of a changeover", wanted).await
}

fn certificate_of(identity: Identity) -> [(&'static str, String); 2] {
    ["cert", "key"].map(|file| (file, identity.read(file)))
}

async fn cause(node: &Node) -> Option<String> {
    node.diagnose().await.unwrap().likely_cause().map(str::to_owned)
}

async fn assert_talking(a: &Node, b: &Node) {
    for (from, to) in [(a, b), (b, a)] {
        from.ping(to.local_member().name()).await.unwrap();
        assert!(!from.saw(Event::Suspected, to.local_member().name()));
        assert_eq!(from.stats().failed_handshakes(), 0);
    }
}

#[tokio::test]
async fn the_authority_changes_in_three_steps_without_a_suspicion() {
    let (old, new) = (Authority::new(), Authority::new());
    let files = [old.issue(&["a"]), old.issue(&["b"])];
    let (a, b) = (start("a", files[0].config()).await, start("b", files[1].config()).await);
    b.join_via(a.addr()).await;
    for step in 0..3 {
        for identity in &files {
            match step {
                0 => replace(identity, &[("ca", old.pem() + &new.pem())]).await,
                1 => replace(identity, &certificate_of(new.issue(&["node"]))).await,
                _ => replace(identity, &[("ca", new.pem())]).await,
            }
            assert_talking(&a, &b).await;
        }
    }
    let newcomer = new.issue(&["c"]);
    start("c", newcomer.config()).await.join_via(a.addr()).await;
}

#[tokio::test]
async fn an_authority_that_is_taken_out_loses_its_open_connections_too() {
    let (kept, dropped) = (Authority::new(), Authority::new());
    let files = [kept.issue(&["a"]), dropped.issue(&["b"])];
    files.iter().for_each(|identity| identity.write("ca", kept.pem() + &dropped.pem()));
    let (a, b) = (start("strict", files[0].config()).await, start("b", files[1].config()).await);
    b.join_via(a.addr()).await;
    assert_talking(&a, &b).await;

    replace(&files[0], &[("ca", kept.pem())]).await;
    b.send("strict", "let me in").unwrap();
    warned(&a, "unknown authority").await;
    a.wait_for(Event::Failed, "b").await;
    assert_eq!(a.delegate.messages.len(), 0);
}

#[tokio::test]
async fn a_certificate_that_runs_out_ends_its_sessions_until_it_is_renewed() {
    let authority = Authority::new();
    let lasting = authority.issue(&["a"]);
    let soon = SystemTime::now() + Duration::from_secs(8);
    let brief = authority.issue_with(&["b"], |it| it.not_after = soon.into());
    let (a, b) = (start("lasting", lasting.config()).await, start("brief", brief.config()).await);
    b.join_via(a.addr()).await;
    warned(&b, "this node's certificate expires on").await;

    warned(&a, "its certificate expired on").await;
    warned(&b, "this node's certificate expired on").await;
    a.wait_for(Event::Failed, "brief").await;
    replace(&brief, &certificate_of(authority.issue(&["b"]))).await;
    a.wait_for_members(&["brief", "lasting"]).await;
}

#[tokio::test]
async fn half_a_renewal_is_reported_and_changes_nothing() {
    let authority = Authority::new();
    let files = [authority.issue(&["a"]), authority.issue(&["b"])];
    let a = start("halfway", files[0].config()).await;
    let [cert, key] = certificate_of(authority.issue(&["a"]));
    files[0].write(cert.0, cert.1);
    warned(&a, "keeping the old TLS files").await;
    assert!(cause(&a).await.unwrap().contains("the key does not match"));

    let b = start("b", files[1].config()).await;
    b.join_via(a.addr()).await;
    replace(&files[0], &[key]).await;
    assert_talking(&a, &b).await;
    until_eq("a clean diagnosis", None::<String>, async || cause(&a).await).await;
}

#[tokio::test]
async fn a_renewal_that_peers_would_refuse_is_not_taken() {
    let authority = Authority::new();
    let files = [authority.issue(&["a"]), authority.issue(&["b"])];
    let (a, b) = (start("careful", files[0].config()).await, start("b", files[1].config()).await);
    b.join_via(a.addr()).await;
    let for_servers = vec![ExtendedKeyUsagePurpose::ServerAuth];
    for (unfit, why) in [
        (Authority::new().issue(&["a"]), "is from an unknown authority"),
        (authority.issue_with(&["a"], |it| it.extended_key_usages = for_servers), "needs both"),
        (
            authority.issue(&["192.0.2.1"]),
            "has the wrong name: it is not for 127.0.0.1, and has 192",
        ),
    ] {
        certificate_of(unfit).iter().for_each(|(file, text)| files[0].write(file, text));
        warned(&a, &format!("keeping the old TLS files: the new certificate {why}")).await;
        b.send_reliable("careful", "on a new connection").await.unwrap();
        assert_talking(&a, &b).await;
    }
}

/// Checks that new connections work in every direction, and that nobody has been suspected.
async fn assert_all_talking(nodes: &[Node]) {
    for (from, to) in nodes.iter().flat_map(|from| nodes.iter().map(move |to| (from, to))) {
        let member = to.local_member();
        if from.addr() != to.addr() {
            from.send_reliable(member.name(), "on a new connection").await.unwrap();
            from.ping(member.name()).await.unwrap();
            assert!(!from.saw(Event::Suspected, member.name()));
        }
    }
}

async fn cluster_of(files: &[Identity]) -> Vec<Node> {
    let mut nodes: Vec<Node> = Vec::new();
    for (index, identity) in files.iter().enumerate() {
        nodes.push(start(&format!("n{index}"), identity.config()).await);
        if index > 0 {
            nodes[index].join_via(nodes[0].addr()).await;
        }
    }
    until("the joins", || nodes.iter().all(|node| node.members().len() == files.len())).await;
    nodes
}

#[tokio::test]
async fn the_files_may_come_in_any_order_and_then_the_old_authority_is_shut_out() {
    let orders: [&[&[&str]]; 3] =
        [&[&["ca", "cert", "key"]], &[&["ca"], &["cert", "key"]], &[&["cert", "key"], &["ca"]]];
    for_each_case(orders, async |order| {
        // A new authority often has the name of the old one.
        let [old, new] = [(); 2].map(|()| Authority::with("ca", |_| {}));
        let files = [(); 3].map(|()| old.issue(&["node"]));
        let nodes = cluster_of(&files).await;
        for (identity, node) in files.iter().zip(&nodes) {
            let renewed = new.issue(&["node"]);
            for step in order {
                let step: Vec<_> = step.iter().map(|file| (*file, renewed.read(file))).collect();
                if step.len() == 2 && identity.read("ca") == old.pem() {
                    let before = node.stats().credential_faults();
                    step.iter().for_each(|(file, text)| identity.write(file, text));
                    until("a warning", || node.stats().credential_faults() > before).await;
                } else {
                    replace(identity, &step).await;
                }
                assert_all_talking(&nodes).await;
            }
        }
        for identity in &files {
            assert!(until_old_files_are_dropped(identity).await.contains("no member needs"));
        }
        assert_all_talking(&nodes).await;
        let stranger = old.issue(&["stranger"]);
        stranger.write("ca", old.pem() + &new.pem());
        let stranger = start("stranger", stranger.config()).await;
        for node in &nodes {
            stranger.join([node.addr()]).await.unwrap_err();
        }
    })
    .await;
}

#[tokio::test]
async fn a_member_that_never_gets_the_new_files_is_shut_out_after_the_overlap_and_knows_why() {
    let (old, new) = (Authority::new(), Authority::new());
    let files = [old.issue(&["a"]), old.issue(&["b"])];
    files[1].write("ca", old.pem() + &new.pem());
    let a = start("renewed", files[0].config().overlap(Duration::from_secs(5))).await;
    let b = start("forgotten", files[1].config()).await;
    b.join_via(a.addr()).await;
    files[0].replace_with(&new.issue(&["a"]));
    let warning = until_old_files_are_dropped(&files[0]).await;
    assert!(warning.contains("WARN") && warning.contains(&b.addr().to_string()), "{warning}");

    a.wait_for(Event::Failed, "forgotten").await;
    let is_refused = || matches!(b.exclusion(), Some(Exclusion::CertificateRefused { .. }));
    until("the exclusion", is_refused).await;
    assert!(cause(&b).await.unwrap().contains("refuse its certificate"));
    assert_eq!(a.exclusion(), None);

    files[1].replace_with(&new.issue(&["b"]));
    until("its return", || a.members().len() == 2 && b.exclusion().is_none()).await;
}

#[tokio::test]
async fn a_certificate_from_an_issuer_whose_clock_is_minutes_ahead_is_taken() {
    let authority = Authority::new();
    let files = [authority.issue(&["a"]), authority.issue(&["b"])];
    let nodes = cluster_of(&files).await;
    let starting_in = |minutes: u64| {
        let start = SystemTime::now() + Duration::from_secs(60 * minutes);
        authority.issue_with(&["a"], |it| it.not_before = start.into())
    };
    replace(&files[0], &certificate_of(starting_in(9))).await;
    until_old_files_are_dropped(&files[0]).await;
    assert_all_talking(&nodes).await;

    let too_early = start("too-early", starting_in(12).config()).await;
    let listener = start("on-time", files[1].config()).await;
    assert_refused(&too_early, "not yet valid", &listener, "is not valid until").await;
}

#[tokio::test]
async fn the_earliest_end_in_the_chain_counts_and_is_named() {
    for_each_case(["intermediate", "authority"], async |part| {
        let soon = SystemTime::now() + Duration::from_secs(10);
        let end = |name| if name == part { soon } else { soon + 30 * DAY };
        let root = Authority::with("authority", |it| it.not_after = end("authority").into());
        let issuer =
            root.intermediate("intermediate", |it| it.not_after = end("intermediate").into());
        let other = Authority::new();
        let files = [other.issue(&["a"]), issuer.issue(&["b"])];
        files.iter().for_each(|identity| identity.write("ca", root.pem() + &other.pem()));
        let (a, b) = (
            start(&format!("{part}-1"), files[0].config()).await,
            start(part, files[1].config()).await,
        );
        b.join_via(a.addr()).await;

        let named = format!("depends on the {part} \"CN={part}\"");
        warned(&b, &format!("{named}, which expires on")).await;
        assert!(cause(&b).await.unwrap().contains(&named));
        assert!(b.stats().certificate_seconds_left().unwrap() <= 10);
        assert!(a.stats().certificate_seconds_left().unwrap() > 1 << 30);
        a.wait_for(Event::Failed, part).await;
        warned(&a, &format!("{named}, which expired on")).await;
    })
    .await;
}
