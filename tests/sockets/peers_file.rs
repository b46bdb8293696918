//! Members remembered on disk.

use std::fs;
use std::path::Path;

use crate::logs;
use crate::support::node::{Node, cluster, config};
use crate::support::wait::until;

async fn wait_until_listed(path: &Path, node: &Node) {
    let line = format!("{} {}\n", node.addr(), node.local_member().name());
    until("the peers file", || fs::read_to_string(path).is_ok_and(|text| text.contains(&line)))
        .await;
}

#[tokio::test]
async fn a_restarted_node_rejoins_with_every_seed_gone() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("peers");
    let [seed, survivor] = cluster(["seed", "survivor"].map(config)).await;
    let settings = config("node").seeds([seed.addr()]).peers_file(&path);
    let first_life = Node::start(settings.clone()).await;
    wait_until_listed(&path, &survivor).await;
    // They leave, so that the survivor does not come looking.
    for node in [first_life, seed] {
        node.leave().await.unwrap();
        node.shutdown().await;
    }
    survivor.wait_for_members(&["survivor"]).await;

    let second_life = Node::start(settings).await;

    second_life.wait_for_members(&["node", "survivor"]).await;
    survivor.wait_for_members(&["node", "survivor"]).await;
}

#[tokio::test]
async fn a_corrupt_file_gives_a_warning_and_is_replaced() {
    logs::capture();
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("peers");
    fs::write(&path, b"\xff\xfe\0 not a peers file").unwrap();

    let [_node, peer] = cluster([config("node").peers_file(&path), config("peer")]).await;

    logs::warning_about(path.to_str().unwrap()).await;
    wait_until_listed(&path, &peer).await;
}

#[tokio::test]
async fn an_unwritable_path_gives_a_warning_and_is_tried_again() {
    logs::capture();
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("missing/peers");

    let [_node, peer] = cluster([config("node").peers_file(&path), config("peer")]).await;

    assert!(logs::warning_about(path.to_str().unwrap()).await.contains("cannot write"));
    fs::create_dir(path.parent().unwrap()).unwrap();
    wait_until_listed(&path, &peer).await;
}
