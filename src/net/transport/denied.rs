//! Turns away the connections from outside `allowed_networks`.

use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::task::JoinSet;
use tokio::time::timeout;

/// Any further ones are closed at once.
const MAX_WAITING: usize = 16;

/// Closes a connection only once its request has begun. One that is closed at once looks like a
/// balancer with no backend, and its dialler would found a cluster of its own.
#[derive(Debug, Default)]
pub(crate) struct DeniedConnections(JoinSet<()>);

impl DeniedConnections {
    /// Runs `reject` for at most `limit`, if there is room.
    pub(crate) fn turn_away(&mut self, limit: Duration, reject: impl Future + Send + 'static) {
        while self.0.try_join_next().is_some() {}
        if self.0.len() < MAX_WAITING {
            self.0.spawn(async move { drop(timeout(limit, reject).await) });
        }
    }
}

/// Waits for the first byte after the `preamble` that the transport itself sends.
pub(crate) async fn await_request(stream: impl AsyncRead + Unpin, preamble: usize) {
    let _peer_is_gone =
        tokio::io::copy(&mut stream.take(preamble as u64 + 1), &mut tokio::io::sink()).await;
}
