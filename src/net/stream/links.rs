//! The streams that stay open between a node and its watchers, and carry single bytes.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::watch;
use tokio::time::timeout;

use crate::node::Node;
use crate::stats::Counter;
use crate::swim::{LinkEvent, Ticket};
use crate::wire::Signal;

/// Passes the protocol's signals to the tasks that hold the links. A signal that has not been
/// written yet is replaced by the next, which outdates it.
pub(super) struct Links {
    node: Arc<Node>,
    senders: Mutex<HashMap<Ticket, watch::Sender<Signal>>>,
}

impl Links {
    pub(super) fn new(node: Arc<Node>) -> Links {
        Links { node, senders: Mutex::default() }
    }

    /// Starts taking signals for a stream that may become a link. Call it before the protocol can
    /// send any.
    pub(super) fn expect(&self, ticket: Ticket) -> Link<'_> {
        // The first value counts as seen, and so is never written.
        let (sender, signals) = watch::channel(Signal::Goodbye);
        self.senders.lock().insert(ticket, sender);
        Link { links: self, ticket, signals, last_event: LinkEvent::Broken }
    }

    pub(super) fn send(&self, ticket: Ticket, signal: Signal) {
        if let Some(sender) = self.senders.lock().get(&ticket) {
            sender.send_replace(signal);
        }
    }
}

/// One end of a link. Dropping it tells the protocol how the link ended.
pub(super) struct Link<'a> {
    links: &'a Links,
    ticket: Ticket,
    signals: watch::Receiver<Signal>,
    last_event: LinkEvent,
}

impl Link<'_> {
    /// Carries signals both ways until either end closes the stream.
    pub(super) async fn run(mut self, mut stream: impl AsyncRead + AsyncWrite + Unpin) {
        let (node, mut buffer) = (&self.links.node, [0; 64]);
        self.last_event = loop {
            tokio::select! {
                Ok(()) = self.signals.changed() => {
                    let signal = *self.signals.borrow_and_update();
                    let write = async {
                        stream.write_u8(signal.to_byte()).await?;
                        stream.flush().await
                    };
                    let written = timeout(node.config.tcp_timeout, write).await;
                    node.counters.bump(Counter::StreamBytesSent);
                    if signal == Signal::Goodbye || !matches!(written, Ok(Ok(()))) {
                        break LinkEvent::Broken;
                    }
                }
                read = stream.read(&mut buffer) => {
                    let Ok(len) = read else { break LinkEvent::Broken };
                    node.counters.add(Counter::StreamBytesReceived, len);
                    let Some(latest) = buffer[..len].last() else {
                        // Without datagrams of their own, the pings that check a close would go
                        // through the very proxy that may have caused it.
                        let is_evidence = !node.config.datagrams_use_streams;
                        break if is_evidence { LinkEvent::Closed } else { LinkEvent::Broken };
                    };
                    match LinkEvent::Signal(Signal::from_byte(*latest)) {
                        goodbye @ LinkEvent::Signal(Signal::Goodbye) => break goodbye,
                        heartbeat => node.with(|swim| swim.handle_link(self.ticket, heartbeat)),
                    }
                }
            }
        };
    }
}

impl Drop for Link<'_> {
    fn drop(&mut self) {
        self.links.senders.lock().remove(&self.ticket);
        self.links.node.with(|swim| swim.handle_link(self.ticket, self.last_event));
    }
}
