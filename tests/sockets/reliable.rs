//! A reliable message that was accepted is not lost, and one that is not accepted says why.

use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::Duration;

use swimlist::{
    Bytes, Cause, Channel, Config, Context, Delegate, Error, Farewell, Handover, InfoStore,
    Memberlist, MemoryNetwork, NetworkFault, Peer,
};
use tokio::task::JoinSet;

use crate::logs;
use crate::support::journal::Journal;
use crate::support::node::{Node, cluster, config};
use crate::support::recorder::Recorder;
use crate::support::wait::{in_time, throughout, until};

/// Runs `work` for each message, and then records it.
struct Worker<F> {
    work: F,
    handled: Journal<Bytes>,
}

impl<F: Fn() + Send + Sync + 'static> Delegate for Worker<F> {
    fn on_message(&self, _: &Context, _: &Peer, message: Bytes) {
        (self.work)();
        self.handled.push(message);
    }
}

/// A sender, and a receiver named `worker` with the messages that it has handled.
async fn pair(
    settings: fn(Config) -> Config,
    work: impl Fn() + Send + Sync + 'static,
) -> (Node, Memberlist, Journal<Bytes>) {
    let (sender, handled) = (Node::start(settings(config("sender"))).await, Journal::default());
    let builder = Memberlist::builder(settings(config("worker")));
    let worker = builder.delegate(Worker { work, handled: handled.clone() }).start().await.unwrap();
    sender.join_via(worker.local_member().addr()).await;
    (sender, worker, handled)
}

fn taking(milliseconds: u64) -> impl Fn() + Send + Sync {
    move || thread::sleep(Duration::from_millis(milliseconds))
}

async fn send_at_once(sender: &Memberlist, count: usize) -> Vec<Result<(), Error>> {
    let send = |n: usize| {
        let sender = sender.clone();
        async move { sender.send_reliable("worker", n.to_string()).await }
    };
    in_time("the sends", (0..count).map(send).collect::<JoinSet<_>>().join_all()).await
}

#[tokio::test]
async fn a_receiver_handles_what_it_accepted_before_its_shutdown_returns() {
    for leaves in [true, false] {
        let (sender, worker, handled) = pair(|config| config, taking(20)).await;
        for n in 0..100 {
            sender.send_reliable("worker", n.to_string()).await.unwrap();
        }
        if leaves {
            assert_eq!(worker.leave().await.unwrap(), Farewell::Heard);
        }
        worker.shutdown().await;
        assert_eq!(handled.all(), (0..100).map(|n| n.to_string()).collect::<Vec<_>>());
        assert_eq!(worker.unfinished_work(), [""; 0]);
    }
}

#[tokio::test]
async fn a_receiver_that_is_dropped_still_handles_what_it_accepted() {
    let (sender, worker, handled) = pair(|config| config, taking(20)).await;
    assert!(send_at_once(&sender, 50).await.iter().all(Result::is_ok));
    drop(worker);
    until("the rest", || handled.len() == 50).await;
}

#[tokio::test]
async fn a_shutdown_under_load_handles_exactly_the_messages_that_were_accepted() {
    let (sender, worker, handled) = pair(|config| config, taking(5)).await;
    let shutdown = async {
        until("some messages", || handled.len() >= 20).await;
        worker.shutdown().await;
        handled.len()
    };
    let (results, at_shutdown) = tokio::join!(send_at_once(&sender, 1000), shutdown);
    let accepted = results.iter().filter(|result| result.is_ok()).count();
    assert!((20..1000).contains(&accepted), "{accepted}");
    assert_eq!((at_shutdown, handled.len()), (accepted, accepted));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_slow_receiver_slows_the_sender_and_drops_nothing() {
    let (sender, worker, handled) = pair(|config| config, taking(1)).await;
    let results = send_at_once(&sender, 5000).await;
    let (accepted, refused): (Vec<_>, Vec<_>) = results.into_iter().partition(Result::is_ok);
    assert!(
        refused.iter().all(|result| matches!(result, Err(Error::QueueFull { .. }))),
        "{refused:?}"
    );
    assert!(accepted.len() >= 4096 && accepted.len() - handled.len() <= 128);

    until("the rest", || handled.len() >= accepted.len()).await;
    let distinct: std::collections::BTreeSet<Bytes> = handled.all().into_iter().collect();
    assert_eq!((distinct.len(), handled.len()), (accepted.len(), accepted.len()));
    assert_eq!(worker.stats().delegate_drops(), 0);
}

#[tokio::test]
async fn a_stuck_receiver_refuses_and_its_shutdown_is_bounded_and_reports_the_loss() {
    let release = Arc::new(OnceLock::new());
    let latch = release.clone();
    let short = |config: Config| {
        config.tcp_timeout(Duration::from_secs(2)).drain_timeout(Duration::from_secs(1))
    };
    let (sender, worker, handled) = pair(short, move || *latch.wait()).await;

    let results = send_at_once(&sender, 10).await;
    let is_busy = |result: &&Result<(), Error>| {
        matches!(result, Err(Error::Unreachable { cause: Cause::DelegateBusy, .. }))
    };
    assert_eq!(results.iter().filter(is_busy).count(), 6, "{results:?}");

    in_time("the shutdown", worker.shutdown()).await;
    assert!(worker.unfinished_work().concat().contains("4 accepted messages were not handled"));
    release.set(()).unwrap();
    until("the stuck call to return", || handled.len() == 1).await;
    throughout(Duration::from_millis(200), || assert_eq!(handled.len(), 1)).await;
}

#[tokio::test]
async fn a_message_to_a_channel_without_a_delegate_is_an_error() {
    logs::capture();
    let named = Recorder { channel: Some(Channel::named("mine")), ..Recorder::default() };
    let sender = Node::build(Memberlist::builder(config("sender")), named.clone()).await;
    let bare = Memberlist::builder(config("no-delegates")).start().await.unwrap();
    sender.join_via(bare.local_member().addr()).await;

    let sent = sender.send_reliable("no-delegates", "hello").await;
    assert!(matches!(sent, Err(Error::Unreachable { cause: Cause::NoDelegate, .. })), "{sent:?}");

    named.context().send_reliable("no-delegates", "hello").unwrap();
    assert!(logs::warning_about("no-delegates").await.contains("no delegate on that channel"));
    assert_eq!(sender.stats().undelivered_messages(), 1);
}

#[tokio::test]
async fn what_a_context_has_queued_goes_out_before_the_node_does() {
    for leaves in [true, false] {
        let [a, b] = cluster(["a", "b"].map(config)).await;
        for n in 0..500 {
            a.delegate.context().send_reliable("b", n.to_string()).unwrap();
            a.broadcast(n.to_string()).unwrap();
        }
        if leaves {
            assert_eq!(a.leave().await.unwrap(), Farewell::Heard);
        }
        a.shutdown().await;
        until("all of it", || {
            (b.delegate.messages.len(), b.delegate.broadcasts.len()) == (500, 500)
        })
        .await;
    }
}

#[tokio::test]
async fn a_leave_whose_queued_messages_cannot_be_delivered_says_so() {
    let [a, b, _c] = cluster(["a", "b", "c"].map(|name| config(name).crash_detection(false))).await;
    b.shutdown().await;
    (0..3).for_each(|_| a.delegate.context().send_reliable("b", "hello").unwrap());

    assert_eq!(a.leave().await.unwrap(), Farewell::Incomplete);

    assert_eq!(
        a.unfinished_work(),
        ["3 reliable messages could not be delivered on Channel::SHARED"]
    );
    assert_eq!(a.stats().incomplete_exits(), 1);
}

#[tokio::test]
async fn a_delegate_that_never_finishes_handing_over_delays_the_leave_only_so_long() {
    struct Unfinished;

    impl Delegate for Unfinished {
        fn hand_over(&self, _: &Context) -> Handover {
            Handover::Pending("the ledger is not copied".into())
        }
    }

    logs::capture();
    let settings = config("unfinished").drain_timeout(Duration::from_millis(200));
    let node = Memberlist::builder(settings).delegate(Unfinished).start().await.unwrap();
    let peer = Node::start(config("peer")).await;
    node.join([peer.addr()]).await.unwrap();

    assert_eq!(in_time("the leave", node.leave()).await.unwrap(), Farewell::Incomplete);

    assert_eq!(node.unfinished_work(), ["the ledger is not copied"]);
    logs::warning_about("the ledger is not copied").await;
    peer.wait_for(swimlist::Event::Left, "unfinished").await;
}

/// Keeps its context, and the messages that it is told were not delivered.
#[derive(Default)]
struct Mourner(OnceLock<Context>, Journal<Bytes>);

impl Delegate for Mourner {
    fn on_start(&self, cx: &Context) {
        self.0.get_or_init(|| cx.clone());
    }

    fn on_undelivered(&self, _: &Context, _: &str, message: Bytes, _: &Error) {
        self.1.push(message);
    }
}

#[tokio::test]
async fn messages_that_a_shutdown_gives_up_on_are_counted_once_and_handed_back() {
    let (_other, worker, handled) = pair(|config| config, taking(50)).await;
    let (mourner, config) =
        (Arc::new(Mourner::default()), config("hasty").drain_timeout(Duration::from_millis(100)));
    let sender = Memberlist::builder(config).delegate(mourner.clone()).start().await.unwrap();
    sender.join([worker.local_member().addr()]).await.unwrap();
    (0..500).for_each(|n| mourner.0.get().unwrap().send_reliable("worker", n.to_string()).unwrap());

    assert_eq!(sender.leave().await.unwrap(), Farewell::Incomplete);
    sender.shutdown().await;

    let counts = sender.unfinished_work().into_iter().filter(|it| it.contains("were not sent"));
    assert_eq!(counts.count(), 1);
    // One that was in flight may be both.
    until("each to arrive or come back", || {
        let all: std::collections::BTreeSet<Bytes> =
            handled.all().into_iter().chain(mourner.1.all()).collect();
        all.len() == 500
    })
    .await;
}

/// Writes each message to the store.
struct Scribe(InfoStore);

impl Delegate for Scribe {
    fn on_message(&self, _: &Context, _: &Peer, message: Bytes) {
        thread::sleep(Duration::from_millis(2));
        let _ = self.0.add_info(str::from_utf8(&message).unwrap(), "", None);
    }
}

#[tokio::test]
async fn every_message_that_is_accepted_during_a_leave_can_still_be_stored() {
    let (kept, store) = (InfoStore::new(), InfoStore::new());
    let sender =
        Memberlist::builder(config("sender")).delegate(kept.clone()).start().await.unwrap();
    let builder = Memberlist::builder(config("worker")).delegate(Scribe(store.clone()));
    let worker = builder.delegate(store.clone()).start().await.unwrap();
    sender.join([worker.local_member().addr()]).await.unwrap();

    let leave = async {
        until("the first message", || !store.list("").is_empty()).await;
        worker.leave().await.unwrap()
    };
    let (results, farewell) = tokio::join!(send_at_once(&sender, 1000), leave);

    assert_eq!(farewell, Farewell::Heard);
    assert_eq!(kept.list("").len(), results.iter().filter(|result| result.is_ok()).count());
}

const JOBS: Channel = Channel::named("jobs");

struct Jobs(Journal<Bytes>);

impl Delegate for Jobs {
    fn channel(&self) -> Channel {
        JOBS
    }

    fn on_message(&self, _: &Context, _: &Peer, message: Bytes) {
        self.0.push(message);
    }

    fn on_broadcast(&self, _: &Context, _: &str, message: Bytes) {
        self.0.push(message);
    }
}

#[tokio::test]
async fn a_named_channel_awaits_its_receipt_or_the_reason_for_none() {
    let (sender, handled) = (Node::start(config("sender")).await, Journal::default());
    let builder = Memberlist::builder(config("worker")).delegate(Jobs(handled.clone()));
    let worker = builder.start().await.unwrap();
    sender.join_via(worker.local_member().addr()).await;

    let astray = sender.context(Channel::named("other")).send_with_receipt("worker", "job");
    assert!(matches!(astray.await, Err(Error::Unreachable { cause: Cause::NoDelegate, .. })));
    sender.context(JOBS).send_with_receipt("worker", "job").await.unwrap();
    worker.shutdown().await;
    assert_eq!(handled.all(), ["job"]);
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_sends_what_is_queued_on_a_channel_that_has_no_delegate_here() {
    let (network, jobs) = (MemoryNetwork::new(), Journal::default());
    network.inject(NetworkFault::delay(Duration::from_millis(5)..=Duration::from_millis(5)));
    let builder =
        |name| Memberlist::builder(Config::lan().name(name)).transport(network.transport());
    let worker = builder("worker").delegate(Jobs(jobs.clone())).start().await.unwrap();
    let sender = builder("sender").start().await.unwrap();
    sender.join([worker.local_member().addr()]).await.unwrap();

    let cx = sender.context(JOBS);
    cx.send_reliable("worker", "queued").unwrap();
    let receipt = cx.send_with_receipt("worker", "awaited");
    (0..3).for_each(|_| cx.broadcast("to all").unwrap());
    sender.shutdown().await;
    receipt.await.unwrap();
    worker.shutdown().await;
    assert_eq!((jobs.all().len(), sender.unfinished_work()), (5, vec![]));
}
