//! A network inside the process, for tests of real nodes.

mod active;
mod fault;
mod stream;

use std::collections::HashMap;
use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::task::Waker;

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{Mutex as AsyncMutex, mpsc};
use tokio::time::{Instant, sleep_until};

pub use fault::{FaultId, NetworkFault};
pub use stream::MemoryStream;

use self::active::ActiveFaults;
use self::fault::Path;
use super::Transport;
use crate::error::Error;
use crate::member::canonical;

/// How many datagrams, and how many connections, wait for one node.
const BACKLOG: usize = 4096;

type Datagram = (Vec<u8>, SocketAddr);
type Connection = (MemoryStream, SocketAddr);

/// A network inside the process, on which real [`Memberlist`](crate::Memberlist)s run without
/// sockets. Clones share one network. It works on tokio's paused clock, where minutes pass at once.
/// It is instant and loses nothing, until it is given a [`NetworkFault`].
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
#[derive(Clone, Debug)]
pub struct MemoryNetwork {
    switch: Arc<Mutex<Switch>>,
    faults: Arc<Mutex<ActiveFaults>>,
}

#[derive(Debug, Default)]
struct Switch {
    ports: HashMap<SocketAddr, Port>,
    last_port: u16,
}

#[derive(Debug)]
struct Port {
    datagrams: mpsc::Sender<Datagram>,
    connections: mpsc::Sender<Connection>,
}

impl Default for MemoryNetwork {
    fn default() -> MemoryNetwork {
        MemoryNetwork::new()
    }
}

impl MemoryNetwork {
    /// A network with no nodes, and the [seed](Self::with_seed) 0.
    pub fn new() -> MemoryNetwork {
        MemoryNetwork::with_seed(0)
    }

    /// A network whose losses, duplicates and delays are drawn from `seed`. The same traffic then
    /// meets the same fate. Nodes make random choices of their own, so their traffic still varies.
    pub fn with_seed(seed: u64) -> MemoryNetwork {
        let faults = Arc::new(Mutex::new(ActiveFaults::new(seed)));
        MemoryNetwork { switch: Arc::default(), faults }
    }

    /// A transport for [one node](crate::Builder::transport), at a new port of `127.0.0.1`.
    ///
    /// # Panics
    ///
    /// While all 65,535 ports are in use.
    pub fn transport(&self) -> MemoryTransport {
        let next = |_| {
            let mut switch = self.switch.lock();
            switch.last_port = switch.last_port % u16::MAX + 1;
            SocketAddr::from((Ipv4Addr::LOCALHOST, switch.last_port))
        };
        (0..u16::MAX).map(next).find_map(|addr| self.bind(addr).ok()).expect("a port is free")
    }

    /// A transport at the given address, such as that of a node which has shut down.
    ///
    /// # Errors
    ///
    /// [`Error::Bind`] while another transport has the address, and for port 0.
    pub fn bind(&self, addr: impl Into<SocketAddr>) -> Result<MemoryTransport, Error> {
        let (addr, mut switch): (SocketAddr, _) = (canonical(addr.into()), self.switch.lock());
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

    /// Starts a fault. It lasts until it is healed, also for a later node at one of its addresses.
    pub fn inject(&self, fault: NetworkFault) -> FaultId {
        self.faults().inject(fault)
    }

    /// Injects a [cut](NetworkFault::cut) between two groups of addresses, until
    /// [`heal`](Self::heal). Datagrams between them are lost, and streams stand still.
    pub fn partition(
        &self,
        one: impl IntoIterator<Item = SocketAddr>,
        other: impl IntoIterator<Item = SocketAddr>,
    ) {
        self.inject(NetworkFault::cut().between(one, other));
    }

    /// Ends one fault. Bytes and connects that it has already delayed stay as late as they were.
    pub fn heal_fault(&self, fault: FaultId) {
        let stalled: Vec<Waker> = self.faults().heal(|id| id == fault);
        stalled.into_iter().for_each(Waker::wake);
    }

    /// Ends every fault, partitions included.
    pub fn heal(&self) {
        let stalled: Vec<Waker> = self.faults().heal(|_| true);
        stalled.into_iter().for_each(Waker::wake);
    }

    fn faults(&self) -> MutexGuard<'_, ActiveFaults> {
        self.faults.lock()
    }

    /// Gives a datagram to whoever has its address now. Like UDP, it drops one that finds no room.
    fn deliver(&self, path: Path, datagram: Vec<u8>) {
        if let Some(port) = self.switch.lock().ports.get(&path.to) {
            let _no_room = port.datagrams.try_send((datagram, path.from));
        }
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
        let path = Path { from: self.addr, to: canonical(to) };
        let arrivals: Vec<Instant> = self.network.faults().send_datagram(path, datagram.len());
        for arrives in arrivals {
            if arrives <= Instant::now() {
                self.network.deliver(path, datagram.to_vec());
                continue;
            }
            let (network, datagram) = (self.network.clone(), datagram.to_vec());
            tokio::spawn(async move {
                sleep_until(arrives).await;
                network.deliver(path, datagram);
            });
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
        let path = Path { from: self.addr, to: canonical(to) };
        let open = || poll_fn(|cx| self.network.faults().poll_open(path, cx));
        open().await;
        let answered: Instant = self.network.faults().connect(path);
        if answered > Instant::now() {
            sleep_until(answered).await;
            open().await;
        }
        let listener =
            self.network.switch.lock().ports.get(&path.to).map(|it| it.connections.clone());
        let listener = listener.ok_or(ErrorKind::ConnectionRefused)?;
        let (ours, theirs) = MemoryStream::pair(&self.network, path);
        listener.send((theirs, self.addr)).await.map_err(|_| ErrorKind::ConnectionRefused)?;
        Ok(ours)
    }

    async fn accept(&self) -> io::Result<Connection> {
        self.connections.lock().await.recv().await.ok_or_else(|| ErrorKind::NotConnected.into())
    }
}

impl Drop for MemoryTransport {
    fn drop(&mut self) {
        self.network.switch.lock().ports.remove(&self.addr);
    }
}
