//! iroh-gossip on one loopback socket, with no relay, address lookup service or port mapping.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::StreamExt;
use iroh::address_lookup::memory::MemoryLookup;
use iroh::endpoint::presets;
use iroh::protocol::Router;
use iroh::{Endpoint, EndpointAddr, EndpointId, RelayMode, SecretKey};
use iroh_gossip::api::{Event as GossipEvent, GossipReceiver, GossipSender};
use iroh_gossip::{Gossip, TopicId};

use super::load::{self, Share};
use super::{Options, stdio};
use crate::protocol::{Command, Event};

/// The node that all others join through.
const SEED: &str = "node-00000";

/// A node is dialled by its key, so that follows from its name.
fn key_of(name: &str) -> SecretKey {
    let mut bytes = [0; 32];
    bytes.iter_mut().zip(name.bytes()).for_each(|(to, byte)| *to = byte);
    SecretKey::from_bytes(&bytes)
}

pub async fn run(options: Options) -> Result<()> {
    let (lookup, seed) = (MemoryLookup::new(), key_of(SEED).public());
    if let Some(addr) = options.join {
        lookup.add_endpoint_info(EndpointAddr::new(seed).with_ip_addr(addr));
    }
    let endpoint: Endpoint = Endpoint::builder(presets::Minimal)
        .secret_key(key_of(&options.name))
        .relay_mode(RelayMode::Disabled)
        .address_lookup(lookup)
        .clear_ip_transports()
        .bind_addr(options.bind)?
        .bind()
        .await?;
    let addr: SocketAddr = *endpoint.bound_sockets().first().context("it has no socket")?;
    let gossip: Gossip = Gossip::builder().spawn(endpoint.clone());
    let _router: Router =
        Router::builder(endpoint).accept(iroh_gossip::ALPN, gossip.clone()).spawn();
    let seeds: Vec<EndpointId> = options.join.map(|_| seed).into_iter().collect();
    let (sender, receiver) = gossip.subscribe(TopicId::from_bytes([1; 32]), seeds).await?.split();
    stdio::emit(&Event::Ready { addr });
    tokio::spawn(receive(receiver));
    let greeter = tokio::spawn(greet(sender.clone(), options.name));

    let mut commands = stdio::commands();
    while let Some(command) = commands.recv().await {
        let Command::Load { plan } = command else {
            stdio::reply(stdio::unsupported());
            continue;
        };
        greeter.abort();
        let (mut share, sender) = (Share::begin(plan), sender.clone());
        tokio::spawn(async move {
            while let Some((_, text)) = share.next().await {
                let _shows_as_missing = sender.broadcast(text.into()).await;
            }
        });
        stdio::reply(Ok(None));
    }
    Ok(())
}

/// It has no member list, so a cluster counts as formed once every node has heard every other.
async fn greet(sender: GossipSender, name: String) {
    for round in 0_u64.. {
        let _tried_again = sender.broadcast(format!("{name} {round}").into()).await;
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
}

async fn receive(mut events: GossipReceiver) {
    while let Some(Ok(event)) = events.next().await {
        if let GossipEvent::Received(message) = event
            && !load::note(&message.content)
            && let Some((name, _)) = String::from_utf8_lossy(&message.content).split_once(' ')
        {
            stdio::alive(name, b"");
        }
    }
}
