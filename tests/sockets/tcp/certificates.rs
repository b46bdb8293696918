//! Which certificates are accepted, and what each side is told about those that are not.

use std::time::SystemTime;

use rcgen::{CustomExtension, ExtendedKeyUsagePurpose};
use swimlist::{Check, TcpConfig, TcpTransport};

use super::{assert_refused, start, warned};
use crate::support::authority::{Authority, DAY};
use crate::support::node::{LOOPBACK, Node, config};

#[tokio::test]
async fn a_certificate_may_have_an_address_a_shared_name_or_only_its_nodes_name() {
    let authority = Authority::new();
    for (names, shared) in [
        (["127.0.0.1", "127.0.0.1"], None),
        (["gossip.test", "*.test.example"], None),
        (["gossip.test.example", "*.test.example"], Some("gossip.test.example")),
    ] {
        let files = names.map(|name| authority.issue(&[name]));
        let tcp =
            |index: usize| shared.into_iter().fold(files[index].config(), TcpConfig::server_name);
        let (a, b) = (start("a", tcp(0)).await, start("b", tcp(1)).await);
        b.join_via(a.addr()).await;
        b.ping("a").await.unwrap();
        assert_eq!(a.stats().credential_faults() + b.stats().credential_faults(), 0);
    }
}

#[tokio::test]
async fn an_expired_certificate_is_named_on_both_sides() {
    let authority = Authority::new();
    let good = authority.issue(&["good"]);
    let old = authority.issue_with(&["old"], |it| it.not_after = (SystemTime::now() - DAY).into());
    let (ours, theirs) =
        ("refuses this node's certificate, as expired", "its certificate expired on");

    let (dialler, listener) =
        (start("old-1", old.config()).await, start("old-2", good.config()).await);
    warned(&dialler, "this node's certificate expired on").await;
    assert_refused(&dialler, ours, &listener, theirs).await;
    assert_refused(&listener, theirs, &dialler, ours).await;
}

#[tokio::test]
async fn an_unknown_authority_is_named_on_both_sides_and_by_the_doctor() {
    let (home, other) = (Authority::new(), Authority::new());
    let (member, stranger) = (home.issue(&["member"]), other.issue(&["stranger"]));
    // It does all that it can: the cluster's authority is no secret.
    stranger.write("ca", home.pem());
    let (ours, theirs) =
        ("this node's certificate, as from an unknown", "its certificate is from an unknown");

    let (dialler, listener) =
        (start("alien-1", stranger.config()).await, start("alien-2", member.config()).await);
    assert_refused(&dialler, ours, &listener, theirs).await;
    assert_refused(&listener, theirs, &dialler, ours).await;

    let seeded =
        Node::over_tcp(config("alien-3").seeds([listener.addr()]), stranger.config()).await;
    let diagnosis = seeded.diagnose().await.unwrap();
    assert!(diagnosis.peers()[0].fault().unwrap().contains(ours), "{diagnosis:?}");
    assert!(diagnosis.likely_cause().unwrap().contains("unknown authority"), "{diagnosis:?}");
    assert_eq!(listener.stats().streams_accepted() + listener.stats().packets_received(), 0);
}

#[tokio::test]
async fn the_shared_name_is_required_of_either_end() {
    let authority = Authority::new();
    let (right, wrong) = (authority.issue(&["gossip"]), authority.issue(&["web"]));
    let member = start("name-1", right.config().server_name("gossip")).await;
    let outsider = start("name-2", wrong.config()).await;
    let (ours, theirs) = ("most likely for a wrong name", "wrong name: it is not for gossip");
    assert_refused(&outsider, ours, &member, theirs).await;
    assert_refused(&member, theirs, &outsider, ours).await;
}

#[tokio::test]
async fn the_shared_name_can_be_a_uri() {
    const OURS: &str = "spiffe://example.org/gossip";
    let authority = Authority::new();
    let files = [OURS, OURS, "spiffe://example.org/web"].map(|uri| authority.issue_uri(uri));
    let member = start("uri-1", files[0].config().server_name(OURS)).await;
    let outsider = start("uri-2", files[2].config()).await;
    let theirs = "it is not for spiffe://example.org/gossip, and has spiffe://example.org/web";
    assert_refused(&outsider, "wrong name", &member, theirs).await;
    assert_refused(&member, theirs, &outsider, "wrong name").await;
    start("uri-3", files[1].config().server_name(OURS)).await.join_via(member.addr()).await;
}

#[tokio::test]
async fn an_issuer_that_constrains_uris_gets_a_plain_message() {
    // Name constraints that permit the URIs of one host.
    let constraint = [&[0x30, 17, 0xa0, 15, 0x30, 13, 0x86, 11][..], b"example.org"].concat();
    let issuer = Authority::new().intermediate("constrained", |it| {
        it.custom_extensions = vec![CustomExtension::from_oid_content(&[2, 5, 29, 30], constraint)];
    });
    let files = issuer.issue_uri("spiffe://example.org/gossip");
    warned(&start("constrained", files.config()).await, "an issuer that constrains URIs").await;
}

#[tokio::test]
async fn a_certificate_for_another_address_is_named_by_its_holder_and_its_doctor() {
    let authority = Authority::new();
    let (right, wrong) = (authority.issue(&["127.0.0.1"]), authority.issue(&["192.0.2.1"]));
    let (seed, moved) =
        (start("moved-1", right.config()).await, start("moved-2", wrong.config()).await);
    warned(&moved, "this node's certificate has the wrong name: it is not for 127.0.0.1").await;
    let alone = moved.diagnose().await.unwrap();
    assert!(alone.likely_cause().unwrap().starts_with("this node's certificate"), "{alone:?}");

    // Its own connections work, so it gets in, and only the way back fails.
    moved.join_via(seed.addr()).await;
    let diagnosis = moved.diagnose().await.unwrap();
    assert_eq!(diagnosis.peers()[0].passed(Check::Udp), Some(false));
    assert!(diagnosis.likely_cause().unwrap().contains("wrong name"), "{diagnosis:?}");
    warned(&seed, "wrong name: it is not for 127.0.0.1").await;
    warned(&moved, "the likely cause is its certificate").await;
}

#[tokio::test]
async fn a_certificate_that_is_only_for_servers_is_named_on_both_sides() {
    let authority = Authority::new();
    let for_servers = vec![ExtendedKeyUsagePurpose::ServerAuth];
    let half = authority.issue_with(&["half"], |it| it.extended_key_usages = for_servers);
    let whole = authority.issue(&["whole"]);
    let (dialler, listener) =
        (start("usage-1", half.config()).await, start("usage-2", whole.config()).await);
    assert_refused(&dialler, "clientAuth", &listener, "clientAuth").await;
}

#[tokio::test]
async fn nodes_with_different_transports_say_so_on_both_sides() {
    let identity = Authority::new().issue(&["node"]);
    let start_on = async |name: String, transport: &str| match transport {
        "udp" => Node::start(config(&name)).await,
        "tcp" => start(&name, TcpConfig::plain()).await,
        _ => start(&name, identity.config()).await,
    };
    crate::logs::capture();
    for from in ["udp", "tcp", "tls"] {
        for to in ["udp", "tcp", "tls"].into_iter().filter(|to| *to != from) {
            let dialler = start_on(format!("{from}-to-{to}"), from).await;
            let listener = start_on(format!("{to}-from-{from}"), to).await;
            assert_refused(&dialler, "the same transport", &listener, "the same transport").await;
        }
    }
}

#[tokio::test]
async fn a_file_that_is_unfit_stops_the_start_and_is_named() {
    let authority = Authority::new();
    let other = authority.issue(&["other"]);
    let cut_short = other.read("cert")[..100].to_owned();
    for (file, text, cause) in [
        ("key", other.read("key"), "does not match"),
        ("key", other.read("cert"), "no PEM block with a PRIVATE KEY"),
        ("cert", other.read("key"), "no PEM block with a CERTIFICATE"),
        ("cert", authority.pem(), "an authority's"),
        ("cert", cut_short, "cut short"),
        ("ca", String::new(), "no PEM block"),
    ] {
        let identity = authority.issue(&["node"]);
        identity.write(file, text);
        let error = TcpTransport::bind(LOOPBACK, identity.config()).unwrap_err().to_string();
        let place = format!("`tls_{file}`: {}", identity.path(file).display());
        assert!(error.contains(&place) && error.contains(cause), "{error}");
    }
}
