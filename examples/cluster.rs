//! Five nodes on loopback: joins, a broadcast, a leave and a detected crash.

use std::error::Error;
use std::time::Duration;

use swimlist::{Bytes, Config, Context, Delegate, Event, Events, Memberlist};
use tokio::sync::mpsc;

/// Reports each broadcast that its node gets.
struct Listener(mpsc::UnboundedSender<String>);

impl Delegate for Listener {
    fn on_broadcast(&self, cx: &Context, origin: &str, message: Bytes) {
        let _ = self.0.send(format!("{} heard {message:?} from {origin}", cx.local_name()));
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    tokio::time::timeout(Duration::from_secs(60), run()).await?
}

async fn run() -> Result<(), Box<dyn Error>> {
    let (reports, mut heard) = mpsc::unbounded_channel();
    let mut nodes: Vec<Memberlist> = Vec::new();
    for number in 1..=5 {
        let config = Config::lan().name(format!("node-{number}")).bind(([127, 0, 0, 1], 0));
        nodes.push(Memberlist::builder(config).delegate(Listener(reports.clone())).start().await?);
    }

    let mut events = nodes[0].subscribe();
    for node in &nodes[1..] {
        node.join([nodes[0].local_member().addr()]).await?;
    }
    show_until(&mut events, |event| event.member().name() == "node-5").await;

    nodes[0].broadcast("hello")?;
    for _ in &nodes {
        println!("{}", heard.recv().await.ok_or("the nodes stopped")?);
    }

    println!("node-4 leaves: {:?}", nodes[3].leave().await?);
    show_until(&mut events, |event| matches!(event, Event::Left(_))).await;

    println!("node-5 crashes");
    nodes[4].shutdown().await;
    show_until(&mut events, |event| matches!(event, Event::Failed(_))).await;
    Ok(())
}

async fn show_until(events: &mut Events, is_last: impl Fn(&Event) -> bool) {
    while let Some(event) = events.next().await {
        let member = event.member();
        let reporter =
            member.reported_by().map(|name| format!(", says {name}")).unwrap_or_default();
        println!(
            "node-1 sees {} at {}: {}{reporter}",
            member.name(),
            member.addr(),
            member.state()
        );
        if is_last(&event) {
            return;
        }
    }
}
