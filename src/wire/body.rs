//! The msgpack maps of the memberlist protocol, field for field.
//!
//! A missing field reads as its zero value and an unknown one is skipped, as in Go. That is what
//! lets the `Swimlist` field carry our extensions past Go nodes.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::extension::{generation_and_zone_bytes, read_generation_and_zone};
use super::msgpack::{Raw, Text};
use super::reader::ip_from_bytes;
use crate::member::{Profile, Versions};

macro_rules! bodies {
    ($($(#[$doc:meta])* struct $name:ident<$a:lifetime> {
        $($(#[$attribute:meta])* $field:ident: $type:ty,)+
    })+) => {$(
        $(#[$doc])*
        #[derive(Debug, Default, Serialize, Deserialize)]
        #[serde(default, rename_all = "PascalCase", bound(deserialize = "'de: 'a"))]
        pub(super) struct $name<$a> {
            $($(#[$attribute])* pub(super) $field: $type,)+
        }
    )+};
}

bodies! {
    /// A ping or, with a target, a request to ping someone else.
    struct Ping<'a> {
        seq_no: u32,
        node: Text<'a>,
        #[serde(skip_serializing_if = "Raw::is_empty")]
        target: Raw<'a>,
        #[serde(skip_serializing_if = "is_default")]
        port: u16,
        #[serde(skip_serializing_if = "is_default")]
        nack: bool,
        #[serde(skip_serializing_if = "Raw::is_empty")]
        source_addr: Raw<'a>,
        #[serde(skip_serializing_if = "is_default")]
        source_port: u16,
        #[serde(skip_serializing_if = "Text::is_empty")]
        source_node: Text<'a>,
        #[serde(skip_serializing_if = "Raw::is_empty")]
        swimlist: Raw<'a>,
    }

    /// An ack or a nack.
    struct Ack<'a> {
        seq_no: u32,
        #[serde(skip_serializing_if = "Raw::is_empty")]
        payload: Raw<'a>,
        #[serde(skip_serializing_if = "Raw::is_empty")]
        swimlist: Raw<'a>,
    }

    /// A suspect or a dead claim.
    struct Accusation<'a> {
        incarnation: u32,
        node: Text<'a>,
        from: Text<'a>,
        /// The accused's generation.
        #[serde(skip_serializing_if = "Raw::is_empty")]
        swimlist: Raw<'a>,
    }

    struct Alive<'a> {
        incarnation: u32,
        node: Text<'a>,
        addr: Raw<'a>,
        port: u16,
        meta: Raw<'a>,
        vsn: Raw<'a>,
    }

    struct PushPullHeader<'a> {
        nodes: u32,
        user_state_len: u32,
        join: bool,
        #[serde(skip_serializing_if = "Raw::is_empty")]
        swimlist: Raw<'a>,
    }

    struct NodeState<'a> {
        name: Text<'a>,
        addr: Raw<'a>,
        port: u16,
        meta: Raw<'a>,
        incarnation: u32,
        state: u8,
        vsn: Raw<'a>,
    }

    struct UserHeader<'a> {
        user_msg_len: u32,
        #[serde(skip_serializing_if = "Raw::is_empty")]
        swimlist: Raw<'a>,
    }

    struct Compressed<'a> {
        algo: u8,
        buf: Raw<'a>,
    }

    struct Failure<'a> {
        error: Text<'a>,
        #[serde(skip_serializing_if = "Raw::is_empty")]
        swimlist: Raw<'a>,
    }
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// Puts a member's fields together, unless they could not describe one.
pub(super) fn profile<'a>(
    name: Text<'a>,
    (addr, port): (Raw<'_>, u16),
    meta: Raw<'a>,
    vsn: Raw<'a>,
) -> Option<Profile<'a>> {
    let mut versions = [0; 7];
    versions[..6].copy_from_slice(vsn.0.get(..6)?);
    versions[6] = vsn.0.get(6).copied().unwrap_or(0);
    let (generation, zone) =
        read_generation_and_zone(vsn.0.get(versions.len()..).unwrap_or_default());
    let profile = Profile {
        name: name.name()?,
        addr: SocketAddr::new(ip_from_bytes(addr.0)?, port),
        versions: Versions::from_bytes(versions),
        meta: meta.0,
        generation,
        zone,
    };
    profile.is_valid().then_some(profile)
}

/// The `Vsn` field. Only a swimlist member's has a seventh byte, and then its generation and zone: a Go
/// node refutes any claim about itself whose versions are not its own six bytes.
pub(super) fn vsn(profile: &Profile<'_>) -> SmallVec<[u8; 16]> {
    let mut bytes = SmallVec::from_slice(&profile.versions.to_bytes());
    match profile.versions.extension {
        Versions::NO_EXTENSION => bytes.truncate(6),
        _ => bytes.extend(generation_and_zone_bytes(profile.generation, profile.zone)),
    }
    bytes
}
