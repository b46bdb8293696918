//! Makes histories: runs real nodes through the public API, and writes down what happens.

mod app;
mod cluster;
mod journal;
mod nemesis;
mod node;

use std::sync::mpsc;
use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus as Rng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use tokio::runtime::Builder;

use self::cluster::{Cluster, Network};
use self::journal::Journal;
use self::nemesis::{MAX_NODES, Nemesis};
use crate::history::{History, Settings};

/// No history takes this much real time, unless its nodes keep each other busy without a pause.
const LONGEST_RUN: Duration = Duration::from_secs(300);

/// A history on a `MemoryNetwork` and the paused clock. The seed fixes what is done and when; the
/// nodes' own random choices differ from run to run.
pub(crate) fn in_memory(seed: u64) -> History {
    let mut rng = Rng::seed_from_u64(seed);
    let mut seconds = |choices: &[u64]| Duration::from_secs(*choices.choose(&mut rng).unwrap());
    let settings = Settings {
        seed,
        broadcast_history: seconds(&[20, 40, 120]),
        tombstone_lifetime: seconds(&[20, 600]),
        founding_wait: seconds(&[5, 30]),
        zones: zones(seed),
        slack: Duration::from_millis(50),
    };
    let runtime = Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    runtime.block_on(run(settings, Network::memory(seed), rng))
}

/// A history on real sockets, threads and time, where only the nodes have faults.
pub(crate) fn on_loopback(seed: u64) -> History {
    let [broadcast_history, tombstone_lifetime, founding_wait, slack] =
        [120, 600, 2, 3].map(Duration::from_secs);
    let settings = Settings {
        seed,
        broadcast_history,
        tombstone_lifetime,
        founding_wait,
        zones: zones(seed),
        slack,
    };
    let runtime = Builder::new_multi_thread().worker_threads(2).enable_all().build().unwrap();
    runtime.block_on(run(settings, Network::loopback(), Rng::seed_from_u64(seed)))
}

fn zones(seed: u64) -> &'static [&'static str] {
    match seed % 4 {
        1 => &["east", "north", "west"],
        3 => &["east", "", "west", "east"],
        _ => &[""],
    }
}

/// Forms a cluster, and puts it through *rounds*: a storm, a calm, and time to settle.
async fn run(settings: Settings, network: Network, mut rng: Rng) -> History {
    let (journal, is_in_memory) = (Journal::new(settings), matches!(network, Network::Memory(..)));
    let (_watchdog, log) = (watchdog(journal.clone()), journal.clone());
    let subscriber = tracing_subscriber::fmt()
        .with_writer(move || log.clone())
        .with_max_level(tracing::Level::WARN);
    let _logging = tracing::subscriber::set_default(
        subscriber.without_time().with_ansi(false).with_target(false).finish(),
    );

    let mut nemesis = Nemesis::new(Cluster::new(journal.clone(), network), Rng::from_rng(&mut rng));
    for _ in 0..*[2, 2, 3, 3, 3, 4, 4, 5, 6, 8, 10, MAX_NODES].choose(&mut rng).unwrap() {
        nemesis.start_new().await;
    }
    let mut is_sound = true;
    for round in 0..rng.random_range(2..=3) {
        if round > 0 && is_in_memory && rng.random_bool(0.07) {
            nemesis.absence().await;
        } else {
            // Most clusters get to form in peace.
            if round > 0 || rng.random_bool(0.3) {
                nemesis.storm().await;
            }
            nemesis.cluster.calm().await;
        }
        is_sound = nemesis.cluster.settle().await;
        if !is_sound {
            break;
        }
    }
    if is_sound {
        nemesis.cluster.measure_idle_work().await;
    }
    journal.history().clone()
}

/// Ends the process unless the result is dropped in time. A busy loop stops a paused clock, so no
/// timeout on that clock could.
fn watchdog(journal: Journal) -> mpsc::Sender<()> {
    let (running, ended) = mpsc::channel();
    std::thread::spawn(move || {
        if ended.recv_timeout(LONGEST_RUN) == Err(mpsc::RecvTimeoutError::Timeout) {
            let history = journal.history();
            let text =
                format!("seed {} never ends: {}", history.settings.seed, history.render(|_| true));
            // Written directly, since the test harness would not get to print what it has captured.
            std::io::Write::write_all(&mut std::io::stderr(), text.as_bytes()).unwrap();
            std::process::exit(1);
        }
    });
    running
}
