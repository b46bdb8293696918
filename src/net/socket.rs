//! UDP and TCP on one port.

use std::io;
use std::net::{IpAddr, SocketAddr};

use socket2::{Domain, SockRef, Socket, Type};
use tokio::net::{TcpListener, TcpStream, UdpSocket};

use super::transport::Transport;
use crate::error::Error;

/// Asked for, to ride out bursts and pauses. The system may grant less.
const RECEIVE_BUFFER: usize = 2 << 20;

/// Room for a thousand nodes that join at once.
const BACKLOG: i32 = 2048;

/// With port 0, how often to look for a port that is free for both protocols.
const PORT_ATTEMPTS: usize = 16;

/// The default transport: UDP and TCP on one port. Wrap it to observe or filter traffic.
#[derive(Debug)]
pub struct NetTransport {
    udp: UdpSocket,
    tcp: TcpListener,
    addr: SocketAddr,
}

impl NetTransport {
    /// Listens on `addr`. Port 0 picks a free one, and `[::]` takes IPv4 too.
    ///
    /// # Errors
    ///
    /// [`Error::Bind`], after which neither socket is left open.
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime with I/O enabled.
    pub fn bind(addr: impl Into<SocketAddr>) -> Result<NetTransport, Error> {
        let addr: SocketAddr = addr.into();
        let mut attempts_left = if addr.port() == 0 { PORT_ATTEMPTS } else { 1 };
        loop {
            attempts_left -= 1;
            match NetTransport::bind_once(addr) {
                Err(error) if error.kind() == io::ErrorKind::AddrInUse && attempts_left > 0 => {}
                result => return result.map_err(|reason| Error::Bind { addr, reason }),
            }
        }
    }

    fn bind_once(addr: SocketAddr) -> io::Result<NetTransport> {
        let tcp = open(addr, Type::STREAM)?;
        // Lets a restart take a port in TIME_WAIT. On Windows it would let anyone take a live one.
        tcp.set_reuse_address(cfg!(unix))?;
        tcp.bind(&addr.into())?;
        tcp.listen(BACKLOG)?;
        let tcp = TcpListener::from_std(tcp.into())?;
        let addr = tcp.local_addr()?;

        let udp = open(addr, Type::DGRAM)?;
        let _ = udp.set_recv_buffer_size(RECEIVE_BUFFER);
        udp.bind(&addr.into())?;
        Ok(NetTransport { udp: UdpSocket::from_std(udp.into())?, tcp, addr })
    }
}

fn open(addr: SocketAddr, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(addr), kind, None)?;
    if addr.is_ipv6() && addr.ip().is_unspecified() {
        // Some systems have no dual-stack sockets. They get IPv6 alone.
        let _ = socket.set_only_v6(false);
    }
    socket.set_nonblocking(true)?;
    Ok(socket)
}

impl Transport for NetTransport {
    type Stream = TcpStream;

    fn local_addr(&self) -> SocketAddr {
        self.addr
    }

    async fn send_to(&self, datagram: &[u8], to: SocketAddr) -> io::Result<()> {
        let to = match to.ip() {
            IpAddr::V4(ip) if self.addr.is_ipv6() => {
                SocketAddr::new(ip.to_ipv6_mapped().into(), to.port())
            }
            _ => to,
        };
        // This asks the system directly, so a full buffer is an error and not a wait.
        SockRef::from(&self.udp).send_to(datagram, &to.into()).map(drop)
    }

    async fn recv_from(&self, buffer: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
        self.udp.recv_from(buffer).await
    }

    async fn connect(&self, to: SocketAddr) -> io::Result<TcpStream> {
        let stream = TcpStream::connect(to).await?;
        stream.set_nodelay(true)?;
        Ok(stream)
    }

    async fn accept(&self) -> io::Result<(TcpStream, SocketAddr)> {
        let (stream, from) = self.tcp.accept().await?;
        // Fails only on a stream that is already reset, which reading will report.
        let _ = stream.set_nodelay(true);
        Ok((stream, from))
    }
}
