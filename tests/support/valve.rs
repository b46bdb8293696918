//! A transport on real sockets that a test can make lose datagrams or fail.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use swimlist::{NetTransport, Transport};
use tokio::net::TcpStream;

use super::node::LOOPBACK;

/// The controls of a [`transport`](Self::transport). Clones share them.
#[derive(Clone, Default)]
pub(crate) struct Valve(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    drop_udp_to: Option<SocketAddr>,
    broken: bool,
    failures: Failures,
}

/// How many calls of each kind have failed.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Failures {
    pub(crate) send: usize,
    pub(crate) receive: usize,
    pub(crate) connect: usize,
    pub(crate) accept: usize,
}

impl Valve {
    pub(crate) fn transport(&self) -> impl Transport {
        Valved { inner: NetTransport::bind(LOOPBACK).unwrap(), valve: self.clone() }
    }

    pub(crate) fn drop_udp_to(&self, addr: Option<SocketAddr>) {
        self.0.lock().drop_udp_to = addr;
    }

    /// While broken, every new call fails at once.
    pub(crate) fn set_broken(&self, broken: bool) {
        self.0.lock().broken = broken;
    }

    pub(crate) fn failures(&self) -> Failures {
        self.0.lock().failures
    }

    fn pass(&self, count: fn(&mut Failures) -> &mut usize) -> io::Result<()> {
        let mut state = self.0.lock();
        if !state.broken {
            return Ok(());
        }
        *count(&mut state.failures) += 1;
        Err(io::ErrorKind::NetworkDown.into())
    }
}

struct Valved {
    inner: NetTransport,
    valve: Valve,
}

impl Transport for Valved {
    type Stream = TcpStream;

    fn local_addr(&self) -> SocketAddr {
        self.inner.local_addr()
    }

    async fn send_to(&self, datagram: &[u8], to: SocketAddr) -> io::Result<()> {
        self.valve.pass(|failures| &mut failures.send)?;
        if self.valve.0.lock().drop_udp_to == Some(to) {
            return Ok(());
        }
        self.inner.send_to(datagram, to).await
    }

    async fn recv_from(&self, buffer: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
        self.valve.pass(|failures| &mut failures.receive)?;
        self.inner.recv_from(buffer).await
    }

    async fn connect(&self, to: SocketAddr) -> io::Result<TcpStream> {
        self.valve.pass(|failures| &mut failures.connect)?;
        self.inner.connect(to).await
    }

    async fn accept(&self) -> io::Result<(TcpStream, SocketAddr)> {
        self.valve.pass(|failures| &mut failures.accept)?;
        self.inner.accept().await
    }
}
