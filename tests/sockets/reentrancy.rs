//! Callbacks and event handlers can call back into the library.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use swimlist::{Channel, Context, Delegate, Event, Farewell, Key, Memberlist};
use tokio::runtime::Handle;

use crate::hook::{Hooked, NOTICES, QUESTIONS};
use crate::support::journal::Journal;
use crate::support::node::{Node, cluster, config};
use crate::support::wait::{for_each_case, in_time, until};

/// Calls every method of a node that is in a cluster with `peer`, which ends by stopping it.
async fn use_every_method(list: &Memberlist, peer: SocketAddr) {
    assert_eq!(list.join([peer]).await.unwrap(), peer);
    list.add_seeds([peer]).unwrap();
    assert!(list.members().len() >= 2);
    assert_eq!(list.member("peer").unwrap().addr(), peer);
    list.set_meta("changed").unwrap();
    assert_eq!(list.local_member().meta(), b"changed");
    assert!(matches!(list.subscribe().next().await, Some(Event::Joined(_))));
    list.send("peer", "datagram").unwrap();
    list.send_reliable("peer", "stream").await.unwrap();
    list.broadcast("broadcast").unwrap();
    list.broadcast_queue().push("gossip").unwrap();
    list.ping("peer").await.unwrap();
    assert!(list.health_score() < 8);
    list.keyring().remove(&Key::generate()).unwrap();
    assert!(list.stats().packets_sent() > 0);
    assert_eq!(list.leave().await.unwrap(), Farewell::Heard);
    list.shutdown().await;
}

/// Calls every method of a context that does not need another member.
fn use_context(cx: &Context) {
    assert!(cx.members().iter().any(|member| member.name() == cx.local_name()));
    assert!(cx.member(cx.local_name()).is_some());
    assert!(cx.uptime() < cx.wall_clock().duration_since(std::time::UNIX_EPOCH).unwrap());
    assert_ne!(cx.random(), cx.random());
    assert!(cx.random_peers(1).len() <= 1);
    cx.set_meta("from a context").unwrap();
    cx.broadcast_queue().replace("key", "gossip").unwrap();
    cx.rejoin();
}

#[tokio::test]
async fn every_method_works_from_every_callback() {
    for_each_case(NOTICES.into_iter().chain(QUESTIONS), async |callback| {
        let hooked = Hooked::start().await;
        let (list, peer) = (hooked.list.clone(), hooked.peer.addr());
        let (first_call, returned) = (AtomicBool::new(true), Journal::default());
        let report = returned.clone();
        let action = move |cx: &Context| {
            // The calls below lead to further callbacks.
            if first_call.swap(false, Ordering::Relaxed) {
                use_context(cx);
                cx.send("peer", "datagram from a context").unwrap();
                cx.send_reliable("peer", "stream from a context").unwrap();
                Handle::current().block_on(use_every_method(&list, peer));
                report.push(());
            }
        };
        let _newcomer = hooked.trigger(callback, action).await;

        returned.wait_for("the callback to return", |()| true).await;
        hooked.peer.delegate.wait_for_message("stream").await;
        hooked.peer.wait_for(Event::Left, "hooked").await;
    })
    .await;
}

#[tokio::test]
async fn every_method_works_from_an_event_handler() {
    let [node, peer] = cluster(["node", "peer"].map(config)).await;
    let mut events = node.subscribe();
    peer.set_meta("go").unwrap();

    while let Some(event) = in_time("an event", events.next()).await {
        if matches!(event, Event::Updated(member) if member.name() == "peer") {
            in_time("the handler", use_every_method(&node, peer.addr())).await;
        }
    }
    peer.wait_for(Event::Left, "node").await;
}

#[tokio::test]
async fn a_context_works_from_on_start() {
    struct Eager;

    impl Delegate for Eager {
        fn on_start(&self, cx: &Context) {
            use_context(cx);
        }
    }

    let list = Memberlist::builder(config("eager")).delegate(Eager).start().await.unwrap();
    assert_eq!(list.stats().delegate_faults(), 0);
    let peer = Node::start(config("peer")).await;
    peer.join_via(list.local_member().addr()).await;
    assert_eq!(peer.member("eager").unwrap().meta(), b"from a context");
}

type Action = Box<dyn FnOnce() + Send>;

/// Runs `action` in the first tick that any delegate which shares it gets, and counts its own ticks.
struct Ticker {
    channel: Channel,
    action: Arc<Mutex<Option<Action>>>,
    ticks: Arc<AtomicUsize>,
}

impl Delegate for Ticker {
    fn channel(&self) -> Channel {
        self.channel
    }

    fn on_tick(&self, _: &Context) {
        self.ticks.fetch_add(1, Ordering::Relaxed);
        let action = self.action.lock().unwrap().take();
        action.into_iter().for_each(|action| action());
    }
}

#[tokio::test]
async fn a_tick_that_blocks_stops_no_other_delegates_ticks_and_can_shut_the_node_down() {
    let (action, ticks) = (Arc::<Mutex<_>>::default(), Arc::<AtomicUsize>::default());
    let ticker = |name| Ticker {
        channel: Channel::named(name),
        action: action.clone(),
        ticks: ticks.clone(),
    };
    let patient = config("a").drain_timeout(Duration::from_secs(3600));
    let builder = Memberlist::builder(patient).delegate(ticker("one")).delegate(ticker("other"));
    let list = builder.start().await.unwrap();
    let ((done, finished), counted) = (tokio::sync::oneshot::channel(), ticks.clone());
    *action.lock().unwrap() = Some(Box::new(move || {
        Handle::current().block_on(async {
            let before = counted.load(Ordering::Relaxed);
            until("the other's tick", || counted.load(Ordering::Relaxed) > before).await;
            list.shutdown().await;
        });
        done.send(()).unwrap();
    }));
    in_time("the shutdown", finished).await.unwrap();
}
