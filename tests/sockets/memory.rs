//! Real nodes on the in-memory network.

use std::net::SocketAddr;

use swimlist::{Config, InfoStore, Memberlist, MemoryNetwork, MemoryTransport};

use crate::support::wait::{in_time, until};

async fn start(
    name: &str,
    transport: MemoryTransport,
    seeds: &[SocketAddr],
) -> (Memberlist, InfoStore) {
    let (builder, store) =
        (Memberlist::builder(Config::lan().name(name).seeds(seeds)), InfoStore::new());
    (builder.transport(transport).delegate(store.clone()).start().await.unwrap(), store)
}

async fn wait_for_size(nodes: &[(Memberlist, InfoStore)], size: usize) {
    for (list, _) in nodes {
        in_time("the members", list.wait_for(|members| members.len() == size)).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_cluster_splits_heals_and_takes_back_a_restarted_node() {
    let (network, mut nodes, mut addrs) = (MemoryNetwork::new(), Vec::new(), Vec::new());
    for name in ["a", "b", "c", "d"] {
        nodes.push(start(name, network.transport(), &addrs).await);
        addrs.push(nodes.last().unwrap().0.local_member().addr());
    }
    wait_for_size(&nodes, 4).await;

    network.partition(addrs[..2].to_vec(), addrs[2..].to_vec());
    nodes[0].1.add_info("key", vec![1; 500_000], None).unwrap();
    wait_for_size(&nodes, 2).await;
    assert!(nodes[3].1.get_info("key").is_none());
    network.heal();
    until("the value crosses", || nodes[3].1.get_info("key").is_some()).await;
    wait_for_size(&nodes, 4).await;

    assert!(network.bind(addrs[3]).is_err());
    nodes.pop().unwrap().0.shutdown().await;
    wait_for_size(&nodes, 3).await;
    nodes.push(start("d", network.bind(addrs[3]).unwrap(), &addrs[..1]).await);
    wait_for_size(&nodes, 4).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn updates_from_many_threads_lose_no_count() {
    let (_list, store) = start("a", MemoryNetwork::new().transport(), &[]).await;
    let add_one =
        || store.update_typed("hits", None, |old: Option<u64>| old.unwrap_or(0) + 1).unwrap();
    std::thread::scope(|scope| {
        (0..4).for_each(|_| drop(scope.spawn(|| (0..2000).map(|_| add_one()).max())))
    });
    assert_eq!(add_one(), 8001);
}

#[tokio::test(start_paused = true)]
async fn the_wall_clock_follows_the_paused_one() {
    let (list, _store) = start("a", MemoryNetwork::new().transport(), &[]).await;
    let cx = list.context(swimlist::Channel::SHARED);
    let (wall, start) = (cx.wall_clock(), tokio::time::Instant::now());
    tokio::time::sleep(std::time::Duration::from_secs(60)).await;
    assert_eq!(cx.wall_clock().duration_since(wall).unwrap(), start.elapsed());
}
