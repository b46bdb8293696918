//! Two data centres, each a LAN pool. Their servers also form one WAN pool, through which the east
//! sees the whole west fail.

use std::error::Error;
use std::time::Duration;

use swimlist::{Config, Event, Memberlist};

/// Starts a node, and joins it to the pool's first.
async fn add(pool: &mut Vec<Memberlist>, config: Config) -> Result<(), swimlist::Error> {
    let node = Memberlist::builder(config.bind(([127, 0, 0, 1], 0))).start().await?;
    if let Some(first) = pool.first() {
        node.join([first.local_member().addr()]).await?;
    }
    pool.push(node);
    Ok(())
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    tokio::time::timeout(Duration::from_secs(90), run()).await?
}

async fn run() -> Result<(), Box<dyn Error>> {
    // Five times quicker than the preset, to keep the example short.
    let wan_config = Config::wan()
        .probe_interval(Duration::from_secs(1))
        .probe_timeout(Duration::from_millis(600));
    let (mut east, mut west, mut wan) = (Vec::new(), Vec::new(), Vec::new());
    for (centre, lan) in [("east", &mut east), ("west", &mut west)] {
        for role in ["server-1", "server-2", "client-1", "client-2"] {
            // The labels keep the three pools apart, whatever address a node is given.
            let name = format!("{role}.{centre}");
            add(lan, Config::lan().label(centre).name(&name)).await?;
            if role.starts_with("server") {
                add(&mut wan, wan_config.clone().label("wan").name(name).meta(centre)).await?;
            }
        }
    }
    println!(
        "each LAN pool has {} members, and the WAN pool {}",
        east[0].members().len(),
        wan[0].members().len()
    );

    let mut events = wan[0].subscribe();
    println!("the west loses power");
    drop((west, wan.split_off(2)));
    while let Some(event) = events.next().await {
        let Event::Failed(server) = event else { continue };
        println!("{} failed", server.name());
        if wan[0].members().iter().all(|member| member.meta() != server.meta()) {
            println!("data centre {} is down", server.meta().escape_ascii());
            break;
        }
    }
    println!("the east's LAN pool still has {} members", east[0].members().len());
    Ok(())
}
