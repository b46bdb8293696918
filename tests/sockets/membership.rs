//! Who is in the cluster, and the events that say so.

use std::net::Ipv6Addr;

use swimlist::{Error, Event, Farewell, MAX_META_LEN, Memberlist};

use crate::support::node::{Node, cluster, config};
use crate::support::wait::in_time;

#[tokio::test(flavor = "multi_thread")]
async fn a_joiner_and_the_cluster_learn_of_each_other() {
    let [a, b] = cluster(["a", "b"].map(config)).await;
    let c = Node::start(config("c").meta("new")).await;

    c.join_via(a.addr()).await;

    assert_eq!(c.names(), ["a", "b", "c"]);
    let member = b.wait_for(Event::Joined, "c").await;
    assert_eq!((member.addr(), member.meta()), (c.addr(), &b"new"[..]));
}

#[tokio::test]
async fn a_subscription_starts_with_the_members_and_ends_with_the_node() {
    let [a, _b] = cluster(["a", "b"].map(config)).await;
    let (mut subscription, members) = (a.subscribe(), a.members());
    a.shutdown().await;

    let mut events = Vec::new();
    while let Some(event) = in_time("an event", subscription.next()).await {
        events.push(event);
    }
    events.sort_by(|x, y| x.member().name().cmp(y.member().name()));
    assert_eq!(events, members.into_iter().map(Event::Joined).collect::<Vec<_>>());
}

#[tokio::test]
async fn metadata_at_the_limit_spreads_and_a_byte_more_is_refused() {
    let [a, b] = cluster(["a", "b"].map(config)).await;
    let (largest, too_large) = ([7; MAX_META_LEN], [7; MAX_META_LEN + 1]);

    let error = a.set_meta(too_large).unwrap_err();
    assert!(matches!(error, Error::TooLarge { len: 513, limit: 512, .. }), "{error:?}");
    assert!(error.to_string().contains("512"), "{error}");
    let error = Memberlist::builder(config("c").meta(too_large)).start().await.unwrap_err();
    assert!(error.to_string().contains("512"), "{error}");

    a.set_meta(largest).unwrap();
    assert_eq!(b.wait_for(Event::Updated, "a").await.meta(), largest);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_leave_and_a_crash_give_different_events() {
    let [a, b, leaver, crasher] = cluster(["a", "b", "leaver", "crasher"].map(config)).await;

    assert_eq!(leaver.leave().await.unwrap(), Farewell::Heard);
    leaver.shutdown().await;
    crasher.shutdown().await;

    for node in [&a, &b] {
        node.wait_for(Event::Left, "leaver").await;
        let failed = node.wait_for(Event::Failed, "crasher").await;
        assert!(matches!(failed.reported_by(), Some("a" | "b")), "{failed:?}");
        assert!(!node.saw(Event::Failed, "leaver") && !node.saw(Event::Left, "crasher"));
        assert_eq!(node.names(), ["a", "b"]);
    }
}

#[tokio::test]
async fn a_silent_member_is_suspected_and_recovers() {
    let a = Node::start(config("a").tcp_pings(false)).await;
    let (b, valve) = Node::with_valve(config("b")).await;
    b.join_via(a.addr()).await;

    valve.drop_udp_to(Some(a.addr()));
    assert_eq!(a.wait_for(Event::Suspected, "b").await.reported_by(), Some("a"));
    valve.drop_udp_to(None);
    a.wait_for(Event::Recovered, "b").await;
}

#[tokio::test]
async fn a_second_live_node_with_a_name_is_a_conflict() {
    let [a, b] = cluster(["a", "b"].map(config)).await;
    let twin = Node::start(config("b").seeds([a.addr()])).await;

    let conflict = a.events.wait_for("a conflict", |e| matches!(e, Event::Conflict { .. })).await;

    let Event::Conflict { existing, other, .. } = conflict else { unreachable!() };
    assert_eq!((existing.addr(), other.addr()), (b.addr(), twin.addr()));
    assert_eq!(a.member("b").unwrap().addr(), b.addr());
}

#[tokio::test]
async fn a_cluster_works_over_ipv6() {
    let [a, b] = cluster(["a", "b"].map(|name| config(name).bind((Ipv6Addr::LOCALHOST, 0)))).await;

    assert_eq!(a.member("b").unwrap().addr().ip(), Ipv6Addr::LOCALHOST);
    a.ping("b").await.unwrap();
    a.send_reliable("b", "hello").await.unwrap();
    assert_eq!(b.delegate.wait_for_message("hello").await.addr().ip(), Ipv6Addr::LOCALHOST);
}
