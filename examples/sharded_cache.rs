//! A cache that is sharded over the members with `role=cache`: tags, readiness, owners, requests and
//! a graceful exit.

use std::collections::HashMap;
use std::sync::Mutex;

use swimlist::{Bytes, Config, Context, Delegate, Error, Member, Memberlist, Request};

/// One node's share. A request is `KEY=VALUE` to store, or `KEY` to look up.
#[derive(Default)]
struct Shard(Mutex<HashMap<String, String>>);

impl Delegate for Shard {
    fn on_request(&self, _: &Context, request: Request) {
        let text: String = String::from_utf8_lossy(request.payload()).into_owned();
        let mut entries = self.0.lock().expect("no holder panics");
        let old: Option<String> = match text.split_once('=') {
            Some((key, value)) => entries.insert(key.to_owned(), value.to_owned()),
            None => entries.get(&text).cloned(),
        };
        request.reply(old.unwrap_or_default());
    }
}

fn is_cache(member: &Member) -> bool {
    member.tag("role") == Some("cache")
}

/// Stores a value on the key's owner, and on the member that would take it over.
async fn put(list: &Memberlist, key: &str, value: &str) -> Result<(), Error> {
    for member in list.owners(key, 2, is_cache) {
        list.request(member.name(), format!("{key}={value}")).await?;
    }
    Ok(())
}

async fn get(list: &Memberlist, key: &str) -> Result<Bytes, Error> {
    match list.owner(key, is_cache) {
        Some(owner) => list.request(owner.name(), key.to_owned()).await,
        None => Ok(Bytes::new()),
    }
}

#[tokio::main]
async fn main() -> Result<(), Error> {
    let config = Config::lan().bind(([127, 0, 0, 1], 0));
    let client = Memberlist::builder(config.clone().name("client")).start().await?;
    let config = config.tag("role", "cache").seeds([client.local_member().addr()]);
    let mut caches: Vec<Memberlist> = Vec::new();
    for name in ["cache-1", "cache-2", "cache-3"] {
        let builder = Memberlist::builder(config.clone().name(name)).delegate(Shard::default());
        caches.push(builder.start().await?);
    }
    client.wait_for(|members| members.iter().filter(|it| is_cache(it)).count() == 3).await?;

    for number in 0..100 {
        put(&client, &format!("key-{number}"), &number.to_string()).await?;
    }

    caches[0].leave().await?;
    caches[0].shutdown().await;
    client.wait_for(|members| members.iter().all(|it| it.name() != "cache-1")).await?;

    for number in 0..100 {
        assert_eq!(get(&client, &format!("key-{number}")).await?, number.to_string());
    }
    println!("cache-1 has left, and all 100 keys are still there");
    Ok(())
}
