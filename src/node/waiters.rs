//! Tasks that wait for the protocol to get back to them.

use std::collections::HashMap;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::swim::Ticket;

/// `None` inside means that the node has stopped, and nothing more will be delivered.
#[derive(Debug)]
pub(crate) struct Waiters<T>(Mutex<Option<HashMap<Ticket, oneshot::Sender<T>>>>);

impl<T> Default for Waiters<T> {
    fn default() -> Self {
        Waiters(Mutex::new(Some(HashMap::new())))
    }
}

impl<T> Waiters<T> {
    /// Call this under the node's lock that issued the ticket: the result may come right after it.
    pub(crate) fn expect(&self, ticket: Ticket) -> (Ticket, oneshot::Receiver<T>) {
        let (sender, receiver) = oneshot::channel();
        if let Some(waiters) = self.0.lock().as_mut() {
            waiters.insert(ticket, sender);
        }
        (ticket, receiver)
    }

    /// Takes a ticket's sender, to deliver its result or to give up on it.
    pub(crate) fn take(&self, ticket: Ticket) -> Option<oneshot::Sender<T>> {
        self.0.lock().as_mut()?.remove(&ticket)
    }

    pub(crate) fn deliver(&self, ticket: Ticket, result: T) {
        if let Some(sender) = self.take(ticket) {
            // The waiter may have gone.
            let _ = sender.send(result);
        }
    }

    pub(crate) fn close(&self) {
        let _waiters = self.0.lock().take();
    }
}
