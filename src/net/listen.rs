//! The two tasks that wait on the transport.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::sleep;

use super::sender::DatagramSender;
use super::stream::Streams;
use super::tracked::Tracked;
use super::transport::Transport;
use super::transport::denied::{DeniedConnections, await_request};
use super::transport::inbound_limiter::InboundLimiter;
use crate::member::canonical;
use crate::node::Node;
use crate::stats::Counter;
use crate::util::Backoff;
use crate::wire::Scratch;

/// Any UDP payload fits: peers may be set to larger packets than ours.
const RECEIVE_BUFFER: usize = 1 << 16;

/// Inbound connections for each state exchange that may be served at once.
const CONNECTIONS_PER_STREAM: usize = 4;

pub(super) async fn receive_datagrams<T: Transport>(node: Arc<Node>, transport: Arc<Tracked<T>>) {
    let (node, transport) = (&*node, &**transport);
    let (mut buffer, mut scratch) = (vec![0; RECEIVE_BUFFER], Scratch::new(rand::random()));
    let (mut sender, mut errors) = (DatagramSender::new(), ErrorStreak::default());
    loop {
        match transport.recv_from(&mut buffer).await {
            Ok((len, from)) => {
                errors.reset();
                node.receive(canonical(from), &buffer[..len], &mut scratch, &mut sender.datagrams);
                sender.flush(node, transport).await;
            }
            // Windows reports here that an earlier datagram found a closed port, which is routine.
            Err(error) if error.kind() == io::ErrorKind::ConnectionReset => {}
            Err(error) => errors.pause(node, "receive a packet", &error).await,
        }
        // A user's transport may always be ready, and would then starve the timers.
        tokio::task::coop::consume_budget().await;
    }
}

pub(super) async fn accept_streams<T: Transport>(
    node: Arc<Node>,
    streams: Arc<Streams>,
    transport: Arc<Tracked<T>>,
) {
    let limiter = InboundLimiter::new(CONNECTIONS_PER_STREAM * node.config.max_streams);
    let (mut tasks, mut errors) = (JoinSet::new(), ErrorStreak::default());
    let mut denied = DeniedConnections::default();
    loop {
        match transport.accept().await {
            Ok((stream, from)) => {
                errors.reset();
                node.counters.bump(Counter::StreamsAccepted);
                let from = canonical(from);
                if node.with(|swim| swim.admits_source(from)) {
                    let (streams, permit) = (streams.clone(), limiter.admit().await);
                    tasks.spawn(async move { streams.serve(stream, from, permit).await });
                } else {
                    denied.turn_away(node.config.tcp_timeout, await_request(stream, 0));
                }
            }
            Err(error) => {
                limiter.on_accept_error(&error);
                errors.pause(&node, "accept a connection", &error).await;
            }
        }
        while tasks.try_join_next().is_some() {}
        tokio::task::coop::consume_budget().await;
    }
}

/// Keeps a lasting error, such as running out of descriptors, from becoming a busy loop.
#[derive(Debug, Default)]
struct ErrorStreak {
    /// `None` until the first error, which causes no pause.
    backoff: Option<Backoff>,
}

impl ErrorStreak {
    /// Short, since acks wait meanwhile, and an error may be only an ICMP reply to an earlier send.
    const FIRST_PAUSE: Duration = Duration::from_millis(1);
    const LONGEST_PAUSE: Duration = Duration::from_millis(100);

    fn reset(&mut self) {
        self.backoff = None;
    }

    async fn pause(&mut self, node: &Node, action: &str, error: &io::Error) {
        let error = error.to_string();
        node.with(|swim| swim.warn(Counter::IoErrors, format_args!("cannot {action}: {error}")));
        match &mut self.backoff {
            Some(backoff) => sleep(backoff.next(Self::FIRST_PAUSE, Self::LONGEST_PAUSE)).await,
            None => self.backoff = Some(Backoff::default()),
        }
    }
}
