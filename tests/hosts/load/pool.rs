//! The connections of a flood.

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::net::SocketAddr;

use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

/// Connections that are kept open, the oldest giving way to new ones.
pub(super) struct Pool {
    streams: VecDeque<TcpStream>,
    capacity: usize,
}

impl Pool {
    /// More than the 512 that an agent keeps open.
    pub(super) const CROWD: usize = 800;

    pub(super) fn new(capacity: usize) -> Pool {
        Pool { streams: VecDeque::new(), capacity }
    }

    pub(super) async fn open(&mut self, target: SocketAddr, count: usize, greeting: &[u8]) {
        for _ in 0..count {
            let mut stream = TcpStream::connect(target).await.unwrap();
            // The target is free to hang up.
            let _ = stream.write_all(greeting).await;
            self.streams.push_front(stream);
            self.streams.truncate(self.capacity);
        }
    }

    pub(super) fn len(&self) -> usize {
        self.streams.len()
    }

    /// Writes what fits to each connection, and forgets those that the target has closed.
    pub(super) fn feed(&mut self, bytes: &[u8]) {
        let is_open = |error: std::io::Error| error.kind() == ErrorKind::WouldBlock;
        self.streams.retain(|stream| stream.try_write(bytes).err().is_none_or(is_open));
    }
}
