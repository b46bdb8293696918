//! Puts the protocol's datagrams on the transport, without ever waiting long for it.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::pin::pin;
use std::task::Poll;

use tokio::time::{Instant, timeout};

use super::transport::Transport;
use crate::config::Config;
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
    patience: Patience,
}

impl DatagramSender {
    pub(super) fn new() -> DatagramSender {
        DatagramSender {
            datagrams: Datagrams::default(),
            scratch: Scratch::new(rand::random()),
            wrapped: Vec::new(),
            patience: Patience::default(),
        }
    }

    pub(super) async fn flush(&mut self, node: &Node, transport: &impl Transport) {
        for (to, hints, plain) in self.datagrams.iter() {
            node.wrap(plain, hints, &mut self.scratch, &mut self.wrapped);
            let send = transport.send_to(&self.wrapped, to);
            let Err(error) = self.patience.limit(&node.config, send).await else { continue };
            if error.kind() == ErrorKind::WouldBlock {
                node.with(|swim| swim.handle_congestion(to));
            } else {
                // A transport's error is user code, so it is formatted outside the lock.
                let text = format!("cannot send to {to}: {error}");
                node.with(|swim| swim.warn(Counter::IoErrors, text));
            }
        }
    }
}

/// Keeps a user's transport that waits for room from holding up acks and timers.
///
/// A send may wait for a quarter of the probe timeout. After one has run out of that, sends that
/// cannot finish at once are dropped for a probe interval.
#[derive(Default)]
struct Patience {
    exhausted_until: Option<Instant>,
}

impl Patience {
    async fn limit(
        &mut self,
        config: &Config,
        send: impl Future<Output = io::Result<()>>,
    ) -> io::Result<()> {
        let mut send = pin!(send);
        // Nearly every send finishes at once, and then costs no timer.
        if let Poll::Ready(sent) = poll_fn(|cx| Poll::Ready(send.as_mut().poll(cx))).await {
            return sent;
        }
        if self.exhausted_until.is_none_or(|until| Instant::now() >= until) {
            if let Ok(sent) = timeout(config.probe_timeout / 4, send).await {
                return sent;
            }
            self.exhausted_until = Some(Instant::now() + config.probe_interval);
        }
        Err(ErrorKind::WouldBlock.into())
    }
}
