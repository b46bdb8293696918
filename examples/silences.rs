//! Three alerting nodes share silences, which expire by themselves.

use std::error::Error;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use swimlist::store::{Change, Watch};
use swimlist::{Config, InfoStore, Memberlist};

#[derive(Debug, Serialize, Deserialize)]
struct Silence {
    author: String,
    reason: String,
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    tokio::time::timeout(Duration::from_secs(60), run()).await?
}

async fn run() -> Result<(), Box<dyn Error>> {
    let stores: [InfoStore; 3] = Default::default();
    let mut nodes: Vec<Memberlist> = Vec::new();
    for (name, store) in ["alerts-1", "alerts-2", "alerts-3"].into_iter().zip(&stores) {
        let seeds = nodes.iter().map(|node| node.local_member().addr());
        let config = Config::lan().name(name).bind(([127, 0, 0, 1], 0)).seeds(seeds);
        nodes.push(Memberlist::builder(config).delegate(store.clone()).start().await?);
    }
    let mut watch = stores[2].watch("silence/");

    let silence = Silence { author: "on-call".into(), reason: "replacing the disk".into() };
    stores[0].add_typed("silence/DiskFull", &silence, Some(Duration::from_secs(3600)))?;
    show_next(&mut watch).await?;
    let silence = Silence { author: "deploy".into(), reason: "rolling restart".into() };
    stores[1].add_typed("silence/HighLatency", &silence, Some(Duration::from_secs(3)))?;
    show_next(&mut watch).await?;

    // Any node can lift a silence, whoever set it.
    stores[2].remove_info("silence/DiskFull")?;
    show_next(&mut watch).await?;
    show_next(&mut watch).await
}

async fn show_next(watch: &mut Watch) -> Result<(), Box<dyn Error>> {
    match watch.next().await.ok_or("the store is gone")? {
        Change::Set(info) => {
            let Silence { author, reason } = info.decode()?;
            let left = info.ttl().unwrap_or_default();
            println!(
                "alerts-3: {} for {left:.0?} by {author} at {}: {reason}",
                info.key(),
                info.origin()
            );
        }
        Change::Expired(info) => println!("alerts-3: {} expired", info.key()),
        other => println!("alerts-3: {} was lifted", other.info().key()),
    }
    Ok(())
}
