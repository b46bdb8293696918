//! Messages and requests to members whose hosts have vanished, on the in-memory network.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use swimlist::{Bytes, Channel, Config, Context, Delegate, Error, Memberlist, MemoryNetwork};
use tokio::time::Instant;

use crate::support::recorder::Recorder;
use crate::support::wait::{in_time, until};

#[derive(Default)]
struct Failures(AtomicUsize);

impl Delegate for Failures {
    fn on_undelivered(&self, _: &Context, _: &str, _: Bytes, _: &Error) {
        self.0.fetch_add(1, Relaxed);
    }
}

/// A sender, its failures, and `count` members named by number that each take its messages.
async fn cluster(
    network: &MemoryNetwork,
    count: usize,
) -> (Memberlist, Arc<Failures>, Vec<Memberlist>) {
    let builder =
        |name: String| Memberlist::builder(Config::lan().name(name)).transport(network.transport());
    let (failures, mut members) = (Arc::<Failures>::default(), Vec::new());
    let sender = builder("sender".into()).delegate(failures.clone()).start().await.unwrap();
    for number in 0..count {
        let member =
            builder(number.to_string()).delegate(Recorder::default()).start().await.unwrap();
        member.join([sender.local_member().addr()]).await.unwrap();
        members.push(member);
    }
    in_time("the joins", sender.wait_for(|all| all.len() == count + 1)).await.unwrap();
    (sender, failures, members)
}

#[tokio::test(start_paused = true)]
async fn every_message_that_fails_is_reported_however_many_fail_at_once() {
    let network = MemoryNetwork::new();
    let (sender, failures, members) = cluster(&network, 4).await;
    network.partition(
        [sender.local_member().addr()],
        members.iter().map(|it| it.local_member().addr()),
    );
    let cx = sender.context(Channel::SHARED);
    for to in ["0", "1", "2", "3"] {
        (0..4096).for_each(|_| cx.send_reliable(to, "").unwrap());
    }
    until("every report", || failures.0.load(Relaxed) == 4 * 4096).await;
    assert_eq!(sender.stats().delegate_drops(), 0);
}

#[tokio::test(start_paused = true)]
async fn streams_to_vanished_members_hold_up_none_to_a_healthy_one() {
    let network = MemoryNetwork::new();
    let (sender, _, members) = cluster(&network, 41).await;
    let vanished = members[1..].iter().map(|it| it.local_member().addr());
    network.partition([sender.local_member().addr()], vanished);
    // Each of the 40 may have eight requests on streams, which is more than the node's limit.
    for to in (1..=40).cycle().take(8 * 40) {
        let sender = sender.clone();
        tokio::spawn(async move { sender.request(&to.to_string(), vec![0; 2000]).await });
    }
    until("the requests", || sender.stats().requests() == 8 * 40).await;
    let start = Instant::now();
    for _ in 0..20 {
        sender.send_reliable("0", "").await.unwrap();
        sender.request("0", vec![0; 2000]).await.unwrap_err();
    }
    assert!(start.elapsed() < Duration::from_secs(1), "{:?}", start.elapsed());
    assert_eq!(sender.stats().failed_requests(), 0, "the member must refuse the requests itself");
}
