//! What running without UDP costs. All nodes share one thread of this process.
//!
//! Bytes are those of the whole loopback interface, so nothing else should use it meanwhile.

use std::fs;
use std::time::{Duration, Instant};

use swimlist::{Config, Event, Events, Memberlist, TcpConfig};
use tokio::time::{sleep, timeout};

use crate::authority::Authority;
use crate::process::cpu_of;
use crate::{Result, median, short, table};

const NODES: usize = 16;
const CHANGES: usize = 41;
const CRASHES: usize = 3;

/// Long enough for every node to have probed every other, and so to have its connections.
const SETTLE: Duration = Duration::from_secs(20);

/// One interval of the state exchanges.
const IDLE: Duration = Duration::from_secs(30);

struct Node {
    list: Memberlist,
    events: Events,
}

#[tokio::main(flavor = "current_thread")]
pub(crate) async fn run() -> Result {
    let identity = Authority::new().issue(&["127.0.0.1"]);
    table(&[
        "transport",
        "a change known to all (ms)",
        "a crash known to all (s)",
        "idle CPU for each node (µs/s)",
        "idle bytes for each node, with headers (B/s)",
    ]);
    for (name, tcp) in [
        ("UDP and TCP", None),
        ("TCP alone", Some(TcpConfig::plain())),
        ("TLS", Some(identity.config())),
        ("TLS, with one kept connection", Some(identity.config().max_connections(1))),
    ] {
        let mut nodes: Vec<Node> = form(tcp).await?;
        let (cpu, bytes) = idle().await?;
        let cells = [spread(&mut nodes).await?, crash(&mut nodes).await?, cpu, bytes];
        println!("| {name} | {} |", cells.map(short).join(" | "));
    }
    Ok(())
}

async fn form(tcp: Option<TcpConfig>) -> Result<Vec<Node>> {
    let mut nodes: Vec<Node> = Vec::new();
    for index in 0..NODES {
        let seed = nodes.first().map(|node| node.list.local_member().addr());
        let config = Config::lan().name(format!("node-{index}")).bind(([127, 0, 0, 1], 0));
        let builder = Memberlist::builder(config.seeds(seed));
        let list = tcp.clone().into_iter().fold(builder, |it, tcp| it.tcp(tcp)).start().await?;
        nodes.push(Node { events: list.subscribe(), list });
    }
    sleep(SETTLE).await;
    Ok(nodes)
}

fn loopback_bytes() -> Result<f64> {
    let devices: String = fs::read_to_string("/proc/self/net/dev")?;
    let line = devices.lines().find_map(|line| line.trim().strip_prefix("lo:"));
    Ok(line.and_then(|line| line.split_whitespace().next()).ok_or("no loopback")?.parse()?)
}

/// Microseconds of CPU, and bytes, for each node and second.
async fn idle() -> Result<(f64, f64)> {
    let (cpu, bytes) = (cpu_of(std::process::id())?, loopback_bytes()?);
    sleep(IDLE).await;
    let cpu: f64 = (cpu_of(std::process::id())? - cpu).as_secs_f64() * 1e6;
    let node_seconds: f64 = NODES as f64 * IDLE.as_secs_f64();
    Ok((cpu / node_seconds, (loopback_bytes()? - bytes) / node_seconds))
}

async fn until_all_see(nodes: &mut [Node], wanted: impl Fn(&Event) -> bool) -> Result {
    for node in nodes {
        let next = async |events: &mut Events| timeout(SETTLE, events.next()).await;
        while !wanted(&next(&mut node.events).await?.ok_or("a node stopped")?) {}
    }
    Ok(())
}

/// The median milliseconds until all have a node's new metadata.
async fn spread(nodes: &mut [Node]) -> Result<f64> {
    let mut delays: Vec<f64> = Vec::new();
    for number in 0..CHANGES {
        nodes.rotate_left(1);
        let (meta, start) = (number.to_string(), Instant::now());
        nodes[0].list.set_meta(meta.clone())?;
        until_all_see(&mut nodes[1..], |event| event.member().meta() == meta.as_bytes()).await?;
        delays.push(start.elapsed().as_secs_f64() * 1e3);
        sleep(Duration::from_millis(500)).await;
    }
    Ok(median(delays))
}

/// The median seconds until all have declared a node failed that stopped without a word.
async fn crash(nodes: &mut Vec<Node>) -> Result<f64> {
    let mut delays: Vec<f64> = Vec::new();
    for _ in 0..CRASHES {
        let start = Instant::now();
        drop(nodes.pop());
        until_all_see(nodes, |event| matches!(event, Event::Failed(_))).await?;
        delays.push(start.elapsed().as_secs_f64());
        sleep(Duration::from_secs(2)).await;
    }
    Ok(median(delays))
}
