//! A network inside the process, for tests of real nodes.

use std::collections::{HashMap, HashSet};
use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, SocketAddr};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, DuplexStream, ReadBuf};
use tokio::sync::{Mutex as AsyncMutex, mpsc};

use super::Transport;
use crate::error::Error;

/// How many datagrams, and how many connections, wait for one node.
const BACKLOG: usize = 4096;
const STREAM_BUFFER: usize = 256 << 10;

type Datagram = (Vec<u8>, SocketAddr);
type Connection = (MemoryStream, SocketAddr);

/// A network inside the process, on which real [`Memberlist`](crate::Memberlist)s run without
/// sockets. Clones share one network. It works on tokio's paused clock, where minutes pass at once.
///
/// ```
/// use swimlist::{Config, Memberlist, MemoryNetwork};
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)]
/// # async fn main() -> Result<(), swimlist::Error> {
/// let network = MemoryNetwork::new();
/// let start = |name| Memberlist::builder(Config::lan().name(name)).transport(network.transport()).start();
/// let (a, b) = (start("a").await?, start("b").await?);
/// b.join([a.local_member().addr()]).await?;
///
/// network.partition([a.local_member().addr()], [b.local_member().addr()]);
/// b.wait_for(|members| members.len() == 1).await?;
/// network.heal();
/// b.wait_for(|members| members.len() == 2).await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug, Default)]
pub struct MemoryNetwork(Arc<Mutex<Switch>>);

#[derive(Debug, Default)]
struct Switch {
    ports: HashMap<SocketAddr, Port>,
    last_port: u16,
    /// Each cut is here in both directions.
    cuts: HashSet<(SocketAddr, SocketAddr)>,
    /// The tasks that wait for a cut to heal.
    stalled: Vec<Waker>,
}

#[derive(Debug)]
struct Port {
    datagrams: mpsc::Sender<Datagram>,
    connections: mpsc::Sender<Connection>,
}

impl MemoryNetwork {
    /// A network with no nodes.
    pub fn new() -> MemoryNetwork {
        MemoryNetwork::default()
    }

    /// A transport for [one node](crate::Builder::transport), at a new port of `127.0.0.1`.
    ///
    /// # Panics
    ///
    /// While all 65,535 ports are in use.
    pub fn transport(&self) -> MemoryTransport {
        let next = |_| {
            let mut switch = self.0.lock();
            switch.last_port = switch.last_port % u16::MAX + 1;
            SocketAddr::from((Ipv4Addr::LOCALHOST, switch.last_port))
        };
        (0..u16::MAX).map(next).find_map(|addr| self.bind(addr).ok()).expect("a port is free")
    }

    /// A transport at the given address, such as that of a node which has shut down.
    ///
    /// # Errors
    ///
    /// [`Error::Bind`] while another transport has the address.
    pub fn bind(&self, addr: impl Into<SocketAddr>) -> Result<MemoryTransport, Error> {
        let (addr, mut switch): (SocketAddr, _) = (addr.into(), self.0.lock());
        if addr.port() == 0 {
            let reason = io::Error::new(ErrorKind::InvalidInput, "give a port, or use `transport`");
            return Err(Error::Bind { addr, reason });
        }
        if switch.ports.contains_key(&addr) {
            return Err(Error::Bind { addr, reason: ErrorKind::AddrInUse.into() });
        }
        let (datagrams, connections) = (mpsc::channel(BACKLOG), mpsc::channel(BACKLOG));
        switch.ports.insert(addr, Port { datagrams: datagrams.0, connections: connections.0 });
        Ok(MemoryTransport {
            network: self.clone(),
            addr,
            datagrams: AsyncMutex::new(datagrams.1),
            connections: AsyncMutex::new(connections.1),
        })
    }

    /// Cuts two groups of addresses off from each other, until [`heal`](Self::heal). Datagrams
    /// between them are lost, and streams stand still.
    pub fn partition(
        &self,
        one: impl IntoIterator<Item = SocketAddr>,
        other: impl IntoIterator<Item = SocketAddr>,
    ) {
        let other: Vec<SocketAddr> = other.into_iter().collect();
        let pairs = |a: SocketAddr| other.iter().flat_map(move |b| [(a, *b), (*b, a)]);
        let cuts: Vec<(SocketAddr, SocketAddr)> = one.into_iter().flat_map(pairs).collect();
        self.0.lock().cuts.extend(cuts);
    }

    /// Ends every partition.
    pub fn heal(&self) {
        let stalled: Vec<Waker> = {
            let mut switch = self.0.lock();
            switch.cuts.clear();
            std::mem::take(&mut switch.stalled)
        };
        stalled.into_iter().for_each(Waker::wake);
    }

    fn poll_path(&self, path: (SocketAddr, SocketAddr), cx: &Context<'_>) -> Poll<()> {
        let mut switch = self.0.lock();
        if !switch.cuts.contains(&path) {
            return Poll::Ready(());
        }
        if !switch.stalled.last().is_some_and(|last| last.will_wake(cx.waker())) {
            switch.stalled.push(cx.waker().clone());
        }
        Poll::Pending
    }
}

/// One node's place on a [`MemoryNetwork`]. Dropping it frees the address.
#[derive(Debug)]
pub struct MemoryTransport {
    network: MemoryNetwork,
    addr: SocketAddr,
    datagrams: AsyncMutex<mpsc::Receiver<Datagram>>,
    connections: AsyncMutex<mpsc::Receiver<Connection>>,
}

impl Transport for MemoryTransport {
    type Stream = MemoryStream;

    fn local_addr(&self) -> SocketAddr {
        self.addr
    }

    async fn send_to(&self, datagram: &[u8], to: SocketAddr) -> io::Result<()> {
        let switch = self.network.0.lock();
        if let Some(port) =
            switch.ports.get(&to).filter(|_| !switch.cuts.contains(&(self.addr, to)))
        {
            // Like UDP, it drops what the receiver has no room for.
            let _ = port.datagrams.try_send((datagram.to_vec(), self.addr));
        }
        Ok(())
    }

    async fn recv_from(&self, buffer: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
        let (datagram, from) =
            self.datagrams.lock().await.recv().await.ok_or(ErrorKind::NotConnected)?;
        let len: usize = datagram.len().min(buffer.len());
        buffer[..len].copy_from_slice(&datagram[..len]);
        Ok((len, from))
    }

    async fn connect(&self, to: SocketAddr) -> io::Result<MemoryStream> {
        let path = (self.addr, to);
        std::future::poll_fn(|cx| self.network.poll_path(path, cx)).await;
        let listener = self.network.0.lock().ports.get(&to).map(|port| port.connections.clone());
        let end = |pipe: DuplexStream| MemoryStream { network: self.network.clone(), path, pipe };
        let (ours, theirs) = tokio::io::duplex(STREAM_BUFFER);
        let accepted =
            listener.ok_or(ErrorKind::ConnectionRefused)?.send((end(theirs), self.addr)).await;
        accepted.map(|()| end(ours)).map_err(|_| ErrorKind::ConnectionRefused.into())
    }

    async fn accept(&self) -> io::Result<Connection> {
        self.connections.lock().await.recv().await.ok_or_else(|| ErrorKind::NotConnected.into())
    }
}

impl Drop for MemoryTransport {
    fn drop(&mut self) {
        self.network.0.lock().ports.remove(&self.addr);
    }
}

/// One end of a connection on a [`MemoryNetwork`].
#[derive(Debug)]
pub struct MemoryStream {
    network: MemoryNetwork,
    path: (SocketAddr, SocketAddr),
    pipe: DuplexStream,
}

impl AsyncRead for MemoryStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        ready!(self.network.poll_path(self.path, cx));
        Pin::new(&mut self.pipe).poll_read(cx, buffer)
    }
}

impl AsyncWrite for MemoryStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.pipe).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.pipe).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.pipe).poll_shutdown(cx)
    }
}
