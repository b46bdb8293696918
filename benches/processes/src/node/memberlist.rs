//! The memberlist crate on UDP and TCP, with its LAN preset.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use memberlist::delegate::{CompositeDelegate, EventDelegate, NodeDelegate};
use memberlist::net::NetTransportOptions;
use memberlist::proto::{MaybeResolvedAddress, Meta, NodeState};
use memberlist::tokio::{TokioSocketAddrResolver, TokioTcpMemberlist};
use tokio::sync::watch;

use super::{Options, stdio};
use crate::protocol::{Command, Event};

type Name = Arc<str>;
type Member = Arc<NodeState<Name, SocketAddr>>;

struct Reporter;

impl EventDelegate for Reporter {
    type Id = Name;
    type Address = SocketAddr;

    async fn notify_join(&self, member: Member) {
        stdio::alive(member.id(), member.meta());
    }

    async fn notify_update(&self, member: Member) {
        stdio::alive(member.id(), member.meta());
    }

    async fn notify_leave(&self, member: Member) {
        stdio::gone(member.id());
    }
}

struct LatestMeta(watch::Receiver<Meta>);

impl NodeDelegate for LatestMeta {
    async fn node_meta(&self, _limit: usize) -> Meta {
        self.0.borrow().clone()
    }
}

pub async fn run(options: Options) -> Result<()> {
    let (set_meta, latest_meta) = watch::channel(Meta::try_from(options.meta)?);
    let delegate = CompositeDelegate::<Name, SocketAddr>::new()
        .with_event_delegate(Reporter)
        .with_node_delegate(LatestMeta(latest_meta));
    let mut transport = NetTransportOptions::new(Name::from(options.name));
    transport.add_bind_address(options.bind);
    // The preset has these two the other way round.
    let config = memberlist::Options::lan()
        .with_probe_interval(Duration::from_secs(1))
        .with_probe_timeout(Duration::from_millis(500));
    let list = TokioTcpMemberlist::<Name, TokioSocketAddrResolver, _>::with_delegate(
        delegate, transport, config,
    )
    .await
    .map_err(|error| anyhow!("cannot start: {error}"))?;
    stdio::emit(&Event::Ready { addr: *list.advertise_address() });
    if let Some(seed) = options.join {
        let joined = list.join(MaybeResolvedAddress::resolved(seed)).await;
        joined.map_err(|error| anyhow!("cannot join: {error}"))?;
    }
    let mut commands = stdio::commands();
    while let Some(command) = commands.recv().await {
        let Command::Meta { meta } = command else {
            stdio::reply(stdio::unsupported());
            continue;
        };
        set_meta.send_replace(Meta::try_from(meta.decode()?)?);
        // The wait is for the last retransmission, and they go on after it has timed out.
        let _ = list.update_node(Duration::from_nanos(1)).await;
        stdio::reply(Ok(None));
    }
    Ok(())
}
