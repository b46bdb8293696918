//! The application's messages: to one member, or gossiped.

use std::net::SocketAddr;

use bytes::Bytes;

use super::gossip::{Cargo, Lane};
use super::roster::Slot;
use super::streams::Errand;
use super::table::Audience;
use super::{Datagrams, Notice, Swim, Ticket};
use crate::delegate::{Channel, MAX_STREAM_PAYLOAD, Peer};
use crate::error::Error;
use crate::member::{Member, NodeName, Record};
use crate::wire::{Message, StreamMessage};

impl Swim {
    /// The longest message that one datagram carries.
    pub(crate) fn max_message_len(&self) -> usize {
        self.packet.max_payload()
    }

    pub(crate) fn send_datagram(
        &mut self,
        channel: Channel,
        to: &str,
        payload: &[u8],
    ) -> Result<(), Error> {
        Error::check_len("a best-effort message", payload.len(), self.max_message_len())?;
        let record = self.recipient(channel, to)?;
        if self.datagrams.is_full() {
            return Err(Error::QueueFull {
                queue: "send buffer, in bytes,",
                limit: Datagrams::MAX_BYTES,
            });
        }
        self.send(self.route(&record), &Message::User { channel, payload });
        Ok(())
    }

    /// The ticket is done once the peer has closed the stream, or it has failed.
    pub(crate) fn send_stream(
        &mut self,
        channel: Channel,
        to: &str,
        payload: Bytes,
    ) -> Result<Ticket, Error> {
        Error::check_len("a reliable message", payload.len(), MAX_STREAM_PAYLOAD)?;
        let record = self.recipient(channel, to)?;
        self.streams.ensure_room()?;
        let ticket = self.next_ticket();
        let frame = self.frame(record.name(), StreamMessage::User { channel, payload });
        let errand = Errand::Message { name: to.into(), expects_ack: self.is_fellow(&record) };
        self.dial(ticket, record.addr(), frame, self.config.tcp_timeout, errand);
        Ok(ticket)
    }

    pub(crate) fn gossip_message(
        &mut self,
        channel: Channel,
        key: Option<&[u8]>,
        payload: &[u8],
    ) -> Result<(), Error> {
        Error::check_len("a broadcast", payload.len(), self.max_message_len())?;
        // Copied, so that a short slice does not keep a large buffer alive while it waits.
        self.enqueue(key, Cargo::User(channel, Bytes::copy_from_slice(payload)))
    }

    pub(crate) fn queued_messages(&self, channel: Channel) -> usize {
        self.gossip.queued_in(Lane::Channel(channel))
    }

    pub(crate) fn random_peers(&mut self, channel: Channel, count: usize) -> Vec<Member> {
        let audience = Lane::Channel(channel).audience();
        let peers = self.table.sample(&mut self.rng, audience, count, |slot| !slot.suspect);
        peers.iter().map(Slot::member).collect()
    }

    pub(super) fn deliver(
        &mut self,
        addr: SocketAddr,
        name: Option<&str>,
        channel: Channel,
        payload: &[u8],
    ) {
        if self.channels.contains(&channel) {
            let from = Peer { addr, name: name.map(NodeName::from) };
            self.notify(
                channel,
                Notice::Message { from, payload: Bytes::copy_from_slice(payload) },
            );
        }
    }

    pub(super) fn live_record(&self, name: &str) -> Result<Record, Error> {
        let member = self.lookup(name).filter(|member| member.state.is_live());
        member.map(|member| member.record).ok_or_else(|| Error::UnknownMember { name: name.into() })
    }

    fn recipient(&self, channel: Channel, name: &str) -> Result<Record, Error> {
        let record = self.live_record(name)?;
        if Lane::Channel(channel).audience() == Audience::Swimlist && !self.is_fellow(&record) {
            return Err(Error::NotSwimlist { name: name.into() });
        }
        Ok(record)
    }

    pub(crate) fn ensure_extensions(&self) -> Result<(), Error> {
        if self.config.wire_extensions {
            return Ok(());
        }
        let reason = "it is off, and named channels and cluster-wide broadcasts need it".to_owned();
        Err(Error::InvalidConfig { field: "wire_extensions", reason })
    }
}
