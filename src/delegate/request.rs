//! The two ends of a request, as users see them.

use std::fmt;
use std::pin::Pin;
use std::task::{self, Poll, Waker};

use bytes::Bytes;

use super::{Later, MAX_STREAM_PAYLOAD, Peer};
use crate::error::Error;

type SendReply = Box<dyn FnOnce(Result<Bytes, String>) -> Result<(), Error> + Send + Sync>;

/// A member's request, from [`Delegate::on_request`](super::Delegate::on_request).
///
/// It can be moved to another task or thread, and answered from there. Dropping it refuses it, so
/// the asker never waits in vain.
pub struct Request {
    from: Peer,
    payload: Bytes,
    /// `None` once it has been used.
    send_reply: Option<SendReply>,
}

impl Request {
    pub(crate) fn new(
        from: Peer,
        payload: Bytes,
        send_reply: impl FnOnce(Result<Bytes, String>) -> Result<(), Error> + Send + Sync + 'static,
    ) -> Request {
        Request { from, payload, send_reply: Some(Box::new(send_reply)) }
    }

    /// The name of the node that asks.
    pub fn asker(&self) -> &str {
        self.from.name().unwrap_or_default()
    }

    /// What it asks.
    pub fn payload(&self) -> &Bytes {
        &self.payload
    }

    /// Answers it. The node sees to the delivery, also before it leaves or shuts down.
    ///
    /// An answer over [`MAX_STREAM_PAYLOAD`] becomes a refusal that says so. Any other failure
    /// shows at the asker too, so there is nothing to handle here.
    pub fn reply(mut self, answer: impl Into<Bytes>) {
        let answer: Bytes = answer.into();
        let fits = Error::check_len("its answer", answer.len(), MAX_STREAM_PAYLOAD);
        self.finish(fits.map(|()| answer).map_err(|error| error.to_string()));
    }

    /// Gives the asker an [`Error::Refused`] with the first 512 bytes of this reason.
    pub fn refuse(mut self, reason: impl ToString) {
        self.finish(Err(reason.to_string()));
    }

    fn finish(&mut self, reply: Result<Bytes, String>) {
        if let Some(send_reply) = self.send_reply.take() {
            // If this node has stopped, the asker learns of that as of any departure.
            let _ = send_reply(reply);
        }
    }
}

impl Drop for Request {
    fn drop(&mut self) {
        if self.send_reply.is_some() {
            self.finish(Err("its delegate panicked, or dropped it without a reply".to_owned()));
        }
    }
}

impl fmt::Debug for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Request")
            .field("asker", &self.asker())
            .field("len", &self.payload.len())
            .finish_non_exhaustive()
    }
}

/// The answer to a [`request`](crate::Memberlist::request), once it has come. Await it.
///
/// The request is on its way from the call on, so several can be made first and awaited later.
/// Dropping this gives the request up; the member may have handled it all the same.
#[must_use = "dropping it gives the request up"]
pub struct Response(Option<Later<Bytes>>);

impl Response {
    pub(super) fn new(answer: Later<Bytes>) -> Response {
        Response(Some(answer))
    }

    /// The result, if it has come and has not been taken yet. This is for code that cannot await,
    /// such as a delegate in the simulator.
    pub fn try_take(&mut self) -> Option<Result<Bytes, Error>> {
        match Pin::new(self).poll(&mut task::Context::from_waker(Waker::noop())) {
            Poll::Ready(result) => Some(result),
            Poll::Pending => None,
        }
    }
}

impl Future for Response {
    type Output = Result<Bytes, Error>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<Self::Output> {
        let Some(answer) = &mut self.0 else { return Poll::Pending };
        let result = task::ready!(answer.as_mut().poll(cx));
        self.0 = None;
        Poll::Ready(result)
    }
}

impl fmt::Debug for Response {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Response").finish_non_exhaustive()
    }
}
