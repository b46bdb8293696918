//! swimlist with its LAN preset, alone, with a store, or with a delegate that takes broadcasts.

use anyhow::Result;
use swimlist::store::{Change, Watch};
use swimlist::{Bytes, Config, Context, Delegate, Events, InfoStore, Memberlist, Stats};

use super::load::{self, Share};
use super::{Library, Options, stdio};
use crate::protocol::{Command, Event};

struct Listener;

impl Delegate for Listener {
    fn on_broadcast(&self, _: &Context, _: &str, message: Bytes) {
        load::note(&message);
    }
}

pub async fn run(options: Options) -> Result<()> {
    let config = Config::lan()
        .name(options.name)
        .meta(options.meta)
        .bind(options.bind)
        .allowed_networks(["127.0.0.0/8"]);
    let store: Option<InfoStore> =
        matches!(options.library, Library::SwimlistStore).then(InfoStore::new);
    let mut builder = Memberlist::builder(config);
    if let Some(store) = &store {
        builder = builder.delegate(store.clone());
        tokio::spawn(report_keys(store.watch("")));
    }
    if matches!(options.library, Library::SwimlistBroadcasts) {
        builder = builder.delegate(Listener);
    }
    let list: Memberlist = builder.start().await?;
    stdio::emit(&Event::Ready { addr: list.local_member().addr() });
    tokio::spawn(report_members(list.subscribe()));
    if let Some(seed) = options.join {
        list.join([seed]).await?;
    }
    let mut commands = stdio::commands();
    while let Some(command) = commands.recv().await {
        stdio::reply(obey(command, &list, store.as_ref()).await);
    }
    Ok(())
}

async fn obey(
    command: Command,
    list: &Memberlist,
    store: Option<&InfoStore>,
) -> Result<Option<u64>> {
    match (command, store) {
        (Command::Meta { meta }, _) => list.set_meta(meta.decode()?)?,
        (Command::Set { key, value }, Some(store)) => store.add_info(key, value, None)?,
        (Command::Set { .. }, None) | (Command::Arrivals, _) => return stdio::unsupported(),
        (Command::Join { addrs }, _) => _ = list.join(addrs).await?,
        (Command::Load { plan }, _) => {
            _ = tokio::spawn(send(Share::begin(plan), list.clone(), store.cloned()))
        }
        (Command::Traffic, _) => {
            let stats: Stats = list.stats();
            return Ok(Some(stats.packet_bytes_sent() + stats.stream_bytes_sent()));
        }
    }
    Ok(None)
}

/// A message that is refused shows as one that never arrives.
async fn send(mut share: Share, list: Memberlist, store: Option<InfoStore>) {
    while let Some((key, text)) = share.next().await {
        match &store {
            Some(store) => _ = store.add_info(key, text, None),
            None => _ = list.broadcast(text),
        }
    }
}

async fn report_members(mut events: Events) {
    use swimlist::Event::{Failed, Joined, Left, Updated};
    while let Some(event) = events.next().await {
        match event {
            Joined(member) | Updated(member) => stdio::alive(member.name(), member.meta()),
            Left(member) | Failed(member) => stdio::gone(member.name()),
            _ => {}
        }
    }
}

async fn report_keys(mut watch: Watch) {
    while let Some(change) = watch.next().await {
        if let Change::Set(info) = change
            && !load::note(info.value())
        {
            let value: String = String::from_utf8_lossy(info.value()).into_owned();
            stdio::emit(&Event::Set { key: info.key().to_owned(), value });
        }
    }
}
