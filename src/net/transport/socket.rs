//! UDP and TCP on one port.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::panic::RefUnwindSafe;

use socket2::{Domain, SockRef, Socket, Type};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::SetOnce;

use super::Transport;
use crate::error::Error;
use crate::member::canonical;

/// Asked for, to ride out bursts and pauses. The system may grant less.
const RECEIVE_BUFFER: usize = 2 << 20;

/// Below this, the system's default is as good.
const SMALLEST_RECEIVE_BUFFER: usize = 64 << 10;

/// Room for a thousand nodes that join at once.
const BACKLOG: i32 = 2048;

/// With port 0, how often to look for a port that is free for both protocols.
const PORT_ATTEMPTS: usize = 16;

/// The default transport: UDP and TCP on one port. Wrap it to observe or filter traffic.
#[derive(Debug)]
pub struct NetTransport {
    udp: UdpSocket,
    /// Sends to IPv6 members from `0.0.0.0`, and takes their acks. It is opened on first use and on
    /// a port of its own, so that a node that asked for IPv4 does not listen on IPv6 unawares.
    ipv6: SetOnce<UdpSocket>,
    tcp: TcpListener,
    addr: SocketAddr,
}

// Programs may rely on this, and `SetOnce` lacks it. A panic leaves that either empty or set.
impl RefUnwindSafe for NetTransport {}

impl NetTransport {
    /// Listens on `addr`. Port 0 picks a free one, and `[::]` takes IPv4 too. Either wildcard
    /// sends to both families.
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
        let tcp = listen(addr)?;
        let addr = tcp.local_addr()?;

        Ok(NetTransport { udp: bind_udp(addr)?, ipv6: SetOnce::new(), tcp, addr })
    }

    /// Whether it listens on `0.0.0.0`, and so may need a second socket to reach IPv6.
    fn is_ipv4_wildcard(&self) -> bool {
        self.addr.ip() == Ipv4Addr::UNSPECIFIED
    }

    /// The socket that reaches `to`, and that address in the form which the socket takes.
    fn socket_for(&self, to: SocketAddr) -> io::Result<(&UdpSocket, SocketAddr)> {
        let (own, is_wildcard) = (canonical(self.addr), self.addr.ip().is_unspecified());
        match canonical(to).ip() {
            ip if ip.is_ipv4() != own.is_ipv4() && !is_wildcard => {
                let family = if ip.is_ipv4() { "IPv4" } else { "IPv6" };
                let reason =
                    format!("a node that is bound to {own} cannot reach {family}; bind it to [::]");
                Err(io::Error::new(io::ErrorKind::Unsupported, reason))
            }
            IpAddr::V4(ip) if self.addr.is_ipv6() => {
                Ok((&self.udp, SocketAddr::new(ip.to_ipv6_mapped().into(), to.port())))
            }
            IpAddr::V6(_) if self.is_ipv4_wildcard() => Ok((self.ipv6_socket()?, to)),
            _ => Ok((&self.udp, to)),
        }
    }

    fn ipv6_socket(&self) -> io::Result<&UdpSocket> {
        if !self.ipv6.initialized() {
            let socket = bind_udp((Ipv6Addr::UNSPECIFIED, 0).into()).map_err(|error| {
                io::Error::new(error.kind(), format!("this host cannot reach IPv6: {error}"))
            })?;
            let _another_task_was_first = self.ipv6.set(socket);
        }
        Ok(self.ipv6.get().expect("it was just set"))
    }
}

pub(crate) fn listen(addr: SocketAddr) -> io::Result<TcpListener> {
    let tcp = open(addr, Type::STREAM)?;
    // Lets a restart take a port in TIME_WAIT. On Windows it would let anyone take a live one.
    tcp.set_reuse_address(cfg!(unix))?;
    tcp.bind(&addr.into())?;
    tcp.listen(BACKLOG)?;
    TcpListener::from_std(tcp.into())
}

fn bind_udp(addr: SocketAddr) -> io::Result<UdpSocket> {
    let udp = open(addr, Type::DGRAM)?;
    ask_for_receive_buffer(|size| udp.set_recv_buffer_size(size));
    udp.bind(&addr.into())?;
    UdpSocket::from_std(udp.into())
}

/// Linux grants as much as it allows. FreeBSD refuses a size that is too large, so it is halved
/// until it is taken.
fn ask_for_receive_buffer(mut set_size: impl FnMut(usize) -> io::Result<()>) {
    let mut size = RECEIVE_BUFFER;
    while set_size(size).is_err() && size > SMALLEST_RECEIVE_BUFFER {
        size /= 2;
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
        let (socket, to) = self.socket_for(to)?;
        // This asks the system directly, so a full buffer is an error and not a wait.
        SockRef::from(socket).send_to(datagram, &to.into()).map(drop)
    }

    async fn recv_from(&self, buffer: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
        if !self.is_ipv4_wildcard() {
            return self.udp.recv_from(buffer).await;
        }
        loop {
            let ipv6_readable = async {
                let socket = self.ipv6.wait().await;
                socket.readable().await.map(|()| socket)
            };
            let socket = tokio::select! {
                ready = self.udp.readable() => ready.map(|()| &self.udp)?,
                socket = ipv6_readable => socket?,
            };
            match socket.try_recv_from(buffer) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                received => return received,
            }
        }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refused_receive_buffer_is_halved_until_it_is_taken() {
        for (most, expected) in [
            (usize::MAX, vec![2048]),
            (700, vec![2048, 1024, 512]),
            (0, vec![2048, 1024, 512, 256, 128, 64]),
        ] {
            let mut asked = Vec::new();
            ask_for_receive_buffer(|size| {
                asked.push(size >> 10);
                if size >> 10 <= most { Ok(()) } else { Err(io::ErrorKind::OutOfMemory.into()) }
            });
            assert_eq!(asked, expected);
        }
    }
}
