//! Connects a delegate's [`Context`](crate::Context) to its node.

use bytes::Bytes;
use tokio::sync::watch;

use super::Node;
use crate::delegate::{Channel, JoinStatus, NodeHandle, Reliability};
use crate::error::Error;
use crate::member::Member;
use crate::stats::Counter;
use crate::swim::{ReportTo, Swim};

impl NodeHandle for Node {
    fn is_running(&self) -> bool {
        !self.state.lock().stopped
    }

    fn random(&self) -> u64 {
        self.with(Swim::random)
    }

    fn members(&self) -> Vec<Member> {
        self.sorted_members()
    }

    fn member(&self, name: &str) -> Option<Member> {
        self.read(|swim| swim.lookup(name)).filter(|member| member.state.is_live())
    }

    fn random_peers(&self, channel: Channel, count: usize) -> Vec<Member> {
        self.with(|swim| swim.random_peers(channel, count))
    }

    fn set_meta(&self, meta: &[u8]) -> Result<(), Error> {
        self.call(|swim| swim.set_meta(meta))
    }

    fn send(
        &self,
        channel: Channel,
        to: &str,
        message: Bytes,
        how: Reliability,
    ) -> Result<(), Error> {
        self.call(|swim| match how {
            Reliability::Datagram => swim.send_datagram(channel, to, &message),
            Reliability::Stream => {
                swim.send_stream(channel, to, message.clone(), ReportTo::Delegate).map(drop)
            }
        })
    }

    fn gossip(&self, channel: Channel, key: Option<Bytes>, message: Bytes) -> Result<(), Error> {
        self.call(|swim| swim.gossip_message(channel, key.as_deref(), &message))
    }

    fn queued(&self, channel: Channel) -> usize {
        self.read(|swim| swim.queued_messages(channel))
    }

    fn max_message_len(&self) -> usize {
        self.read(Swim::max_message_len)
    }

    fn rejoin(&self) {
        self.with(Swim::rejoin);
    }

    fn join_status(&self) -> JoinStatus {
        // Not a plain read, since the protocol's clock moves only with an input.
        self.with(|swim| swim.join_status())
    }

    fn stop_signal(&self) -> watch::Receiver<bool> {
        self.stop_signal.subscribe()
    }

    fn warn_undelivered(&self, error: &Error) {
        let text = format!("a reliable message was not delivered: {error}");
        self.with(|swim| swim.log(Counter::UndeliveredMessages, format_args!("{text}")));
    }
}
