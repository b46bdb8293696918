//! A program that is built against each release of the library. It joins the node at the address
//! in its argument, and broadcasts a receipt for each broadcast and write of a node named `new…`.

use std::time::Duration;

use swimlist::store::StoreConfig;
use swimlist::{Bytes, Config, Context, Delegate, InfoStore, Memberlist};
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};

struct Listener(UnboundedSender<String>);

impl Delegate for Listener {
    fn on_broadcast(&self, _: &Context, origin: &str, message: Bytes) {
        if origin.starts_with("new") {
            self.0.send(String::from_utf8_lossy(&message).into_owned()).unwrap();
        }
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let (sender, mut heard) = unbounded_channel();
    // Without comparisons, a write can come only by gossip.
    let hour = Duration::from_secs(3600);
    let store = InfoStore::with_config(StoreConfig::new().sync_interval(hour));
    let config = Config::lan().name("old").bind(([127, 0, 0, 1], 0)).push_pull_interval(hour);
    let builder = Memberlist::builder(config).delegate(Listener(sender)).delegate(store.clone());
    let list = builder.start().await.unwrap();
    let mut writes = store.watch("");
    list.join(std::env::args().nth(1)).await.unwrap();
    loop {
        let what = tokio::select! {
            Some(text) = heard.recv() => text,
            Some(change) = writes.next() => change.info().key().to_owned(),
        };
        list.broadcast(format!("got {what}")).unwrap();
    }
}
