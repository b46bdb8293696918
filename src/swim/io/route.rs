//! Where a datagram goes or came from, and which encoding the other end understands.

use std::net::SocketAddr;
use std::time::Duration;

use crate::config::Config;
use crate::member::{Generation, Record, ZoneName};
use crate::wire::{Dialect, Digest, NameTag};

/// Where a datagram goes, and what its receiver understands.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Route {
    pub(crate) addr: SocketAddr,
    pub(crate) addressee: NameTag,
    pub(crate) dialect: Dialect,
    pub(crate) checksum: bool,
}

impl Route {
    /// The route to a member, in the shortest encoding that it is known to read.
    pub(crate) fn to(member: &Record, config: &Config) -> Route {
        let dialect = match (config.wire_extensions, member.is_extended()) {
            (false, _) => Dialect::Plain,
            (true, false) => Dialect::Marked,
            (true, true) => Dialect::Extended,
        };
        let (addr, addressee) = (member.addr(), NameTag::of(member.name_bytes()));
        Route { addr, addressee, dialect, checksum: member.versions().reads_checksums() }
    }

    /// The route to a member that may have been replaced by a Go node, in an encoding that both
    /// implementations read.
    pub(crate) fn compatible(member: &Record, config: &Config) -> Route {
        let dialect = if config.wire_extensions { Dialect::Marked } else { Dialect::Plain };
        Route { dialect, ..Route::to(member, config) }
    }
}

/// What a datagram or a stream reveals about the node that sent it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Contact {
    pub(crate) addr: SocketAddr,
    pub(crate) runs_swimlist: bool,
    /// Whether its datagram was of an extension version that tells runs apart.
    pub(crate) knows_generations: bool,
    /// Whether its datagram had a short ping, which gets a short ack.
    pub(crate) is_short: bool,
    /// The digest of its member table.
    pub(crate) digest: Option<Digest>,
    pub(crate) generation: Option<Generation>,
    pub(crate) zone: ZoneName,
}

impl Contact {
    /// A node that has revealed nothing more.
    pub(crate) fn new(addr: SocketAddr, runs_swimlist: bool) -> Contact {
        Contact {
            addr,
            runs_swimlist,
            knows_generations: false,
            is_short: false,
            digest: None,
            generation: None,
            zone: ZoneName::NONE,
        }
    }

    /// The route for an answer. `name` is empty if the sender did not give one.
    pub(crate) fn reply_route(self, name: &str) -> Route {
        Route {
            addr: self.addr,
            addressee: NameTag::of(name.as_bytes()),
            dialect: if self.runs_swimlist { Dialect::Extended } else { Dialect::Plain },
            checksum: self.runs_swimlist,
        }
    }
}

/// What this node's probes have shown of the network.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct NetworkQuality {
    /// A high estimate of the round-trip time, from timely acks. Zero before the first.
    pub(crate) round_trip: Duration,
    /// Whether a probe has lately gone without a direct ack.
    pub(crate) is_lossy: bool,
}
