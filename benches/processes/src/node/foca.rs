//! The foca crate with its LAN preset. It does no I/O, so the socket and the timers are here.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Result;
use foca::{Config, Foca, Identity, Notification, PostcardCodec, Runtime, Timer};
use rand::rngs::SmallRng;
use serde::{Deserialize, Serialize};
use tokio::net::UdpSocket;
use tokio::time::{self, Instant};

use super::{Options, stdio};
use crate::protocol::{Command, Event};

/// foca keeps metadata in the identity, and a node changes it by taking a newer one.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq, Serialize)]
struct Id {
    addr: SocketAddr,
    version: u32,
    name: String,
    meta: Vec<u8>,
}

impl Id {
    fn successor(&self, meta: Vec<u8>) -> Id {
        Id { addr: self.addr, version: self.version + 1, name: self.name.clone(), meta }
    }
}

impl Identity for Id {
    type Addr = SocketAddr;

    fn renew(&self) -> Option<Id> {
        Some(self.successor(self.meta.clone()))
    }

    fn addr(&self) -> SocketAddr {
        self.addr
    }

    fn win_addr_conflict(&self, other: &Id) -> bool {
        (&self.name, self.version) > (&other.name, other.version)
    }
}

struct Io<'a> {
    socket: &'a UdpSocket,
    timers: BinaryHeap<Reverse<(Instant, Timer<Id>)>>,
}

impl Runtime<Id> for Io<'_> {
    fn notify(&mut self, notification: Notification<'_, Id>) {
        match notification {
            Notification::MemberUp(id) | Notification::Rename(_, id) => {
                stdio::alive(&id.name, &id.meta);
            }
            Notification::MemberDown(id) => stdio::gone(&id.name),
            _ => {}
        }
    }

    fn send_to(&mut self, to: Id, data: &[u8]) {
        if to.addr.ip().is_loopback()
            && let Err(error) = self.socket.try_send_to(data, to.addr)
        {
            eprintln!("foca lost a datagram: {error}");
        }
    }

    fn submit_after(&mut self, timer: Timer<Id>, delay: Duration) {
        self.timers.push(Reverse((Instant::now() + delay, timer)));
    }
}

pub async fn run(options: Options) -> Result<()> {
    let socket = UdpSocket::bind(options.bind).await?;
    socket.writable().await?;
    let addr: SocketAddr = socket.local_addr()?;
    let config = Config::new_lan(options.nodes.try_into()?);
    let mut buffer: Vec<u8> = vec![0; config.max_packet_size.get()];
    let id = Id { addr, version: 0, name: options.name, meta: options.meta.into_bytes() };
    let mut node = Foca::new(id, config, rand::make_rng::<SmallRng>(), PostcardCodec);
    let mut io = Io { socket: &socket, timers: BinaryHeap::new() };
    stdio::emit(&Event::Ready { addr });
    if let Some(addr) = options.join {
        // An announcement needs only the address to be right.
        node.announce(Id { addr, version: 0, name: String::new(), meta: Vec::new() }, &mut io)?;
    }
    let mut commands = stdio::commands();
    loop {
        let due: Option<Instant> = io.timers.peek().map(|Reverse((due, _))| *due);
        tokio::select! {
            received = socket.recv(&mut buffer) => {
                // Packets for an earlier identity are refused, which is no fault.
                let _ = node.handle_data(&buffer[..received?], &mut io);
            }
            () = time::sleep_until(due.unwrap_or_else(Instant::now)), if due.is_some() => {
                let Reverse((_, timer)) = io.timers.pop().expect("one is due");
                if let Err(error) = node.handle_timer(timer, &mut io) {
                    eprintln!("foca refused a timer: {error}");
                }
            }
            Some(command) = commands.recv() => stdio::reply(match command {
                Command::Meta { meta } => meta.decode().and_then(|meta| {
                    node.change_identity(node.identity().successor(meta), &mut io)?;
                    Ok(None)
                }),
                _ => stdio::unsupported(),
            }),
        }
    }
}
