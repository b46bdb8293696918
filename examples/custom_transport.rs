//! A transport of one's own: a network of channels inside the process, with no sockets at all.

use std::collections::HashMap;
use std::error::Error;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, RwLock};

use swimlist::{Config, Memberlist, Transport};
use tokio::io::DuplexStream;
use tokio::sync::{Mutex, mpsc};

type Datagram = (Vec<u8>, SocketAddr);
type Connection = (DuplexStream, SocketAddr);
type Socket = (mpsc::Sender<Datagram>, mpsc::Sender<Connection>);

#[derive(Clone, Default)]
struct Switch(Arc<RwLock<HashMap<SocketAddr, Socket>>>);

impl Switch {
    fn plug_in(&self, port: u16) -> Port {
        let addr = SocketAddr::from(([127, 0, 0, 1], port));
        let ((datagram_in, datagrams), (connection_in, connections)) =
            (mpsc::channel(256), mpsc::channel(16));
        self.0.write().expect("no holder panics").insert(addr, (datagram_in, connection_in));
        Port {
            switch: self.clone(),
            addr,
            datagrams: datagrams.into(),
            connections: connections.into(),
        }
    }

    fn socket(&self, addr: SocketAddr) -> io::Result<Socket> {
        self.0
            .read()
            .expect("no holder panics")
            .get(&addr)
            .cloned()
            .ok_or(io::ErrorKind::HostUnreachable.into())
    }
}

struct Port {
    switch: Switch,
    addr: SocketAddr,
    datagrams: Mutex<mpsc::Receiver<Datagram>>,
    connections: Mutex<mpsc::Receiver<Connection>>,
}

impl Transport for Port {
    type Stream = DuplexStream;

    fn local_addr(&self) -> SocketAddr {
        self.addr
    }

    async fn send_to(&self, datagram: &[u8], to: SocketAddr) -> io::Result<()> {
        // Like UDP, it drops what the receiver has no room for.
        let _ = self.switch.socket(to)?.0.try_send((datagram.to_vec(), self.addr));
        Ok(())
    }

    async fn recv_from(&self, buffer: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
        let (datagram, from) =
            self.datagrams.lock().await.recv().await.ok_or(io::ErrorKind::NotConnected)?;
        buffer[..datagram.len()].copy_from_slice(&datagram);
        Ok((datagram.len(), from))
    }

    async fn connect(&self, to: SocketAddr) -> io::Result<DuplexStream> {
        let (ours, theirs) = tokio::io::duplex(64 << 10);
        self.switch
            .socket(to)?
            .1
            .send((theirs, self.addr))
            .await
            .map_err(|_| io::ErrorKind::ConnectionRefused)?;
        Ok(ours)
    }

    async fn accept(&self) -> io::Result<Connection> {
        self.connections.lock().await.recv().await.ok_or(io::ErrorKind::NotConnected.into())
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let switch = Switch::default();
    let a =
        Memberlist::builder(Config::lan().name("a")).transport(switch.plug_in(1)).start().await?;
    let b =
        Memberlist::builder(Config::lan().name("b")).transport(switch.plug_in(2)).start().await?;

    b.join([a.local_member().addr()]).await?;
    println!("b has {} members, and pings a in {:?}", b.members().len(), b.ping("a").await?);
    Ok(())
}
