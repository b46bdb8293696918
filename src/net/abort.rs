//! Drops futures at once, from any thread. Tokio drops an aborted task only when it next runs.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::Poll;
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
    /// Adds `future`, and returns what to spawn in its place. That never ends after an
    /// [`abort`](Self::abort), so its task must be aborted too.
    pub(super) fn add<F>(&self, future: F) -> impl Future<Output = ()> + use<F>
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let slot: Arc<Slot> = Arc::new(Mutex::new(Some(Box::pin(future))));
        let mut slots = self.0.lock();
        if slots.len() == slots.capacity() {
            slots.retain(|slot| slot.strong_count() > 0);
        }
        slots.push(Arc::downgrade(&slot));
        poll_fn(move |cx| slot.lock().as_mut().map_or(Poll::Pending, |it| it.as_mut().poll(cx)))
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
