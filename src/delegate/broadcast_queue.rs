//! A channel's queue of gossip.

use bytes::Bytes;

use super::Context;
use crate::error::Error;

/// Messages waiting to ride on a node's gossip, pings and acks.
///
/// Each goes to `retransmit_mult × ceil(log10(n + 1))` random members, least-sent first, and
/// arrives at [`Delegate::on_message`](crate::Delegate::on_message). To reach everyone, receivers
/// push what is new to them on their own queues, as Go delegates do. Among swimlist nodes,
/// [`Context::broadcast`] reaches everyone without that, and misses nobody.
#[derive(Clone, Debug)]
pub struct BroadcastQueue(pub(super) Context);

impl BroadcastQueue {
    /// Queues a message.
    ///
    /// # Errors
    ///
    /// [`Error::TooLarge`] over [`max_message_len`](Self::max_message_len), or
    /// [`Error::QueueFull`] while 4,096 messages wait.
    pub fn push(&self, message: impl Into<Bytes>) -> Result<(), Error> {
        self.0.node()?.gossip(self.0.channel, None, message.into())
    }

    /// Queues a message in place of any that still waits under the same key. The key is not sent.
    ///
    /// # Errors
    ///
    /// As for [`push`](Self::push).
    pub fn replace(&self, key: impl AsRef<[u8]>, message: impl Into<Bytes>) -> Result<(), Error> {
        let key = Bytes::copy_from_slice(key.as_ref());
        self.0.node()?.gossip(self.0.channel, Some(key), message.into())
    }

    /// How many messages have transmissions left.
    pub fn len(&self) -> usize {
        self.0.node().map_or(0, |node| node.queued(self.0.channel))
    }

    /// Whether every message has been sent often enough.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The longest message that fits a packet: about 1,330 bytes with default settings.
    pub fn max_message_len(&self) -> usize {
        self.0.node().map_or(0, |node| node.max_message_len())
    }
}
