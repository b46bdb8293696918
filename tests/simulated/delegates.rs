//! What a delegate is told, and what it can refuse.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use swimlist::sim::{Cluster, Setup};
use swimlist::{Bytes, Cause, Channel, Config, Context, Delegate, Error, Member, Peer};

use crate::support::*;

#[derive(Default)]
struct Chatty {
    heard: Mutex<Vec<String>>,
}

impl Delegate for Chatty {
    fn meta(&self) -> Option<Bytes> {
        Some("from the delegate".into())
    }

    fn ack_payload(&self, cx: &Context) -> Bytes {
        format!("ack of {}", cx.local_name()).into()
    }

    fn on_ack(&self, _: &Context, member: &Member, rtt: Duration, payload: Bytes) {
        assert!((Duration::from_micros(500)..=Duration::from_micros(1500)).contains(&rtt));
        self.heard.lock().unwrap().push(format!("{} {payload:?}", member.name()));
    }

    fn local_state(&self, cx: &Context, _: &Peer, join: bool) -> Bytes {
        format!("state of {} {join}", cx.local_name()).into()
    }

    fn merge_remote_state(&self, _: &Context, peer: &Peer, state: Bytes, join: bool) {
        self.heard.lock().unwrap().push(format!("{} {state:?} {join}", peer.name().unwrap()));
    }
}

#[test]
fn metadata_state_and_ack_payloads_arrive_with_the_peers_name() {
    let (a, b) = (Arc::new(Chatty::default()), Arc::new(Chatty::default()));
    let mut cluster = Cluster::new(1, Config::lan());
    let seed = cluster.start(with(Config::lan().name("a")).delegate(a.clone())).unwrap();
    let joiner = add(&mut cluster, with(Config::lan().name("b")).delegate(b.clone()), seed);
    assert_eq!(
        *b.heard.lock().unwrap(),
        ["a b\"state of a true\" true"],
        "merged before the join returned"
    );
    assert_eq!(cluster.members(joiner)[0].meta(), b"from the delegate");

    cluster.run_for(secs(70));
    let heard = a.heard.lock().unwrap();
    for expected in
        ["b b\"state of b true\" true", "b b\"state of b false\" false", "b b\"ack of b\""]
    {
        assert!(heard.iter().any(|line| line == expected), "{expected} is not in {heard:?}");
    }
}

struct Picky;

impl Delegate for Picky {
    fn admit(&self, _: &Context, member: &Member) -> Result<(), String> {
        if member.meta() == b"unwanted" { Err("not here".into()) } else { Ok(()) }
    }

    fn allow_merge(&self, _: &Context, _: &Peer, members: &[Member]) -> Result<(), String> {
        if members.iter().any(|member| member.name() == "foreign") {
            Err("another data centre".into())
        } else {
            Ok(())
        }
    }
}

#[test]
fn a_refused_member_stays_out_by_gossip_and_by_sync_at_little_cost() {
    let (mut cluster, nodes) =
        formed_with(2, [Setup::new().delegate(Picky), Setup::new(), Setup::new()]);
    add(&mut cluster, with(Config::lan().name("unwanted").meta("unwanted")), nodes[1]);
    add(&mut cluster, with(Config::lan().name("wanted")), nodes[1]);
    cluster.run_for(secs(300));
    assert_eq!(names(&cluster, nodes[0]), ["node-00000", "node-00001", "node-00002", "wanted"]);
    assert_eq!(names(&cluster, nodes[1]).len(), 5);
    let stats = cluster.stats(nodes[0]);
    assert!(stats.rejected_claims() > 0 && stats.streams_opened() < 60, "{stats:?}");
}

#[test]
fn a_refused_merge_fails_the_join_from_either_end_with_the_reason() {
    let mut cluster = Cluster::new(3, Config::lan());
    let picky = cluster.start(Setup::new().delegate(Picky)).unwrap();
    let foreign = cluster.start(with(Config::lan().name("foreign"))).unwrap();
    for (from, to) in [(foreign, picky), (picky, foreign)] {
        let Err(Error::Join { failures, .. }) = cluster.join(from, [cluster.addr(to)]) else {
            panic!()
        };
        assert_eq!(*failures[0].cause(), Cause::Rejected("another data centre".into()));
        if from == foreign {
            cluster.run_for(secs(120));
            assert_eq!(names(&cluster, foreign), ["foreign"]);
            assert_eq!(names(&cluster, picky), ["node-00000"]);
        }
    }
}

/// An inbox on a channel of its own, which keeps its context.
#[derive(Default)]
struct Private {
    inbox: Inbox,
    cx: Mutex<Option<Context>>,
}

impl Delegate for Private {
    fn channel(&self) -> Channel {
        Channel::named("private")
    }

    fn on_start(&self, cx: &Context) {
        *self.cx.lock().unwrap() = Some(cx.clone());
    }

    fn on_message(&self, cx: &Context, from: &Peer, message: Bytes) {
        self.inbox.on_message(cx, from, message);
    }

    fn local_state(&self, _: &Context, _: &Peer, _: bool) -> Bytes {
        "private state".into()
    }
}

#[test]
fn channels_keep_delegates_apart_and_named_ones_never_reach_go() {
    let (shared, private) = (Inbox::several(3), [Arc::new(Private::default()), Arc::default()]);
    let both = |n: usize| Setup::new().delegate(shared[n].clone()).delegate(private[n].clone());
    let (mut cluster, nodes) =
        formed_with(4, [both(0), both(1), with(like_go()).delegate(shared[2].clone())]);
    let cx = private[0].cx.lock().unwrap().clone().unwrap();
    cx.send("node-00001", "datagram").unwrap();
    cx.send_reliable("node-00001", "stream").unwrap();
    cx.broadcast_queue().push("gossip").unwrap();
    assert!(matches!(cx.send("node-00002", "x"), Err(Error::NotSwimlist { .. })));
    assert!(matches!(cx.send("nobody", "x"), Err(Error::UnknownMember { .. })));
    cluster.context(nodes[0]).send("node-00002", "for Go").unwrap();
    cluster.run_for(secs(300));

    let mut got = private[1].inbox.messages.lock().unwrap().clone();
    got.sort();
    got.dedup();
    assert_eq!(
        got,
        ["datagram", "gossip", "stream"]
            .map(|text| (Some("node-00000".to_owned()), Bytes::from(text)))
    );
    assert!(shared[1].payloads().is_empty());
    assert_eq!(shared[2].payloads(), ["for Go"]);
    assert!(shared.iter().all(|inbox| inbox.states.lock().unwrap().is_empty()));
}

#[test]
fn two_delegates_on_one_channel_fail_the_start() {
    let error = Cluster::new(5, Config::lan())
        .start(Setup::new().delegate(Picky).delegate(Picky))
        .unwrap_err();
    assert!(error.to_string().contains("two delegates use Channel::SHARED"), "{error}");
}

#[test]
fn a_message_to_a_healthy_member_does_not_wait_for_those_to_vanished_ones() {
    let inboxes = Inbox::several(10);
    let (mut cluster, nodes) =
        formed_with(1, inboxes.iter().map(|it| Setup::new().delegate(it.clone())));
    let cx = cluster.context(nodes[0]);
    for (node, inbox) in nodes.iter().zip(&inboxes).skip(2) {
        (0..1000).for_each(|_| cx.send_reliable(cluster.name(*node), "").unwrap());
        // By then the sender wants 32 streams to it.
        cluster.run_until(secs(1), |_| inbox.messages.lock().unwrap().len() >= 64).unwrap();
        cluster.vanish(*node);
    }
    cluster.run_for(millis(100));
    (0..20).for_each(|_| cx.send_reliable(cluster.name(nodes[1]), "").unwrap());
    assert!(cluster.run_until(millis(100), |_| inboxes[1].payloads().len() == 20).is_some());
}
