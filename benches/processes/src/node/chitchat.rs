//! The chitchat crate on its own UDP socket, with a count of the bytes sent.

use std::net::SocketAddr;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use async_trait::async_trait;
use chitchat::transport::{RecvOutcome, SendOutcome, Socket, Transport, UdpSocket};
use chitchat::{
    ChitchatConfig, ChitchatEnvelope, ChitchatHandle, ChitchatId, FailureDetectorConfig,
    ProtocolVersion,
};

use super::load::{self, Share};
use super::{Options, stdio};
use crate::protocol::{Command, Event};

static BYTES_SENT: AtomicU64 = AtomicU64::new(0);

struct Counted(UdpSocket);

#[async_trait]
impl Socket for Counted {
    fn local_addr(&self) -> Result<SocketAddr> {
        self.0.local_addr()
    }

    async fn send(&mut self, to: SocketAddr, envelope: ChitchatEnvelope) -> Result<SendOutcome> {
        ensure!(to.ip().is_loopback(), "{to} is not a loopback address");
        let outcome: SendOutcome = self.0.send(to, envelope).await?;
        BYTES_SENT.fetch_add(outcome.num_bytes_sent as u64, Relaxed);
        Ok(outcome)
    }

    async fn recv(&mut self) -> Result<RecvOutcome> {
        self.0.recv().await
    }
}

/// Hands over a socket that is already bound, since the node's id must hold its port.
struct Bound(Mutex<Option<UdpSocket>>);

#[async_trait]
impl Transport for Bound {
    async fn open(&self, _: SocketAddr) -> Result<Box<dyn Socket>> {
        let socket: Option<UdpSocket> = self.0.lock().expect("taking cannot panic").take();
        Ok(Box::new(Counted(socket.context("the socket is in use")?)))
    }
}

pub async fn run(options: Options, gossip_interval: Duration) -> Result<()> {
    let socket = UdpSocket::open(options.bind).await?;
    let addr: SocketAddr = socket.local_addr()?;
    let config = ChitchatConfig {
        chitchat_id: ChitchatId::new(options.name, 0, addr),
        cluster_id: "bench".to_owned(),
        gossip_interval,
        listen_addr: addr,
        seed_nodes: options.join.iter().map(SocketAddr::to_string).collect(),
        failure_detector_config: FailureDetectorConfig::default(),
        marked_for_deletion_grace_period: Duration::from_secs(15 * 60),
        catchup_callback: None,
        extra_liveness_predicate: None,
        // The newer format, which compresses digests.
        protocol_version: ProtocolVersion::V1,
    };
    let transport = Bound(Mutex::new(Some(socket)));
    let node: ChitchatHandle = chitchat::spawn_chitchat(config, Vec::new(), &transport).await?;
    stdio::emit(&Event::Ready { addr });
    node.with_chitchat(|state| {
        let listener = state.subscribe_event("", |change| {
            if !load::note(change.value.as_bytes()) {
                stdio::emit(&Event::Set {
                    key: change.key.to_owned(),
                    value: change.value.to_owned(),
                });
            }
        });
        listener.forever();
    })
    .await;
    let mut live = node.with_chitchat(|state| state.live_nodes_watcher()).await;
    tokio::spawn(async move {
        while live.changed().await.is_ok() {
            live.borrow().keys().for_each(|id| stdio::alive(&id.node_id, b""));
        }
    });
    let mut commands = stdio::commands();
    while let Some(command) = commands.recv().await {
        stdio::reply(match command {
            Command::Set { key, value } => {
                node.with_chitchat(|state| state.self_node_state().set(&key, &value)).await;
                Ok(None)
            }
            Command::Traffic => Ok(Some(BYTES_SENT.load(Relaxed))),
            Command::Load { plan } => {
                let (mut share, state) = (Share::begin(plan), node.chitchat());
                tokio::spawn(async move {
                    while let Some((key, text)) = share.next().await {
                        state.lock().await.self_node_state().set(key, text);
                    }
                });
                Ok(None)
            }
            Command::Meta { .. } | Command::Join { .. } | Command::Arrivals => stdio::unsupported(),
        });
    }
    Ok(())
}
