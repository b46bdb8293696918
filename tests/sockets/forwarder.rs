//! A port forwarder for TCP and UDP that a test can stop and start, as a container runtime has.

use std::net::SocketAddr;
use std::sync::Arc;

use tokio::io::copy_bidirectional;
use tokio::net::{TcpSocket, TcpStream, UdpSocket};
use tokio::task::JoinSet;

use crate::support::node::LOOPBACK;
use crate::support::port::reserve;

pub(crate) struct Forwarder {
    /// Bound and never listening, so that the port stays ours and refuses while we are stopped.
    reserved: TcpSocket,
    udp: Arc<UdpSocket>,
    tasks: JoinSet<()>,
}

impl Forwarder {
    pub(crate) async fn bind() -> Forwarder {
        loop {
            let reserved = reserve(LOOPBACK);
            if let Ok(udp) = UdpSocket::bind(reserved.local_addr().unwrap()).await {
                return Forwarder { reserved, udp: Arc::new(udp), tasks: JoinSet::new() };
            }
        }
    }

    pub(crate) fn addr(&self) -> SocketAddr {
        self.reserved.local_addr().unwrap()
    }

    pub(crate) fn start(&mut self, target: SocketAddr) {
        let (listener, udp) = (reserve(self.addr()).listen(64).unwrap(), self.udp.clone());
        // What came while it was stopped is lost.
        while udp.try_recv(&mut [0; 2048]).is_ok() {}
        self.tasks.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((mut outer, _)) = listener.accept().await {
                connections.spawn(async move {
                    copy_bidirectional(&mut outer, &mut TcpStream::connect(target).await?).await
                });
            }
        });
        self.tasks.spawn(async move {
            let (inner, mut buffer) = (UdpSocket::bind(LOOPBACK).await.unwrap(), [0; 2048]);
            while let Ok(len) = udp.recv(&mut buffer).await {
                inner.send_to(&buffer[..len], target).await.unwrap();
            }
        });
    }

    /// Closes every connection in an orderly way, as its kernel would if it were killed.
    pub(crate) async fn stop(&mut self) {
        self.tasks.shutdown().await;
    }
}
