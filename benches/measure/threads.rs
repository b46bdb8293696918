//! How many threads a process needs for many nodes with delegates.

use std::fs;
use std::time::{Duration, Instant};

use swimlist::{Config, InfoStore, Memberlist};
use tokio::time::sleep;

use crate::{Result, table};

const NODES: usize = 200;

/// Longer than any idle thread is kept.
const SETTLE: Duration = Duration::from_secs(12);

fn thread_count() -> Result<usize> {
    Ok(fs::read_dir("/proc/self/task")?.count())
}

#[tokio::main]
pub(crate) async fn run() -> Result {
    let cluster = tokio::spawn(async { form().await.map_err(|error| error.to_string()) });
    let mut most = 0;
    while !cluster.is_finished() {
        most = most.max(thread_count()?);
        std::thread::sleep(Duration::from_millis(5));
    }
    let nodes = cluster.await??;
    sleep(SETTLE).await;
    table(&["nodes with a store", "most threads while they join", "threads when idle"]);
    println!("| {} | {most} | {} |", nodes.len(), thread_count()?);
    Ok(())
}

/// Starts the nodes, and waits until each has every node's key.
async fn form() -> Result<Vec<(Memberlist, InfoStore)>> {
    let mut nodes: Vec<(Memberlist, InfoStore)> = Vec::new();
    for index in 0..NODES {
        let (name, store) = (format!("node-{index}"), InfoStore::new());
        let seed = nodes.first().map(|(list, _)| list.local_member().addr());
        let config = Config::lan().name(&name).bind(([127, 0, 0, 1], 0)).seeds(seed);
        let list = Memberlist::builder(config).delegate(store.clone()).start().await?;
        store.add_info(name, "", None)?;
        nodes.push((list, store));
    }
    let start = Instant::now();
    while nodes.iter().any(|(_, store)| store.list("").len() < NODES) {
        if start.elapsed() > Duration::from_secs(120) {
            return Err("the stores did not agree".into());
        }
        sleep(Duration::from_millis(100)).await;
    }
    Ok(nodes)
}
