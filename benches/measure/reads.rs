//! The store's reads: how many there can be, and what they wait for.

use std::collections::BTreeMap;
use std::hint::black_box;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, RwLock};
use std::thread;
use std::time::{Duration, Instant};

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use swimlist::store::Watch;
use swimlist::{Config, InfoStore, Memberlist};
use tokio::runtime::Runtime;

use crate::{Result, median, short, table};

const KEYS: usize = 100_000;
const MANY_KEYS: usize = 1_000_000;
const VALUE: [u8; 100] = [7; 100];
const ROUNDS: usize = 5;
const ROUND: Duration = Duration::from_millis(500);

/// The steady writer makes this many writes, and then rests for a millisecond.
const WRITES_AT_A_TIME: usize = 20;

pub(crate) fn run() -> Result {
    let runtime = Runtime::new()?;
    table(&["reads from two threads, millions a second", "store", "`RwLock<BTreeMap>`", "ratio"]);
    throughput(&runtime, "alone", None, false)?;
    throughput(&runtime, "beside a steady writer", None, true)?;
    throughput(&runtime, "alone, of values with a TTL", Some(Duration::from_secs(3600)), false)?;
    table(&["while a million keys are", "the work takes, ms", "longest `get_info`, ms"]);
    bulk_work(&runtime)?;
    table(&["watchers of other prefixes", "a write, µs"]);
    [0, 10_000].into_iter().try_for_each(|watchers| write_beside(&runtime, watchers))
}

fn start(runtime: &Runtime, name: &str) -> Result<(Memberlist, InfoStore)> {
    let (config, store) = (Config::lan().name(name).bind(([127, 0, 0, 1], 0)), InfoStore::new());
    Ok((runtime.block_on(Memberlist::builder(config).delegate(store.clone()).start())?, store))
}

fn key(index: usize) -> String {
    format!("key/{index:06}")
}

fn throughput(runtime: &Runtime, title: &str, ttl: Option<Duration>, has_writer: bool) -> Result {
    let keys: Vec<String> = (0..KEYS).map(key).collect();
    let (_list, store) = start(runtime, "reader")?;
    let map: RwLock<BTreeMap<String, Arc<[u8]>>> = RwLock::default();
    let write_store = |key: &str| store.add_info(key, VALUE, ttl).expect("there is room");
    let write_map = |key: &str| _ = map.write().expect("no panic").insert(key.into(), VALUE.into());
    keys.iter().for_each(|key| write_store(key));
    keys.iter().for_each(|key| write_map(key));

    let (mut ours, mut theirs): (Vec<f64>, Vec<f64>) = Default::default();
    for _ in 0..ROUNDS {
        let read = |key: &str| store.get_info(key).is_some();
        ours.push(read_rate(&keys, read, has_writer.then_some(write_store)));
        let read = |key: &str| black_box(map.read().expect("no panic").get(key).cloned()).is_some();
        theirs.push(read_rate(&keys, read, has_writer.then_some(write_map)));
    }
    let (ours, theirs) = (median(ours) / 1e6, median(theirs) / 1e6);
    println!("| {title} | {} | {} | {} |", short(ours), short(theirs), short(ours / theirs));
    Ok(())
}

/// Reads a second, of random keys.
fn read_rate(
    keys: &[String],
    read: impl Fn(&str) -> bool + Sync,
    write: Option<impl Fn(&str)>,
) -> f64 {
    let (is_over, start) = (AtomicBool::new(false), Instant::now());
    let picks = |seed: u64| {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        std::iter::repeat_with(move || keys[rng.random_range(0..keys.len())].as_str())
    };
    let reader = |seed: u64| {
        picks(seed).take_while(|_| !is_over.load(Relaxed)).filter(|key| read(key)).count()
    };
    thread::scope(|scope| {
        let readers = [1, 2].map(|seed| scope.spawn(move || reader(seed)));
        let mut written = picks(3);
        while start.elapsed() < ROUND {
            write.as_ref().inspect(|write| written.by_ref().take(WRITES_AT_A_TIME).for_each(write));
            thread::sleep(Duration::from_millis(1));
        }
        is_over.store(true, Relaxed);
        let reads: usize = readers.into_iter().map(|it| it.join().expect("no panic")).sum();
        reads as f64 / start.elapsed().as_secs_f64()
    })
}

fn bulk_work(runtime: &Runtime) -> Result {
    let (seed, store) = start(runtime, "seed")?;
    let fill = |until: Option<Instant>| {
        let ttl = || until.map(|until| until.saturating_duration_since(Instant::now()));
        (0..MANY_KEYS).try_for_each(|index| store.add_info(key(index), VALUE, ttl()))
    };
    let join = |name: &str| -> Result<u64> {
        let (joiner, copy) = start(runtime, name)?;
        runtime.block_on(joiner.join([seed.local_member().addr()]))?;
        runtime.block_on(copy.ready())?;
        runtime.block_on(joiner.leave())?;
        Ok(copy.stats().bytes_received())
    };
    beside_reads("written", &store, || Ok(fill(None)?))?;
    beside_reads("listed", &store, || Ok(store.list("")))?;
    beside_reads("watched", &store, || Ok(store.watch("")))?;
    beside_reads("served to a joiner", &store, || join("first"))?;

    let deadline = Instant::now() + Duration::from_secs(8);
    fill(Some(deadline))?;
    thread::sleep(deadline.saturating_duration_since(Instant::now() + Duration::from_millis(10)));
    beside_reads("expiring", &store, || {
        thread::sleep(Duration::from_millis(20));
        Ok(store.stats())
    })?;
    println!("\nA joiner then pulls {} MB.", short(join("second")? as f64 / 1e6));
    Ok(())
}

/// Does `work` while another thread reads a key every 100 µs.
fn beside_reads<T>(title: &str, store: &InfoStore, work: impl FnOnce() -> Result<T>) -> Result {
    let is_over = AtomicBool::new(false);
    let timed_read = |index: usize| {
        thread::sleep(Duration::from_micros(100));
        let (key, start) = (key(index * 7919 % MANY_KEYS), Instant::now());
        black_box(store.get_info(key));
        start.elapsed()
    };
    thread::scope(|scope| {
        let reader =
            scope.spawn(|| (0..).take_while(|_| !is_over.load(Relaxed)).map(timed_read).max());
        let start = Instant::now();
        let (result, took) = (work(), start.elapsed());
        is_over.store(true, Relaxed);
        let longest = reader.join().expect("no panic").ok_or("nothing was read")?;
        let [took, longest] = [took, longest].map(|span| short(span.as_secs_f64() * 1e3));
        println!("| {title} | {took} | {longest} |");
        result.map(drop)
    })
}

fn write_beside(runtime: &Runtime, watchers: usize) -> Result {
    let (_list, store) = start(runtime, "writer")?;
    let _watches: Vec<Watch> = (0..watchers).map(|n| store.watch(format!("w/{n}/"))).collect();
    let keys: Vec<String> = (0..KEYS).map(key).collect();
    let round = |_| -> Result<f64> {
        let start = Instant::now();
        keys.iter().try_for_each(|key| store.add_info(key, VALUE, None))?;
        Ok(start.elapsed().as_secs_f64() * 1e6 / KEYS as f64)
    };
    let micros = median((0..ROUNDS).map(round).collect::<Result<_>>()?);
    println!("| {watchers} | {} |", short(micros));
    Ok(())
}
