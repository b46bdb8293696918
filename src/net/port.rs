//! Tells when the last task has let go of the transport, so that its port is free.

use std::ops::Deref;
use std::sync::Arc;

use tokio::sync::watch;

/// A transport that the node's tasks share.
pub(super) struct SharedTransport<T> {
    transport: T,
    /// Declared last, so that it is dropped after the transport.
    _alive: watch::Sender<()>,
}

impl<T> SharedTransport<T> {
    pub(super) fn new(transport: T) -> (Arc<SharedTransport<T>>, PortRelease) {
        let (alive, release) = watch::channel(());
        (Arc::new(SharedTransport { transport, _alive: alive }), PortRelease(release))
    }
}

impl<T> Deref for SharedTransport<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.transport
    }
}

/// Waits for a [`SharedTransport`] to be dropped.
pub(super) struct PortRelease(watch::Receiver<()>);

impl PortRelease {
    pub(super) async fn wait(&self) {
        // Nothing is ever sent, so this returns when the sender is dropped.
        let _ = self.0.clone().changed().await;
    }
}
