//! Drops futures at once, from any thread. Tokio drops an aborted task only when it next runs.

use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};
use std::time::Duration;

use parking_lot::Mutex;

/// How long to wait for a future that is being polled. Only the user's code can take so long, such
/// as a transport that itself drops the node.
const LONGEST_POLL: Duration = Duration::from_millis(250);

type Slot = Mutex<Option<Pin<Box<dyn Future<Output = ()> + Send>>>>;

/// The futures that keep the transport, and so the port.
#[derive(Default)]
pub(super) struct AbortGroup(Mutex<Vec<Weak<Slot>>>);

impl AbortGroup {
    /// Adds `future`, and returns what to spawn in its place.
    pub(super) fn add(&self, future: impl Future<Output = ()> + Send + 'static) -> Abortable {
        let slot: Arc<Slot> = Arc::new(Mutex::new(Some(Box::pin(future))));
        let mut slots = self.0.lock();
        if slots.len() == slots.capacity() {
            slots.retain(|slot| slot.strong_count() > 0);
        }
        slots.push(Arc::downgrade(&slot));
        Abortable(slot)
    }

    /// Drops every future, including those that the others add meanwhile.
    pub(super) fn abort(&self) {
        while let Some(slot) = self.pop() {
            let _future = slot.upgrade().and_then(|it| it.try_lock_for(LONGEST_POLL)?.take());
        }
    }

    fn pop(&self) -> Option<Weak<Slot>> {
        self.0.lock().pop()
    }
}

/// A future in an [`AbortGroup`]. After an abort it never ends, so its task must be aborted too.
pub(super) struct Abortable(Arc<Slot>);

impl Future for Abortable {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        self.0.lock().as_mut().map_or(Poll::Pending, |future| future.as_mut().poll(cx))
    }
}

impl Drop for Abortable {
    /// Under the lock, so that an abort on another thread waits for it.
    fn drop(&mut self) {
        *self.0.lock() = None;
    }
}
