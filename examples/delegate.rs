//! A delegate of one's own, tested through a partition in the simulator.
//!
//! It replicates one number, the highest that any node has offered. Gossip spreads a change at
//! once, and the periodic state exchange brings it to nodes that were cut off.
//!
//! Run it with `cargo run --example delegate --features sim`.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use swimlist::sim::{Cluster, Setup};
use swimlist::{Bytes, Config, Context, Delegate, Peer};

#[derive(Default)]
struct HighScore(AtomicU64);

impl HighScore {
    fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    fn offer(&self, cx: &Context, score: u64) {
        if self.0.fetch_max(score, Relaxed) < score {
            // If this fails, the next state exchange still carries the score.
            let _ = cx.broadcast_queue().replace("score", score.to_be_bytes().to_vec());
        }
    }
}

impl Delegate for HighScore {
    fn on_message(&self, cx: &Context, _: &Peer, message: Bytes) {
        if let Ok(bytes) = message[..].try_into() {
            self.offer(cx, u64::from_be_bytes(bytes));
        }
    }

    fn local_state(&self, _: &Context, _: &Peer, _join: bool) -> Bytes {
        self.get().to_be_bytes().to_vec().into()
    }

    fn merge_remote_state(&self, cx: &Context, peer: &Peer, state: Bytes, _join: bool) {
        self.on_message(cx, peer, state);
    }
}

fn main() -> Result<(), swimlist::Error> {
    let scores: Vec<Arc<HighScore>> = (0..20).map(|_| Arc::default()).collect();
    let mut cluster = Cluster::new(7, Config::lan());
    let nodes =
        cluster.start_formed(scores.iter().map(|score| Setup::new().delegate(score.clone())))?;

    cluster.partition(&nodes[..10], &nodes[10..]);
    cluster.run_for(Duration::from_secs(120));
    scores[0].offer(&cluster.context(nodes[0]), 41);
    scores[19].offer(&cluster.context(nodes[19]), 42);
    cluster.run_for(Duration::from_secs(480));
    println!("while apart, the halves hold {} and {}", scores[9].get(), scores[10].get());
    assert_eq!((scores[9].get(), scores[10].get()), (41, 42));

    cluster.heal();
    let took = cluster
        .run_until(Duration::from_secs(120), |_| scores.iter().all(|score| score.get() == 42));
    println!("all hold 42 after {:.1?} of virtual time", took.expect("the halves agree again"));
    Ok(())
}
