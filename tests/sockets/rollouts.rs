//! What a new node makes of its seeds and its link, where the driver has a part in it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use swimlist::store::StoreConfig;
use swimlist::{
    Builder, Bytes, Config, Context, Delegate, InfoStore, Memberlist, MemoryNetwork, NetworkFault,
    Peer,
};
use tokio::net::TcpListener;
use tokio::sync::SetOnce;
use tokio::time::{Instant, timeout};

use crate::logs;
use crate::support::node::{LOOPBACK, config};
use crate::support::wait::{for_each_case, in_time, throughout, until};

const FOUNDING_WAIT: Duration = Duration::from_secs(1);

async fn start(builder: Builder) -> (Memberlist, InfoStore) {
    logs::capture();
    let store = InfoStore::with_config(StoreConfig::new().founding_wait(FOUNDING_WAIT));
    (builder.delegate(store.clone()).start().await.unwrap(), store)
}

fn addr(list: &Memberlist) -> SocketAddr {
    list.local_member().addr()
}

#[tokio::test]
async fn a_seed_that_closes_the_connection_on_us_shows_that_there_is_a_cluster() {
    for_each_case(["label", "allow our address"], async |fault| {
        let settings: Config = match fault {
            "label" => config("old").label("other"),
            _ => config("old").bind(([127, 0, 0, 2], 0)).allowed_networks(["127.0.0.2/32"]),
        };
        let (old, _) = start(Memberlist::builder(settings)).await;
        let (_new, store) = start(Memberlist::builder(config("new").seeds([addr(&old)]))).await;
        let names_it = || store.unready_reason().unwrap().contains(fault);
        until("the cause", names_it).await;
        throughout(5 * FOUNDING_WAIT, || assert!(names_it())).await;
    })
    .await;
}

#[tokio::test]
async fn a_balancer_without_backends_does_not() {
    let balancer = TcpListener::bind(LOOPBACK).await.unwrap();
    let seeded = config("first").seeds([balancer.local_addr().unwrap()]);
    tokio::spawn(async move { while balancer.accept().await.is_ok() {} });
    let (_list, store) = start(Memberlist::builder(seeded)).await;
    in_time("readiness", store.ready()).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_merge_through_a_stale_seed_is_reported_with_both_seeds() {
    let network = MemoryNetwork::new();
    let start = async |name: &str, seeds: &[SocketAddr]| {
        start(
            Memberlist::builder(Config::lan().name(name).seeds(seeds))
                .transport(network.transport()),
        )
        .await
        .0
    };
    let firsts = [start("a1", &[]).await, start("b1", &[]).await];
    let seeds = firsts.each_ref().map(addr);
    let _seconds = [start("a2", &seeds[..1]).await, start("b2", &seeds[1..]).await];
    until("two clusters", || firsts.iter().all(|it| it.members().len() == 2)).await;

    let _bridge = start("bridge-of-two", &seeds).await;
    let is_ours =
        |line: &String| line.contains("merged_clusters") && line.contains("bridge-of-two");
    let warning = logs::capture().wait_for("the warning", is_ours).await;
    assert!(
        seeds.iter().all(|seed| warning.contains(&seed.to_string())) && warning.contains("label"),
        "{warning}"
    );
}

/// 3 MB that do not compress.
fn bulk() -> impl Iterator<Item = Vec<u8>> {
    (0..300).map(|_| rand::random_iter().take(10_000).collect())
}

/// Offers a state, and keeps the one that it is given.
#[derive(Default)]
struct LargeState {
    own: Bytes,
    merged: SetOnce<Bytes>,
}

impl Delegate for LargeState {
    fn local_state(&self, _: &Context, _: &Peer, _: bool) -> Bytes {
        self.own.clone()
    }

    fn merge_remote_state(&self, _: &Context, _: &Peer, state: Bytes, _: bool) {
        let _is_second = self.merged.set(state);
    }
}

#[tokio::test(start_paused = true)]
async fn a_pull_and_a_join_take_about_as_long_as_a_slow_link_needs() {
    for (kilobits, is_in_store) in [(700, true), (2000, true), (700, false), (2000, false)] {
        let network = MemoryNetwork::with_seed(1);
        let builder = |config: Config| Memberlist::builder(config).transport(network.transport());
        let state: Vec<u8> = bulk().filter(|_| !is_in_store).flatten().collect();
        let giver = LargeState { own: state.clone().into(), ..LargeState::default() };
        let (old, held) = start(builder(Config::lan().name("old")).delegate(giver)).await;
        for (key, value) in bulk().filter(|_| is_in_store).enumerate() {
            held.add_info(key.to_string(), value, None).unwrap();
        }
        network.inject(NetworkFault::bandwidth(kilobits * 1000 / 8));
        let (needed, began) = (Duration::from_millis(3_000_000 * 8 / kilobits), Instant::now());

        let (taker, seeded) = (Arc::new(LargeState::default()), Config::lan().seeds([addr(&old)]));
        let (new, store) = start(builder(seeded.name("new")).delegate(taker.clone())).await;
        let transfer = async {
            store.ready().await.unwrap();
            assert!(is_in_store || *taker.merged.wait().await == state);
        };
        timeout(needed * 5 / 4, transfer).await.unwrap();
        let case = format!("{kilobits} kbit/s, {is_in_store}: {:?}", began.elapsed());
        assert_eq!(
            (new.members().len(), store.stats().entries()),
            (2, held.stats().entries()),
            "{case}"
        );
        assert!(began.elapsed() >= needed && old.stats().stream_bytes_sent() < 3_300_000, "{case}");
    }
}
