//! Tells when the last task or thread has let go of something that they share.

use std::ops::Deref;
use std::sync::Arc;

use tokio::sync::watch;

/// A shared value, such as the transport, whose end someone waits for.
pub(super) struct Tracked<T> {
    value: T,
    /// Declared last, so that it is dropped after the value.
    _alive: watch::Sender<()>,
}

impl<T> Tracked<T> {
    pub(super) fn new(value: T) -> (Arc<Tracked<T>>, DropSignal) {
        let (alive, release) = watch::channel(());
        (Arc::new(Tracked { value, _alive: alive }), DropSignal(release))
    }
}

impl<T> Deref for Tracked<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

/// Waits for a [`Tracked`] value to be dropped.
#[derive(Clone)]
pub(super) struct DropSignal(watch::Receiver<()>);

impl DropSignal {
    pub(super) async fn wait(mut self) {
        // Nothing is ever sent, so this returns when the sender is dropped.
        let _ = self.0.changed().await;
    }
}
