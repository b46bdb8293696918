//! How fast a write reaches every node, and what a full store sends when nothing happens.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use rand::distr::{Alphanumeric, SampleString};

use super::{SETTLE, in_turns, side_by_side};
use crate::cluster::Cluster;
use crate::kind::Program;
use crate::node::Library;
use crate::table::{self, Summary, number};

const STORES: [(&str, Library); 3] = [
    ("swimlist", Library::SwimlistStore),
    ("chitchat, gossip every 1 s", Library::Chitchat),
    ("chitchat, gossip every 200 ms", Library::ChitchatFast),
];
const KEYS: usize = 1000;
const VALUE_LEN: usize = 100;
const WRITES: usize = 15;
const BURSTS: usize = 5;
const BURST_GRACE: Duration = Duration::from_secs(4);
/// Time for retransmissions of the first writes to end.
const DRAIN: Duration = Duration::from_secs(30);
/// Two of swimlist's push-pull intervals.
const IDLE: Duration = Duration::from_secs(60);

pub fn run(nodes: usize) -> Result<()> {
    eprintln!("forming clusters");
    let mut clusters: Vec<Cluster> =
        side_by_side(STORES, |(_, library)| Cluster::form(&[Program::Rust(library)], nodes))?;
    thread::sleep(SETTLE);
    eprintln!("filling the stores");
    let entries: Vec<_> = (0..KEYS).map(|index| entry(index, nodes)).collect();
    let fill: Vec<f64> =
        clusters.iter_mut().map(|cluster| cluster.write(&entries)).collect::<Result<_>>()?;
    thread::sleep(DRAIN);
    eprintln!("idling");
    let idle: Vec<f64> = side_by_side(&mut clusters, idle_bytes)?;
    eprintln!("writing");
    let writes: Vec<Vec<f64>> =
        in_turns(&mut clusters, WRITES, |cluster, slot| cluster.write(&[entry(slot, nodes)]))?;
    eprintln!("writing in bursts");
    let bursts: Vec<Vec<f64>> = in_turns(&mut clusters, BURSTS, |cluster, _| {
        let delays = cluster.load(nodes, KEYS as u64, Duration::ZERO, BURST_GRACE)?;
        Ok(delays.into_iter().fold(0.0, f64::max))
    })?;

    println!(
        "{nodes} nodes, {KEYS} keys of {VALUE_LEN} bytes. Median (min to max) of {WRITES} writes and {BURSTS} bursts.\n"
    );
    let row = |index: usize| {
        vec![
            STORES[index].0.to_owned(),
            Summary::of(&writes[index]).cell(1e3),
            number(idle[index]),
            Summary::of(&bursts[index]).cell(1e3),
            number(fill[index] * 1e3),
        ]
    };
    table::print(
        &[
            "store",
            "write to everywhere, ms",
            "idle bytes a node a second",
            "1,000 writes at once, ms",
            "the same, with a line on a pipe for each, ms",
        ],
        &(0..STORES.len()).map(row).collect::<Vec<Vec<String>>>(),
    );
    Ok(())
}

/// A writer, a key and a new value. A key keeps its writer, since chitchat has a map for each node.
fn entry(index: usize, nodes: usize) -> (usize, String, String) {
    let value: String = Alphanumeric.sample_string(&mut rand::rng(), VALUE_LEN);
    (index % nodes, format!("key-{index:05}"), value)
}

fn idle_bytes(cluster: &mut Cluster) -> Result<f64> {
    let (before, start) = (cluster.bytes_sent()?, Instant::now());
    thread::sleep(IDLE);
    let sent: u64 = cluster.bytes_sent()? - before;
    Ok(sent as f64 / start.elapsed().as_secs_f64() / cluster.size() as f64)
}
