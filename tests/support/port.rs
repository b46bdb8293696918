//! Ports that refuse connections.

use std::net::SocketAddr;

use tokio::net::TcpSocket;

/// Binds `addr` without listening. Connections are refused, and no other test is given the port.
pub(crate) fn reserve(addr: SocketAddr) -> TcpSocket {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_reuseaddr(true).unwrap();
    socket.bind(addr).unwrap();
    socket
}
