//! Connects a delegate's [`Context`](crate::Context) to its node.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::watch;

use super::Node;
use crate::delegate::{Channel, JoinStatus, Later, NodeHandle};
use crate::error::Error;
use crate::keyring::Keyring;
use crate::member::{Departure, Member};
use crate::stats::Counter;
use crate::swim::{Outcome, ReportTo, Swim};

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

    fn unsorted_members(&self) -> Vec<Member> {
        self.read(|swim| swim.members().collect())
    }

    fn member_signal(&self) -> watch::Receiver<()> {
        self.member_signal.subscribe()
    }

    fn local_member(&self) -> Member {
        self.read(Swim::local_member)
    }

    fn departed(&self) -> Vec<Departure> {
        self.sorted_departures()
    }

    fn retire(&self, name: &str) -> Result<(), Error> {
        self.call(|swim| swim.retire(name))
    }

    fn prune(&self, name: &str) -> Result<(), Error> {
        self.call(|swim| swim.prune(name))
    }

    fn yield_name(&self, holder: &Member) {
        self.with(|swim| swim.yield_name(holder));
    }

    fn is_leaving(&self) -> bool {
        self.read(Swim::is_leaving)
    }

    fn keyring(&self) -> Keyring {
        self.envelope.keyring().clone()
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

    fn send(&self, channel: Channel, to: &str, message: &[u8]) -> Result<(), Error> {
        self.call(|swim| swim.send_datagram(channel, to, message))
    }

    fn send_reliable(&self, channel: Channel, to: &str, message: &Bytes) -> Result<(), Error> {
        self.call(|swim| {
            swim.send_stream(channel, to, message.clone(), ReportTo::Delegate).map(drop)
        })
    }

    fn send_with_receipt(self: Arc<Node>, channel: Channel, to: &str, message: Bytes) -> Later<()> {
        let call =
            self.begin(|swim| swim.send_stream(channel, to, message.clone(), ReportTo::Caller));
        Box::pin(async move { call?.await.map(drop) })
    }

    fn change_tag(&self, key: &str, value: Option<&str>) -> Result<(), Error> {
        self.call(|swim| swim.change_tag(key, value))
    }

    fn send_to(&self, channel: Channel, to: SocketAddr, message: &[u8]) -> Result<(), Error> {
        self.call(|swim| swim.send_datagram_to(channel, to, message))
    }

    fn request(self: Arc<Node>, channel: Channel, to: &str, payload: Bytes) -> Later<Bytes> {
        let call = self.begin(|swim| swim.request(channel, to, payload.clone()));
        Box::pin(async move { call?.await.map(Outcome::answer) })
    }

    fn sleep(self: Arc<Node>, span: Duration) -> Later<()> {
        let call = self.begin(|swim| Ok(swim.sleep(span)));
        Box::pin(async move { call?.await.map(drop) })
    }

    fn gossip(&self, channel: Channel, key: Option<Bytes>, message: Bytes) -> Result<(), Error> {
        self.call(|swim| swim.gossip_message(channel, key.as_deref(), &message))
    }

    fn broadcast(&self, channel: Channel, message: &[u8]) -> Result<(), Error> {
        self.call(|swim| swim.broadcast(channel, message))
    }

    fn broadcast_reaches_all(&self, channel: Channel) -> bool {
        self.read(|swim| swim.broadcast_reaches_all(channel))
    }

    fn oldest_extension_version(&self) -> Option<u8> {
        self.read(|swim| swim.oldest_extension_version())
    }

    fn room_signal(&self) -> watch::Receiver<()> {
        self.room_signal.subscribe()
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

    fn is_receiving(&self) -> bool {
        self.with(|swim| swim.is_receiving())
    }

    fn stop_signal(&self) -> watch::Receiver<bool> {
        self.stop_signal.subscribe()
    }

    fn log(&self, counter: Counter, text: &str) {
        self.with(|swim| swim.log(counter, text));
    }
}
