//! A member that restarts, on the in-memory network.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use swimlist::{
    Config, Context, Delegate, Error, Event, Farewell, InfoStore, MemberState, Memberlist,
    MemoryNetwork, MemoryTransport, NetworkFault, Request,
};
use tokio::time::sleep;

/// Counts its requests, and answers each a tenth of a second later.
#[derive(Default)]
struct Counter(AtomicUsize);

impl Delegate for Counter {
    fn on_request(&self, _: &Context, request: Request) {
        self.0.fetch_add(1, Relaxed);
        tokio::spawn(async move {
            sleep(ms(100)).await;
            request.reply("done");
        });
    }
}

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

async fn start(
    name: &str,
    transport: MemoryTransport,
    seed: Option<&Memberlist>,
    counter: &Arc<Counter>,
) -> Memberlist {
    let config = Config::lan().name(name).seeds(seed.map(|it| it.local_member().addr()));
    Memberlist::builder(config)
        .transport(transport)
        .delegate(counter.clone())
        .start()
        .await
        .unwrap()
}

#[tokio::test(start_paused = true)]
async fn the_next_run_never_handles_a_request_again_however_long_that_was_on_its_way() {
    let late = NetworkFault::delay(ms(0)..=ms(4000));
    for fault in [NetworkFault::cut(), NetworkFault::slow_connects(ms(3000)), late] {
        for len in [10, 10_000] {
            let (network, counter) = (MemoryNetwork::new(), Arc::default());
            let a = start("a", network.transport(), None, &counter).await;
            let b = start("b", network.transport(), Some(&a), &counter).await;
            sleep(ms(5000)).await;
            // Nothing of b's gets back, so a repeats the request.
            let (from, to) = (a.local_member().addr(), b.local_member().addr());
            network.inject(NetworkFault::cut().one_way([to], [from]).datagrams_only());
            let response = a.request("b", vec![0; len]);
            sleep(ms(1)).await;
            network.inject(fault.clone());
            sleep(ms(90)).await;
            assert_eq!(counter.0.load(Relaxed), 1);

            network.inject(NetworkFault::cut().one_way([to], [from]));
            sleep(ms(300)).await;
            drop(b);
            let _b = start("b", network.bind(to).unwrap(), None, &counter).await;
            sleep(ms(500)).await;
            network.heal();
            assert!(matches!(response.await, Err(Error::NoAnswer { .. })), "{fault:?}");
            sleep(ms(10_000)).await;
            assert_eq!(counter.0.load(Relaxed), 1, "{fault:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_leave_is_seen_as_one_by_a_node_that_the_others_do_not_list_yet() {
    for keeps_address in [true, false] {
        let (network, counter) = (MemoryNetwork::new(), Arc::default());
        let seed = start("seed", network.transport(), None, &counter).await;
        let old = start("a", network.transport(), Some(&seed), &counter).await;
        let crashing = start("b", network.transport(), Some(&seed), &counter).await;
        sleep(ms(5000)).await;
        // It takes the others a second to accept that b has a new address.
        drop(crashing);
        let b = start("b", network.transport(), Some(&seed), &counter).await;
        sleep(ms(200)).await;
        let (mut events, first) = (b.subscribe(), old.local_member());

        assert_eq!(old.leave().await.unwrap(), Farewell::Heard);
        drop(old);
        let transport =
            if keeps_address { network.bind(first.addr()).unwrap() } else { network.transport() };
        let new = start("a", transport, Some(&seed), &counter).await;
        sleep(ms(10_000)).await;

        let of_a = std::iter::from_fn(|| events.try_next()).filter_map(|event| match event {
            Event::Joined(it) | Event::Left(it) | Event::Failed(it) if it.name() == "a" => {
                Some((it.state().to_string(), it.generation()))
            }
            _ => None,
        });
        let (first, second) = (first.generation(), new.local_member().generation());
        let expected = [("alive", first), ("left", first), ("alive", second)]
            .map(|(state, run)| (state.to_owned(), run));
        assert_eq!(Vec::from_iter(of_a), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_subscriber_that_lags_sees_each_restart_once_and_how_the_old_run_ended() {
    let (network, counter) = (MemoryNetwork::new(), Arc::default());
    let observer = start("observer", network.transport(), None, &counter).await;
    let mut olds = Vec::new();
    for name in ["crashes", "leaves"] {
        olds.push(start(name, network.transport(), Some(&observer), &counter).await);
    }
    sleep(ms(5000)).await;
    let mut events = observer.subscribe();
    (0..1100).for_each(|count| observer.set_tag("count", &count.to_string()).unwrap());

    olds[1].leave().await.unwrap();
    let (mut expected, mut running) = (Vec::new(), Vec::new());
    for (old, end) in olds.into_iter().zip([MemberState::Failed, MemberState::Left]) {
        let first = old.local_member();
        drop(old);
        let transport = network.bind(first.addr()).unwrap();
        let new = start(first.name(), transport, Some(&observer), &counter).await;
        expected.push((end, first.generation()));
        expected.push((MemberState::Alive, new.local_member().generation()));
        running.push(new);
    }
    sleep(ms(5000)).await;

    let of_others = std::iter::from_fn(|| events.try_next())
        .skip(3)
        .filter(|event| event.member().name() != "observer")
        .map(|event| (event.member().state(), event.member().generation()));
    assert_eq!(Vec::from_iter(of_others), expected);
    assert!(observer.stats().subscriber_lags() > 0);
}

#[tokio::test(start_paused = true)]
async fn a_store_that_restarts_elsewhere_catches_up_as_soon_as_it_has_its_name() {
    let network = MemoryNetwork::new();
    network.inject(NetworkFault::delay(ms(1)..=ms(2)));
    let start = async |name: &str, seed: Option<&Memberlist>| {
        let config = Config::lan().name(name).seeds(seed.map(|it| it.local_member().addr()));
        let (store, builder) = (InfoStore::new(), Memberlist::builder(config));
        let list = builder.delegate(store.clone()).transport(network.transport()).start();
        (list.await.unwrap(), store)
    };
    let (seed, _) = start("seed", None).await;
    let (old, store) = start("moves", Some(&seed)).await;
    sleep(ms(5000)).await;
    store.write("key").set("value").unwrap();
    old.shutdown().await;

    let (_new, store) = start("moves", Some(&seed)).await;
    sleep(ms(3500)).await;
    assert_eq!((store.unready_reason(), store.stats().entries()), (None, 1));
}
