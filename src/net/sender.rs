//! Puts the protocol's datagrams on the transport.

use super::transport::Transport;
use crate::node::Node;
use crate::stats::Counter;
use crate::swim::Datagrams;
use crate::wire::Scratch;

/// One task's buffers for sending. In steady state it allocates nothing.
pub(super) struct DatagramSender {
    /// Filled by the node, and sent by [`flush`](Self::flush).
    pub(super) datagrams: Datagrams,
    scratch: Scratch,
    wrapped: Vec<u8>,
}

impl DatagramSender {
    pub(super) fn new() -> DatagramSender {
        DatagramSender {
            datagrams: Datagrams::default(),
            scratch: Scratch::new(rand::random()),
            wrapped: Vec::new(),
        }
    }

    pub(super) async fn flush(&mut self, node: &Node, transport: &impl Transport) {
        for (to, hints, plain) in self.datagrams.iter() {
            node.wrap(plain, hints, &mut self.scratch, &mut self.wrapped);
            if let Err(error) = transport.send_to(&self.wrapped, to).await {
                let error = error.to_string();
                node.with(|swim| {
                    swim.warn(Counter::IoErrors, format_args!("cannot send to {to}: {error}"))
                });
            }
        }
    }
}
