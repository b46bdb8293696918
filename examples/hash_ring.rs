//! A consistent-hash ring that follows membership. When a node leaves, only its own keys move.

use std::collections::BTreeMap;
use std::error::Error;

use swimlist::{Config, Event, Memberlist};
use twox_hash::XxHash3_64;

/// More points for each member even out the shares.
const POINTS: u64 = 128;

/// Every node that has the same members builds the same ring.
#[derive(Default)]
struct Ring(BTreeMap<u64, String>);

impl Ring {
    fn apply(&mut self, event: &Event) {
        let name = event.member().name();
        let points = (0..POINTS).map(|point| XxHash3_64::oneshot_with_seed(point, name.as_bytes()));
        match event {
            Event::Joined(_) => self.0.extend(points.map(|point| (point, name.to_owned()))),
            Event::Left(_) | Event::Failed(_) => self.0.retain(|_, owner| owner != name),
            // A suspect keeps its keys: it usually recovers, and moving them is dear.
            _ => {}
        }
    }

    fn members(&self) -> usize {
        self.0.len() / POINTS as usize
    }

    fn owner(&self, key: &str) -> Option<String> {
        let onwards = self.0.range(XxHash3_64::oneshot(key.as_bytes())..);
        onwards.chain(&self.0).next().map(|(_, owner)| owner.clone())
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let mut nodes: Vec<Memberlist> = Vec::new();
    for number in 1..=4 {
        let seeds = nodes.iter().map(|node| node.local_member().addr());
        let config =
            Config::lan().name(format!("cache-{number}")).bind(([127, 0, 0, 1], 0)).seeds(seeds);
        nodes.push(Memberlist::builder(config).start().await?);
    }
    let (mut ring, mut events) = (Ring::default(), nodes[0].subscribe());
    let owners = |ring: &Ring| {
        (0..1000).filter_map(|key| ring.owner(&format!("key-{key}"))).collect::<Vec<String>>()
    };

    while ring.members() < 4 {
        ring.apply(&events.next().await.ok_or("the node stopped")?);
    }
    let before = owners(&ring);

    nodes[3].leave().await?;
    while ring.members() > 3 {
        ring.apply(&events.next().await.ok_or("the node stopped")?);
    }
    let moved: Vec<&String> = before
        .iter()
        .zip(owners(&ring))
        .filter(|(old, new)| *old != new)
        .map(|(old, _)| old)
        .collect();
    assert!(moved.iter().all(|old| *old == "cache-4"));
    println!("cache-4 left, and {} of 1000 keys moved, all of them its own", moved.len());
    Ok(())
}
