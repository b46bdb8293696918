//! Broadcasts in the simulator, under loss and under load.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use swimlist::sim::{Cluster, Setup};
use swimlist::{Bytes, Config, Context, Delegate, Event, Stats};

use crate::{Result, short, table};

/// 100 Mbit/s.
const LINK: u64 = 12_500_000;

/// Nodes, the share of datagrams lost, broadcasts a second, and broadcasts in all.
const RUNS: [(usize, f64, f64, usize); 12] = [
    (9, 0.0, 0.5, 500),
    (2, 0.3, 0.5, 500),
    (9, 0.3, 0.5, 500),
    (128, 0.3, 0.5, 100),
    (1000, 0.0, 10.0, 100),
    (1000, 0.3, 10.0, 100),
    (9, 0.0, 1000.0, 20_000),
    (9, 0.3, 1000.0, 20_000),
    (128, 0.0, 1000.0, 10_000),
    (128, 0.3, 1000.0, 10_000),
    (1000, 0.0, 1000.0, 3000),
    (9, 0.0, 10_000.0, 100_000),
];

/// For each broadcast, how many nodes have it and when the last of them got it.
#[derive(Default)]
struct Arrivals(Mutex<Vec<(usize, Duration)>>);

impl Delegate for Arrivals {
    fn on_broadcast(&self, cx: &Context, _: &str, message: Bytes) {
        let number = u32::from_be_bytes(*message.first_chunk().expect("it has a number"));
        let arrival = &mut self.0.lock().expect("no holder panics")[number as usize];
        *arrival = (arrival.0 + 1, cx.uptime());
    }
}

pub(crate) fn run() -> Result {
    table(&[
        "nodes",
        "loss",
        "a second",
        "deliveries due",
        "missed",
        "refused",
        "copies",
        "until all have it, ms: median",
        "99 %",
        "suspicions",
    ]);
    RUNS.into_iter().try_for_each(row)
}

fn row((count, loss, rate, total): (usize, f64, f64, usize)) -> Result {
    let arrivals = Arc::new(Arrivals(Mutex::new(vec![(0, Duration::ZERO); total])));
    let mut cluster = Cluster::new(1, Config::lan());
    let nodes = cluster.start_formed(vec![Setup::new().delegate(arrivals.clone()); count])?;
    cluster.run_for(Duration::from_secs(5));
    cluster.set_bandwidth(LINK);
    cluster.set_loss(loss);
    cluster.record_events();

    let (mut sent, mut refused): (Vec<Duration>, usize) = (Vec::new(), 0);
    for number in 0..total {
        let message = [&(number as u32).to_be_bytes()[..], &[0; 96]].concat();
        sent.push(cluster.now());
        refused += usize::from(cluster.broadcast(nodes[number % count.min(9)], message).is_err());
        cluster.run_for(Duration::from_secs_f64(1.0 / rate));
    }
    let arrived = || arrivals.0.lock().expect("no holder panics").clone();
    let delivered = || arrived().iter().map(|(nodes, _)| nodes).sum::<usize>();
    let due = (total - refused) * count;
    cluster.run_until(Duration::from_secs(60), |_| delivered() >= due);

    let delay = |((_, last), sent): ((usize, Duration), Duration)| {
        last.saturating_sub(sent).as_secs_f64() * 1e3
    };
    let mut delays: Vec<f64> = arrived().into_iter().zip(sent).map(delay).collect();
    delays.sort_by(f64::total_cmp);
    let extra: u64 =
        nodes.iter().map(|node| Stats::duplicate_broadcasts(&cluster.stats(*node))).sum();
    let events = cluster.take_events();
    println!(
        "| {count} | {} % | {rate} | {due} | {} | {refused} | {:.2} | {} | {} | {} |",
        loss * 100.0,
        due as i64 - delivered() as i64,
        1.0 + extra as f64 / (total * (count - 1)) as f64,
        short(delays[total / 2]),
        short(delays[total * 99 / 100]),
        events.iter().filter(|seen| matches!(seen.event(), Event::Suspected(_))).count(),
    );
    Ok(())
}
