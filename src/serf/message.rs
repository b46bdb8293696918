//! Serf's messages, field for field. Each is a type byte and a msgpack map.
//!
//! A missing field reads as its zero value, and an unknown one is skipped.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::codec::{self, Blob, DecodeError, RawText, Text, or_empty};
use crate::Bytes;

/// The size limit for messages that this node creates. It is Serf's limit for a query.
pub(super) const MAX_LEN: usize = 1024;

/// The size limit for received messages. Serf can be configured to send events of 9 KiB.
const MAX_READ_LEN: usize = 16 << 10;
const MAX_VALUES: usize = 2048;

/// A state needs up to three msgpack values for each member, and five for each event.
const MAX_STATE_VALUES: usize = 1 << 20;

/// In a query, this flag requests an ack. In a reply, it marks the reply as an ack.
pub(super) const FLAG_ACK: u32 = 1;
pub(super) const FLAG_NO_GOSSIP: u32 = 2;

/// A message body, which is encoded as the type byte `KIND` followed by msgpack.
pub(super) trait Body: Serialize + DeserializeOwned {
    const KIND: u8;
    const MAX_VALUES: usize = MAX_VALUES;

    fn encode(&self) -> Bytes {
        codec::encode(Self::KIND, self).into()
    }

    fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        codec::decode(Self::KIND, bytes, Self::MAX_VALUES).map(|(body, _)| body)
    }
}

macro_rules! maps {
    ($($(#[$doc:meta])* struct $name:ident $(= $kind:literal)? {
        $($(#[$attribute:meta])* $field:ident: $type:ty,)+
    })+) => {$(
        $(#[$doc])*
        #[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
        #[serde(default, rename_all = "PascalCase")]
        pub(super) struct $name {
            $($(#[$attribute])* pub(super) $field: $type,)+
        }

        $(impl Body for $name {
            const KIND: u8 = $kind;
        })?
    )+};
}

maps! {
    struct LeaveIntent = 0 {
        l_time: u64,
        node: Text,
        prune: bool,
    }

    struct JoinIntent = 1 {
        l_time: u64,
        node: Text,
    }

    struct State {
        l_time: u64,
        event_l_time: u64,
        query_l_time: u64,
        #[serde(deserialize_with = "or_empty")]
        status_l_times: BTreeMap<Text, u64>,
        #[serde(deserialize_with = "or_empty")]
        left_members: Vec<Text>,
        #[serde(deserialize_with = "or_empty")]
        events: Vec<Option<EventSlot>>,
    }

    /// The events of one Lamport time.
    struct EventSlot {
        l_time: u64,
        #[serde(deserialize_with = "or_empty")]
        events: Vec<SlotEvent>,
    }

    struct SlotEvent {
        name: RawText,
        payload: Blob,
    }

    struct EventMessage = 3 {
        #[serde(rename = "CC")]
        may_coalesce: bool,
        l_time: u64,
        name: RawText,
        payload: Blob,
    }

    struct QueryMessage = 4 {
        addr: Blob,
        #[serde(deserialize_with = "or_empty")]
        filters: Vec<Blob>,
        flags: u32,
        #[serde(rename = "ID")]
        id: u32,
        l_time: u64,
        name: Text,
        payload: Blob,
        port: u16,
        relay_factor: u8,
        source_node: Text,
        /// In nanoseconds.
        timeout: i64,
    }

    struct TagFilter = 1 {
        expr: Text,
        tag: Text,
    }

    /// An ack or an answer.
    struct ReplyMessage = 5 {
        flags: u32,
        from: Text,
        #[serde(rename = "ID")]
        id: u32,
        l_time: u64,
        payload: Blob,
    }

    /// An answer in a name vote: the member that the voter knows by the disputed name.
    struct Vote {
        addr: Blob,
        name: Text,
        port: u16,
        status: u8,
    }

    struct KeyRequest = 7 {
        key: Blob,
    }

    struct KeyAnswer = 8 {
        /// In base64.
        #[serde(deserialize_with = "or_empty")]
        keys: Vec<Text>,
        message: Text,
        primary_key: Text,
        result: bool,
        /// Whether a restart would lose the keys. Fields from here on are swimlist extensions.
        #[serde(skip_serializing_if = "is_default")]
        unsaved: Option<bool>,
        /// Whether the member is running a rotation.
        #[serde(skip_serializing_if = "is_default")]
        rotating: bool,
        /// The members that it considers failed. `more_failed` counts those that did not fit.
        #[serde(skip_serializing_if = "is_default")]
        failed: Vec<Text>,
        #[serde(skip_serializing_if = "is_default")]
        more_failed: u32,
    }

    /// Asks the receiver to forward the encoded reply that follows this header.
    struct RelayHeader = 9 {
        dest_addr: UdpAddr,
        dest_name: Text,
    }

    struct UdpAddr {
        #[serde(rename = "IP")]
        ip: Blob,
        port: u16,
        zone: Text,
    }
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl Body for State {
    const KIND: u8 = 2;
    const MAX_VALUES: usize = MAX_STATE_VALUES;
}

/// A filter by name.
impl Body for Vec<Text> {
    const KIND: u8 = 0;
}

/// `None` means that the voter knows no member of that name.
impl Body for Option<Vote> {
    const KIND: u8 = 6;
}

/// Any message that can arrive in a datagram, a broadcast or a request.
#[derive(Debug, PartialEq)]
pub(super) enum Message<'a> {
    Leave(LeaveIntent),
    Join(JoinIntent),
    Event(EventMessage),
    Query(QueryMessage),
    Reply(ReplyMessage),
    /// The header, and the encoded reply to forward.
    Relay(RelayHeader, &'a [u8]),
}

impl Message<'_> {
    pub(super) fn decode(bytes: &[u8]) -> Result<Message<'_>, DecodeError> {
        if bytes.len() > MAX_READ_LEN {
            return Err(DecodeError::Length(bytes.len()));
        }
        Ok(match bytes.first().copied() {
            Some(LeaveIntent::KIND) => Message::Leave(Body::decode(bytes)?),
            Some(JoinIntent::KIND) => Message::Join(Body::decode(bytes)?),
            Some(EventMessage::KIND) => Message::Event(Body::decode(bytes)?),
            Some(QueryMessage::KIND) => Message::Query(Body::decode(bytes)?),
            Some(ReplyMessage::KIND) => Message::Reply(Body::decode(bytes)?),
            Some(RelayHeader::KIND) => {
                let (header, reply) = codec::decode(RelayHeader::KIND, bytes, MAX_VALUES)?;
                // Forward only replies, or a peer could send any traffic through this node.
                ReplyMessage::decode(reply)?;
                Message::Relay(header, reply)
            }
            other => return Err(DecodeError::Type(other)),
        })
    }
}

pub(super) fn ip_bytes(addr: SocketAddr) -> Blob {
    Blob(match addr.ip() {
        IpAddr::V4(ip) => Bytes::copy_from_slice(&ip.octets()),
        IpAddr::V6(ip) => Bytes::copy_from_slice(&ip.octets()),
    })
}

/// Decodes an address. Returns `None` if it is malformed or no member could have it.
pub(super) fn addr_from(Blob(ip): &Blob, port: u16) -> Option<SocketAddr> {
    let v4 = <[u8; 4]>::try_from(&ip[..]).map(IpAddr::from);
    let ip: IpAddr =
        v4.or_else(|_| <[u8; 16]>::try_from(&ip[..]).map(IpAddr::from)).ok()?.to_canonical();
    (port != 0 && !ip.is_unspecified() && !ip.is_multicast()).then_some(SocketAddr::new(ip, port))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Captured from Serf 0.9.4.
    fn captured(name: &str) -> Vec<u8> {
        std::fs::read(format!("{}/fuzz/seeds/serf/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
    }

    #[test]
    fn intents_have_serfs_bytes() {
        assert_eq!(JoinIntent { l_time: 1, node: "s2".into() }.encode(), captured("join"));
        assert_eq!(
            LeaveIntent { l_time: 2, node: "s2".into(), prune: false }.encode(),
            captured("leave")
        );
    }

    #[test]
    fn serfs_messages_decode() {
        let event = EventMessage::decode(&captured("event")).unwrap();
        assert_eq!(
            (event.l_time, &*event.name.to_lossy(), &event.payload.0[..]),
            (1, "deploy", &b"v1"[..])
        );

        let query = QueryMessage::decode(&captured("query")).unwrap();
        assert_eq!(addr_from(&query.addr, query.port), Some(([127, 0, 0, 1], 39111).into()));
        assert_eq!((query.id, query.timeout, query.relay_factor), (0x46b2_aa2d, 1_000_000_000, 2));
        assert_eq!(Vec::<Text>::decode(&query.filters[0].0).unwrap(), ["m".into(), "s2".into()]);
        assert_eq!(TagFilter::decode(&query.filters[1].0).unwrap().tag.0, "role");

        let query = QueryMessage::decode(&captured("list-keys")).unwrap();
        assert!(query.filters.is_empty() && KeyRequest::decode(&query.payload.0).is_ok());

        let relayed = captured("relay");
        let Message::Relay(header, ack) = Message::decode(&relayed).unwrap() else { panic!() };
        assert_eq!((header.dest_addr.port, ack), (39110, &captured("ack")[..]));
        assert_eq!(ReplyMessage::decode(ack).unwrap().encode(), ack);

        assert_eq!(Option::<Vote>::decode(&captured("vote")).unwrap().unwrap().port, 39112);
        assert_eq!(Option::<Vote>::decode(b"\x06\xc0").unwrap(), None);
    }

    #[test]
    fn an_events_name_keeps_bytes_that_are_not_utf_8() {
        let event = EventMessage::decode(b"\x03\x81\xa4Name\xa2a\xff").unwrap();
        assert_eq!(EventMessage::decode(&event.encode()).unwrap().name.bytes(), b"a\xff");
    }

    #[test]
    fn floods_of_values_deep_nesting_and_nested_relays_are_refused() {
        let error = |bytes: &[u8]| Message::decode(bytes).unwrap_err().to_string();
        let unknown_field = |value: &[u8]| [b"\x03\x81\xa1x", value].concat();
        assert!(Message::decode(&unknown_field(b"\x91\x91\xc0")).is_ok());
        assert!(error(&unknown_field(&[0x91; 5000])).contains("depth"));
        assert!(
            error(&unknown_field(&[&b"\xdc\x10\x00"[..], &[0; 4096]].concat()))
                .contains("too many")
        );
        assert!(Message::decode(&unknown_field(b"\xdb\xff\xff\xff\xff")).is_err());
        assert!(error(&[3; 20_000]).contains("20000 bytes"));
        assert!(
            error(&[&RelayHeader::default().encode()[..], &captured("relay")].concat())
                .contains("type")
        );

        let flood = [&b"\x02\x81\xa6Events\xdd\x00\x20\x00\x00"[..], &vec![0x80; 2 << 20]].concat();
        assert!(State::decode(&flood).unwrap_err().to_string().contains("too many"));
    }
}
