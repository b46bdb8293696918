//! swimlist with its LAN preset, with or without a store.

use anyhow::Result;
use swimlist::store::{Change, Watch};
use swimlist::{Config, Events, InfoStore, Memberlist, Stats};

use super::{Options, stdio};
use crate::protocol::{Command, Event};

pub async fn run(options: Options, with_store: bool) -> Result<()> {
    let config = Config::lan()
        .name(options.name)
        .meta(options.meta)
        .bind(options.bind)
        .allowed_networks(["127.0.0.0/8"]);
    let store: Option<InfoStore> = with_store.then(InfoStore::new);
    let mut builder = Memberlist::builder(config);
    if let Some(store) = &store {
        builder = builder.delegate(store.clone());
        tokio::spawn(report_keys(store.watch("")));
    }
    let list: Memberlist = builder.start().await?;
    stdio::emit(&Event::Ready { addr: list.local_member().addr() });
    tokio::spawn(report_members(list.subscribe()));
    if let Some(seed) = options.join {
        list.join([seed]).await?;
    }
    let mut commands = stdio::commands();
    while let Some(command) = commands.recv().await {
        stdio::reply(obey(command, &list, store.as_ref()));
    }
    Ok(())
}

fn obey(command: Command, list: &Memberlist, store: Option<&InfoStore>) -> Result<Option<u64>> {
    match (command, store) {
        (Command::Meta { meta }, _) => list.set_meta(meta.decode()?)?,
        (Command::Set { key, value }, Some(store)) => store.add_info(key, value, None)?,
        (Command::Set { .. }, None) => return stdio::unsupported(),
        (Command::Traffic, _) => {
            let stats: Stats = list.stats();
            return Ok(Some(stats.packet_bytes_sent() + stats.stream_bytes_sent()));
        }
    }
    Ok(None)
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
        if let Change::Set(info) = change {
            let value: String = String::from_utf8_lossy(info.value()).into_owned();
            stdio::emit(&Event::Set { key: info.key().to_owned(), value });
        }
    }
}
