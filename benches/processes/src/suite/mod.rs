//! The suites, and the steps that they share. Progress goes to standard error.

pub mod honesty;
pub mod join;
pub mod load;
pub mod membership;
pub mod store;

use std::thread;
use std::time::Duration;

use anyhow::Result;

use crate::cluster::Cluster;

/// Time for the gossip about joins to die down.
const SETTLE: Duration = Duration::from_secs(10);

/// Sleeps for `least` seconds and up to one more, so that trials meet the tickers at random phases.
fn rest(least: f64) {
    thread::sleep(Duration::from_secs_f64(least + rand::random::<f64>()));
}

/// Does `work` for every item at once. It is for work that mostly waits on timers.
fn side_by_side<I: Send, T: Send>(
    items: impl IntoIterator<Item = I>,
    work: impl Fn(I) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let work = &work;
    thread::scope(|scope| {
        let threads: Vec<_> =
            items.into_iter().map(|item| scope.spawn(move || work(item))).collect();
        threads.into_iter().map(|thread| thread.join().expect("a trial panicked")).collect()
    })
}

/// Runs `trials` on each cluster, one at a time and from the next slot each round. Taking turns
/// gives every cluster the same share of the machine's other load.
fn in_turns(
    clusters: &mut [Cluster],
    trials: usize,
    mut trial: impl FnMut(&mut Cluster, usize) -> Result<f64>,
) -> Result<Vec<Vec<f64>>> {
    let mut samples: Vec<Vec<f64>> = vec![Vec::new(); clusters.len()];
    // However few clusters there are, each has two seconds to finish retransmitting.
    let pause: f64 = 2.0 / clusters.len() as f64;
    for round in 0..trials {
        for (cluster, samples) in clusters.iter_mut().zip(&mut samples) {
            rest(pause);
            let slot: usize = round % cluster.size();
            samples.push(trial(cluster, slot)?);
        }
    }
    Ok(samples)
}

/// The seconds that each of `trials` crashes took to be known, with the next slot as each victim.
fn crashes(cluster: &mut Cluster, trials: usize) -> Result<Vec<f64>> {
    let trial = |round: usize| {
        rest(2.0);
        cluster.crash(round % cluster.size())
    };
    (0..trials).map(trial).collect()
}
