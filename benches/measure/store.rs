//! The store: how fast a write spreads, and what syncing, joining and holding entries cost.

use std::time::{Duration, Instant};

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use swimlist::sim::{Cluster, Setup};
use swimlist::{Config, InfoStore, Memberlist};

use crate::process::heap_in_use;
use crate::{Result, median, short, table};

const KEYS: usize = 100_000;
const KEY_LEN: usize = 10;
const VALUE_LEN: usize = 100;

/// Too long for a broadcast, so that peers have to pull it.
const PULLED_LEN: usize = 1400;

pub(crate) fn run() -> Result {
    table(&["the store", "figure"]);
    let (write, metadata) = spread()?;
    println!(
        "| a write reaches 1,000 simulated nodes, median | {} ms; a metadata change: {} ms |",
        short(write),
        short(metadata)
    );
    for keys in [1000, KEYS] {
        let (bytes, micros) = sync_one_key(keys)?;
        println!(
            "| syncing one changed key among {keys} | {} bytes beyond its value, {} µs of CPU |",
            short(bytes),
            short(micros)
        );
    }
    for (kind, ttl) in
        [("an entry", None), ("an entry with a TTL", Some(Duration::from_secs(3600)))]
    {
        println!("| heap for {kind}, beyond key and value | {} bytes |", short(overhead(ttl)?));
    }
    // Last, since the nodes free their memory in the background.
    let joins: Vec<f64> = (0..5).map(|_| join()).collect::<Result<_>>()?;
    println!(
        "| a real node joins {KEYS} values of {VALUE_LEN} bytes | {} ms |",
        short(median(joins))
    );
    Ok(())
}

/// Values are hexadecimal text, so that compression is tried and pays a little, as with real data.
fn fill(store: &InfoStore, keys: usize, ttl: Option<Duration>) -> Result {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    for index in 0..keys {
        let value: Vec<u8> =
            (0..VALUE_LEN).map(|_| b"0123456789abcdef"[rng.random_range(0..16)]).collect();
        store.add_info(format!("key/{index:06}"), value, ttl)?;
    }
    Ok(())
}

fn cluster_of(count: usize) -> Result<(Cluster, Vec<InfoStore>)> {
    let stores: Vec<InfoStore> = (0..count).map(|_| InfoStore::new()).collect();
    let mut cluster = Cluster::new(1, Config::lan());
    cluster.start_formed(stores.iter().map(|store| Setup::new().delegate(store.clone())))?;
    cluster.run_for(Duration::from_secs(10));
    Ok((cluster, stores))
}

/// Milliseconds, to the next 0.05, until `done` holds.
fn time_until(cluster: &mut Cluster, done: impl Fn(&Cluster) -> bool) -> Result<f64> {
    let start = cluster.now();
    while !done(cluster) {
        cluster.run_for(Duration::from_micros(50));
        if cluster.now() - start > Duration::from_secs(30) {
            return Err("a change did not arrive".into());
        }
    }
    let took = cluster.now() - start;
    cluster.run_for(Duration::from_secs(3));
    Ok(took.as_secs_f64() * 1e3)
}

fn spread() -> Result<(f64, f64)> {
    let (mut cluster, stores) = cluster_of(1000)?;
    let nodes = cluster.running();
    let (mut writes, mut changes): (Vec<f64>, Vec<f64>) = Default::default();
    for trial in 0..15 {
        let (value, origin) = ([trial as u8 + 1; 32], nodes[trial]);
        stores[trial].add_info("key", value, None)?;
        let has_it =
            |store: &InfoStore| store.get_info("key").is_some_and(|info| info.value() == value);
        writes.push(time_until(&mut cluster, |_| stores.iter().all(has_it))?);
        cluster.context(origin).set_meta(value)?;
        changes.push(time_until(&mut cluster, |cluster| {
            nodes.iter().all(|node| {
                cluster
                    .context(*node)
                    .member(cluster.name(origin))
                    .is_some_and(|member| member.meta() == value)
            })
        })?);
    }
    Ok((median(writes), median(changes)))
}

/// The gossip is lost, so that only a sync can bring the key. Both figures are for the two nodes
/// together, from the end of the loss until the key has arrived.
fn sync_one_key(keys: usize) -> Result<(f64, f64)> {
    let (mut cluster, stores) = cluster_of(2)?;
    fill(&stores[0], keys, None)?;
    let (mut bytes, mut micros): (Vec<f64>, Vec<f64>) = Default::default();
    for trial in 0..201 {
        cluster.run_for(Duration::from_secs(20));
        cluster.set_loss(1.0);
        let (key, value) = (format!("key/{:06}", trial * 4), [trial as u8; PULLED_LEN]);
        stores[1].add_info(&key, value, None)?;
        cluster.run_for(Duration::from_secs(1));
        cluster.set_loss(0.0);
        let sent = || stores.iter().map(|store| store.stats().bytes_sent()).sum::<u64>();
        let (start, before) = (Instant::now(), sent());
        while stores[0].get_info(&key).is_none_or(|info| info.value() != value) {
            cluster.run_for(Duration::from_millis(250));
        }
        micros.push(start.elapsed().as_secs_f64() * 1e6);
        bytes.push((sent() - before) as f64 - PULLED_LEN as f64);
    }
    Ok((median(bytes), median(micros)))
}

/// Milliseconds from the call to `join` until the new node holds every key.
#[tokio::main]
async fn join() -> Result<f64> {
    let (full, empty) = (InfoStore::new(), InfoStore::new());
    let config = Config::lan().bind(([127, 0, 0, 1], 0));
    let seed =
        Memberlist::builder(config.clone().name("seed")).delegate(full.clone()).start().await?;
    let joiner = Memberlist::builder(config.name("joiner")).delegate(empty.clone()).start().await?;
    fill(&full, KEYS, None)?;
    let start = Instant::now();
    joiner.join([seed.local_member().addr()]).await?;
    while empty.stats().entries() < KEYS {
        tokio::time::sleep(Duration::from_millis(2)).await;
        if start.elapsed() > Duration::from_secs(60) {
            return Err("the joiner did not catch up".into());
        }
    }
    Ok(start.elapsed().as_secs_f64() * 1e3)
}

fn overhead(ttl: Option<Duration>) -> Result<f64> {
    let (_cluster, stores) = cluster_of(1)?;
    let before = heap_in_use();
    fill(&stores[0], KEYS, ttl)?;
    Ok((heap_in_use() as f64 - before as f64) / KEYS as f64 - (KEY_LEN + VALUE_LEN) as f64)
}
