//! A user's call that ends later.

use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};

use tokio::sync::oneshot;

use super::Node;
use crate::error::Error;
use crate::swim::{Outcome, Swim, Ticket};

/// The result of something that the protocol has begun. Dropping it cancels that.
pub(crate) struct Call {
    node: Weak<Node>,
    ticket: Ticket,
    result: oneshot::Receiver<Result<Outcome, Error>>,
}

impl Node {
    pub(crate) fn begin(
        self: &Arc<Node>,
        begin: impl FnOnce(&mut Swim) -> Result<Ticket, Error>,
    ) -> Result<Call, Error> {
        let (ticket, result) = self.call(|swim| Ok(self.calls.expect(begin(swim)?)))?;
        Ok(Call { node: Arc::downgrade(self), ticket, result })
    }

    /// Performs an [`Output::Done`](crate::swim::Output::Done).
    pub(crate) fn finish(&self, ticket: Ticket, result: Result<Outcome, Error>) {
        self.calls.deliver(ticket, result);
    }
}

impl Future for Call {
    type Output = Result<Outcome, Error>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        Pin::new(&mut self.result).poll(cx).map(|result| result.unwrap_or(Err(Error::Stopped)))
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        if let Some(node) = self.node.upgrade()
            && node.calls.take(self.ticket).is_some()
        {
            node.with(|swim| swim.cancel(self.ticket));
        }
    }
}
