//! A view as a source of services for tower's balancers.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::vec;

use futures_core::Stream;
use tower::discover::Change as ServiceChange;

use super::{Change, Changes, View};
use crate::error::Error;
use crate::member::Member;

/// The [`tower::discover::Discover`] that [`View::discover`] returns. Its keys are the members' names.
#[must_use = "a stream does nothing unless it is read"]
pub struct Discover<S> {
    changes: Changes,
    /// What is left of the latest update.
    unread: vec::IntoIter<Change>,
    connect: Box<dyn FnMut(&Member) -> S + Send>,
}

impl View {
    /// Feeds a tower balancer with one service for each member.
    ///
    /// `connect` makes the service when a member comes into the view, and again after it has
    /// restarted or moved. A change of its tags keeps the service. Once the node has stopped, the
    /// balancer fails with [`Error::Stopped`], and so does every further read of the stream.
    ///
    /// A balancer drops a service for good if its `poll_ready` fails. So return one that connects
    /// by itself and reports errors from `call`, as hyper's `Client` and tonic's `Channel` do.
    pub fn discover<S>(&self, connect: impl FnMut(&Member) -> S + Send + 'static) -> Discover<S> {
        Discover {
            changes: self.changes(),
            unread: vec::IntoIter::default(),
            connect: Box::new(connect),
        }
    }
}

impl<S> Stream for Discover<S> {
    type Item = Result<ServiceChange<String, S>, Error>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let item: Self::Item = loop {
            match self.unread.next() {
                Some(Change::Insert(member)) => {
                    break Ok(ServiceChange::Insert(member.name().into(), (self.connect)(&member)));
                }
                Some(Change::Remove(member)) => {
                    break Ok(ServiceChange::Remove(member.name().into()));
                }
                Some(Change::Update(_)) => {}
                None => match ready!(Pin::new(&mut self.changes).poll_next(cx)) {
                    Some(update) => self.unread = update.into_iter(),
                    // At the end of its stream, a balancer would leave requests waiting for ever.
                    None => break Err(Error::Stopped),
                },
            }
        };
        Poll::Ready(Some(item))
    }
}

impl<S> fmt::Debug for Discover<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Discover").field("changes", &self.changes).finish_non_exhaustive()
    }
}
