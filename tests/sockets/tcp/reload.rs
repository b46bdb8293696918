//! Files that change under a running cluster.

use std::time::{Duration, SystemTime};

use rcgen::ExtendedKeyUsagePurpose;
use swimlist::Event;

use super::{start, warned};
use crate::logs;
use crate::support::authority::{Authority, Identity};
use crate::support::node::Node;
use crate::support::wait::{until, until_eq};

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
